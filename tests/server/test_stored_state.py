"""The state, options, choices and tracked changes that each release stored still open, whole."""

import gzip

import pytest

from fixtures import FOLDED, FOLDER, JOINS, LOGGED, start_with_tables
from harness.skewed import assert_served, statuses

VERSIONS = sorted(path.name.removeprefix("state-").removesuffix(".sql.gz") for path in FOLDER.glob("state-*"))


@pytest.fixture(params=VERSIONS)
def restored(request, new_cluster):
    cluster = new_cluster(start=False)
    start_with_tables(cluster)
    cluster.psql(f"{FOLDED}; {LOGGED}; CREATE EXTENSION tkhist VERSION '{request.param}'")
    cluster.psql(gzip.decompress((FOLDER / f"state-{request.param}.sql.gz").read_bytes()).decode())
    cluster.psql("ALTER EXTENSION tkhist UPDATE")
    cluster.restart()
    with cluster.connect() as session:
        yield session
        assert session.notices == []


def test_this_version_is_recorded(db):
    assert db.value("SELECT extversion FROM pg_extension WHERE extname = 'tkhist'") in VERSIONS


def test_state_is_served(restored):
    assert list(statuses(restored).values()) == ["ready"] * 6
    for join in JOINS:
        assert_served(restored, f"SELECT 1 FROM {join}")


def test_keys_hash_as_they_did(restored):
    for column, key in [("customer_code", "'c1'"), ("customer_token", "md5('1')::uuid")]:
        # Without statistics, PostgreSQL cannot supply the answer.
        restored.execute("DELETE FROM pg_statistic WHERE starelid = 'tickets'::regclass")
        assert_served(restored, f"SELECT 1 FROM tickets a JOIN tickets b USING ({column}) WHERE {column} = {key}")


def test_logged_changes_are_folded_beside_earlier_ones(restored):
    restored.execute("SELECT tkhist_sync('public')")
    assert_served(restored, "SELECT 1 FROM orders WHERE customer_id = 50")
    assert_served(restored, "SELECT 1 FROM orders WHERE customer_id = 60")


def test_options_and_choices_are_kept(restored):
    options = restored.rows("SELECT schema_name, method, bins, top_k FROM tkhist_internal.stored_builds ORDER BY 1")
    assert options == [("paper", "paper", 20, 2), ("public", "default", 10, None)]
    assert restored.value("SELECT left_columns FROM tkhist_joins('public') WHERE origin = 'declared'") == [
        "customer_token"
    ]
    restored.build()
    assert restored.value("SELECT count(*) FROM tkhist_internal.state WHERE position('secret' IN data::bytea) > 0") == 0
