"""When a probe is made, how much it reads, and that it disturbs nobody."""

import pytest

from harness import arrivals, q_error
from harness.arrivals import NEW, NEW_ROWS, assert_probed, usage

JOINED = "SELECT 1 FROM items a JOIN items b ON b.id = a.id + 0 AND b.code = a.code WHERE a.shop_id = 41"
BY_PAGES = "SELECT id FROM items WHERE code + 0 = 5000"
NAMED = "SELECT 1 FROM shops s JOIN items i ON i.shop_id = s.id WHERE s.name = 'shop 41'"
LISTED = "SELECT 1 FROM items JOIN (VALUES (5000), (5001)) v (code) USING (code)"
BY_GIN = "SELECT id FROM items WHERE ARRAY[code] @> '{5000}'"
BY_GIST = "SELECT id FROM items WHERE int4range(code, code + 1) @> 5000"
QUERIES = [NEW, JOINED, BY_PAGES, NAMED, LISTED, BY_GIN, BY_GIST]


@pytest.fixture
def grown(db):
    arrivals.create(db)
    arrivals.add(db)
    return db


def planning_pages(session, query):
    """PostgreSQL's own count, once the catalogs are cached."""
    # To cost a merge join, PostgreSQL reads the ends of indexes itself.
    with session.setting("enable_mergejoin", "off"):
        session.explain(query)
        counts = session.explain(query, "BUFFERS")["Planning"]
    return counts["Shared Hit Blocks"] + counts["Shared Read Blocks"]


def test_explain_and_the_counters_show_probes(grown):
    shown = grown.rows("SELECT evidence, probes, probe_pages FROM tkhist_explain(%s)", [NEW])
    probes, pages = usage(grown)
    # One more probe came first, and found that the statement is not as cheap as it looks.
    ((evidence, own_probes, own_pages),) = shown
    assert (evidence, own_probes) == ("probe", probes - 1)
    assert 0 < own_probes < own_pages < pages == planning_pages(grown, NEW)


def test_a_budget_of_0_turns_probes_off(grown):
    for query in QUERIES:
        assert usage(grown, query) > (0, 0), query
        with grown.setting("tkhist.probe_pages", 0):
            assert usage(grown, query) == (0, 0), query
            # To cost a GIN index, PostgreSQL reads its first page itself.
            assert planning_pages(grown, query) == (query == BY_GIN), query


def test_a_look_up_by_a_unique_key_makes_none(grown):
    assert_probed(grown)
    for query in (
        "SELECT * FROM items WHERE id = 7",
        "SELECT * FROM items WHERE id = 20500 AND shop_id = 41",
        "UPDATE items SET price = 1 WHERE id = 20500",
        "SELECT * FROM items i JOIN shops s ON s.id = i.shop_id WHERE i.id = 20500",
    ):
        assert usage(grown, query) == (0, 0), query


def test_sub_selects_share_one_budget(grown):
    grown.set("tkhist.probe_pages", 100)
    _, alone = usage(grown)
    _, together = usage(grown, "SELECT " + ", ".join([f"ARRAY({NEW})"] * 50))
    assert alone < together <= 100 < 50 * alone


@pytest.mark.parametrize("query", [NEW, JOINED, BY_PAGES])
@pytest.mark.parametrize("is_marked", [False, True], ids=["unmarked", "marked dead in the index"])
def test_work_is_bounded_among_dead_rows(db, query, is_marked):
    arrivals.create(db)
    # Without deduplication the dead entries fill more pages of the index than the budget has.
    db.execute("ALTER INDEX items_shop_id_idx SET (deduplicate_items = off)")
    with db.transaction(force_rollback=True):
        arrivals.add(db, rows=30_000)
    if is_marked:
        with db.setting("enable_bitmapscan", "off"), db.setting("enable_seqscan", "off"):
            assert db.count(NEW) == 0
    db.set("tkhist.probe_pages", 40)
    # One descent of an index is not interrupted.
    assert 0 < planning_pages(db, query) <= 40 + 3


def test_an_error_leaves_the_other_evidence(grown):
    grown.execute("UPDATE items SET price = 0 WHERE shop_id = 41")
    query = f"{NEW} AND 100 / price >= 0"
    with grown.transaction():
        assert usage(grown, query) > (0, 0)
        estimate = grown.estimate(query)
        assert_probed(grown)
    grown.set("tkhist.probe_pages", 0)
    assert estimate == grown.estimate(query)


def test_no_predicate_lock_is_taken(grown):
    held = "SELECT count(*) FROM pg_locks WHERE mode = 'SIReadLock' AND pid = pg_backend_pid()"
    grown.execute("BEGIN ISOLATION LEVEL SERIALIZABLE")
    for query in QUERIES:
        assert_probed(grown, query)
    assert grown.value(held) == 0
    grown.execute(NEW)
    assert grown.value(held) > 0


