"""A database and a dump that each release's own library made are taken over whole."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pytest

from conftest import check_log
from fixtures import FOLDED, FOLDER, JOINS, LOGGED
from harness import REPOSITORY, Cluster, Installation, Session, run, wait_until
from harness.installation import reuse_dependencies
from harness.skewed import assert_served, statuses
from harness.worker import EAGER, wait_for_rows


class Release(NamedTuple):
    version: str
    commit: str
    state_format: int


RELEASES = [
    Release("0.1.0", "62027f9ad0180ef8ab711c225e0dabc61d95eb73", 1),
    Release("0.2.0", "210e35cd9b3444147ffbe2b2a16f33084aa06463", 2),
]
# An old library handles a few hundred rows, so it need not be fast. Its dependencies stay as they were compiled.
UNOPTIMIZED = """
[profile.release.package]
tkhist.opt-level = 0
tkhist-core.opt-level = 0
"""
USE = f"""
    CREATE EXTENSION tkhist;
    SELECT tkhist_add_join('tickets', 'customer_token', 'customers', 'token');
    SELECT tkhist_build('public', bins => 10, exclude => '{{tickets.secret}}');
    SELECT tkhist_build('paper', method => 'paper', bins => 20, top_k => 2);
    SELECT tkhist_track('public');
    {FOLDED}; SELECT tkhist_sync('public'); {LOGGED};
    CREATE VIEW watched AS
        SELECT table_name, status, pending_rows FROM tkhist_status JOIN tkhist_tracking USING (table_name)"""
SECRETS = "SELECT FROM tkhist_internal.state WHERE position('secret' IN data::bytea) > 0"
TRIGGERS = """
    SELECT tgisinternal, tgparentid, count(*) FROM pg_trigger
    WHERE tgfoid = 'tkhist_internal.note_change'::regproc GROUP BY 1, 2"""


@pytest.fixture(scope="module", params=RELEASES, ids=lambda release: release.version)
def release(request: pytest.FixtureRequest) -> Release:
    chosen: Release = request.param
    return chosen


@pytest.fixture(scope="module")
def source(release: Release, tmp_path_factory: pytest.TempPathFactory) -> Path:
    if run("git", "cat-file", "-e", release.commit, cwd=REPOSITORY, check=False).returncode:
        pytest.skip("this checkout lacks the release's commit")
    folder = tmp_path_factory.mktemp("release")
    run("git", "archive", "--output", folder / "source.tar", release.commit, cwd=REPOSITORY)
    # Files that are dated now are newer than anything compiled from this checkout's.
    reuse_dependencies(folder)
    run("tar", "--extract", "--touch", "--file", "source.tar", cwd=folder)
    (folder / ".cargo").mkdir()
    (folder / ".cargo/config.toml").write_text(UNOPTIMIZED)
    return folder


@pytest.fixture
def server(release: Release, source: Path) -> Iterator[Cluster]:
    """Has this checkout's library, and a database and `release.dump` as the release left them."""
    with Installation() as installation:
        run("make", "install", "CARGO_TARGET_DIR=target", f"DESTDIR={installation.root}", cwd=source)
        # No worker, which could fold the changes that are to wait.
        with Cluster(installation, {"max_worker_processes": 0}) as cluster:
            cluster.psql(FOLDER / "tables.sql")
            cluster.psql(USE)
            assert cluster.value("SELECT extversion FROM pg_extension WHERE extname = 'tkhist'") == release.version
            formats = "SELECT max(get_byte(data::bytea, 4)) FROM tkhist_internal.state WHERE kind = 1"
            assert cluster.value(formats) == release.state_format
            cluster.run("pg_dump", "--format=custom", "--file=release.dump")
            cluster.stop()
            installation.install_checkout()
            yield cluster.start()
            check_log(cluster.log())


def start_worker(server: Cluster) -> None:
    server.configure({**EAGER, "max_worker_processes": 8})
    server.restart()


