"""Many clients plan while the state, the extension or the database goes away under them."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psycopg

from harness import skewed, wait_until
from harness.skewed import JOIN, JOIN_ROWS, assert_served, stock_estimate


@contextmanager
def planning(sessions):
    """Each session plans until the block ends. Yields the estimates, and a wait for one more from each."""
    is_over, estimates = threading.Event(), [[] for _ in sessions]

    def plan(session, own):
        while not is_over.wait(0.002):
            own.append(session.estimate(JOIN))

    def one_more():
        # The first may have been under way.
        goals = [len(own) + 2 for own in estimates]
        clients_and_goals = list(zip(clients, estimates, goals, strict=True))
        wait_until(lambda: all(client.done() or len(own) >= goal for client, own, goal in clients_and_goals))

    with ThreadPoolExecutor(len(sessions)) as pool:
        clients = [pool.submit(plan, *pair) for pair in zip(sessions, estimates, strict=True)]
        try:
            yield estimates, one_more
        finally:
            is_over.set()
        for client in clients:
            client.result()


def private_kb(session):
    """Counts Rust's heap too, which pg_backend_memory_contexts does not."""
    status = session.value("SELECT pg_read_file('/proc/self/status')")
    return int(status.split("RssAnon:")[1].split()[0])


def test_32_clients_plan_through_rebuilds(new_cluster):
    # All builds together are many times this size, so a version that is never freed fills it.
    cluster = new_cluster({"tkhist.shared_memory": "256kB", "tkhist.probe_pages": 0})
    builder = cluster.create_database("busy")
    skewed.create(builder)
    builder.build()
    rounds = 25
    assert builder.state_bytes() * rounds > 3 * 256 * 1024
    clients = [cluster.connect("busy") for _ in range(32)]

    def rebuild(times):
        with planning(clients) as (estimates, one_more):
            for _ in range(times):
                builder.build()
                one_more()
        return [estimate for own in estimates for estimate in own]

    rebuild(3)
    before = [private_kb(session) for session in [builder, *clients]]
    estimates = rebuild(rounds)
    after = [private_kb(session) for session in [builder, *clients]]
    assert (
        max(now - then for now, then in zip(after[1:], before[1:], strict=True)) < builder.state_bytes() * rounds / 4096
    )
    assert after[0] - before[0] < 1024
    # A plan that is made at the moment of a commit may fall back.
    assert set(estimates) <= {JOIN_ROWS, stock_estimate(builder)}
    assert estimates.count(JOIN_ROWS) > 0.7 * len(estimates)
    for session in clients:
        assert session.estimate(JOIN) == JOIN_ROWS
        assert session.notices == []


def test_clients_plan_while_the_extension_comes_and_goes(built, connect):
    clients = [connect() for _ in range(4)]
    with planning(clients) as (estimates, one_more):
        for _ in range(8):
            for statement in ("DROP EXTENSION tkhist", "CREATE EXTENSION tkhist", "SELECT tkhist_build('public')"):
                built.execute(statement)
                one_more()
    for session, own in zip(clients, estimates, strict=True):
        assert set(own) == {JOIN_ROWS, stock_estimate(built)}
        assert session.notices == []


def test_clients_plan_and_survey_while_the_state_is_vacuumed(built, connect):
    clients, surveyor = [connect() for _ in range(4)], connect()
    with planning(clients) as (_, one_more):
        for statement in ["VACUUM FULL", "REINDEX TABLE", "VACUUM"] * 3:
            survey = surveyor.start("SELECT DISTINCT status FROM tkhist_status, generate_series(1, 20)")
            built.build()
            built.execute(f"{statement} tkhist_internal.state")
            built.execute(f"{statement} tkhist_internal.members")
            one_more()
            assert survey.result(60) == [("ready",)]
    for session in clients:
        assert_served(session)
        assert session.notices == []


def test_drop_database_while_clients_plan(built, connect, shared_cluster):
    clients = [connect() for _ in range(4)]
    plans = [client.start(f"DO $$BEGIN LOOP EXECUTE $q$EXPLAIN {JOIN}$q$; END LOOP; END$$") for client in clients]
    running = "SELECT FROM pg_stat_activity WHERE state = 'active' AND query LIKE 'DO%'"
    wait_until(lambda: built.count(running) == len(clients), "the clients to start")
    shared_cluster.drop_database(built.info.dbname)
    for plan in plans:
        assert isinstance(plan.exception(60), psycopg.errors.AdminShutdown)
    with shared_cluster.create_database(built.info.dbname) as session:
        skewed.create(session)
        skewed.assert_stock(session)
        session.build()
        assert_served(session)
