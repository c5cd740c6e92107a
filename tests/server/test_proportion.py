"""Upkeep is in proportion to the change, and follows the schema as it grows."""

import pytest

from harness import Cluster, skewed, wait_until
from harness.skewed import JOIN, ORDERS, assert_served, report_counters, statuses
from harness.worker import EAGER, wait_for_rows, wait_for_visit

EVENTS = """
    CREATE TABLE events (day int, customer_id int REFERENCES customers) PARTITION BY LIST (day);
    CREATE TABLE day_1 PARTITION OF events FOR VALUES IN (1);
    CREATE TABLE day_2 PARTITION OF events FOR VALUES IN (2);
    CREATE TABLE day_3 PARTITION OF events FOR VALUES IN (3);
    INSERT INTO events SELECT day, customer_id FROM generate_series(1, 3) day, orders;
    ANALYZE events"""
EVENT_JOIN = JOIN.replace("orders", "events")


@pytest.fixture(scope="module")
def shared_cluster(installation):
    with Cluster(installation, EAGER) as cluster:
        yield cluster


@pytest.fixture
def shop(db):
    skewed.create(db)
    db.execute(f"{EVENTS}; CREATE TABLE queue (job int); ANALYZE queue")
    db.build()
    wait_for_visit(db)
    return db


class Watch:
    """Tells what has been read and rewritten since it was made."""

    SCANS = "SELECT relname, seq_tup_read FROM pg_stat_user_tables WHERE schemaname = 'public'"
    STAMPS = "SELECT root::regclass::text, stamp FROM tkhist_internal.state WHERE kind = 1"
    LAYOUTS = "SELECT build, object FROM tkhist_internal.state WHERE kind = 6"

    def __init__(self, session):
        report_counters(session)
        self.session = session
        self.before = {query: set(session.rows(query)) for query in (self.SCANS, self.STAMPS, self.LAYOUTS)}

    def changed(self, query):
        return {row[0] for row in set(self.session.rows(query)) - self.before[query] if row[1]}

    def report(self):
        wait_for_visit(self.session)
        return self.changed(self.SCANS), self.changed(self.STAMPS), len(self.changed(self.LAYOUTS))


def test_an_idle_visit_reads_and_writes_nothing(shop):
    wait_for_visit(shop)
    watch, written = Watch(shop), "SELECT sum(n_tup_ins) FROM pg_stat_all_tables WHERE schemaname = 'tkhist_internal'"
    before = shop.value(written)
    assert watch.report() == (set(), set(), 0)
    assert shop.value(written) == before


def test_churn_in_a_table_without_joins_reads_only_that(shop):
    watch = Watch(shop)
    shop.execute("INSERT INTO queue SELECT generate_series(1, 2000)")
    wait_for_rows(shop, 2000, "queue")
    assert watch.report() == ({"queue"}, {"queue"}, 0)


def test_a_table_with_the_same_hot_keys_is_counted_against_the_layout_that_stands(shop):
    watch = Watch(shop)
    shop.execute(f"INSERT INTO orders {ORDERS}")
    wait_for_rows(shop, 8000)
    assert watch.report() == ({"orders"}, {"orders"}, 0)
    assert_served(shop)


def test_a_domain_is_laid_out_again_when_its_hot_keys_have_shifted(shop):
    shop.build(bins=2, top_k=6)
    watch = Watch(shop)
    shop.execute("INSERT INTO orders SELECT 333, 1 FROM generate_series(1, 4000)")
    top = "SELECT value FROM tkhist_histogram('orders', 'customer_id') WHERE row_count >= 4000 AND value = '333'"
    wait_until(lambda: shop.column(top), "the key to become dominant")
    _, rewritten, layouts = watch.report()
    assert (rewritten, layouts) == ({"customers", "orders", "events"}, 1)


def test_only_the_partition_that_changed_is_read(shop):
    watch = Watch(shop)
    shop.execute(f"INSERT INTO day_3 SELECT 3, o.a FROM ({ORDERS}) o (a, b)")
    wait_for_rows(shop, 16000, "events")
    assert watch.report() == ({"day_3"}, {"events"}, 0)
    for days in ("true", "day = 1", "day = 3"):
        assert_served(shop, f"{EVENT_JOIN} AND {days}")


def test_a_new_partition_is_read_alone_and_a_dropped_one_needs_no_reading(shop):
    watch = Watch(shop)
    shop.execute(f"""
        CREATE TABLE day_4 PARTITION OF events FOR VALUES IN (4);
        INSERT INTO day_4 SELECT 4, o.a FROM ({ORDERS}) o (a, b); ANALYZE day_4""")
    wait_for_rows(shop, 16000, "events")
    assert watch.report() == ({"day_4"}, {"events"}, 0)
    watch = Watch(shop)
    shop.execute("DROP TABLE day_1")
    wait_for_rows(shop, 12000, "events")
    assert watch.report() == (set(), {"events"}, 0)
    for days in ("true", "day = 2", "day = 4"):
        assert_served(shop, f"{EVENT_JOIN} AND {days}")


