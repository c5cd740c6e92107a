"""State follows a table through DDL, or stops being used. It never describes other data."""

import pytest

from harness import q_error, skewed
from harness.skewed import JOIN, ORDERS, assert_served, assert_stock, join_in, statuses

READY = {"customers": "ready", "orders": "ready"}
CHEAP = "SELECT 1 FROM orders WHERE amount < 10"
# As many orders as before, none of them by a gold customer.
OTHER_ORDERS = "SELECT 11 + i % 490, i % 100 FROM generate_series(1, 4000) i"


@pytest.fixture
def other(built, connect):
    """A second session, which has planned with the state."""
    session = connect()
    assert_served(session)
    return session


@pytest.fixture
def partitioned(db):
    skewed.create(db)
    db.execute(f"""
        DROP TABLE orders;
        CREATE TABLE orders (customer_id int REFERENCES customers, amount int) PARTITION BY RANGE (amount);
        CREATE TABLE low PARTITION OF orders FOR VALUES FROM (0) TO (50);
        CREATE TABLE high PARTITION OF orders FOR VALUES FROM (50) TO (100);
        INSERT INTO orders {ORDERS};
        ANALYZE orders""")
    db.build()
    assert_served(db)
    return db


def test_a_new_table_does_not_inherit_the_state_of_its_name(built, other):
    built.execute(f"DROP TABLE orders; CREATE TABLE orders (customer_id, amount) AS {OTHER_ORDERS}; ANALYZE orders")
    assert_stock(other)
    assert statuses(other) == {"customers": "ready"}


def test_dropping_the_state_of_dropped_tables_deletes_their_values(built):
    built.execute("DROP TABLE orders, customers; SELECT tkhist_drop('public')")
    for table in ("state", "members", "stored_builds"):
        assert built.count(f"TABLE tkhist_internal.{table}") == 0


@pytest.mark.parametrize(
    ("change", "query"),
    [
        ("ALTER TABLE orders RENAME TO sales", JOIN.replace("orders", "sales")),
        ("ALTER TABLE customers RENAME tier TO rank", JOIN.replace("tier", "rank")),
        ("ALTER TABLE orders RENAME customer_id TO buyer", JOIN.replace("customer_id", "buyer")),
        ("ALTER SCHEMA public RENAME TO shop; SET search_path = shop", join_in("shop")),
        ("CREATE SCHEMA shop; ALTER TABLE orders SET SCHEMA shop", JOIN.replace("orders", "shop.orders")),
        ("ALTER TABLE orders ADD note text DEFAULT 'none'", JOIN),
        ("ALTER TABLE orders ADD noise float8 DEFAULT random(); ANALYZE orders", JOIN),
    ],
    ids=["table", "column", "key", "schema", "set schema", "add column", "add column and rewrite"],
)
def test_state_follows(built, other, change, query):
    built.execute(change)
    assert_served(other, query)
    assert set(statuses(built).values()) == {"ready"}


@pytest.mark.parametrize("action", ["tkhist_build", "tkhist_drop"])
def test_a_schema_that_takes_over_a_name_leaves_the_first_alone(built, action):
    built.execute("ALTER SCHEMA public RENAME TO earlier; SET search_path = earlier")
    skewed.create(built, "public")
    built.execute(f"SELECT {action}('public')")
    assert_served(built, join_in("earlier"))
    built.execute("SELECT tkhist_drop('earlier')")
    assert_stock(built, join_in("earlier"))


def test_dropping_a_schemas_state_spares_the_schema_that_a_table_came_from(built):
    built.execute("CREATE SCHEMA shop; ALTER TABLE orders SET SCHEMA shop; SELECT tkhist_drop('shop')")
    assert statuses(built) == {"customers": "ready"}


@pytest.mark.parametrize("rewrite", ["VACUUM FULL customers, orders", "CLUSTER customers USING customers_pkey"])
@pytest.mark.parametrize("before", ["SELECT", "GRANT SELECT (id, tier) ON customers TO PUBLIC"], ids=["", "grant"])
def test_state_outlives_a_rewrite_of_the_same_rows(built, other, before, rewrite):
    built.execute(before)
    built.execute(rewrite)
    assert_served(other)
    assert statuses(other) == READY


@pytest.mark.parametrize(
    "change",
    [
        "TRUNCATE orders",
        f"TRUNCATE orders; INSERT INTO orders {OTHER_ORDERS}",
        f"TRUNCATE orders; INSERT INTO orders {OTHER_ORDERS}; ANALYZE orders",
        f"SET track_counts = off; TRUNCATE orders; INSERT INTO orders {OTHER_ORDERS}; ANALYZE orders",
        f"SELECT tkhist_build('public'); TRUNCATE orders; INSERT INTO orders {OTHER_ORDERS}; ANALYZE orders",
        "ALTER TABLE orders SET UNLOGGED",
        f"""GRANT SELECT (amount) ON orders TO PUBLIC; COMMIT;
            SET track_counts = off; TRUNCATE orders; INSERT INTO orders {OTHER_ORDERS}; ANALYZE orders""",
    ],
    ids=["empty", "reloaded", "analyzed", "uncounted", "in the build's transaction", "unlogged", "after a grant"],
)
def test_truncate_sets_the_state_aside(built, other, change):
    built.execute(change)
    assert_stock(other)
    assert statuses(other) == {"customers": "ready", "orders": "stale"}


