"""A publication of all tables works beside tkhist, and carries nothing of it."""

import pytest

from harness import skewed, wait_until
from harness.skewed import ORDERS, assert_served
from harness.worker import EAGER, wait_for_rows

PUBLISH = "CREATE PUBLICATION everything FOR ALL TABLES"
TABLES = """
    CREATE TABLE customers (id int PRIMARY KEY, tier text);
    CREATE TABLE orders (customer_id int REFERENCES customers, amount int)"""


@pytest.fixture
def publisher(new_cluster):
    return new_cluster({**EAGER, "wal_level": "logical"})


def wait_for_new_orders(session, tracks):
    """A refresh during the insert takes its pages for empty, which on a real server autovacuum's ANALYZE corrects."""
    if not tracks:
        session.execute("ANALYZE orders")
    wait_for_rows(session, 8000)


def store_of_every_kind(session, tracks):
    """Writes to each of tkhist's relations, as users and the worker do, and leaves 8,000 orders."""
    session.execute("SELECT tkhist_exclude_column('orders', 'amount'), tkhist_disable_query(7)")
    session.build()
    if tracks:
        session.execute("SELECT tkhist_track('public')")
    session.execute(f"INSERT INTO orders {ORDERS}")
    wait_for_new_orders(session, tracks)
    session.execute("SELECT tkhist_include_column('orders', 'amount'), tkhist_enable_query(7)")
    session.build()


@pytest.mark.parametrize("tracks", [False, True], ids=["untracked", "tracked"])
@pytest.mark.parametrize("has_tkhist", [False, True], ids=["plain subscriber", "subscriber with tkhist"])
@pytest.mark.parametrize("order", [(PUBLISH, "CREATE EXTENSION tkhist"), ("CREATE EXTENSION tkhist", PUBLISH)])
def test_a_subscriber_keeps_up(publisher, new_cluster, order, has_tkhist, tracks):
    subscriber = new_cluster(EAGER if has_tkhist else {}, preload=has_tkhist)
    source, target = publisher.connect(), subscriber.connect()
    skewed.create(source)
    source.execute(order[0])
    if order[0] != PUBLISH:
        source.build()
        source.execute(PUBLISH)
    target.execute(f"{TABLES}; {'CREATE EXTENSION tkhist' if has_tkhist else ''}")
    address = f"host={publisher.folder} port={publisher.port} user=postgres dbname=postgres"
    target.execute(f"CREATE SUBSCRIPTION everything CONNECTION '{address}' PUBLICATION everything")
    copying = "SELECT FROM pg_subscription_rel WHERE srsubstate <> 'r'"
    wait_until(lambda: target.count(copying) == 0, "the first copy")
    if order[0] == PUBLISH:
        source.execute(order[1])
    if has_tkhist:
        target.build(bins=11)
        if tracks:
            target.execute("SELECT tkhist_track('public')")

    store_of_every_kind(source, tracks)
    source.execute("INSERT INTO customers VALUES (501, 'last')")
    wait_until(lambda: target.count("TABLE customers") == 501, "the last row")
    assert target.count("TABLE orders") == 8000
    assert sorted(source.column("SELECT tablename FROM pg_publication_tables")) == ["customers", "orders"]
    assert "ERROR" not in subscriber.log()
    if has_tkhist:
        wait_for_new_orders(target, tracks)
        target.execute("ANALYZE customers, orders")
        assert_served(target)
        assert target.column("SELECT bins FROM tkhist_internal.stored_builds") == [11]


def test_nothing_of_tkhist_enters_the_stream(publisher):
    with publisher.connect() as session:
        skewed.create(session)
        session.execute(PUBLISH)
        session.execute("SELECT pg_create_logical_replication_slot('stream', 'pgoutput')")
        session.execute("CREATE EXTENSION tkhist")
        store_of_every_kind(session, tracks=True)
        session.execute("CHECKPOINT")
        messages = session.column("""
            SELECT data FROM pg_logical_slot_get_binary_changes(
                'stream', NULL, NULL, 'proto_version', '1', 'publication_names', 'everything')""")
    kinds = [message[:1] for message in messages if message[:1] not in b"BC"]
    assert (set(kinds), kinds.count(b"I")) == ({b"R", b"I"}, 4000)
    assert not any(b"tkhist" in message for message in messages)


@pytest.mark.parametrize("updates", [False, True], ids=["created", "updated"])
def test_a_plugin_that_needs_no_publication_gets_no_stored_value(publisher, require_module, updates):
    require_module("test_decoding")
    with publisher.connect() as session:
        skewed.create(session)
        if updates:
            session.execute("CREATE EXTENSION tkhist VERSION '0.1.0'")
            session.build()
        session.execute("SELECT pg_create_logical_replication_slot('stream', 'test_decoding')")
        session.execute("ALTER EXTENSION tkhist UPDATE" if updates else "CREATE EXTENSION tkhist")
        store_of_every_kind(session, tracks=True)
        session.execute("CHECKPOINT")
        changes = session.column("SELECT data FROM pg_logical_slot_get_changes('stream', NULL, NULL)")
    changes = [change for change in changes if not change.startswith(("BEGIN", "COMMIT"))]
    others = [change for change in changes if not change.startswith("table public.orders: INSERT")]
    assert len(changes) - len(others) == 4000
    assert [change for change in others if not change.endswith("DELETE: (no-tuple-data)")] == []