def test_a_partition_that_is_not_covered_yet_has_the_keys_of_its_siblings(cluster):
    with cluster.connect() as db:
        skewed.create(db)
        db.execute(f"{EVENTS}; SET tkhist.probe_pages = 0")
        db.build()
        db.execute("CREATE TABLE day_4 PARTITION OF events FOR VALUES IN (4)")
        db.execute("INSERT INTO events SELECT 4, customer_id FROM orders; ANALYZE day_4")
        assert_served(db, f"{EVENT_JOIN} AND day = 4")
        assert_served(db, f"{EVENT_JOIN} AND day > 2")


@pytest.mark.parametrize("constraint", ["REFERENCES customers", ""], ids=["foreign key", "inferred"])
def test_a_new_table_is_picked_up(shop, constraint):
    shop.execute(f"""
        CREATE TABLE returns (customer_id int {constraint}, amount int);
        INSERT INTO returns {ORDERS}; ANALYZE returns""")
    wait_for_visit(shop)
    assert_served(shop, JOIN.replace("orders", "returns"))


def test_a_table_that_was_empty_at_first_gets_its_inferred_join(shop):
    shop.execute("CREATE TABLE returns (customer_id int, amount int)")
    wait_for_rows(shop, 0, "returns")
    wait_for_visit(shop)
    shop.execute(f"INSERT INTO returns {ORDERS}; ANALYZE returns")
    wait_for_visit(shop)
    assert_served(shop, JOIN.replace("orders", "returns"))


def test_a_new_foreign_key_is_picked_up(shop):
    shop.execute(f"CREATE TABLE returns (who, amount) AS {ORDERS}; ANALYZE returns")
    wait_for_rows(shop, 4000, "returns")
    shop.execute("ALTER TABLE returns ADD FOREIGN KEY (who) REFERENCES customers")
    wait_for_visit(shop)
    assert shop.value("SELECT join_keys FROM tkhist_status WHERE table_name = 'returns'::regclass") == 1
    with shop.setting("tkhist.probe_pages", 0):
        assert_served(shop, JOIN.replace("orders", "returns").replace("customer_id", "who"))


@pytest.mark.parametrize("table", ["orders", "customers"])
def test_a_table_that_a_swap_replaced_is_picked_up(shop, table):
    shop.execute(f"""
        CREATE TABLE copy (LIKE {table} INCLUDING ALL); INSERT INTO copy TABLE {table};
        DROP TABLE {table} CASCADE; ALTER TABLE copy RENAME TO {table};
        ALTER TABLE orders ADD FOREIGN KEY (customer_id) REFERENCES customers; ANALYZE {table}""")
    wait_for_visit(shop)
    assert statuses(shop) == dict.fromkeys(["customers", "orders", "events", "queue"], "ready")
    assert_served(shop)


def test_a_tracked_table_that_a_swap_replaced_is_tracked_again(shop):
    shop.execute("""
        SELECT tkhist_track('public'); CREATE TABLE copy AS TABLE orders;
        DROP TABLE orders; ALTER TABLE copy RENAME TO orders; ANALYZE orders""")
    wait_for_visit(shop)
    shop.execute("INSERT INTO orders SELECT 1, 1 FROM generate_series(1, 50)")
    wait_for_rows(shop, 4050)


def test_one_tracked_row_rewrites_only_its_table(cluster):
    with cluster.connect() as db:
        skewed.create(db)
        for i in range(100):
            db.execute(
                f"CREATE TABLE t{i} (customer_id int REFERENCES customers, n int); INSERT INTO t{i} TABLE orders"
            )
        db.execute("SELECT tkhist_build('public'), tkhist_track('public')")
        watch = Watch(db)
        db.execute("CHECKPOINT")
        start = db.value("SELECT pg_current_wal_insert_lsn()::text")
        db.execute("INSERT INTO orders VALUES (77, 1); SELECT tkhist_sync('public')")
        assert db.value(f"SELECT pg_current_wal_insert_lsn() - '{start}'") < 200_000
        assert (watch.changed(Watch.STAMPS), watch.changed(Watch.LAYOUTS)) == ({"orders"}, set())
        wait_for_rows(db, 4001)


def test_changes_are_tracked_while_shared_memory_is_full(new_cluster):
    with new_cluster({"tkhist.shared_memory": "64kB"}).create_database("shop") as db:
        skewed.create(db)
        db.execute(
            "ALTER TABLE orders ADD a text, ADD b text; UPDATE orders SET a = md5(ctid::text), b = md5(ctid || '')"
        )
        db.execute("SELECT tkhist_build('public'), tkhist_track('public')")
        assert statuses(db)["orders"] == "memory full"
        db.execute("INSERT INTO orders SELECT 77, 1 FROM generate_series(1, 2000); SELECT tkhist_sync('public')")
        wait_for_rows(db, 6000)
