"""A cached plan is kept for the values that it suits, and the statement is planned again for the others."""

import xml.etree.ElementTree as ET
from functools import partial

import psycopg
import pytest

from harness import pooler, tenants
from harness.tenants import LARGEST, LARGEST_ROWS, NEWEST, ORDINARY, replans, rows_read

FEW = 200
BY_SETTING = NEWEST.replace("$1", "current_setting('app.tenant')::int")
LAST_NOTES = [(60000 - 3 * step,) for step in range(5)]


@pytest.fixture(scope="module")
def database(shared_cluster):
    with shared_cluster.create_database("replanning") as session:
        tenants.create(session)
    yield "replanning"
    shared_cluster.drop_database("replanning")


@pytest.fixture
def app(shared_cluster, database):
    """What a test changes in the database is rolled back."""
    logged = len(shared_cluster.log())
    with shared_cluster.connect(database) as session, session.transaction(force_rollback=True):
        yield session
    assert "tkhist failed at" not in shared_cluster.log()[logged:]


def prepare(session, query=NEWEST, warm_up=ORDINARY):
    """Returns a function that executes it, once it has a generic plan."""

    def execute(arguments):
        return session.execute(f"EXECUTE asked ({arguments})")

    session.execute(f"PREPARE asked AS {query}")
    for arguments in warm_up:
        execute(arguments)
    assert session.value("SELECT generic_plans FROM pg_prepared_statements WHERE name = 'asked'") > 0
    return execute


def assert_spared(session, run):
    """It reads few rows, and only because it is planned again."""
    assert rows_read(session, run) < FEW
    with session.setting("tkhist.replan", "off"):
        assert rows_read(session, run) >= LARGEST_ROWS / 2


def test_only_the_largest_tenant_is_planned_again(app):
    execute = prepare(app)
    before = replans(app)
    for tenant in range(100, 150):
        assert len(execute(tenant).fetchall()) == 5
    assert replans(app) == before
    for _ in range(3):
        assert execute(LARGEST).fetchall() == LAST_NOTES
    assert replans(app) == before + 3
    assert_spared(app, partial(execute, LARGEST))
    assert execute(12).fetchall() == app.rows(NEWEST.replace("$1", "12"))


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("token", "md5({}::text)::uuid"),
        ("name", "'t{}'"),
        ("rate", "{} / 10.0"),
        ("day", "date '2020-01-01' + {}"),
        ("tenant_id", "{}::bigint"),
    ],
)
def test_frequent_values_of_any_type(app, column, value):
    query = NEWEST.replace("tenant_id = $1", f"{column} = $1{'::bigint' * value.endswith('bigint')}")
    execute = prepare(app, query, map(value.format, ORDINARY))
    assert_spared(app, partial(execute, value.format(LARGEST)))


def test_a_value_far_rarer_than_the_plan_assumes(app):
    execute = prepare(app, NEWEST.replace("tenant_id", "size"), ["'usual'"] * 7)
    for size in ("'rare'", "'unused'"):
        assert_spared(app, partial(execute, size))


def test_a_tenant_that_grew_since_the_build(app):
    execute = prepare(app)
    app.execute("INSERT INTO notes (id, tenant_id) SELECT 60000 + i, 3000 FROM generate_series(1, 10000) i")
    assert rows_read(app, partial(execute, 3000)) < LARGEST_ROWS / 10
    with app.setting("tkhist.replan", "off"):
        assert rows_read(app, partial(execute, 3000)) >= 10000


@pytest.mark.parametrize(
    ("condition", "ordinary", "odd"),
    [
        ("tenant_id = ANY ($1)", "ARRAY[{}, 99]", "ARRAY[3000, 3001]"),
        ("tenant_id BETWEEN $1 AND $2", "{0}, {0} + 9", "3000, 3001"),
        ("tenant_id IN ($1, $2)", "{0}, {0} + 1", "99, 1"),
    ],
)
def test_arrays_and_ranges(app, condition, ordinary, odd):
    query = NEWEST.replace("tenant_id = $1", condition)
    execute = prepare(app, query, map(ordinary.format, ORDINARY))
    assert_spared(app, partial(execute, odd))


