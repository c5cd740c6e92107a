"""A build either commits whole or leaves the earlier state as it was."""

import psycopg
import pytest

from harness import skewed, store, wait_until
from harness.skewed import JOIN, JOIN_ROWS, assert_served, assert_stock, join_in, statuses

BUILD = "SELECT tkhist_build('public')"
STAMPS = "SELECT stamp FROM tkhist_internal.state WHERE kind = 1 UNION SELECT stamp FROM tkhist_internal.members"
# Moves the orders of half of the gold customers, which only a new build can know.
SHIFT = "UPDATE orders SET customer_id = customer_id + 20 WHERE customer_id <= 5; ANALYZE orders"


def stall_next_build(session):
    """A build then waits for advisory lock 1, after it has replaced the state of `public.orders`."""
    session.execute("""
        CREATE TYPE gate AS ENUM ('open');
        CREATE FUNCTION gate_hash(gate) RETURNS int LANGUAGE sql AS 'SELECT 1';
        CREATE FUNCTION gate_hash(gate, bigint) RETURNS bigint LANGUAGE sql
            AS 'SELECT pg_advisory_xact_lock_shared(1); SELECT 1::bigint';
        CREATE FUNCTION gate_equal(gate, gate) RETURNS bool LANGUAGE sql AS 'SELECT true';
        CREATE OPERATOR = (LEFTARG = gate, RIGHTARG = gate, FUNCTION = gate_equal, HASHES);
        CREATE FUNCTION gate_order(gate, gate) RETURNS int LANGUAGE sql AS 'SELECT 0';
        CREATE OPERATOR CLASS gate_ops DEFAULT FOR TYPE gate USING btree
            AS OPERATOR 3 =, FUNCTION 1 gate_order(gate, gate);
        CREATE OPERATOR CLASS gate_ops DEFAULT FOR TYPE gate USING hash
            AS OPERATOR 1 =, FUNCTION 1 gate_hash(gate), FUNCTION 2 gate_hash(gate, bigint);
        CREATE TABLE stalled AS SELECT 'open'::gate AS a, 'open'::gate AS b;
        SELECT tkhist_add_join('stalled', 'a', 'stalled', 'b'), pg_advisory_lock(1)""")


def assert_earlier_state(session):
    assert session.estimate(JOIN) == pytest.approx(JOIN_ROWS, rel=0.1)
    assert session.count(JOIN) == JOIN_ROWS / 2


@pytest.mark.parametrize("nested", [False, True], ids=["transaction", "savepoint"])
def test_rollback(built, connect, nested):
    built.execute(SHIFT)
    other = connect()
    built.execute("BEGIN; SAVEPOINT s")
    built.build()
    assert_served(built)
    assert_earlier_state(other)
    built.execute("ROLLBACK TO s" if nested else "ROLLBACK")
    assert_earlier_state(built)
    built.execute("COMMIT" if nested else "SELECT")
    assert_earlier_state(connect())


def test_a_drop_that_is_rolled_back(built):
    with built.transaction(force_rollback=True):
        built.execute("SELECT tkhist_drop('public')")
        assert_stock(built)
    assert_served(built)


@pytest.mark.parametrize(
    ("signal", "error"),
    [("pg_cancel_backend", psycopg.errors.QueryCanceled), ("pg_terminate_backend", psycopg.errors.AdminShutdown)],
)
def test_a_build_that_is_interrupted(built, connect, shared_cluster, signal, error):
    built.execute(SHIFT)
    stall_next_build(built)
    stamps, builder = built.column(STAMPS), connect()
    build = builder.start(BUILD)
    shared_cluster.wait_for_lock(builder)
    assert built.rows("SELECT pid, tables_done FROM tkhist_progress") == [(builder.info.backend_pid, 2)]
    assert_earlier_state(connect())
    built.execute(f"SELECT {signal}({builder.info.backend_pid})")
    with pytest.raises(error):
        build.result(60)
    wait_until(lambda: built.count("TABLE tkhist_progress") == 0, "the build to leave tkhist_progress")
    assert built.column(STAMPS) == stamps
    assert_earlier_state(built)
    if not builder.closed:
        assert builder.value("SHOW search_path") == built.value("SHOW search_path")
    built.build()
    assert_served(built)


def test_a_build_that_is_killed(cluster):
    session, builder = cluster.connect(), cluster.connect()
    skewed.create(session)
    session.build()
    session.execute(SHIFT)
    stall_next_build(session)
    builder.start(BUILD)
    cluster.wait_for_lock(builder)
    cluster.kill_backend(builder)
    with cluster.connect() as session:
        assert session.count("TABLE tkhist_progress") == 0
        assert_earlier_state(session)
        session.build()
        assert_served(session)


