"""The worker and builds leave room for the server's other work: locks, snapshots, reads and DDL."""

import threading

import psycopg
import pytest

from harness import skewed, wait_until
from harness.worker import EAGER, WORKER, wait_for_rows, wait_for_visit

# The lock table has room for about 1,000 locks, and some slack.
FEW_LOCKS = {"max_connections": 10, "max_locks_per_transaction": 32}
FAMILIES, PARTITIONS = 8, 400
SLOW = {"tkhist.cost_delay": "20ms", "tkhist.cost_limit": 10}
LARGE = """
    CREATE TABLE large (customer_id int REFERENCES customers, filler char(900) DEFAULT '');
    INSERT INTO large VALUES (1)"""
FILL = "INSERT INTO large SELECT 1 + i % 500 FROM generate_series(2, 40000) i; ANALYZE large"
READING = "SELECT rows_read FROM tkhist_progress WHERE table_name = 'large'::regclass AND rows_read > 0"
TRIGGERS = "SELECT FROM pg_trigger WHERE tgname LIKE 'tkhist%'"
OWN_LOCKS = "SELECT DISTINCT locktype, relation, classid, objid FROM pg_locks WHERE pid = pg_backend_pid()"
PAUSING = f"{WORKER} AND wait_event = 'Extension' AND backend_xmin IS NULL AND backend_xid IS NULL"


def create_families(db):
    skewed.create(db)
    for family in range(FAMILIES):
        db.execute(f"CREATE TABLE f{family} (day int, customer_id int) PARTITION BY LIST (day)")
        for day in range(PARTITIONS):
            db.execute(f"CREATE TABLE f{family}_{day} PARTITION OF f{family} FOR VALUES IN ({day})")
            db.execute(f"INSERT INTO f{family}_{day} VALUES ({day}, {1 + day})")


def test_more_partitions_than_the_lock_table_holds(new_cluster):
    server = new_cluster(FEW_LOCKS)
    db = server.create_database("shop")
    create_families(db)
    with pytest.raises(psycopg.errors.OutOfMemory):
        db.execute(f"BEGIN; LOCK {', '.join(f'f{family}' for family in range(FAMILIES))} IN ACCESS SHARE MODE")
    db.execute("ROLLBACK")
    logged = len(server.log())

    with db.transaction():
        assert f"({4500 + FAMILIES * PARTITIONS} rows) with {2 + FAMILIES} join keys" in db.build()
        assert db.count("TABLE tkhist_status") == 2 + FAMILIES
        assert db.count(OWN_LOCKS) < 100

    for family in range(FAMILIES):
        db.execute(f"INSERT INTO f{family}_0 SELECT 0, 1 FROM generate_series(1, 5000); ANALYZE f{family}_0")
    server.configure(EAGER)
    held = [0]

    def is_refreshed():
        held.append(db.count(f"SELECT FROM pg_locks WHERE pid IN ({WORKER})"))
        return server.log().count("tkhist refreshed") and db.value(refreshed) == FAMILIES

    refreshed = f"SELECT count(*) FROM tkhist_status WHERE row_count = {5000 + PARTITIONS}"
    wait_until(is_refreshed, "the refreshes")
    assert max(held) < 100

    for call, triggers in (("tkhist_track", 4 + FAMILIES * (1 + 2 * PARTITIONS)), ("tkhist_untrack", 0)):
        with db.transaction():
            assert "The worker does those next" in db.value(f"SELECT {call}('public')")
            assert db.count(OWN_LOCKS) < 200
        wait_until(lambda triggers=triggers: db.count(TRIGGERS) == triggers, "the worker to do the rest", 300)
    assert "out of shared memory" not in server.log()[logged:]


def test_without_the_worker_too_many_tables_are_refused_before_any_is_locked(new_cluster):
    with new_cluster(FEW_LOCKS, preload=False).create_database("shop") as db:
        db.execute(";".join(f"CREATE TABLE t{i} ()" for i in range(60)))
        db.build()
        with pytest.raises(psycopg.errors.ConfigurationLimitExceeded, match="too many tables and partitions") as raised:
            db.execute("SELECT tkhist_track('public')")
        assert "max_locks_per_transaction to 36" in raised.value.diag.message_hint


