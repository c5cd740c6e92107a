"""tkhist_compare plans and times statements with tkhist off and on, and leaves nothing behind."""

from collections.abc import Callable, Iterator
from typing import Any

import psycopg
import pytest
from psycopg import errors
from psycopg.rows import dict_row

from harness import Cluster, Session, skewed, wait_until
from harness.skewed import JOIN, JOIN_ROWS

Row = dict[str, Any]
# PostgreSQL expects 80 rows of the first join, and so probes an index for each.
CHANGING = f"{JOIN} AND o.amount IN (SELECT id FROM amounts WHERE label <> '')"
AMOUNTS = """
    CREATE TABLE amounts AS SELECT i AS id, 'label' || i AS label FROM generate_series(0, 19999) i;
    CREATE UNIQUE INDEX ON amounts (id); ANALYZE amounts"""
# Stands in for a plan that is bad on one side only.
SLEEP_IF = "SELECT pg_sleep(CASE current_setting('tkhist.enabled') WHEN '{}' THEN {} ELSE 0 END)"
FOREVER = 3600


def compare(session: Session, queries: list[str] | None = None, **options: object) -> list[Row]:
    arguments = "".join(f', "{name}" => %s' for name in options)
    call = psycopg.ClientCursor(session).mogrify(
        f"SELECT * FROM tkhist_compare(%s{arguments})", [queries, *options.values()]
    )
    return session.cursor(row_factory=dict_row).execute(call).fetchall()


def plan_text(session: Session, query: str, enabled: str) -> str:
    with session.setting("tkhist.enabled", enabled):
        return "\n".join(session.column(f"EXPLAIN {query}"))


@pytest.fixture
def recording(cluster: Cluster, require_module: Callable[..., None]) -> Iterator[Session]:
    require_module("pg_stat_statements")
    cluster.stop()
    cluster.configure({"shared_preload_libraries": "tkhist,pg_stat_statements"})
    with cluster.start().connect() as session:
        session.execute("CREATE EXTENSION pg_stat_statements")
        skewed.create(session)
        session.build()
        yield session


@pytest.mark.parametrize("enabled", ["on", "off"])
def test_changed_plans_come_first_with_their_widest_gap(built: Session, enabled: str) -> None:
    built.execute(AMOUNTS)
    built.set("tkhist.enabled", enabled)
    changed, same, skipped = compare(built, ["SELECT nonsense", "SELECT * FROM orders", CHANGING])

    assert (changed["query"], changed["verdict"], changed["plan_changes"]) == (CHANGING, "changed", True)
    assert changed["relations"].startswith("customers c, orders o")
    assert changed["tkhist_rows"] == pytest.approx(JOIN_ROWS, rel=0.15)
    assert changed["postgres_rows"] == skewed.stock_estimate(built)
    assert changed["postgres_plan"] == plan_text(built, CHANGING, "off")
    assert changed["tkhist_plan"] == plan_text(built, CHANGING, "on")
    assert changed["postgres_ms"] is changed["tkhist_ms"] is changed["note"] is None
    assert (same["verdict"], same["plan_changes"], same["relations"]) == ("unchanged", False, None)
    assert (skipped["verdict"], skipped["note"]) == ("skipped", 'column "nonsense" does not exist')
    assert built.value("SHOW tkhist.enabled") == enabled


def test_gap_is_found_inside_a_subquery(built: Session) -> None:
    (row,) = compare(built, [f"WITH kept AS MATERIALIZED ({JOIN}) SELECT (SELECT count(*) FROM kept)"])
    assert row["relations"] == "customers c, orders o"


def test_worst_regression_comes_first(built: Session) -> None:
    failing = "SELECT 1 / (current_setting('tkhist.enabled') = 'off')::int"
    queries = [SLEEP_IF.format("off", FOREVER), SLEEP_IF.format("on", 0.3), SLEEP_IF.format("on", FOREVER), failing]
    rows = compare(built, queries, analyze=True, timeout="1.5 s")

    assert [row["query"] for row in rows] == queries[::-1]
    assert [(row["verdict"], row["note"]) for row in rows] == [
        ("failed", "with tkhist: division by zero"),
        ("slower", "with tkhist: timed out"),
        ("slower", None),
        ("faster", "without tkhist: timed out"),
    ]
    assert rows[1]["tkhist_ms"] == rows[3]["postgres_ms"] == 1500
    assert rows[2]["tkhist_ms"] >= 300


