"""A probe reads only the rows and columns that the role could select, and no excluded column."""

import pytest

from harness import arrivals
from harness.arrivals import NEW, NEW_ROWS, assert_probed, usage
from harness.skewed import stock_estimate

# Each asks about the code 5000, which only rows of other shops have, or about those shops.
PRYING = [
    "SELECT id FROM items WHERE code = 5000",
    "SELECT id FROM items WHERE code + 0 = 5000",
    "SELECT id FROM items WHERE code BETWEEN 4990 AND 5010 AND price < 50",
    "SELECT id FROM items WHERE ARRAY[code] @> '{5000}'",
    "SELECT id FROM items WHERE int4range(code, code + 1) @> 5000",
    "SELECT id FROM items WHERE shop_id = 42",
    "SELECT id FROM items WHERE shop_id IN (41, 42)",
    "SELECT id FROM items WHERE code = 5000 ORDER BY id LIMIT 3",
    "SELECT 1 FROM items i JOIN (VALUES (5000), (5001)) v (code) USING (code)",
    "SELECT 1 FROM items i JOIN shops s ON s.id = i.shop_id WHERE s.name = 'shop 42'",
    "SELECT 1 FROM shops s WHERE EXISTS (SELECT FROM items i WHERE i.code = s.id + 4999)",
    "SELECT 1 FROM items a JOIN items b ON b.code = a.code + 2000 WHERE a.shop_id = 41",
    "SELECT id FROM items WHERE shop_id = (SELECT shop_id FROM items WHERE id = 21000)",
    "WITH c AS MATERIALIZED (SELECT shop_id FROM items WHERE id = 21000) SELECT 1 FROM c JOIN items USING (shop_id)",
    """WITH RECURSIVE r (n) AS (SELECT 21000 UNION ALL SELECT id - 1 FROM items JOIN r ON id = n WHERE code = 5000)
       TABLE r""",
    "SELECT id FROM everything WHERE code = 5000",
    "SELECT id FROM barrier WHERE code = 5000",
    "UPDATE items SET price = 0 WHERE code = 5000",
]


def observations(session):
    """All that a role can learn from planning."""
    shown = "SELECT tkhist_rows, evidence, probes, probe_pages FROM tkhist_explain(%s)"
    return {query: (session.explain(query, "COSTS")["Plan"], session.rows(shown, [query])) for query in PRYING}


@pytest.mark.parametrize("policy", ["shop_id = 41", "shop_id % 100 = 41", "shop_id = 41 OR price < 0"])
def test_hidden_rows_change_no_estimate(db, shared_cluster, new_role, policy):
    role, twin, seen = new_role("clerk"), f"{db.info.dbname}_twin", []
    with shared_cluster.create_database(twin) as other:
        for session, (shop, code) in [(db, (42, 5000)), (other, (43, 6000))]:
            arrivals.create(session)
            arrivals.add(session, code=3000)
            arrivals.add(session, shop, code)
            session.execute(f"""
                ALTER TABLE items ENABLE ROW LEVEL SECURITY;
                CREATE POLICY own ON items USING ({policy});
                CREATE VIEW everything AS TABLE items;
                CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM items WHERE shop_id = 41;
                GRANT SELECT, UPDATE ON items, shops, everything, barrier TO {role}""")
            as_owner = observations(session)
            session.set("role", role)
            seen.append((as_owner, observations(session)))
    shared_cluster.drop_database(twin)

    (owner, clerk), (other_owner, other_clerk) = seen
    assert [query for query in PRYING if clerk[query] != other_clerk[query]] == []
    assert sum(owner[query] != other_owner[query] for query in PRYING) > len(PRYING) / 2
    if policy == "shop_id = 41":
        assert_probed(db, "SELECT id FROM items")


def test_only_columns_that_the_role_may_select(db, connect, new_role):
    arrivals.create(db)
    arrivals.add(db)
    role = new_role("clerk")
    db.execute(f"CREATE VIEW coded AS SELECT id FROM items WHERE code = 5000; GRANT SELECT ON coded TO {role}")
    clerk = connect(user=role)
    assert usage(clerk, "TABLE coded") == (0, 0)

    db.execute(f"GRANT SELECT (id, shop_id) ON items TO {role}")
    assert_probed(clerk)
    assert clerk.estimate("TABLE coded") < NEW_ROWS / 10

    db.execute(f"GRANT SELECT (code) ON items TO {role}")
    assert_probed(clerk, "TABLE coded")


@pytest.mark.parametrize("condition", ["code = 5000", "code + 0 = 5000"])
def test_no_excluded_column(db, condition):
    arrivals.create(db)
    arrivals.add(db)
    query = f"SELECT id FROM items WHERE {condition}"
    assert_probed(db, query)
    db.execute("SELECT tkhist_exclude_column('items', 'code')")
    assert db.estimate(query) < NEW_ROWS / 3
    assert_probed(db, NEW)


def test_no_excluded_column_is_compared_within_pages(db):
    db.execute("""
        CREATE TABLE lines AS SELECT md5((i / 25)::text) buyer, md5((i / 25)::text || 'x') basket
        FROM generate_series(1, 100000) i;
        ANALYZE lines""")
    db.build()
    query = "SELECT 1 FROM lines GROUP BY buyer, basket"
    pages = "SELECT count FROM tkhist_counters WHERE counter = 'probe pages'"

    def is_probed():
        before = db.value(pages)
        db.estimate(query)
        return db.value(pages) > before

    assert is_probed()
    db.execute("SELECT tkhist_exclude_column('lines', 'basket')")
    assert not is_probed()


def test_no_table_that_was_not_built(db):
    arrivals.create(db)
    db.execute("CREATE TABLE later AS TABLE items; CREATE INDEX ON later (code); ANALYZE later")
    query = "SELECT 1 FROM items i JOIN later l ON l.code = i.id + 1 AND l.price < i.price"
    assert usage(db, query) == (0, 0)
    db.build()
    assert usage(db, query) > (0, 0)


@pytest.mark.parametrize(
    ("ending", "is_used"),
    [
        ("LIMIT 1", True),
        ("LIMIT 0", False),
        ("LIMIT (current_user = 'nobody')::int", False),
        ("OFFSET 1", False),
        ("AND (id > 0 OR never(id))", False),
    ],
)
def test_a_policys_sub_select_has_a_value_only_if_it_surely_returns_it(db, connect, new_role, ending, is_used):
    arrivals.create(db)
    arrivals.add(db)
    role = new_role("clerk")
    db.execute(f"""
        CREATE FUNCTION never(int) RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN RETURN false; END';
        ALTER TABLE items ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON items USING (shop_id = (SELECT id FROM shops WHERE name = 'shop 41' {ending}));
        GRANT SELECT ON items, shops TO {role}""")
    clerk = connect(user=role)
    expected = NEW_ROWS if is_used else stock_estimate(clerk, "TABLE items")
    assert clerk.estimate("TABLE items") == pytest.approx(expected, rel=0.1)
