"""A table whose partitions are on other servers."""

import psycopg
import pytest

from harness.session import q_error

BIG_CUSTOMERS = "SELECT FROM customers c JOIN orders o ON o.customer_id = c.id WHERE c.is_big"


@pytest.fixture
def shards(new_cluster, require_module):
    require_module("postgres_fdw")
    shards = [new_cluster(preload=False, tcp=True) for _ in range(2)]
    for shard in shards:
        shard.psql("CREATE TABLE orders (id int, customer_id int, total int)")
    return shards


@pytest.fixture
def coordinator(db, shards):
    db.execute("""
        CREATE EXTENSION postgres_fdw;
        CREATE TABLE customers AS SELECT i AS id, i <= 5 AS is_big FROM generate_series(1, 1000) i;
        ALTER TABLE customers ADD PRIMARY KEY (id);
        CREATE TABLE orders (id int, customer_id int, total int) PARTITION BY RANGE (id);
        CREATE TABLE orders_here PARTITION OF orders DEFAULT""")
    for n, shard in enumerate(shards):
        db.execute(f"""
            CREATE SERVER shard_{n} FOREIGN DATA WRAPPER postgres_fdw
                OPTIONS (host '127.0.0.1', port '{shard.port}', dbname 'postgres', batch_size '1000');
            CREATE USER MAPPING FOR CURRENT_USER SERVER shard_{n};
            CREATE FOREIGN TABLE orders_{n} PARTITION OF orders FOR VALUES FROM ({n * 4000}) TO ({n * 4000 + 4000})
                SERVER shard_{n} OPTIONS (table_name 'orders')""")
    # The big customers have most of the first shard, and a tenth of the rest.
    db.execute("""
        INSERT INTO orders
        SELECT i, CASE WHEN i < 3000 OR i % 10 = 0 THEN 1 + i / 10 % 5 ELSE 6 + i % 900 END, i % 97
        FROM generate_series(0, 8999) i;
        SELECT tkhist_add_join('orders', 'customer_id', 'customers', 'id');
        ANALYZE customers, orders_here""")
    return db


@pytest.mark.parametrize("analyze", [True, False])
def test_coordinator_plans_with_the_shards_rows(coordinator, analyze):
    if analyze:
        coordinator.execute("ANALYZE orders")
    stock = coordinator.estimate(BIG_CUSTOMERS)
    coordinator.build(sample_rows=3000)
    assert coordinator.value("SELECT row_count FROM tkhist_status WHERE table_name = 'orders'::regclass") == 9000
    assert q_error(stock, coordinator.count(BIG_CUSTOMERS)) > 2
    for query in [
        BIG_CUSTOMERS,
        f"{BIG_CUSTOMERS} AND o.total < 50",
        f"{BIG_CUSTOMERS} AND o.id < 4000",
        f"{BIG_CUSTOMERS} AND o.id >= 4000",
        BIG_CUSTOMERS.replace("orders", "orders_0"),
        "SELECT FROM customers c WHERE NOT EXISTS (SELECT FROM orders o WHERE o.customer_id = c.id)",
        "SELECT FROM orders_0 a JOIN orders_0 b USING (customer_id) WHERE a.total < 30",
    ]:
        assert q_error(coordinator.estimate(query), coordinator.count(query)) < 1.5, query


def test_a_shard_that_is_down_fails_the_build_but_not_planning(coordinator, shards):
    coordinator.execute("ANALYZE orders")
    coordinator.build()
    before = coordinator.estimate(BIG_CUSTOMERS)
    shards[1].stop()
    with pytest.raises(psycopg.OperationalError, match="shard_1"):
        coordinator.build()
    assert coordinator.estimate(BIG_CUSTOMERS) == before