def assert_kept(db: Session, joins: list[str] = JOINS) -> None:
    assert list(statuses(db).values()) == ["ready"] * 6
    for join in joins:
        assert_served(db, f"SELECT 1 FROM {join}")
    assert db.value("SELECT left_columns FROM tkhist_joins('public') WHERE origin = 'declared'") == ["customer_token"]
    assert db.column("SELECT DISTINCT bins FROM tkhist_keys WHERE table_name::text !~ 'paper'") == [10]
    assert db.column("SELECT DISTINCT method FROM tkhist_status WHERE table_name::text ~ 'paper'") == ["paper"]
    assert db.count("TABLE watched") == 4
    assert db.count(SECRETS) == 0


@pytest.mark.parametrize("updates_first", [True, False], ids=["updated at once", "used before the update"])
def test_a_database(server: Cluster, updates_first: bool) -> None:
    with server.connect() as db:
        if updates_first:
            db.execute("ALTER EXTENSION tkhist UPDATE")
        assert_kept(db)
        db.execute("INSERT INTO orders SELECT 60, 0, 's6', 1 FROM generate_series(1, 5)")
        assert db.value("SELECT sum(pending_rows) FROM watched") == 45
        assert db.value("SELECT tkhist_sync('public')") == "Folded 45 changed rows."
        assert_served(db, "SELECT 1 FROM orders WHERE customer_id = 60")
        assert_kept(db)
    start_worker(server)
    with server.connect() as db:
        db.execute("INSERT INTO tickets SELECT t.* FROM tickets t, generate_series(1, 2); ANALYZE tickets")
        wait_until(lambda: "tkhist refreshed" in server.log(), "a refresh")
        wait_for_rows(db, 1800, "tickets")
        assert_kept(db)
        db.build(bins=10)
        db.execute("ALTER EXTENSION tkhist UPDATE")
        assert_kept(db)
        assert db.rows(TRIGGERS) == [(True, 0, 8)]
        assert "tkhist_track" not in server.run("pg_dump", "--table=orders").stdout
    assert "WARNING" not in server.log().rpartition("starting PostgreSQL")[2]


def test_tracking_can_be_stopped_and_started_on_the_old_objects(server: Cluster) -> None:
    with server.connect() as db:
        assert db.value("SELECT tkhist_untrack('public')") == "Stopped tracking 4 tables."
        assert db.rows(TRIGGERS) == []
        db.execute("SELECT tkhist_track('public')")
        for pending, then in [(41, "ALTER EXTENSION tkhist UPDATE"), (42, "DROP EXTENSION tkhist CASCADE")]:
            db.execute("INSERT INTO orders VALUES (60, 0, 's6', 1)")
            assert db.value("SELECT sum(pending_rows) FROM watched") == pending
            db.execute(then)
        assert db.count("SELECT FROM pg_trigger WHERE tgname LIKE 'tkhist%'") == 0


@pytest.mark.parametrize("options", [[], ["--single-transaction"]], ids=str)
def test_a_dump(server: Cluster, options: list[str]) -> None:
    assert_restores(server, "release.dump", options)


@pytest.mark.parametrize("updates", [True, False], ids=["updated, as from a standby", "before the update"])
def test_a_dump_with_the_new_library(server: Cluster, updates: bool) -> None:
    if updates:
        server.psql("ALTER EXTENSION tkhist UPDATE")
    server.run("pg_dump", "--format=custom", "--file=new.dump", *["--no-unlogged-table-data"] * updates)
    assert_restores(server, "new.dump", [])


def assert_restores(server: Cluster, dump: str, options: list[str]) -> None:
    start_worker(server)
    server.create_database("copy", extension=False).close()
    server.run("pg_restore", "--exit-on-error", *options, "--dbname=copy", dump)
    with server.connect("copy") as db:
        db.execute("ANALYZE")
        wait_until(lambda: len(statuses(db)) == 6, "the builds")
        wait_until(lambda: db.rows(TRIGGERS) == [(True, 0, 8)], "the triggers")
        # After ANALYZE, PostgreSQL is right about single tables too.
        assert_kept(db, [join for join in JOINS if " JOIN " in join])
        db.execute("INSERT INTO orders SELECT 60, 0, 's6', 1 FROM generate_series(1, 5)")
        wait_for_rows(db, 705)
        assert "tkhist_track" not in server.run("pg_dump", "--table=orders", "copy").stdout