def test_timeout_ends_parallel_workers_and_waits_for_locks(built: Session, connect: Callable[..., Session]) -> None:
    for setting in ("parallel_setup_cost", "parallel_tuple_cost", "min_parallel_table_scan_size"):
        built.set(setting, 0)
    (row,) = compare(built, ["SELECT count(*) FROM orders a, orders b, orders c"], analyze=True, timeout="1 s")
    assert "Gather" in row["tkhist_plan"]
    assert row["note"] == "without tkhist: timed out; with tkhist: timed out"
    assert built.value("SELECT count(*) FROM pg_stat_activity WHERE leader_pid = pg_backend_pid()") == 0

    connect().execute("BEGIN; LOCK customers")
    (row,) = compare(built, [JOIN], timeout="50 ms")
    assert (row["verdict"], row["note"]) == ("skipped", "timed out")


def test_callers_own_cancel_and_timeout_end_the_call(built: Session, connect: Callable[..., Session]) -> None:
    call = f"SELECT * FROM tkhist_compare(ARRAY['SELECT pg_sleep({FOREVER})'], NULL, true, '1 h')"
    with built.setting("statement_timeout", 200), pytest.raises(errors.QueryCanceled, match="statement timeout"):
        built.execute(call)

    # The caller's timeout outlasts those of the single runs.
    with built.setting("statement_timeout", 500), pytest.raises(errors.QueryCanceled, match="statement timeout"):
        built.execute(f"SELECT pg_sleep({FOREVER}) FROM ({call.replace('1 h', '20 ms')}) compared")

    running, observer = built.start(call), connect()
    sleeping = f"SELECT wait_event = 'PgSleep' FROM pg_stat_activity WHERE pid = {built.info.backend_pid}"
    wait_until(lambda: observer.value(sleeping))
    built.cancel()
    with pytest.raises(errors.QueryCanceled, match="user request"):
        running.result(60)
    assert compare(built, [JOIN], analyze=True)[0]["tkhist_ms"] > 0


def test_nothing_is_written_or_kept(built: Session) -> None:
    built.execute("""
        CREATE SEQUENCE numbers;
        CREATE FUNCTION wipe() RETURNS int LANGUAGE sql AS 'DELETE FROM orders RETURNING 1';
        CREATE FUNCTION folded() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN wipe(); END'""")
    notes = {
        "DELETE FROM orders": "not run: it changes or locks rows",
        "WITH gone AS (DELETE FROM orders RETURNING 1) TABLE gone": "not run: it changes or locks rows",
        "SELECT * FROM orders FOR UPDATE": "not run: it changes or locks rows",
        "SELECT wipe()": "read-only transaction",
        "SELECT folded()": "read-only transaction",
        "SELECT nextval('numbers')": "read-only transaction",
        "SELECT * INTO copied FROM orders": "a utility statement has no plan",
        "DROP TABLE orders": "a utility statement has no plan",
        "SELECT 1; DELETE FROM orders": "the text has 2 statements",
        "": "the text has 0 statements",
        "SELEC 'é'": "syntax error",
        "SELECT * FROM tkhist_compare('{SELECT 1}')": "cannot run within itself",
        "SELECT set_config('work_mem', '77MB', false)": "",
    }
    with built.transaction():
        rows = compare(built, list(notes), analyze=True)
        assert len(rows) == len(notes)
        for row in rows:
            assert notes[row["query"]] in (row["note"] or ""), row
        assert built.value("SELECT count(*) FROM pg_locks WHERE relation = 'orders'::regclass") == 0
        assert built.value("SHOW work_mem") != "77MB"
        assert built.value("SELECT nextval('numbers')") == 1
        assert built.count("TABLE orders") == 4000


def test_parameters_give_generic_plans(built: Session) -> None:
    built.execute("""
        CREATE TABLE parts (id int) PARTITION BY LIST (id);
        CREATE TABLE one PARTITION OF parts FOR VALUES IN (1); CREATE TABLE rest PARTITION OF parts DEFAULT""")
    generic = [
        f"{JOIN} AND amount >= $1",
        f"PREPARE named (bigint) AS {JOIN} AND amount >= $1",
        f"{JOIN} AND now() > now() - interval $2",
        "SELECT * FROM parts JOIN customers USING (id) WHERE parts.id > $1",
    ]
    rows = {row["query"]: row for row in compare(built, [*generic, "SELECT $1 + $2"], analyze=True)}
    for query in generic:
        assert rows[query]["note"] == "generic plan; not run: its parameters have no values"
        assert rows[query]["plan_changes"] is not None
    built.execute(f"SET plan_cache_mode = force_generic_plan; {generic[1]}")
    assert rows[generic[1]]["tkhist_plan"] == plan_text(built, "EXECUTE named (0)", "on")
    assert rows["SELECT $1 + $2"]["verdict"] == "skipped"
    assert "operator is not unique" in rows["SELECT $1 + $2"]["note"]


