"""The extension loads, and stays usable, in each way that a server can be run."""

import json
import tomllib

import pytest

from harness import REPOSITORY

INSTALLED = "SELECT count(*) = 1 FROM pg_extension WHERE extname = 'tkhist'"


def has_library(session):
    """Asks the backend, as only its own user may read its memory map."""
    maps = session.value("SELECT pg_read_file('/proc/self/maps')")
    return "/tkhist.so" in maps


def test_every_manifest_names_the_installed_version(db):
    version = db.value("SELECT extversion FROM pg_extension WHERE extname = 'tkhist'")
    meta = json.loads((REPOSITORY / "META.json").read_text())
    cargo = tomllib.loads((REPOSITORY / "Cargo.toml").read_text())
    assert version == meta["version"] == meta["provides"]["tkhist"]["version"]
    assert version == cargo["workspace"]["package"]["version"]


@pytest.mark.parametrize("preload", [True, False])
def test_planning_in_a_database_without_the_extension(new_cluster, preload):
    with new_cluster(preload=preload, encoding="LATIN1").connect() as session:
        assert has_library(session) == preload
        session.execute("LOAD 'tkhist'; CREATE TABLE t AS SELECT generate_series(1, 100) id; ANALYZE t")
        assert session.estimate("SELECT 1 FROM t a JOIN t b USING (id)") == 100


def test_server_recovers_from_crashes(cluster):
    cluster.kill_backend(cluster.connect())
    cluster.crash()
    cluster.start()
    assert cluster.log().count("automatic recovery in progress") == 2
    assert cluster.value(INSTALLED)


def test_standby_follows_the_extension(cluster, new_cluster):
    standby = new_cluster(standby_of=cluster, tcp=True)
    assert standby.value(INSTALLED)
    cluster.psql("DROP EXTENSION tkhist")
    standby.wait_for_replay(cluster)
    assert not standby.value(INSTALLED)
