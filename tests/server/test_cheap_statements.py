"""A statement whose plan is cheap even at its upper bounds is left to PostgreSQL, and no other is."""

import pytest

from harness import q_error, tenants
from harness.arrivals import usage
from harness.tenants import LARGEST, LARGEST_ROWS

COUNTS = """
    SELECT sum(count) FILTER (WHERE reason = 'statement is cheap'), sum(count) FILTER (WHERE counter ~ 'served')
    FROM tkhist_counters"""
BY_KEY = "SELECT reads FROM notes n JOIN tenants t ON t.id = tenant_id WHERE {}"
SIBLINGS = "SELECT b.reads FROM notes a JOIN notes b USING (tenant_id) WHERE a.id = {}"


@pytest.fixture
def app(db):
    tenants.create(db)
    return db


def is_left_alone(session, query):
    cheap, served = session.rows(COUNTS)[0]
    session.explain(query)
    now_cheap, now_served = session.rows(COUNTS)[0]
    assert (now_cheap > cheap) != (now_served > served), query
    return now_cheap > cheap


def test_cheap_statements_get_postgresqls_own_plan(app):
    for query in (
        BY_KEY.format("n.id = 7"),
        BY_KEY.format("n.id IN (3, 5, 9)"),
        BY_KEY.format("tenant_id = 12"),
        BY_KEY.format("name = 't12'"),
        BY_KEY.format("n.id BETWEEN 100 AND 120"),
        BY_KEY.format("true ORDER BY n.id LIMIT 10"),
        "UPDATE notes SET reads = 1 WHERE tenant_id = 12",
    ):
        assert is_left_alone(app, query), query
        with app.setting("tkhist.enabled", "off"):
            stock = app.explain(query)["Plan"]
        assert app.explain(query)["Plan"] == stock
    assert "statement is cheap" in str(app.rows("SELECT * FROM tkhist_explain(%s)", [BY_KEY.format("n.id = 7")]))


def test_a_frequent_value_is_not_cheap(app):
    for condition in (f"tenant_id = {LARGEST}", "name = 't1'", "n.id > 100", "reads = 0 ORDER BY n.id LIMIT 10"):
        assert not is_left_alone(app, BY_KEY.format(condition)), condition


def test_one_row_that_leads_to_a_frequent_key_is_not_cheap(app):
    assert q_error(app.estimate(SIBLINGS.format(3)), LARGEST_ROWS) < 2


def test_rows_that_postgresql_does_not_know_of_are_not_cheap(app):
    app.execute("INSERT INTO notes (id, tenant_id) SELECT 60000 + i, 3000 FROM generate_series(1, 3000) i")
    for condition in ("tenant_id = 3000", "n.id BETWEEN 60001 AND 63000"):
        assert q_error(app.estimate(BY_KEY.format(condition)), 3000) < 2, condition
    assert is_left_alone(app, BY_KEY.format("tenant_id = 12"))


@pytest.mark.parametrize("policy", ["current_user = 'nobody'", "reads = 1", "tenant_id = 12"])
def test_rows_that_a_policy_hides_are_not_counted(app, new_role, policy):
    query = "SELECT reads FROM notes WHERE day BETWEEN '2020-03-01' AND '2020-03-02'"
    assert usage(app, query) > (0, 0)
    role = new_role("member")
    app.execute(f"""
        GRANT SELECT ON notes TO {role}; ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
        CREATE POLICY hidden ON notes USING ({policy}); SET ROLE {role}""")
    assert usage(app, query) == (0, 0)


def test_a_plan_with_very_many_parts_is_checked_in_bounded_time_and_stack(app):
    app.set("statement_timeout", "1 min")
    app.set("jit", "off")
    first = "c0 AS MATERIALIZED (SELECT id FROM notes WHERE tenant_id = 12)"
    doubled = (
        f"c{n + 1} AS MATERIALIZED (SELECT id FROM c{n} WHERE id = (SELECT min(id) FROM c{n}))" for n in range(40)
    )
    assert len(app.rows(f"WITH {', '.join([first, *doubled])} TABLE c40")) == 1
    lists = " OR ".join(f"reads IN ({n}, -1)" for n in range(50_000))
    assert len(app.rows(f"SELECT id FROM notes WHERE tenant_id = 12 AND ({lists})")) == 60


@pytest.mark.parametrize(
    ("kind", "value", "given"),
    [
        ("varchar(9)", "'v' || {}", "varchar"),
        ("char(9)", "'v' || {}", "bpchar"),
        ("name", "'v' || {}", "text"),
        ("positive", "{}", "positive"),
        ("smallint", "{}", "bigint"),
        ("timestamptz", "date '2020-01-01' + {}", "date"),
        ("int[]", "ARRAY[{}]", "int[]"),
        ("int4range", "int4range(0, {})", "int4range"),
        ("cidr", "'10.0.0.0'::inet + {}", "cidr"),
        ("tenants", "ROW({})", "tenants"),
        ("regclass", "{}", "regclass"),
    ],
)
def test_entries_of_any_type_are_counted(db, kind, value, given):
    db.execute(f"""
        CREATE DOMAIN positive AS int CHECK (VALUE > 0); CREATE TYPE tenants AS (id int);
        CREATE TABLE typed AS SELECT i AS id, ({value.format("i")})::{kind} AS v FROM generate_series(1, 9000) i;
        CREATE INDEX ON typed (v DESC); ANALYZE typed""")
    db.build()
    one = f"({value.format(7)})::{given}"
    db.execute(f"PREPARE between_two ({given}) AS SELECT id FROM typed WHERE v BETWEEN $1 AND $1")
    for _ in range(7):
        assert db.rows(f"EXECUTE between_two ({one})") == [(7,)]
    assert db.rows("EXECUTE between_two (NULL)") == []
    assert db.rows(f"SELECT id FROM typed WHERE v IN ({one}, {one}, NULL)") == [(7,)]
    assert is_left_alone(db, f"SELECT id FROM typed WHERE v BETWEEN {one} AND {one}")
