"""A default build of a large table reads a sample, in the caller's transaction and in the worker's."""

import pytest

from harness import Cluster, q_error, wait_until
from harness.skewed import report_counters
from harness.worker import EAGER, wait_for_visit

ROWS = 1_500_000
# Stored by key. Each of the first 20 accounts has a fiftieth of the events; the last partition has three rows.
TABLES = f"""
    CREATE TABLE accounts AS SELECT id, id < 20 AS is_hot FROM generate_series(0, 9999) id;
    ALTER TABLE accounts ADD PRIMARY KEY (id);
    CREATE TABLE events (part int, account_id int, place int) PARTITION BY LIST (part);
    CREATE TABLE old PARTITION OF events FOR VALUES IN (0);
    CREATE TABLE new PARTITION OF events FOR VALUES IN (1);
    INSERT INTO old SELECT 0, CASE WHEN n < 600000 THEN n / 30000 ELSE n / 150 END, n
    FROM generate_series(0, {ROWS - 1}) n;
    INSERT INTO new SELECT 1, 5000, n FROM generate_series(1, 3) n;
    CREATE INDEX events_account ON events (account_id);
    ALTER TABLE events ADD FOREIGN KEY (account_id) REFERENCES accounts;
    ANALYZE accounts, events"""
HOT = "SELECT FROM events JOIN accounts ON id = account_id WHERE is_hot"
BUILT_AT = "SELECT built_at FROM tkhist_status WHERE table_name = 'events'::regclass"


@pytest.fixture(scope="module")
def large_cluster(installation):
    with Cluster(installation, {"tkhist.probe_pages": 0, "tkhist.naptime": EAGER["tkhist.naptime"]}) as cluster:
        cluster.psql("CREATE EXTENSION tkhist")
        cluster.psql(TABLES)
        yield cluster


@pytest.fixture
def large(large_cluster):
    with large_cluster.connect() as session:
        yield session


def reads(session):
    """The rows that were read from the large partition, and its sequential scans."""
    report_counters(session)
    return session.rows("SELECT seq_tup_read, seq_scan FROM pg_stat_user_tables WHERE relname = 'old'")[0]


def test_only_scan_percent_100_reads_every_row_twice(large):
    before = reads(large)
    large.build()
    sampled = reads(large)
    assert sampled[0] - before[0] < 1.3 * ROWS
    assert sampled[1] - before[1] <= 2
    assert q_error(large.estimate(HOT), 600_000) < 1.05
    assert q_error(large.estimate("SELECT FROM events WHERE place < 100000"), 100_000) < 1.1
    assert large.estimate("SELECT FROM events WHERE part = 1") == 3

    large.build(scan_percent=100)
    assert reads(large)[0] - sampled[0] >= 2 * ROWS
    assert large.value("SELECT row_count FROM tkhist_status WHERE table_name = 'events'::regclass") == ROWS + 3


def test_a_locked_index_is_done_without(large, large_cluster):
    with large_cluster.connect() as other, other.transaction(force_rollback=True):
        other.execute("REINDEX INDEX new_account_id_idx")
        large.set("lock_timeout", "10s")
        large.build()
    assert q_error(large.estimate(HOT), 600_000) < 1.1


def test_the_worker_samples_too_and_keeps_the_layout(large):
    layouts = "SELECT build, object FROM tkhist_internal.state WHERE kind = 6"
    large.build()
    built, layout = large.value(BUILT_AT), large.rows(layouts)
    large.execute("INSERT INTO old SELECT 0, 4000 + n / 100, n FROM generate_series(0, 499999) n")
    before = reads(large)
    large.execute("ALTER SYSTEM SET tkhist.auto_rebuild = on")
    large.execute("ALTER SYSTEM SET autovacuum_vacuum_cost_delay = 0")
    large.execute("SELECT pg_reload_conf()")
    wait_until(lambda: large.value(BUILT_AT) > built, "a refresh")
    wait_for_visit(large)
    assert reads(large)[0] - before[0] < 1.3 * ROWS
    assert large.rows(layouts) == layout
    assert q_error(large.estimate(HOT), 600_000) < 1.05
    assert q_error(large.estimate(HOT.replace("is_hot", "NOT is_hot")), 1_400_003) < 1.05