def test_caller_needs_the_privileges_of_explain(
    built: Session, connect: Callable[..., Session], new_role: Callable[[str], str]
) -> None:
    (row,) = compare(connect(user=new_role("stranger")), [JOIN], analyze=True)
    assert row["note"].startswith("permission denied")
    assert {name for name, value in row.items() if value is not None} == {"query", "verdict", "note"}


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ("ARRAY['SELECT 1', NULL]", errors.NullValueNotAllowed),
        ("'{}', timeout => NULL", errors.NullValueNotAllowed),
        ("'{}', \"analyze\" => NULL", errors.NullValueNotAllowed),
        ("'{}', timeout => '0'", errors.InvalidParameterValue),
        ("'{}', timeout => '-1 s'", errors.InvalidParameterValue),
        ("'{}', timeout => '1 year'", errors.InvalidParameterValue),
        ("'{}', top => 3", errors.InvalidParameterValue),
        ("top => 0", errors.InvalidParameterValue),
        ("", errors.UndefinedObject),
    ],
)
def test_bad_arguments(db: Session, arguments: str, error: type[psycopg.Error]) -> None:
    with pytest.raises(error) as raised:
        db.execute(f"SELECT * FROM tkhist_compare({arguments})")
    assert raised.value.diag.message_hint


def test_standby_compares(cluster: Cluster, new_cluster: Callable[..., Cluster]) -> None:
    with cluster.connect() as session:
        skewed.create(session)
        session.build()
    with new_cluster(standby_of=cluster).connect() as session:
        (row,) = compare(session, [JOIN], analyze=True)
    assert row["tkhist_rows"] == pytest.approx(JOIN_ROWS, rel=0.15)
    assert row["tkhist_ms"] > 0


def test_top_statements(recording: Session) -> None:
    plain = "SELECT count(*) FROM customers c JOIN orders o ON o.customer_id = c.id"
    recording.execute("SELECT pg_stat_statements_reset()")
    for statement in (JOIN, plain, "SELECT random()", "DO 'BEGIN PERFORM pg_sleep(0.6); END'", "SELECT pg_sleep(0.5)"):
        recording.execute(statement)
    assert [row["query"] for row in compare(recording, top=1)] == ["SELECT pg_sleep($1)"]

    recorded = "SELECT query, queryid, calls FROM pg_stat_statements WHERE query LIKE '%JOIN orders%' ORDER BY 1"
    before = recording.rows(recorded)
    rows = {row["query"]: row for row in compare(recording, analyze=True)}
    assert [rows[query]["query_id"] for query, _, _ in before] == [query_id for _, query_id, _ in before]
    assert rows[before[0][0]]["note"] == "generic plan; not run: its parameters have no values"
    assert rows[plain]["tkhist_ms"] > 0
    assert rows["SELECT random()"]["note"] == "not run: it calls a volatile function"
    assert recording.rows(recorded) == before


def test_recorded_statement_runs_as_its_own_role(recording: Session, cluster: Cluster) -> None:
    recording.execute("""
        CREATE ROLE author LOGIN; CREATE ROLE watcher LOGIN IN ROLE pg_read_all_stats;
        CREATE FUNCTION who() RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE 'as %', current_user; RETURN 1; END $$;
        SELECT pg_stat_statements_reset()""")
    with cluster.connect(user="author") as author:
        author.execute("SELECT who()")
    recording.notices.clear()
    compare(recording, analyze=True)
    assert set(recording.notices) == {"NOTICE: as author"}

    with cluster.connect(user="watcher") as watcher:
        (row,) = [row for row in compare(watcher, analyze=True) if row["query"] == "SELECT who()"]
        assert (row["verdict"], row["note"]) == ("skipped", "it ran as a role that the current one cannot become")
        assert watcher.notices == []
