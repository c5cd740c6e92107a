"""Prepared statements, and the plans that they keep."""

import pytest

from harness.session import q_error

JOIN = "SELECT FROM sellers s JOIN sales ON seller_id = s.id"
TOP_SALES = 3000


@pytest.fixture
def market(db):
    db.execute("""
        CREATE TABLE sellers (id int PRIMARY KEY, is_top boolean);
        INSERT INTO sellers SELECT i, i <= 3 FROM generate_series(1, 1000) i;
        CREATE TABLE sales (id int, seller_id int REFERENCES sellers, price int) PARTITION BY RANGE (id);
        CREATE TABLE sales_old PARTITION OF sales FOR VALUES FROM (0) TO (2000);
        CREATE TABLE sales_new PARTITION OF sales DEFAULT;
        INSERT INTO sales
        SELECT i, CASE WHEN i % 4 > 0 THEN i % 4 ELSE 4 + i / 4 % 900 END, i / 4 % 10 FROM generate_series(0, 3999) i;
        ANALYZE""")
    return db


def test_a_custom_plan_sees_its_parameters(market):
    market.build()
    market.set("plan_cache_mode", "force_custom_plan")
    market.execute(f"PREPARE chosen (boolean, int) AS {JOIN} WHERE is_top = $1 AND price < $2")
    for arguments, rows in [("true, 10", TOP_SALES), ("false, 10", 1000), ("true, 1", 300)]:
        assert q_error(market.estimate(f"EXECUTE chosen ({arguments})"), rows) < 1.1


def test_a_generic_plan_keeps_what_is_constant(market):
    market.build()
    market.set("plan_cache_mode", "force_generic_plan")
    market.execute(f"PREPARE cheap (int) AS {JOIN} WHERE is_top AND price < $1")
    # PostgreSQL takes an unknown bound to keep a third.
    assert q_error(market.estimate("EXECUTE cheap (1)"), TOP_SALES / 3) < 1.1
    assert market.estimate("EXECUTE cheap (10)") == market.estimate("EXECUTE cheap (1)")

    market.execute(f"PREPARE one (int) AS {JOIN} WHERE s.id = $1")
    with market.setting("tkhist.enabled", "off"):
        stock = market.estimate(f"{JOIN} WHERE s.id = (SELECT 1)")
    assert q_error(market.estimate("EXECUTE one (1)"), stock) < 1.1
    assert len(market.rows("EXECUTE one (1)")) == 1000


@pytest.mark.parametrize("table", ["sales", "sales_new"])
@pytest.mark.parametrize("in_other_session", [False, True])
def test_build_and_drop_replace_cached_plans(market, shared_cluster, table, in_other_session):
    query = f"{JOIN.replace('sales', table)} WHERE is_top"
    market.execute(f"PREPARE top AS {query}")
    stock, rows = market.estimate("EXECUTE top"), market.count(query)
    assert q_error(stock, rows) > 10
    with shared_cluster.connect(market.info.dbname) as other:
        builder = other if in_other_session else market
        builder.build()
        assert q_error(market.estimate("EXECUTE top"), rows) < 1.1
        builder.build(method="paper", bins=1, top_k=0)
        assert market.estimate("EXECUTE top") == market.estimate(query) < rows / 10
        builder.build()
        assert q_error(market.estimate("EXECUTE top"), rows) < 1.1
        builder.execute("SELECT tkhist_drop('public')")
        assert market.estimate("EXECUTE top") == stock


def test_a_plan_does_not_outlive_a_build_that_is_rolled_back(market, shared_cluster):
    with shared_cluster.connect(market.info.dbname) as other:
        for session in (market, other):
            session.execute(f"PREPARE top AS {JOIN} WHERE is_top")
        stock = market.estimate("EXECUTE top")
        with market.transaction(force_rollback=True):
            market.build()
            assert q_error(market.estimate("EXECUTE top"), TOP_SALES) < 1.1
            assert other.estimate("EXECUTE top") == stock
        assert market.estimate("EXECUTE top") == stock
