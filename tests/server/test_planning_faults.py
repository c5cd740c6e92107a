"""The hooks in unusual company: other libraries, parallel workers, nested planning and errors."""

import psycopg
import pytest

from harness import skewed
from harness.skewed import JOIN, JOIN_ROWS, assert_served, assert_stock

ESTIMATE = """
    CREATE FUNCTION estimate(query text) RETURNS int PARALLEL SAFE LANGUAGE plpgsql AS $$
    DECLARE plan json;
    BEGIN
        EXECUTE 'EXPLAIN (FORMAT JSON) ' || query INTO plan;
        RETURN plan -> 0 -> 'Plan' ->> 'Plan Rows';
    END$$"""
FAILS = "CREATE FUNCTION fails() RETURNS int STABLE LANGUAGE plpgsql AS $$BEGIN RAISE SQLSTATE 'U1234'; END$$"


def force_parallel(session):
    session.set("debug_parallel_query" if session.info.server_version >= 160000 else "force_parallel_mode", "on")


def test_without_preload_the_building_session_is_served(new_cluster):
    cluster = new_cluster(preload=False)
    session, hints = cluster.connect(), []
    session.execute("CREATE EXTENSION tkhist")
    skewed.create(session)
    session.add_notice_handler(lambda notice: hints.append(notice.message_hint))
    session.build()
    (hint,) = hints
    assert "shared_preload_libraries" in hint
    assert_served(session)
    with cluster.connect() as other:
        assert_stock(other)
        other.execute("LOAD 'tkhist'")
        assert_served(other)
        session.execute("SELECT tkhist_drop('public')")
        assert_stock(other)


def test_beside_other_libraries_in_either_order(cluster, require_module):
    require_module("pg_stat_statements", "auto_explain")
    with cluster.connect() as session:
        session.execute("CREATE EXTENSION pg_stat_statements")
        skewed.create(session)
    for libraries in ("tkhist,pg_stat_statements,auto_explain", "auto_explain,pg_stat_statements,tkhist"):
        cluster.stop()
        cluster.configure({"shared_preload_libraries": libraries, "pg_stat_statements.track_planning": "on"})
        with cluster.start().connect() as session:
            session.build()
            assert_served(session)
            session.execute("SELECT pg_stat_statements_reset(); SET auto_explain.log_min_duration = 0")
            logged = len(cluster.log())
            session.execute(JOIN)
            assert f"rows={JOIN_ROWS} " in cluster.log()[logged:]
            assert session.rows("SELECT plans, rows FROM pg_stat_statements WHERE query LIKE 'SELECT%tier%'") == [
                (1, JOIN_ROWS)
            ]


def test_a_parallel_plan_runs(built):
    for name in ("parallel_setup_cost", "parallel_tuple_cost", "min_parallel_table_scan_size"):
        built.set(name, 0)
    plan = built.explain(JOIN, "ANALYZE")["Plan"]
    assert plan["Workers Launched"] > 0
    assert plan["Plan Rows"] == plan["Actual Rows"] == JOIN_ROWS


def test_planning_inside_a_parallel_worker(db):
    skewed.create(db)
    db.execute(ESTIMATE)
    db.build()
    force_parallel(db)
    call = f"SELECT estimate($q${JOIN}$q$), estimate($q${JOIN} AND c.tier ~ 'g'$q$) > 0"
    assert db.explain(call, "ANALYZE")["Plan"]["Workers Launched"] == 1
    assert db.rows(call) == [(JOIN_ROWS, True)]


def test_planning_nested_in_planning(built):
    built.execute(ESTIMATE)
    built.execute(f"""
        CREATE FUNCTION lowest() RETURNS int STABLE LANGUAGE plpgsql
            AS $$BEGIN RAISE INFO '%', estimate($q${JOIN}$q$); RETURN 0; END$$""")
    # PostgreSQL itself calls the function, for the selectivity of the clause.
    assert built.estimate(f"{JOIN} AND o.amount >= lowest()") == JOIN_ROWS
    assert {notice for notice in built.notices if "INFO" in notice} == {f"INFO: {JOIN_ROWS}"}


def test_an_estimate_never_enters_the_planner_again(built):
    built.execute(ESTIMATE)
    built.execute(f"""
        CREATE FUNCTION is_gold(tier text) RETURNS bool STABLE LANGUAGE sql
            AS $$SELECT tier = 'gold' WHERE estimate($q${JOIN}$q$) > 0$$;
        SET tkhist.user_functions = on;
        SET tkhist.filter_time_limit = '1min'""")
    query = "SELECT 1 FROM customers WHERE is_gold(tier)"
    assert built.column("SELECT reason FROM tkhist_explain(%s)", [query]) == ["in part: filter raised an error"]
    assert_stock(built, query)
    assert_served(built)


def test_geqo_with_a_three_way_left_join(built):
    built.set("geqo_threshold", 2)
    query = """SELECT 1 FROM customers c LEFT JOIN orders o ON o.customer_id = c.id
               LEFT JOIN customers again ON again.id = o.customer_id WHERE c.tier = 'gold'"""
    assert_served(built, query)


@pytest.mark.parametrize(
    "condition",
    ["o.amount < fails()", "(o.amount < fails() OR o.amount < c.id)"],
    ids=["scan", "join"],
)
def test_an_error_in_planning_keeps_its_sqlstate_and_context(built, condition):
    built.execute(FAILS)
    errors = []
    for enabled in ("off", "on"):
        built.set("tkhist.enabled", enabled)
        with pytest.raises(psycopg.Error) as raised:
            built.execute(f"DO $do$BEGIN EXECUTE $q$EXPLAIN {JOIN} AND {condition}$q$; END$do$")
        errors.append((raised.value.sqlstate, raised.value.diag.context))
    assert errors[0][0] == "U1234"
    assert errors[1] == errors[0]
    assert_served(built)


def test_planning_after_caught_errors_in_one_transaction(built):
    built.execute(f"{FAILS}; {ESTIMATE}")
    built.execute(f"""
        DO $do$BEGIN
            FOR i IN 1..50 LOOP
                BEGIN
                    PERFORM estimate($q${JOIN} AND (o.amount < fails() OR o.amount < c.id)$q$);
                EXCEPTION WHEN OTHERS THEN
                    RAISE NOTICE '%', estimate($q${JOIN}$q$);
                END;
            END LOOP;
        END$do$""")
    assert built.notices[-50:] == [f"NOTICE: {JOIN_ROWS}"] * 50