def test_it_waits_for_no_writer_and_counts_only_what_is_committed(grown, connect):
    writer = connect()
    writer.execute("BEGIN; LOCK items, shops IN EXCLUSIVE MODE; SELECT FROM shops FOR UPDATE")
    writer.execute("DELETE FROM items WHERE shop_id = 41")
    arrivals.add(writer, shop=42, code=6000)
    # A probe that waited would fail, and leave a wrong estimate.
    grown.set("lock_timeout", "1ms")
    for query in QUERIES:
        assert_probed(grown, query)
    assert grown.estimate(NEW.replace("41", "42")) < NEW_ROWS / 10


def test_it_writes_nothing(grown):
    def wal_records(query):
        return grown.explain(query, "ANALYZE, WAL")["Plan"]["WAL Records"]

    # These pages are ready to be pruned, which any scan would do and log.
    grown.execute("DELETE FROM items WHERE shop_id = 41 AND id % 3 = 0")
    planning = f"SELECT * FROM tkhist_explain($${NEW}$$), tkhist_explain($${BY_PAGES}$$) again"
    # The first run may prune the catalogs, and with checksums log hint bits, as any reader does.
    grown.execute(planning)
    with grown.transaction():
        assert_probed(grown, rows=NEW_ROWS * 2 // 3)
        assert wal_records(planning) == 0
        assert grown.value("SELECT pg_current_xact_id_if_assigned()") is None
    with grown.setting("enable_indexonlyscan", "off"):
        assert wal_records(NEW) > 0


@pytest.mark.parametrize("level", ["REPEATABLE READ", "SERIALIZABLE"])
@pytest.mark.parametrize(
    "change", ["DELETE FROM items", "UPDATE items SET shop_id = 42, code = 6000"], ids=["deleted", "updated"]
)
def test_it_counts_rows_that_only_the_snapshot_still_sees(grown, connect, level, change):
    grown.execute(f"BEGIN ISOLATION LEVEL {level}; SELECT 1")
    other = connect()
    other.execute(f"{change} WHERE shop_id = 41")
    for query in (NEW, NAMED, LISTED, BY_GIN, BY_GIST):
        assert_probed(grown, query)
        assert other.estimate(query) < NEW_ROWS / 3
    assert grown.value("SELECT count(*) FROM pg_locks WHERE mode = 'SIReadLock' AND pid = pg_backend_pid()") == 0


def test_no_index_looks_used(grown):
    counted = """
        SELECT sum(pg_stat_get_xact_numscans(indexrelid) + pg_stat_get_xact_tuples_returned(indexrelid))
        FROM pg_index WHERE indrelid IN ('items'::regclass, 'shops'::regclass)"""
    # To cost a merge join, PostgreSQL reads the ends of indexes itself.
    grown.execute("BEGIN; SET enable_mergejoin = off")
    before = grown.value(counted)
    for query in QUERIES:
        assert_probed(grown, query)
    assert grown.value(counted) == before
    grown.execute(f"SET enable_seqscan = off; {NEW}")
    assert grown.value(counted) > before


@pytest.mark.parametrize(
    ("column", "condition"),
    [
        ("tags", "@> '{0, 5000}'"),
        ("tags", "&& '{5000, 5001, NULL}'"),
        ("facts", """@> '{"code": 5000}'"""),
        ("words", "@@ 'all & (c5000 | c5001)'"),
    ],
)
def test_gin_is_searched_by_its_rare_entries(db, column, condition):
    """One entry of each column is in every row, and has more pages than a probe may read."""
    row = "ARRAY[0, {0}], jsonb_build_object('code', {0}), ('all c' || {0})::tsvector"
    db.execute(f"""
        CREATE TABLE notes (tags int[], facts jsonb, words tsvector);
        INSERT INTO notes SELECT {row.format("1 + i % 4000")} FROM generate_series(1, 60000) i;
        CREATE INDEX ON notes USING gin (tags, facts, words) WITH (fastupdate = off);
        ANALYZE notes""")
    db.build()
    # The new rows take the room of old ones, where no sample of new pages finds them.
    db.execute("DELETE FROM notes WHERE tags[2] % 50 = 0")
    db.execute("VACUUM notes")
    db.execute(f"INSERT INTO notes SELECT {row.format(5000)} FROM generate_series(1, {NEW_ROWS})")
    assert_probed(db, f"SELECT 1 FROM notes WHERE {column} {condition}")
    for unbounded in ("tags @> '{0}'", "tags && '{0, 5000}'", "words @@ 'c:*'", "words @@ '!c5000'"):
        assert planning_pages(db, f"SELECT 1 FROM notes WHERE {unbounded} AND facts -> 'code' = '-1'") < 20


@pytest.fixture
def refilled(db):
    """Tables whose new rows would take the room of old ones, where no sample of new pages finds them."""
    arrivals.create(db)
    db.execute("DELETE FROM items WHERE id % 10 = 0")
    db.execute("VACUUM items")
    return db


def test_gist_is_searched_within_the_budget(refilled):
    refilled.execute("""
        DROP INDEX items_int4range_idx, items_shop_id_idx;
        CREATE INDEX spans ON items
        USING gist (int4range(code, code + 1), nullif(int4range(shop_id, 99), '[41,99)')) INCLUDE (price)""")
    arrivals.add(refilled)
    assert_probed(refilled, BY_GIST)
    assert_probed(refilled, f"{BY_GIST} AND nullif(int4range(shop_id, 99), '[41,99)') IS NULL")
    # To find these rows, a search must read every page of the index.
    scattered = "SELECT id FROM items WHERE nullif(int4range(shop_id, 99), '[41,99)') IS NULL"
    assert refilled.value("SELECT pg_relation_size('spans') / current_setting('block_size')::int") > 100
    refilled.set("tkhist.probe_pages", 30)
    assert 0 < planning_pages(refilled, scattered) <= 30 + 3


@pytest.mark.parametrize("method", ["hash", "spgist"])
def test_other_indexes_are_searched_only_if_the_budget_covers_them_whole(refilled, method):
    refilled.execute(f"CREATE INDEX other ON items USING {method} ((code::text))")
    arrivals.add(refilled, rows=60)
    pages = refilled.value("SELECT pg_relation_size('other') / current_setting('block_size')::int")
    for budget, is_searched in [(pages, True), (pages - 1, False)]:
        refilled.set("tkhist.probe_pages", budget)
        assert (refilled.estimate("SELECT id FROM items WHERE code::text = '5000'") == 60) == is_searched


def test_on_a_standby(cluster, new_cluster):
    with cluster.connect() as primary:
        arrivals.create(primary)
        standby = new_cluster(standby_of=cluster)
        arrivals.add(primary)
    standby.wait_for_replay(cluster)
    with standby.connect() as replica:
        for query in QUERIES:
            assert_probed(replica, query)


def test_a_generic_plan_gets_none_and_a_custom_plan_does(grown):
    grown.execute("PREPARE of_shop (int) AS SELECT id FROM items WHERE shop_id = $1")
    grown.set("plan_cache_mode", "force_generic_plan")
    assert usage(grown, "EXECUTE of_shop(41)") == (0, 0)
    grown.set("plan_cache_mode", "force_custom_plan")
    assert_probed(grown, "EXECUTE of_shop(41)")


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT count(*) FROM items WHERE shop_id = 41 HAVING count(*) > $1",
        f"{NEW} OFFSET $1",
        f"WITH given AS MATERIALIZED (SELECT $1 n) SELECT (TABLE given), ARRAY({NEW})",
        f"SELECT ARRAY({NEW}), (SELECT max(id) FROM shops WHERE id < $1)",
        f"{NEW} UNION ALL SELECT $1",
        "UPDATE items SET price = 1 WHERE shop_id = 41 RETURNING $1",
        f"INSERT INTO shops {NEW} ON CONFLICT (id) DO UPDATE SET id = $1",
    ],
)
def test_a_parameter_anywhere_makes_a_plan_generic(grown, statement):
    grown.execute(f"PREPARE asked (int) AS {statement}")
    for mode, is_probed in [("force_generic_plan", False), ("force_custom_plan", True)]:
        grown.set("plan_cache_mode", mode)
        assert (usage(grown, "EXECUTE asked(1)") > (0, 0)) == is_probed, mode


