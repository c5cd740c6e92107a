"""tkhist_record, and the ranges that tkhist_explain shows."""

import psycopg
import pytest

from harness.skewed import JOIN, JOIN_ROWS


def record(session, query=JOIN, analyze=False):
    files = session.rows("SELECT file_name, content FROM tkhist_record(%s, %s)", [query, analyze])
    assert len(dict(files)) == len(files), "a name is used twice"
    return dict(files)


@pytest.mark.parametrize("analyze", [False, True])
def test_a_superuser_gets_the_recording_and_its_synopses(built, analyze):
    files = record(built, analyze=analyze)
    recording = files.pop("query.recording")
    assert JOIN.encode() in recording
    assert sum(name.endswith(".table") for name in files) == 2
    for name, content in files.items():
        assert content
        assert name.encode() in recording


def test_analyze_changes_only_the_recording(built):
    planned, run = record(built), record(built, analyze=True)
    assert planned.pop("query.recording") != run.pop("query.recording")
    assert planned == run


def test_a_query_without_tables_has_no_synopses(db):
    assert list(record(db, "SELECT 1")) == ["query.recording"]


def test_only_analyze_runs_the_query(built):
    failing = "SELECT 1 / amount FROM orders"
    record(built, failing)
    with pytest.raises(psycopg.errors.DivisionByZero):
        record(built, failing, analyze=True)


def test_changes_are_undone(built):
    before = built.count("TABLE orders")
    record(built, "DELETE FROM orders", analyze=True)
    assert built.count("TABLE orders") == before


@pytest.mark.parametrize("analyze", [False, True])
def test_others_are_refused_though_they_own_the_tables(built, connect, new_role, analyze):
    role = new_role("owner")
    built.execute(f"ALTER TABLE customers OWNER TO {role}; ALTER TABLE orders OWNER TO {role}")
    with pytest.raises(psycopg.Error, match="must be superuser to record a query") as raised:
        record(connect(user=role), analyze=analyze)
    assert raised.value.sqlstate == "42501"
    assert "tkhist_explain" in str(raised.value.diag.message_hint)


@pytest.mark.parametrize(
    ("query", "analyze", "sqlstate", "message"),
    [
        (None, False, "22004", "query"),
        (JOIN, None, "22004", "analyze"),
        ("", False, "22023", "It has 0 statements"),
        ("SELECT 1; SELECT 2", False, "22023", "It has 2 statements"),
        ("DROP TABLE orders", True, "22023", "It is a utility statement"),
        ("SELEC 1", False, "42601", "syntax error"),
        ("SELECT FROM missing", False, "42P01", '"missing" does not exist'),
        ("SELECT $1", False, "42P02", "there is no parameter"),
    ],
)
def test_bad_input_is_explained(built, query, analyze, sqlstate, message):
    with pytest.raises(psycopg.Error, match=message) as raised:
        record(built, query, analyze)
    assert raised.value.sqlstate == sqlstate
    assert "query.recording" in record(built)


@pytest.mark.parametrize(
    "query",
    [
        JOIN,
        f"{JOIN} AND amount < 30",
        f"{JOIN} AND amount < 100 * random()",
        f"{JOIN} AND amount < 0",
        "SELECT FROM customers c LEFT JOIN orders o ON o.customer_id = c.id AND amount = 7",
        "SELECT FROM customers c WHERE EXISTS (SELECT FROM orders WHERE customer_id = c.id AND amount > 90)",
        "SELECT FROM customers c WHERE NOT EXISTS (SELECT FROM orders WHERE customer_id = c.id)",
        "SELECT FROM customers JOIN (SELECT customer_id AS id, count(*) FROM orders GROUP BY 1) o USING (id)",
        "SELECT FROM orders a JOIN orders b USING (customer_id) JOIN customers c ON c.id = a.amount",
    ],
)
def test_a_range_holds_its_estimate(built, query):
    nodes = built.rows("SELECT node, low_rows, tkhist_rows, high_rows FROM tkhist_explain(%s)", [query])
    assert nodes[0][1] is not None, "the top node has no range"
    for node, low, rows, high in nodes:
        assert (low is None and high is None) or 0 <= low <= rows <= high, node


def test_a_guess_has_a_wider_range_than_a_count(built):
    top = "SELECT low_rows, high_rows FROM tkhist_explain(%s) LIMIT 1"
    ((low, high),) = built.rows(top, [JOIN])
    ((guess_low, guess_high),) = built.rows(top, [f"{JOIN} AND amount < 100 * random()"])
    assert low <= JOIN_ROWS <= high
    assert guess_high / guess_low > 2 * high / low
