"""Probes read GIN and GiST pages themselves, which writers split and VACUUM deletes meanwhile."""

from concurrent.futures import ThreadPoolExecutor

import pytest

SCHEMA = """
    CREATE TABLE events (id int PRIMARY KEY, tags int[], span int4range, spot point, words tsvector, code text);
    CREATE FUNCTION made(first int, last int, kind int) RETURNS SETOF events LANGUAGE sql AS $$
        SELECT i, ARRAY[kind, -i, nullif(i % 3, 0)], nullif(int4range(kind, kind + i % 3), 'empty'), point(kind, i),
               format('k%s w%s', kind, i)::tsvector, 'c' || kind
        FROM generate_series(first, last) i $$;
    INSERT INTO events SELECT made.* FROM generate_series(0, 199) kind, made(50 * kind, 50 * kind + 49, kind) made;
    CREATE INDEX ON events USING gin (tags, words) WITH (fastupdate = {fastupdate});
    CREATE INDEX ON events USING gist (span, spot);
    CREATE INDEX ON events USING gist (words);
    CREATE INDEX ON events USING hash (code);
    ANALYZE events"""
FILTERS = [
    "tags @> '{500}'",
    "tags && '{500, -10007, NULL}'",
    "tags @> '{500, 1}' AND words @@ 'k500 & !w10001'::tsquery",
    "words @@ 'k500 | w10003'::tsquery",
    "span @> 500",
    "span IS NULL AND spot <@ box '(499, 0), (501, 99999)'",
    "code = 'c500'",
]
PROBES = "SELECT count FROM tkhist_counters WHERE counter = 'probes'"
ROUNDS = 4


@pytest.mark.parametrize("fastupdate", ["on", "off"])
def test_planning_goes_on(db, connect, shared_cluster, fastupdate):
    logged, writer = len(shared_cluster.log()), connect()
    db.execute(SCHEMA.format(fastupdate=fastupdate))
    db.build()

    def churn():
        for _ in range(ROUNDS):
            for first in range(10_000, 20_000, 500):
                writer.execute(f"INSERT INTO events SELECT * FROM made({first}, {first + 499}, 500)")
            writer.execute("DELETE FROM events WHERE id >= 10000")
            writer.execute("VACUUM (INDEX_CLEANUP ON) events")

    before, plannings = db.value(PROBES), 0
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(churn)
        while not writing.done():
            assert 1 <= db.estimate(f"SELECT FROM events WHERE {FILTERS[plannings % len(FILTERS)]}") <= 40_000
            plannings += 1
        writing.result()
    assert db.value(PROBES) - before > plannings / 4, "probes hardly took part"
    assert db.notices == []
    assert "tkhist failed at" not in shared_cluster.log()[logged:]
