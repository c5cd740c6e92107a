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
