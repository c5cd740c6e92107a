"""What the inspection functions show across sessions, formats, encodings and versions."""

import time
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import psycopg
import pytest

SHOP = """
    CREATE TABLE customers (id int PRIMARY KEY, tier text);
    CREATE TABLE orders (customer_id int REFERENCES customers, total int);
    INSERT INTO customers SELECT i, CASE i WHEN 1 THEN 'vip' ELSE 'plain' END FROM generate_series(1, 100) i;
    INSERT INTO orders SELECT CASE WHEN i <= 1000 THEN 1 ELSE i % 100 + 1 END, i FROM generate_series(1, 2000) i;
    ANALYZE
"""
JOIN = "SELECT 1 FROM customers c JOIN orders o ON o.customer_id = c.id WHERE tier = 'vip'"
RAISING = """
    CREATE FUNCTION raising() RETURNS int IMMUTABLE LANGUAGE plpgsql
    AS $$ BEGIN RAISE 'no' USING ERRCODE = 'TK123', COLUMN = 'total'; END $$
"""


@pytest.fixture
def shop(db):
    db.execute(SHOP)
    db.build()
    return db


def explained(session, options, query=JOIN):
    return "\n".join(session.column(f"EXPLAIN ({options}) {query}"))


def test_verbose_names_tkhist_in_every_format(shop):
    assert explained(shop, "VERBOSE").endswith("\nRow Estimates: tkhist")
    assert explained(shop, "VERBOSE, FORMAT YAML").endswith('\n  Row Estimates: "tkhist"')
    (query,) = ElementTree.fromstring(explained(shop, "VERBOSE, FORMAT XML"))
    assert query.findtext("{*}Row-Estimates") == "tkhist"
    assert query.find("{*}Plan") is not None
    (plan,) = shop.value(f"EXPLAIN (VERBOSE, ANALYZE, BUFFERS, FORMAT JSON) {JOIN}")
    assert plan["Row Estimates"] == "tkhist"
    assert plan["Plan"]["Plan Rows"] == 1010
    assert plan["Planning Time"] > 0
    assert "Shared Hit Blocks" in plan["Planning"]


def test_verbose_marks_each_query_that_a_rule_adds(shop):
    shop.execute(f"CREATE TABLE log (n int); CREATE RULE more AS ON INSERT TO log DO ALSO {JOIN}")
    plans = shop.value("EXPLAIN (VERBOSE, FORMAT JSON) INSERT INTO log VALUES (1)")
    assert [plan.get("Row Estimates") for plan in plans] == [None, "tkhist"]


def test_explain_is_silent_unless_tkhist_shaped_this_plan(shop):
    assert "Row Estimates" not in shop.explain(JOIN, "ANALYZE")
    assert "Row Estimates" not in shop.explain("SELECT * FROM pg_class", "VERBOSE")
    shop.execute(
        "CREATE FUNCTION folded() RETURNS int IMMUTABLE LANGUAGE plpgsql"
        f" AS $$ BEGIN RETURN (SELECT count(*) FROM ({JOIN}) j); END $$"
    )
    assert "Row Estimates" not in shop.explain("SELECT folded() FROM pg_class", "VERBOSE")
    with shop.setting("tkhist.enabled", "off"):
        assert "Row Estimates" not in shop.explain(JOIN, "VERBOSE")


def test_explain_option_marks_each_node(shop):
    if shop.info.server_version < 180000:
        pytest.skip("EXPLAIN takes options from extensions since PostgreSQL 18")
    shop.execute("SET enable_nestloop = off; SET enable_mergejoin = off")
    plan = shop.explain(f"{JOIN} AND total > random()", "TKHIST")
    assert plan["Row Estimates"] == "tkhist"
    assert plan["Plan"]["TKHist"] == "estimated"
    assert plan["Plan"]["Plans"][0]["TKHist"] == "estimated in part (filter is volatile)"
    assert "TKHist: stood aside (no state)" in explained(shop, "TKHIST, ANALYZE", "SELECT * FROM pg_am")
    assert "TKHist" not in explained(shop, "TKHIST off")
    shop.execute(f"PREPARE vip AS {JOIN}")
    assert shop.explain("EXECUTE vip", "TKHIST")["Row Estimates"] == "not known for a prepared statement"


