"""Planning stops its functions at their time limit, and loses no cancel, timeout or conflict."""

import psycopg
import pytest
from psycopg.errors import AdminShutdown, QueryCanceled, SerializationFailure

from harness import arrivals, skewed, wait_until
from harness.skewed import assert_served, assert_stock

# Each call takes milliseconds and looks for no interrupt, and the column has a hundred values.
SLOW = "SELECT 1 FROM orders WHERE md5(repeat(amount::text, 10000000)) <> ''"
ASLEEP = "SELECT 1 FROM orders WHERE asleep(amount)"
FUNCTIONS = """
    CREATE FUNCTION asleep(n int) RETURNS bool STABLE LANGUAGE plpgsql
        AS $$BEGIN PERFORM pg_sleep(current_setting('test.seconds')::float8); RETURN true; END$$;
    SET test.seconds = 3600"""


def reasons(session, query):
    return session.column("SELECT reason FROM tkhist_explain(%s)", [query])


def keep_planning(query):
    return f"DO $do$BEGIN LOOP EXECUTE $q$EXPLAIN {query}$q$; END LOOP; END$do$"


@pytest.fixture
def session(built):
    built.execute(FUNCTIONS)
    built.set("tkhist.user_functions", "on")
    return built


@pytest.mark.parametrize(
    "query",
    [SLOW, ASLEEP, r"SELECT 1 FROM orders WHERE repeat('a', 3001) || amount ~ '^(a*)(a*)(a*)(a*)\1\2\3\4\d+$'"],
    ids=["built-in", "user's", "a call that would never end"],
)
def test_a_slow_filter_keeps_the_stock_estimate(session, query):
    session.set("test.seconds", 1)
    # All the calls together would take longer than this.
    session.set("statement_timeout", "1min")
    with session.transaction():
        assert reasons(session, query) == ["in part: filter is too slow"]
        assert_stock(session, query)
        assert_served(session)


def test_a_probe_with_a_slow_filter_is_given_up(db):
    arrivals.create(db)
    arrivals.add(db)
    query = f"{arrivals.NEW} AND length(repeat(price::text, %s)) > 0"
    assert db.column("SELECT evidence FROM tkhist_explain(%s)", [query % 1]) == ["probe"]
    assert db.column("SELECT evidence FROM tkhist_explain(%s)", [query % 10_000_000]) != ["probe"]


@pytest.mark.parametrize(
    ("signal", "error", "message"),
    [("pg_cancel_backend", QueryCanceled, "user request"), ("pg_terminate_backend", AdminShutdown, "administrator")],
)
def test_a_signal_ends_a_users_function(session, connect, signal, error, message):
    observer, backend = connect(), session.info.backend_pid
    planning = session.start(f"EXPLAIN {ASLEEP}")
    wait_until(lambda: observer.value(f"SELECT wait_event = 'PgSleep' FROM pg_stat_activity WHERE pid = {backend}"))
    observer.execute(f"SELECT {signal}({backend})")
    with pytest.raises(error, match=message):
        planning.result(timeout=60)
    assert_served(observer if session.closed else session)


def test_a_timeout_is_served_between_calls(built):
    built.set("tkhist.filter_time_limit", "1min")
    # The filter would take minutes, and so outlast its limit.
    with built.setting("statement_timeout", "50ms"), pytest.raises(QueryCanceled, match="statement timeout"):
        built.execute(f"EXPLAIN {SLOW.replace('10000000', '100000000')}")
    assert_served(built)


@pytest.mark.parametrize("query", [SLOW.replace("10000000", "20000"), ASLEEP], ids=["built-in", "user's"])
def test_no_timeout_is_lost_as_the_time_limit_passes(session, query):
    session.execute("SET test.seconds = 0.0001; SET tkhist.filter_time_limit = 1")
    assert reasons(session, query) == ["in part: filter is too slow"]
    for attempt in range(300):
        # A statement that loses its timeout goes on to the division.
        loop = keep_planning(query).replace("LOOP EXECUTE", "FOR i IN 1..200 LOOP EXECUTE")
        with pytest.raises(QueryCanceled, match="statement timeout"):
            session.execute(f"SET LOCAL statement_timeout = {2 + attempt % 3}; {loop}; SELECT 1 / 0")


def test_only_users_functions_take_a_subtransaction(db, connect):
    """Its rollback walks all deferred trigger events, and on a standby it makes a conflict FATAL."""
    arrivals.create(db)
    arrivals.add(db)
    db.execute("CREATE FUNCTION odd(n int) RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN RETURN n % 2 = 1; END'")

    def subtransactions(query, user_functions):
        # A new session also reads the state and the exclusions.
        session = connect()
        session.execute(f"SET tkhist.user_functions = {user_functions}; SET client_min_messages = debug5")
        session.explain(query)
        return sum("StartSubTransaction" in notice for notice in session.notices)

    assert subtransactions(f"{arrivals.NEW} AND 100 / (price - 1) > 3 AND odd(code)", "off") == 0
    assert subtransactions(f"{arrivals.NEW} AND upper(price::text) = '3'", "on") == 0
    assert subtransactions("SELECT FROM items WHERE odd(price)", "on") > 0


def test_a_conflict_with_recovery_is_an_error_that_can_be_retried(cluster, new_cluster):
    primary = cluster.connect()
    skewed.create(primary)
    primary.execute(FUNCTIONS)
    primary.build()
    standby = new_cluster({"max_standby_streaming_delay": 0, "tkhist.filter_time_limit": "1min"}, standby_of=cluster)
    reader, observer = standby.connect(), standby.connect()
    reader.execute("SET tkhist.user_functions = on; SET test.seconds = 0")
    assert reasons(reader, ASLEEP) == ["in part: filter calls a user's function"]

    holds_lock = f"SELECT FROM pg_locks WHERE pid = {reader.info.backend_pid} AND relation = 'orders'::regclass"
    for _ in range(5):
        standby.wait_for_replay(cluster)
        # Nearly all of the loop's time goes to the filter.
        planning = reader.start(keep_planning(SLOW.replace("10000000", "10000")))
        wait_until(lambda: observer.rows(holds_lock))
        primary.execute("BEGIN; LOCK orders; CREATE TABLE flushed (); DROP TABLE flushed; COMMIT")
        with pytest.raises(psycopg.Error, match="conflict with recovery") as raised:
            planning.result(timeout=60)
        assert (type(raised.value), raised.value.diag.severity) == (SerializationFailure, "ERROR")
    standby.wait_for_replay(cluster)
    assert_served(reader)