def test_an_array_that_is_cast_is_still_seen_to_be_cheap(app):
    execute = prepare(app, "SELECT reads FROM notes WHERE name = ANY ($1::varchar[])", ["'{t1}'"] * 7)
    before = replans(app)
    assert len(execute("'{t12, t99}'").fetchall()) == app.count("SELECT FROM notes WHERE name IN ('t12', 't99')")
    assert replans(app) == before


def test_an_optional_filter(app):
    query = "SELECT count(reads) FROM notes WHERE $1::int IS NULL OR tenant_id = $1"
    execute = prepare(app, query, ["NULL"] * 7)
    assert_spared(app, partial(execute, 12))
    assert execute("NULL").fetchall() == [(60000,)]


def test_the_extended_protocol(app):
    def execute(tenant):
        return app.execute(NEWEST.replace("$1", "%b::int"), [psycopg.types.numeric.Int4(tenant)], prepare=True)

    app.prepare_threshold = 0
    for tenant in ORDINARY:
        execute(tenant)
    before = replans(app)
    assert execute(LARGEST).fetchall() == LAST_NOTES
    assert replans(app) == before + 1
    assert execute(12).fetchall() == app.rows(NEWEST.replace("$1", "12"))


@pytest.mark.parametrize(
    "body",
    [
        "RETURN QUERY {}",
        "FOR note IN {} LOOP RETURN NEXT note; END LOOP",
        "OPEN notes SCROLL FOR {}; MOVE LAST FROM notes; MOVE ABSOLUTE 0 FROM notes;"
        " LOOP FETCH notes INTO note; EXIT WHEN NOT found; RETURN NEXT note; END LOOP; CLOSE notes",
    ],
    ids=["query", "loop", "scrolled cursor"],
)
def test_plpgsql(app, body):
    app.set("cursor_tuple_fraction", 1)
    app.execute(f"""
        CREATE FUNCTION newest(int) RETURNS SETOF int LANGUAGE plpgsql
        AS $$DECLARE note int; notes refcursor; BEGIN {body.format(NEWEST)}; END$$""")
    app.execute("SELECT newest(tenant) FROM unnest(%s) tenant", [ORDINARY])
    assert app.rows("SELECT newest(1)") == LAST_NOTES
    assert_spared(app, lambda: app.rows("SELECT newest(1)"))


def test_cursors_of_one_statement_interleave(app):
    app.set("cursor_tuple_fraction", 1)
    app.execute("""
        CREATE FUNCTION opened(tenant int) RETURNS refcursor LANGUAGE plpgsql AS $$DECLARE notes refcursor; BEGIN
        OPEN notes FOR SELECT tenant_id FROM notes WHERE tenant_id = tenant ORDER BY id DESC LIMIT 5;
        RETURN notes; END$$""")
    before, asked = replans(app), [*ORDINARY, LARGEST, 30, LARGEST]
    names = app.column("SELECT opened(tenant)::text FROM unnest(%s) tenant", [asked])
    assert replans(app) == before + 2
    app.execute("ANALYZE tenants; DISCARD PLANS")
    for _ in range(5):
        assert [app.value(f'FETCH "{name}"') for name in names] == asked


@pytest.mark.parametrize(
    "statement",
    [
        f"UPDATE notes SET reads = reads + 1 WHERE id IN ({NEWEST}) RETURNING id",
        f"DELETE FROM notes WHERE id IN ({NEWEST}) RETURNING id",
        f"WITH added AS (INSERT INTO notes (id) SELECT -id FROM ({NEWEST}) n RETURNING -id) TABLE added",
    ],
)
def test_statements_that_write(app, statement):
    execute = prepare(app, statement)
    assert_spared(app, partial(execute, LARGEST))
    assert sorted(execute(LARGEST).fetchall(), reverse=True) == LAST_NOTES