@pytest.mark.parametrize(
    "call", ["EXPLAIN (VERBOSE) {}", "SELECT tkhist_explain($${}$$, true)", "SELECT tkhist_dominant_paths($${}$$)"]
)
def test_errors_of_the_query_arrive_whole(shop, call):
    shop.execute(RAISING)
    with shop.transaction():
        with pytest.raises(psycopg.Error) as caught, shop.transaction():
            shop.execute(call.format(f"{JOIN} AND total = raising()"))
        assert shop.explain(JOIN, "VERBOSE")["Row Estimates"] == "tkhist"
    assert (caught.value.sqlstate, caught.value.diag.column_name) == ("TK123", "total")
    assert "raising()" in (caught.value.diag.context or "")
    assert shop.value("SHOW tkhist.enabled") == "on"


def test_a_timeout_ends_the_run(shop):
    with pytest.raises(psycopg.errors.QueryCanceled), shop.setting("statement_timeout", "200ms"):
        shop.execute("SELECT tkhist_explain('SELECT pg_sleep(600)', true)")
    assert shop.value("SELECT max(true_rows) FROM tkhist_explain(%s, true)", [JOIN]) >= 1010


@pytest.mark.parametrize("join_method", ["hashjoin", "mergejoin", "nestloop"])
def test_partitionwise_joins_are_matched(db, join_method):
    for table, key in [("a", "PRIMARY KEY"), ("b", "REFERENCES a")]:
        db.execute(f"CREATE TABLE {table} (id int {key}) PARTITION BY RANGE (id)")
        db.execute(f"CREATE TABLE {table}1 PARTITION OF {table} FOR VALUES FROM (0) TO (100)")
        db.execute(f"CREATE TABLE {table}2 PARTITION OF {table} FOR VALUES FROM (100) TO (200)")
    db.execute("INSERT INTO a SELECT generate_series(0, 199); INSERT INTO b SELECT id FROM a, generate_series(1, 3)")
    db.execute("ANALYZE; SET enable_partitionwise_join = on")
    db.build()
    for method in ["hashjoin", "mergejoin", "nestloop"]:
        db.set(f"enable_{method}", method == join_method)
    rows = db.rows(
        "SELECT relations, postgres_rows, tkhist_rows, true_rows"
        " FROM tkhist_explain('SELECT 1 FROM a JOIN b USING (id)', true) WHERE relations LIKE '%,%'"
    )
    assert rows == [("a, b", 600, 600, 600), ("a1 a, b1 b", 300, 300, 300), ("a2 a, b2 b", 300, 300, 300)]


def test_counters_and_memory_are_shared(cluster):
    with cluster.connect() as planner, cluster.connect() as watcher:
        assert watcher.value("SELECT used_bytes FROM tkhist_memory") == 0
        planner.execute(SHOP)
        planner.build()
        watcher.execute("SELECT tkhist_reset_counters()")
        planner.set("tkhist.probe_pages", 0)
        planner.estimate(f"{JOIN} AND total > random()")
        assert watcher.rows("SELECT * FROM tkhist_counters WHERE count > 0") == [
            ("scans served", None, 2),
            ("joins served", None, 1),
            ("declined", "filter is volatile", 1),
        ]
        watcher.execute("SELECT tkhist_reset_counters()")
        assert watcher.value("SELECT sum(count) FROM tkhist_counters") == 0
        capacity = watcher.value("SELECT pg_size_bytes(current_setting('tkhist.shared_memory'))")
        assert watcher.rows("SELECT * FROM tkhist_memory") == [(watcher.state_bytes(), capacity)]


