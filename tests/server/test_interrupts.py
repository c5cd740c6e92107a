"""A function that planning runs can be stopped, by its time limit and by the user."""

import pytest
from psycopg.errors import QueryCanceled

from harness import wait_until
from harness.skewed import assert_served, assert_stock

ASLEEP = "SELECT 1 FROM orders WHERE asleep(amount)"
FUNCTIONS = """
    SET tkhist.user_functions = on;
    CREATE FUNCTION asleep(n int) RETURNS bool STABLE LANGUAGE plpgsql AS $$BEGIN PERFORM pg_sleep(3600); END$$;
    CREATE FUNCTION stubborn(n int) RETURNS bool STABLE LANGUAGE plpgsql AS $$
    BEGIN
        RETURN asleep(n);
    EXCEPTION WHEN query_canceled THEN
        RAISE INFO 'caught';
        RETURN asleep(n);
    END$$"""


@pytest.fixture
def session(built):
    built.execute(FUNCTIONS)
    return built


@pytest.mark.parametrize(
    "query",
    [ASLEEP, r"SELECT 1 FROM orders WHERE repeat('a', 3001) || amount ~ '^(a*)(a*)(a*)(a*)\1\2\3\4\d+$'"],
    ids=["user's", "built-in"],
)
def test_a_call_that_overruns_is_interrupted(session, query):
    # Neither call would end by itself.
    session.set("statement_timeout", "1min")
    with session.transaction():
        assert session.column("SELECT reason FROM tkhist_explain(%s)", [query]) == ["in part: filter is too slow"]
        assert_stock(session, query)
        assert_served(session)


@pytest.mark.parametrize(("limit", "function"), [("1min", "asleep"), ("200ms", "stubborn")])
def test_a_cancel_ends_the_statement(session, connect, limit, function):
    observer, backend = connect(), session.info.backend_pid
    session.set("tkhist.filter_time_limit", limit)
    planning = session.start(f"EXPLAIN {ASLEEP.replace('asleep', function)}")
    if function == "stubborn":
        wait_until(lambda: "INFO: caught" in session.notices)
    wait_until(lambda: observer.value(f"SELECT wait_event = 'PgSleep' FROM pg_stat_activity WHERE pid = {backend}"))
    observer.execute(f"SELECT pg_cancel_backend({backend})")
    with pytest.raises(QueryCanceled, match="user request"):
        planning.result(timeout=60)
    assert_served(session)


def test_a_cancel_still_works_after_an_overrun(session):
    assert_stock(session, ASLEEP)
    session.set("statement_timeout", "50ms")
    with pytest.raises(QueryCanceled, match="statement timeout"):
        session.execute("SELECT pg_sleep(60)")
