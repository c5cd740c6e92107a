"""A build's memory does not grow with the width of keys, columns or the values of expressions."""

import pytest

# As docs/operations.md has it, with the least maintenance_work_mem.
ALLOWED_KB = (1 + 50) * 1024
ROWS = 600
# It takes 500 kB once expanded, but a few kB in a table.
WIDE = "i || repeat('x', 500000)"
COMPUTED = [f"repeat(body, {8000 + i})" for i in range(8)]


def peak_kb(session):
    status = session.value("SELECT pg_read_file('/proc/self/status')")
    return int(status.split("VmHWM:")[1].split()[0])


def assert_builds_in_little_memory(session, **options):
    session.set("maintenance_work_mem", "1MB")
    before = peak_kb(session)
    session.build(**options)
    assert peak_kb(session) - before < ALLOWED_KB
    assert session.column("SELECT DISTINCT row_count FROM tkhist_status WHERE table_name::text = 'copies'") == [ROWS]
    assert session.value("SELECT count(*) FROM tkhist_keys") >= 2


def create(session, value, keys):
    session.execute(f"""
        CREATE TABLE documents AS SELECT i AS id, {value} AS body FROM generate_series(1, {ROWS}) i;
        CREATE TABLE copies AS TABLE documents""")
    for key in keys:
        session.execute("SELECT tkhist_add_join('copies', %s::text[], 'documents', %s::text[])", [key, key])


@pytest.mark.parametrize(
    ("value", "keys"),
    [
        (WIDE, [["body"]]),
        (WIDE, [["id", "body"]]),
        (f"({WIDE})::bytea", [["body"]]),
        (f"ARRAY[{WIDE}]", [["body"]]),
        (f"to_jsonb({WIDE})", [["body"]]),
        (WIDE, [["body"], ["left(body, 9)"]]),
        ("to_char(i, '000000')", [[expression] for expression in COMPUTED]),
    ],
    ids=["text", "composite", "bytea", "array", "jsonb", "beside an expression", "expressions"],
)
def test_wide_keys(db, connect, value, keys):
    create(db, value, keys)
    assert_builds_in_little_memory(connect())


def test_wide_keys_of_an_inferred_join(db, connect):
    db.execute(f"""
        CREATE TABLE documents (id text PRIMARY KEY);
        INSERT INTO documents SELECT i || repeat('x', 200000) FROM generate_series(1, {ROWS}) i;
        CREATE TABLE copies AS SELECT id AS document_id FROM documents""")
    assert_builds_in_little_memory(connect())


def test_wide_rows_of_a_foreign_table(db, connect, shared_cluster, require_module):
    require_module("postgres_fdw")
    # The last fails on a few rows, and so aborts subtransactions while the query runs.
    create(db, WIDE, [["id"], ["left(body, 9)"], ["1000 / (id % 100)"]])
    db.execute(f"""
        CREATE EXTENSION postgres_fdw;
        CREATE SERVER here FOREIGN DATA WRAPPER postgres_fdw
            OPTIONS (host '{shared_cluster.folder}', dbname '{db.info.dbname}', fetch_size '2');
        CREATE USER MAPPING FOR CURRENT_USER SERVER here;
        TRUNCATE copies;
        CREATE FOREIGN TABLE far_copies () INHERITS (copies) SERVER here OPTIONS (table_name 'documents')""")
    assert_builds_in_little_memory(connect())


def test_each_row_gets_its_own_values_when_a_batch_is_cut_short(db):
    key = ["id % 1000", "repeat(body, 8000)"]
    create(db, "to_char(i, '000000')", [key])
    db.execute("""
        DELETE FROM copies WHERE id % 3 > 0;
        INSERT INTO copies SELECT d.* FROM documents d, generate_series(1, 50) WHERE id = 599;
        ANALYZE copies, documents""")
    db.build()
    db.set("tkhist.probe_pages", 0)
    join = """SELECT FROM documents d JOIN copies c
              ON (c.id % 1000, repeat(c.body, 8000)) = (d.id % 1000, repeat(d.body, 8000)) WHERE d.id > 597"""
    assert db.estimate(join) == pytest.approx(51, rel=0.1)