def test_progress_shows_a_running_build(cluster):
    with cluster.connect() as builder, cluster.connect() as watcher, ThreadPoolExecutor() as pool:
        builder.execute(SHOP)
        pid = builder.info.backend_pid
        with watcher.transaction():
            watcher.execute("LOCK orders")
            build = pool.submit(builder.build)
            while not (build.done() or watcher.value("SELECT pg_blocking_pids(%s)", [pid])):
                time.sleep(0.01)
            shown = watcher.rows("SELECT pid, datname, schema_name, phase IS NOT NULL FROM tkhist_progress")
        build.result()
        assert shown == [(pid, "postgres", "public", True)]
        assert watcher.rows("SELECT * FROM tkhist_progress") == []


@pytest.mark.parametrize("encoding", ["UTF8", "LATIN1", "SQL_ASCII"])
def test_any_encoding_without_preload(new_cluster, encoding):
    with new_cluster(encoding=encoding, preload=False).connect(client_encoding="UTF8") as session:
        session.execute("""
            CREATE EXTENSION tkhist;
            CREATE TABLE "Cafés" ("clé" text PRIMARY KEY);
            CREATE TABLE visits ("clé" text REFERENCES "Cafés", drink text);
            INSERT INTO "Cafés" VALUES ('Zoë'), ('Ann');
            INSERT INTO visits VALUES ('Zoë', 'thé'), ('Zoë', 'thé'), ('Ann', 'thé')
        """)
        session.build()
        query = 'SELECT 1 FROM "Cafés" JOIN visits USING ("clé")'
        assert session.rows("SELECT join_columns, key FROM tkhist_dominant_paths(%s, 1)", [query]) == [
            ('"Cafés"."clé" = visits."clé"', "Zoë")
        ]
        assert '"Cafés", visits' in session.column("SELECT relations FROM tkhist_explain(%s)", [query])
        assert "Zoë" in session.column("SELECT value FROM tkhist_histogram('visits', 'clé')")
        assert session.column("SELECT value FROM tkhist_histogram('visits', 'drink')") == ["thé"]
        assert session.column("SELECT columns FROM tkhist_keys") == [["clé"], ["clé"]]
        assert session.rows("SELECT * FROM tkhist_memory") == [(None, None)]
        with pytest.raises(psycopg.errors.UndefinedColumn, match="crème"):
            session.execute("""SELECT tkhist_explain('SELECT "crème" FROM visits')""")


def join_rows(plan):
    own = [plan["Plan Rows"]] if "Join Type" in plan else []
    return own + [rows for child in plan.get("Plans", []) for rows in join_rows(child)]


@pytest.mark.parametrize("geqo_threshold", [2, 12])
@pytest.mark.parametrize(
    "query",
    [
        f"{JOIN} AND NOT EXISTS (SELECT FROM orders p WHERE p.customer_id = c.id AND p.total = 7)",
        f"{JOIN} AND c.id IN (SELECT customer_id FROM orders GROUP BY 1 HAVING count(*) > 20)",
        f"{JOIN} UNION {JOIN} AND total < 50",
        f"SELECT 1 FROM ({JOIN} UNION ALL {JOIN} AND total < 50) u (n) JOIN orders ON total = n",
        "SELECT * FROM customers a FULL JOIN (orders b JOIN orders c USING (customer_id)) ON a.id = b.total",
        "SELECT * FROM customers a LEFT JOIN orders b ON b.customer_id = a.id LEFT JOIN customers c ON c.id = b.total",
        "UPDATE orders SET total = 0 FROM customers c WHERE c.id = customer_id AND tier = 'vip'",
    ],
)
def test_each_join_has_the_rows_that_explain_shows(shop, query, geqo_threshold):
    shop.execute(f"SET enable_nestloop = off; SET geqo_threshold = {geqo_threshold}")
    shown = shop.column("SELECT tkhist_rows FROM tkhist_explain(%s) WHERE node ~ 'Join|Loop'", [query])
    assert shown
    assert shown == join_rows(shop.explain(query)["Plan"])
