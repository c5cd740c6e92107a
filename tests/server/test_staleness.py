"""State is set aside when most rows have changed, and only then."""

import pytest

from harness import skewed
from harness.skewed import ORDERS, assert_served, assert_stock, report_counters, statuses

REWRITE_ALL = "UPDATE orders SET amount = amount"
RELOAD = f"DELETE FROM orders; INSERT INTO orders {ORDERS}"


def changed_share(session):
    return session.value("SELECT changed_share FROM tkhist_status WHERE table_name = 'orders'::regclass")


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE orders SET customer_id = 11 + amount",
        "DELETE FROM orders WHERE amount > 4",
        "DELETE FROM orders; INSERT INTO orders SELECT 11 + i % 490, 1 FROM generate_series(1, 4000) i",
        "INSERT INTO orders SELECT 11 + i % 490, 1 FROM generate_series(1, 30000) i",
    ],
    ids=["update", "delete", "reload", "growth"],
)
def test_a_mass_change_sets_the_state_aside_until_a_rebuild(built, connect, change):
    writer = connect()
    # Its counters are not reported yet when ANALYZE commits.
    writer.execute(f"{change}; ANALYZE orders")
    assert_stock(built)
    assert statuses(built) == {"customers": "ready", "orders": "stale"}
    built.build()
    report_counters(writer)
    assert changed_share(built) == 0


def test_growth_is_noticed_without_analyze(built):
    built.execute(f"INSERT INTO orders {ORDERS}")
    assert_served(built)
    assert changed_share(built) == pytest.approx(0.5, abs=0.02)
    built.execute(f"INSERT INTO orders SELECT o.* FROM ({ORDERS}) o, generate_series(1, 5)")
    assert_stock(built)
    assert statuses(built)["orders"] == "stale"


def test_the_limit_is_a_setting(built):
    built.execute("UPDATE orders SET amount = amount WHERE amount < 50; ANALYZE orders")
    assert changed_share(built) == pytest.approx(0.5, abs=0.1)
    assert_served(built)
    built.set("tkhist.stale_limit", 0.3)
    assert_stock(built)


@pytest.mark.parametrize("change", [REWRITE_ALL, RELOAD], ids=["update", "reload"])
def test_work_that_is_reported_after_the_build_is_no_change(db, connect, change):
    skewed.create(db)
    loader = connect()
    # A session reports nothing while it is in a transaction.
    loader.execute(f"BEGIN; {change}; COMMIT; BEGIN")
    db.build()
    loader.execute("COMMIT")
    report_counters(loader)
    assert changed_share(db) == 0
    assert_served(connect())


def test_the_builders_own_unreported_work_is_no_change(db, connect):
    skewed.create(db)
    db.execute(RELOAD)
    report_counters(db)
    db.execute(f"BEGIN; {RELOAD}; SAVEPOINT s; {REWRITE_ALL}; RELEASE s; SELECT tkhist_build('public'); COMMIT; BEGIN")
    assert changed_share(connect()) == 0
    assert_served(connect())


def test_work_that_commits_after_the_build_is_a_change(db, connect):
    skewed.create(db)
    writer = connect()
    with writer.transaction():
        writer.execute(REWRITE_ALL)
        db.build()
    report_counters(writer)
    db.execute("ANALYZE orders")
    assert statuses(db)["orders"] == "stale"


def test_work_that_is_rolled_back_is_no_change(built):
    built.execute(f"BEGIN; {REWRITE_ALL}; ROLLBACK; ANALYZE orders")
    assert changed_share(built) == 0
    assert_served(built)


@pytest.mark.parametrize("command", ["ANALYZE orders", "VACUUM orders", "VACUUM FULL orders"])
def test_counting_a_bloated_table_is_no_change(db, command):
    skewed.create(db)
    db.execute(f"{REWRITE_ALL}; {REWRITE_ALL}")
    db.build()
    db.execute(command)
    assert changed_share(db) == 0
    assert_served(db)


def test_updating_one_row_often_changes_one_row(built):
    built.execute("DO $$BEGIN FOR i IN 1..600 LOOP UPDATE customers SET tier = tier WHERE id = 500; END LOOP; END$$")
    built.execute("ANALYZE customers")
    assert built.value("SELECT max(changed_share) FROM tkhist_status") < 0.01
