"""Shared memory is only a cache: it can be lost or too small."""

import psycopg
import pytest

from harness import skewed, wait_until
from harness.skewed import JOIN, JOIN_ROWS, assert_served, assert_stock, join_in, statuses

FULL = "LOG:  tkhist's shared memory is full"
CUSTOMERS_KB = """SELECT bytes / 1024 FROM tkhist_internal.state WHERE kind = 1 AND object = 'customers'::regclass"""


def create_padded(session, schema="public"):
    skewed.create(session, schema)
    session.execute(f"""
        ALTER TABLE {schema}.customers ADD a text, ADD b text, ADD c text, ADD d text;
        UPDATE {schema}.customers SET (a, b, c, d) = (md5(id || 'a'), md5(id || 'b'), md5(id || 'c'), md5(id || 'd'));
        ANALYZE {schema}.customers""")
    session.build(schema)


def restart_with_memory(cluster, kilobytes):
    cluster.stop()
    cluster.configure({"tkhist.shared_memory": f"{kilobytes}kB"})
    return cluster.start()


@pytest.fixture
def tight(cluster):
    """A server with room for its state, and not for a second copy of that of `customers`."""
    with cluster.connect() as session:
        create_padded(session)
        kilobytes = session.state_bytes() // 1024 + session.value(CUSTOMERS_KB) // 2
    # Probes would make up for the state that does not fit.
    cluster.configure({"tkhist.probe_pages": 0})
    return restart_with_memory(cluster, kilobytes)


def test_state_is_there_after_a_restart_and_after_crashes(cluster):
    with cluster.connect() as session:
        skewed.create(session)
        session.build()
        assert_served(session)
    for event in (
        cluster.restart,
        lambda: (cluster.crash(), cluster.start()),
        lambda: cluster.kill_backend(cluster.connect()),
    ):
        event()
        with cluster.connect() as session:
            assert_served(session)
            assert set(statuses(session).values()) == {"ready"}
            session.build()


def test_state_that_does_not_fit_waits_for_idle_state_to_be_evicted(tight):
    session = tight.connect()
    assert_served(session)
    create_padded(session, "second")
    for _ in range(3):
        assert_served(session)
        assert session.estimate(join_in("second")) == pytest.approx(skewed.stock_estimate(session), rel=0.05)
    assert tight.log().count(FULL) == 1
    assert "memory full" in statuses(session).values()
    wait_until(lambda: session.estimate(join_in("second")) == JOIN_ROWS, "the idle state to be evicted")
    assert tight.log().count(FULL) == 1
    assert [notice for notice in session.notices if "WARNING" in notice] == []


def test_state_larger_than_the_memory(tight):
    session = restart_with_memory(tight, tight.value(CUSTOMERS_KB) - 1).connect()
    assert_stock(session)
    assert_stock(session)
    assert tight.log().count(FULL) == 1
    assert session.notices == []
    assert statuses(session) == {"customers": "memory full", "orders": "ready"}


@pytest.mark.parametrize("signal", ["pg_cancel_backend", "pg_terminate_backend"])
def test_an_interrupted_planning_leaves_no_pin(tight, signal):
    session, planner = tight.connect(), tight.connect()
    session.execute("""
        CREATE FUNCTION waits(text) RETURNS bool STABLE LANGUAGE plpgsql
            AS 'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN true; END';
        SELECT pg_advisory_lock(1)""")
    planner.execute("SET tkhist.user_functions = on; SET tkhist.filter_time_limit = '1min'")
    plan = planner.start(f"EXPLAIN {JOIN} AND waits(c.tier)")
    tight.wait_for_lock(planner)

    # The new version needs the room of the old one, which the planning pins.
    session.build()
    with tight.connect() as late:
        assert "memory full" in statuses(late).values()
    session.execute(f"SELECT {signal}({planner.info.backend_pid})")
    assert isinstance(plan.exception(60), psycopg.errors.OperatorIntervention | psycopg.OperationalError)
    active = f"SELECT FROM pg_stat_activity WHERE pid = {planner.info.backend_pid} AND state <> 'idle'"
    wait_until(lambda: session.count(active) == 0, "the planning to end")
    wait_until(lambda: tight.value(f"EXPLAIN (FORMAT JSON) {JOIN}")[0]["Plan"]["Plan Rows"] == JOIN_ROWS, "room")