def test_a_partition_that_one_value_pruned_serves_the_next(app):
    app.execute("""
        CREATE TABLE spread (id int, tenant_id int REFERENCES tenants) PARTITION BY RANGE (tenant_id);
        CREATE TABLE of_first PARTITION OF spread FOR VALUES FROM (0) TO (1000);
        CREATE TABLE of_rest PARTITION OF spread DEFAULT;
        INSERT INTO spread SELECT id, tenant_id FROM notes UNION ALL SELECT generate_series(1, 9000), 3000;
        CREATE INDEX ON spread (tenant_id); ANALYZE spread""")
    app.build()
    execute = prepare(app, "SELECT count(id) FROM spread WHERE tenant_id = $1 AND id < $2", ["1, 99999"] * 7)
    before = replans(app)
    for tenant, rows in [(3000, 9000), (LARGEST, LARGEST_ROWS), (12, 60), (3000, 9000), (3001, 0)]:
        assert execute(f"{tenant}, 88888").fetchall() == [(rows,)]
    assert replans(app) >= before + 2


def test_a_parallel_plan_takes_the_place_of_a_serial_one(app):
    app.execute("SET parallel_setup_cost = 100; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0")
    execute = prepare(app, "SELECT count(md5(name)) FROM notes WHERE tenant_id = $1")
    assert "Gather" not in str(app.explain("EXECUTE asked (12)"))
    assert "Workers Launched" in str(app.explain(f"EXECUTE asked ({LARGEST})", "ANALYZE"))
    assert execute(LARGEST).fetchall() == [(LARGEST_ROWS,)]


@pytest.mark.parametrize(
    "tenant",
    ["current_setting('app.tenant')::int", "(SELECT current_setting('app.tenant')::int)", "current_tenant()"],
)
@pytest.mark.parametrize("mode", ["auto", "force_custom_plan"])
def test_a_tenant_in_a_policy(app, tenant, mode):
    app.execute(f"""
        CREATE FUNCTION current_tenant() RETURNS int STABLE LANGUAGE plpgsql
        AS $$BEGIN RETURN current_setting('app.tenant'); END$$;
        CREATE ROLE member; GRANT SELECT ON notes TO member;
        ALTER TABLE notes ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON notes USING (tenant_id = {tenant});
        SET ROLE member; SET plan_cache_mode = {mode};
        PREPARE asked AS SELECT id FROM notes ORDER BY id DESC LIMIT 5""")

    def execute(number):
        app.set("app.tenant", number)
        return app.rows("EXECUTE asked")

    own = execute(12)
    assert execute(LARGEST) == LAST_NOTES
    assert execute(12) == own
    for number in (LARGEST, 14, 3000):
        assert rows_read(app, partial(execute, number)) < FEW


def test_a_pooled_connection_does_not_keep_its_first_tenants_plan(shared_cluster, database):
    if not pooler.PGBOUNCER:
        pytest.skip("pgbouncer is not installed")
    with (
        pooler.one_pooled_connection(shared_cluster) as port,
        shared_cluster.connect(database, port=port) as large,
        shared_cluster.connect(database, port=port) as small,
    ):
        assert large.value("SELECT pg_backend_pid()") == small.value("SELECT pg_backend_pid()")
        large.execute(f"PREPARE asked AS {BY_SETTING}")
        for session, tenant in [(large, LARGEST), (small, 3000), (small, 12), (large, LARGEST)]:
            run = partial(session.execute, f"SET LOCAL app.tenant = {tenant}; EXECUTE asked")
            assert rows_read(session, run) < FEW


def test_a_standby(cluster, new_cluster):
    with cluster.connect() as session:
        tenants.create(session)
    with new_cluster(standby_of=cluster).connect() as session:
        execute = prepare(session)
        assert execute(LARGEST).fetchall() == LAST_NOTES
        assert_spared(session, partial(execute, LARGEST))