@pytest.mark.parametrize("level", ["REPEATABLE READ", "SERIALIZABLE"])
def test_a_build_reads_the_latest_rows_at_any_isolation_level(built, connect, level):
    builder = connect()
    builder.execute(f"BEGIN ISOLATION LEVEL {level}; SELECT 1")
    built.execute(f"{BUILD}; {SHIFT}; ALTER TABLE orders ALTER amount TYPE bigint; ANALYZE orders")
    assert "(4500 rows)" in builder.build()
    builder.execute("COMMIT")
    assert_served(built)
    assert built.count(STAMPS) == built.count("SELECT FROM tkhist_internal.state WHERE kind = 1") == 2


def test_a_build_that_waited_for_a_rewrite_sees_the_rows(built, connect, shared_cluster):
    builder = connect()
    with built.transaction():
        built.execute("ALTER TABLE orders ALTER amount TYPE bigint")
        build = builder.start(BUILD)
        shared_cluster.wait_for_lock(builder)
    assert "(4500 rows)" in build.result(60)[0][0]


def test_a_build_that_waited_for_a_drop_skips_the_table(built, connect, shared_cluster):
    built.execute("CREATE TABLE doomed (customer_id int REFERENCES customers)")
    builder = connect()
    with built.transaction():
        built.execute("DROP TABLE doomed")
        build = builder.start(BUILD)
        shared_cluster.wait_for_lock(builder)
    assert "Built 2 tables" in build.result(60)[0][0]


def test_planning_takes_no_predicate_locks(built, connect):
    session = connect()
    session.execute("BEGIN ISOLATION LEVEL SERIALIZABLE")
    assert session.estimate(JOIN) == pytest.approx(JOIN_ROWS, rel=0.1)
    assert session.count("SELECT FROM pg_locks WHERE mode = 'SIReadLock' AND pid = pg_backend_pid()") == 0


@pytest.mark.parametrize(("ending", "check"), [("COMMIT", assert_served), ("ROLLBACK", assert_earlier_state)])
def test_a_prepared_build(built, connect, ending, check):
    built.execute(f"BEGIN; {SHIFT}; COMMIT; BEGIN; {BUILD}")
    assert_served(built)
    built.execute("PREPARE TRANSACTION 'build'")
    try:
        assert_earlier_state(built)
    finally:
        connect().execute(f"{ending} PREPARED 'build'")
    check(built)


def test_owners_of_one_schema_keep_their_own_state(db, connect, new_role):
    skewed.create(db)
    skewed.create(db, "theirs")
    first, second = new_role("first"), new_role("second")
    db.execute(f"""
        ALTER TABLE theirs.customers RENAME TO clients; ALTER INDEX theirs.customers_pkey RENAME TO clients_pkey;
        ALTER TABLE theirs.orders RENAME TO sales;
        ALTER TABLE theirs.clients SET SCHEMA public; ALTER TABLE theirs.sales SET SCHEMA public;
        ALTER TABLE customers OWNER TO {first}; ALTER TABLE orders OWNER TO {first};
        ALTER TABLE clients OWNER TO {second}; ALTER TABLE sales OWNER TO {second}""")
    their_join = JOIN.replace("customers", "clients").replace("orders", "sales")
    one, two = connect(user=first), connect(user=second)
    one.build(bins=11)
    two.build(bins=22)
    assert [notice.split(":")[1] for notice in one.notices] == [" skipping clients", " skipping sales"]
    assert_served(db)
    one.execute("SELECT tkhist_drop('public')")
    assert_stock(db)
    assert_served(db, their_join)

    # As after a restore: the options are there, and the state is not.
    db.execute(store.writing("DELETE FROM tkhist_internal.state; DELETE FROM tkhist_internal.members"))
    one.build(bins=11)
    assert db.column("SELECT bins FROM tkhist_internal.stored_builds ORDER BY bins") == [11, 22]
    db.build(bins=33)
    assert db.column("SELECT bins FROM tkhist_internal.stored_builds") == [33]
    assert list(statuses(db).values()) == ["ready"] * 4


def test_schemas_are_built_independently(built, connect):
    skewed.create(built, "second")
    other = connect()
    other.set("lock_timeout", "5s")
    with built.transaction():
        built.build()
        other.build("second")
    assert_served(built, join_in("second"))
    assert_served(other)