@pytest.fixture
def server(new_cluster):
    return new_cluster({"tkhist.naptime": 1})


@pytest.fixture
def shop(server):
    """A database in which the table `large` is due, once the worker may refresh."""
    with server.create_database("shop") as db:
        skewed.create(db)
        db.execute(LARGE)
        db.build()
        db.execute(FILL)
        yield db


def test_vacuum_removes_rows_that_die_during_a_refresh(server, shop):
    shop.execute("CREATE SCHEMA other; CREATE TABLE other.queue AS SELECT generate_series(1, 10000)")
    server.configure({**EAGER, **SLOW})
    wait_until(lambda: shop.column(READING), "the refresh")
    shop.execute("DELETE FROM other.queue")

    def is_emptied():
        shop.execute("VACUUM other.queue")
        return shop.value("SELECT pg_relation_size('other.queue')") == 0

    wait_until(is_emptied, "VACUUM")
    assert shop.value("SELECT row_count FROM tkhist_status WHERE table_name = 'large'::regclass") == 1
    server.configure({"tkhist.cost_delay": 0})
    wait_for_rows(shop, 40000, "large")
    assert "gave way" not in server.log()


def test_it_is_throttled_as_autovacuum_is_unless_it_has_settings_of_its_own(server, shop):
    # At this pace, the first pause alone would outlast the test.
    server.configure({**EAGER, "autovacuum_vacuum_cost_delay": "100ms", "autovacuum_vacuum_cost_limit": 1})
    wait_until(lambda: shop.column(READING) and shop.count(PAUSING), "a pause")
    assert shop.count(f"SELECT FROM pg_locks WHERE pid IN ({WORKER})") == 0
    assert shop.value(READING) < 10000
    server.configure({"tkhist.cost_delay": 0})
    wait_for_rows(shop, 40000, "large")


def test_a_refresh_ends_under_frequent_ddl(server, shop):
    done, changes = threading.Event(), []

    def alter():
        with server.connect("shop") as session:
            while not done.wait(0.05):
                session.execute("BEGIN; LOCK large; ALTER TABLE large ADD passing int; COMMIT")
                session.execute("ALTER TABLE large DROP passing")
                changes.append(session.column(READING))

    thread = threading.Thread(target=alter)
    thread.start()
    try:
        server.configure({**EAGER, "tkhist.cost_delay": "2ms", "tkhist.cost_limit": 10})
        wait_for_rows(shop, 40000, "large")
    finally:
        done.set()
        thread.join()
    assert sum(map(bool, changes)) > 3


def test_a_locked_table_says_why_it_waits_and_holds_up_no_other(server, shop):
    shop.execute(f"INSERT INTO orders {skewed.ORDERS}")
    server.configure({**EAGER, **SLOW})
    wait_until(lambda: shop.column(READING), "the refresh")
    with server.connect("shop") as locker, locker.transaction():
        locker.execute("LOCK large")
        server.configure({"tkhist.cost_delay": 0})
        waiting = "SELECT table_name::text, reason ~ 'changed rows', obstacle FROM tkhist_waiting WHERE failures > 0"
        wait_until(lambda: shop.rows(waiting) == [("large", True, "table large is locked")], "the obstacle")
        wait_for_rows(shop, 8000)
        wait_until(lambda: shop.value("SELECT failures FROM tkhist_rebuilds") > 0, "the failure to count")
        wait_for_visit(shop)
        assert shop.rows(waiting) == [("large", True, "table large is locked")]
    wait_for_rows(shop, 40000, "large")
    wait_until(lambda: shop.value("SELECT failures FROM tkhist_rebuilds") == 0, "the failure to be forgotten")
    assert shop.count("TABLE tkhist_waiting") == 0