@pytest.mark.parametrize(
    "shop",
    ["current_setting('app.shop')::int", "(SELECT id FROM shops WHERE name = 'shop ' || current_setting('app.shop'))"],
    ids=["setting", "sub-select"],
)
def test_a_cached_plan_keeps_no_count_of_one_setting(grown, shop):
    grown.execute(f"PREPARE mine AS SELECT id FROM items WHERE shop_id = {shop}")
    for number, rows in [(41, NEW_ROWS), (42, 0)]:
        grown.set("app.shop", number)
        assert q_error(grown.estimate("EXECUTE mine"), rows) < 3
        assert len(grown.rows("EXECUTE mine")) == rows


def test_a_cached_plan_keeps_no_count_of_one_moment(grown):
    grown.execute(f"PREPARE arrived AS {NEW}")
    assert len(grown.rows("EXECUTE arrived")) == NEW_ROWS
    arrivals.add(grown, rows=4 * NEW_ROWS)
    assert q_error(grown.estimate("EXECUTE arrived"), 5 * NEW_ROWS) < 1.5


def test_a_cached_plan_from_geqo_keeps_no_count(grown):
    # The anti join is weighed in memory that GEQO frees, and that the search of the outer level uses again.
    anti_join = "SELECT 1 FROM items a WHERE NOT EXISTS (SELECT FROM items b WHERE b.code = a.id % 1000 + a.price)"
    grown.execute(f"""
        SET geqo_threshold = 2;
        PREPARE searched AS SELECT FROM shops s JOIN shops t USING (id) JOIN items i ON i.shop_id = s.id
        WHERE s.id > 3 OR EXISTS ({anti_join});
        EXECUTE searched""")
    assert usage(grown, "EXECUTE searched") > (0, 0)


def test_a_plan_that_no_probe_moved_stays_cached(grown):
    grown.execute("PREPARE old AS SELECT id FROM items WHERE price < 30")
    grown.execute("EXECUTE old")
    served = "SELECT count FROM tkhist_counters WHERE counter = 'scans served'"
    before = grown.value(served)
    grown.execute("EXECUTE old")
    assert grown.value(served) == before > 0
