"""Database encodings and collations."""

import psycopg
import pytest

from harness.session import q_error

# Stands for a letter that is not ASCII. Under SQL_ASCII it is a byte that is no valid UTF-8.
LETTER = "§"
LETTERS = {"UTF8": "é".encode(), "LATIN1": b"\xe9", "SQL_ASCII": b"\xff\xc3"}

SCHEMA = """
CREATE SCHEMA "S§ 1";
SET search_path = "S§ 1", public;
CREATE TABLE "Caf§ ""A"".b" ("Cl§" text PRIMARY KEY, "Not§" text, "Wid§" text);
INSERT INTO "Caf§ ""A"".b"
SELECT repeat('§', 40) || i, CASE WHEN i <= 5 THEN 'z§d' ELSE 'a' || i % 7 END, repeat('§', 2000)
FROM generate_series(1, 500) i;
CREATE TABLE visits ("Cl§" varchar REFERENCES "Caf§ ""A"".b");
INSERT INTO visits
SELECT repeat('§', 40) || CASE WHEN i % 2 = 0 THEN 1 + i % 5 ELSE 1 + i % 500 END FROM generate_series(1, 3000) i;
ANALYZE;
"""
JOIN = 'FROM "Caf§ ""A"".b" c JOIN visits USING ("Cl§") WHERE '
FILTERS = [
    "\"Not§\" = 'z§d'",
    "\"Not§\" > 'z'",
    "\"Not§\" LIKE '%§%'",
    "\"Cl§\" = repeat('§', 40) || 1",
    # Fails on a stored value, with that value in its message.
    '"Not§" < \'z\' AND (nullif("Not§", \'z§d\') IS NOT NULL OR ("Not§")::int > 0) IS NOT NULL',
]


@pytest.mark.parametrize("encoding", LETTERS)
def test_names_and_values_in_any_encoding(shared_cluster, encoding):
    name = encoding.lower()
    shared_cluster.create_database(name, options=f"ENCODING '{encoding}' TEMPLATE template0").close()

    def encoded(text):
        return text.encode().replace(LETTER.encode(), LETTERS[encoding])

    with shared_cluster.connect(name, client_encoding=encoding) as session:

        def value(query):
            result = session.execute(encoded(query)).pgresult
            return result.get_value(0, 0)

        session.execute(encoded(SCHEMA))
        summary = value("SELECT tkhist_build('S§ 1')")
        assert encoded('Left out of "Caf§ ""A"".b": "Wid§"') in summary
        assert value("SELECT min(table_name::text) FROM tkhist_status") == encoded('"Caf§ ""A"".b"')
        for condition in FILTERS:
            estimate = int(value(f"EXPLAIN SELECT {JOIN}{condition}").split(b"rows=")[1].split()[0])
            assert q_error(estimate, int(value(f"SELECT count(*) {JOIN}{condition}"))) < 1.2, condition
        assert value("SELECT tkhist_drop('S§ 1')") == b"Dropped the state of 2 tables."
        with pytest.raises(psycopg.errors.InvalidSchemaName):
            value("SELECT tkhist_build('missing §')")
        assert session.notices == []
    shared_cluster.drop_database(name)


@pytest.fixture
def words(db):
    """Capitals sort first under C, and beside their small letters under ICU."""
    # Newer servers list the ICU collation "unicode" even when built without ICU.
    if not db.value("SELECT EXISTS (SELECT FROM pg_collation WHERE collname = 'und-x-icu')"):
        pytest.skip("this PostgreSQL has no ICU")
    db.execute("""
        CREATE COLLATION english (provider = icu, locale = 'en');
        CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
        CREATE TABLE words (
            word text COLLATE caseless PRIMARY KEY,
            plain text, sorted text COLLATE english, loose text COLLATE caseless);
        INSERT INTO words
        SELECT 'w' || i, w, w, w
        FROM generate_series(1, 600) i,
             LATERAL (SELECT CASE WHEN i <= 5 THEN 'Zebra' WHEN i <= 100 THEN 'zebra' ELSE 'apple' END) chosen (w);
        CREATE TABLE uses (word text COLLATE caseless REFERENCES words);
        INSERT INTO uses
        SELECT CASE WHEN i % 2 = 0 THEN 'W' || 1 + i % 5 ELSE 'w' || 1 + i % 600 END FROM generate_series(1, 3000) i;
        ANALYZE""")
    db.build()
    return db


def test_collations_follow_postgresql(words):
    for condition in [
        "plain < 'b'",
        "plain < 'b' COLLATE english",
        "plain = 'ZEBRA' COLLATE caseless",
        "plain = 'Zebra' COLLATE english",
        "sorted < 'b'",
        "sorted > 'zebra'",
        "sorted < 'a' COLLATE \"C\"",
        "sorted IN ('Zebra', 'none')",
        "sorted LIKE 'Z%'",
        "loose = 'ZEBRA'",
        "loose <> 'ZEBRA'",
        "loose >= 'ZEBRA'",
        "loose = 'Zebra' COLLATE \"C\"",
        "plain COLLATE english < sorted OR plain = 'Zebra'",
        "word = 'W1'",
        "word IN ('w1', 'W2')",
        "uses.word = 'w2' COLLATE \"C\"",
    ]:
        query = f"SELECT FROM words JOIN uses USING (word) WHERE {condition}"
        assert q_error(words.estimate(query), words.count(query)) < 1.1, condition