def test_a_truncate_that_is_rolled_back_changes_nothing(built):
    with built.transaction(force_rollback=True):
        built.execute("TRUNCATE orders")
        assert_stock(built)
    assert_served(built)


@pytest.mark.parametrize("before", ["", "SELECT tkhist_build('public');"], ids=["", "in the build's transaction"])
@pytest.mark.parametrize("new_type", ["int", "bigint", "numeric"])
def test_a_converted_column_is_left_to_postgres(built, other, before, new_type):
    built.execute(f"{before} ALTER TABLE orders ALTER amount TYPE {new_type} USING amount / 10")
    assert statuses(other)["orders"] == "columns changed"
    built.execute("ANALYZE orders")
    assert other.estimate(CHEAP) == other.count(CHEAP) == 4000
    assert statuses(other)["orders"] == "columns changed"
    assert_served(other)


@pytest.mark.parametrize("new_type", ["int", "bigint"])
def test_a_converted_key_is_left_to_postgres(built, other, new_type):
    built.execute(f"""
        ALTER TABLE orders DROP CONSTRAINT buyer, ALTER customer_id TYPE {new_type} USING 501 - customer_id;
        ANALYZE orders""")
    assert_stock(other)


def test_a_new_column_does_not_inherit_the_state_of_its_name(built, other):
    built.execute("ALTER TABLE orders DROP amount, ADD amount int DEFAULT 1; ANALYZE orders")
    assert other.estimate(CHEAP) == 4000
    assert statuses(other)["orders"] == "columns changed"
    assert_served(other)


def test_detach_and_attach_again(partitioned):
    partitioned.execute("ALTER TABLE orders DETACH PARTITION high")
    assert_served(partitioned)
    assert_stock(partitioned, JOIN.replace("orders", "high"))
    partitioned.execute("ALTER TABLE orders ATTACH PARTITION high FOR VALUES FROM (50) TO (100)")
    assert_served(partitioned)
    assert statuses(partitioned) == READY


def test_an_attached_partition_is_counted(partitioned):
    partitioned.execute("""
        CREATE TABLE top AS SELECT 11 + i % 490 AS customer_id, 100 AS amount FROM generate_series(1, 2000) i;
        ALTER TABLE orders ATTACH PARTITION top FOR VALUES FROM (100) TO (200);
        ANALYZE orders""")
    for query in ("SELECT 1 FROM orders WHERE amount >= 50", JOIN.replace("c.tier = 'gold'", "true")):
        assert q_error(partitioned.estimate(query), partitioned.count(query)) < 1.05


def test_a_conversion_is_seen_after_the_first_partition_left(partitioned):
    partitioned.execute("""
        ALTER TABLE orders DETACH PARTITION low;
        ALTER TABLE orders ALTER customer_id TYPE int USING 501 - customer_id;
        ANALYZE orders""")
    assert_stock(partitioned)


def test_a_partition_converted_while_detached_is_left_to_postgres(partitioned):
    partitioned.execute("""
        ALTER TABLE orders DETACH PARTITION high;
        ALTER TABLE high ALTER customer_id TYPE int USING 501 - customer_id;
        ALTER TABLE orders ATTACH PARTITION high FOR VALUES FROM (50) TO (100);
        ANALYZE orders""")
    assert_stock(partitioned, JOIN.replace("orders", "high"))


def test_refreshing_a_materialized_view_sets_its_state_aside(built):
    query = JOIN.replace("orders", "recent")
    built.execute("""
        CREATE MATERIALIZED VIEW recent AS TABLE orders;
        ANALYZE recent;
        SELECT tkhist_add_join('recent', 'customer_id', 'customers', 'id'), tkhist_build('public')""")
    assert_served(built, query)
    built.execute(f"TRUNCATE orders; INSERT INTO orders {OTHER_ORDERS}")
    built.execute("REFRESH MATERIALIZED VIEW recent; ANALYZE recent")
    assert_stock(built, query)
    assert statuses(built)["recent"] == "stale"
    built.execute("REFRESH MATERIALIZED VIEW recent WITH NO DATA; ANALYZE recent")
    assert_stock(built, query)
    assert statuses(built)["recent"] == "stale"


def test_drop_and_create_the_extension(built, other):
    built.execute("DROP EXTENSION tkhist")
    assert_stock(other)
    built.execute("CREATE EXTENSION tkhist")
    assert_stock(other)
    built.build()
    assert_served(other)


def test_a_database_made_from_a_template_has_its_own_state(built, shared_cluster):
    name = built.info.dbname
    built.close()
    with shared_cluster.create_database(f"{name}_copy", options=f"TEMPLATE {name}") as copy:
        assert_served(copy)
        copy.execute(f"TRUNCATE orders; INSERT INTO orders {ORDERS} LIMIT 1000; ANALYZE orders")
        copy.build()
        assert_served(copy)
    with shared_cluster.connect(name) as template:
        assert_served(template)
    shared_cluster.drop_database(f"{name}_copy")


def test_a_session_that_planned_holds_no_lock_on_the_state(built, connect):
    session = connect()
    with session.transaction():
        assert_served(session)
        built.execute("SET lock_timeout = '5s'; DROP EXTENSION tkhist")
        assert session.count(JOIN) == skewed.JOIN_ROWS