@pytest.mark.parametrize(("name", "value"), [("plan_cache_mode", "force_generic_plan"), ("tkhist.enabled", "off")])
def test_settings_are_obeyed(app, name, value):
    execute = prepare(app)
    app.set(name, value)
    assert rows_read(app, partial(execute, LARGEST)) >= LARGEST_ROWS


def test_explain_execute_says_so_in_each_format(app):
    prepare(app)

    def explain(tenant, form):
        return app.column(f"EXPLAIN (ANALYZE, FORMAT {form}) EXECUTE asked ({tenant})")

    assert explain(LARGEST, "text")[-1] == "Planned Again By: tkhist"
    assert explain(LARGEST, "json")[0][0]["Planned Again By"] == "tkhist"
    assert explain(LARGEST, "yaml")[0].endswith('\n  Planned Again By: "tkhist"')
    assert ET.fromstring(explain(LARGEST, "xml")[0]).findtext("{*}Query/{*}Planned-Again-By") == "tkhist"
    for form in ("text", "json", "yaml", "xml"):
        assert "Again" not in str(explain(12, form))


@pytest.mark.parametrize("place", ["condition", "output"])
def test_an_error_that_the_generic_plan_never_meets_is_not_raised(app, place):
    never = "CASE WHEN reads = 0 THEN 0 ELSE 1 / ($1 - 1) END"
    query = {
        "condition": NEWEST.replace("ORDER", f"AND {never} = 0 ORDER"),
        "output": NEWEST.replace("id", f"id + {never}", 1),
    }
    assert prepare(app, query[place])(LARGEST).fetchall() == LAST_NOTES


def test_a_function_that_is_wrongly_declared_stable_writes_no_more_often(app):
    app.execute("""
        CREATE SEQUENCE calls;
        CREATE FUNCTION counted() RETURNS int STABLE LANGUAGE plpgsql
        AS $$BEGIN PERFORM nextval('calls'); RETURN current_setting('app.tenant'); END$$;
        SET app.tenant = 12""")
    app.execute(f"PREPARE asked AS {NEWEST.replace('$1', 'counted()')}; EXECUTE asked")
    calls = []
    for enabled in ("off", "on"):
        app.execute(f"SET tkhist.enabled = {enabled}; SET app.tenant = 1; SELECT setval('calls', 1); EXECUTE asked")
        calls.append(app.value("SELECT currval('calls')"))
    assert calls[0] == calls[1]


def test_planning_again_stops_where_it_never_helps(app):
    execute = prepare(app, "SELECT count(*) FROM notes WHERE reads = $1 AND id + 0 < 0")
    before = replans(app)
    for value in range(100, 350):
        execute(value)
    assert 0 < replans(app) - before <= 200


def test_a_join_that_takes_longer_to_plan_than_to_run_is_seldom_planned_again(app):
    joins = " ".join(f"JOIN notes n{step} ON n{step}.id = n.id + {step}" for step in range(1, 11))
    app.execute("SET join_collapse_limit = 12")
    execute = prepare(app, f"SELECT n.id FROM notes n {joins} WHERE n.reads <= $1 ORDER BY n.id LIMIT 1", range(7))
    before = replans(app)
    for value in range(100, 200):
        assert execute(value).fetchall() == [(1,)]
    assert replans(app) - before < 20


def test_saved_statements_stay_within_their_memory(app):
    saved = "SELECT coalesce(sum(total_bytes), 0) FROM pg_backend_memory_contexts WHERE name LIKE 'tkhist saved%'"
    app.set("app.tenant", 12)
    for number in range(10_000):
        app.execute(f"PREPARE many{number} AS {BY_SETTING}; EXECUTE many{number}")
    assert 2**20 < app.value(saved) <= 32 * 2**20
    app.set("app.tenant", LARGEST)
    assert app.rows("EXECUTE many0") == LAST_NOTES
    assert_spared(app, lambda: app.execute("EXECUTE many9999"))
    app.execute("DEALLOCATE ALL")
    assert app.value(saved) == 0
