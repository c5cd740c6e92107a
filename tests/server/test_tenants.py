"""A schema for each tenant, and a table that they all refer to."""

import psycopg
import pytest

from harness import Cluster, skewed, wait_until
from harness.skewed import CUSTOMERS, JOIN, ORDERS, assert_served, report_counters, statuses
from harness.worker import EAGER, wait_for_rows, wait_for_visit

TENANTS = 30
SHARED_READS = "SELECT seq_tup_read / 500 FROM pg_stat_user_tables WHERE relname = 'customers'"
STAMPS = "SELECT root::regclass::text, stamp FROM tkhist_internal.state WHERE kind = 1"


@pytest.fixture(scope="module")
def shared_cluster(installation):
    with Cluster(installation, EAGER) as cluster:
        yield cluster


def add_tenant(db, number):
    db.execute(f"""
        CREATE SCHEMA t{number};
        CREATE TABLE t{number}.orders (customer_id, amount) AS {ORDERS};
        ALTER TABLE t{number}.orders ADD FOREIGN KEY (customer_id) REFERENCES z_shared.customers NOT VALID;
        ANALYZE t{number}.orders""")


def join_of(number):
    return JOIN.replace("customers", "z_shared.customers").replace("orders", f"t{number}.orders")


@pytest.fixture
def tenants(db):
    db.execute(f"""
        CREATE SCHEMA z_shared; CREATE TABLE z_shared.customers (id int PRIMARY KEY, tier text);
        INSERT INTO z_shared.customers {CUSTOMERS}; ANALYZE z_shared.customers; SET tkhist.probe_pages = 0""")
    for number in range(TENANTS):
        add_tenant(db, number)
    return db


@pytest.mark.parametrize("at_once", [True, False], ids=["tkhist_build_all", "one by one"])
def test_the_shared_table_is_stored_once_and_read_seldom(tenants, at_once):
    if at_once:
        assert f"Built {TENANTS + 1} tables" in tenants.value("SELECT tkhist_build_all(bins => 50)")
        assert tenants.column("SELECT bins FROM tkhist_internal.stored_builds") == [50] * (TENANTS + 1)
    else:
        for number in range(TENANTS):
            tenants.build(f"t{number}")
    report_counters(tenants)
    assert tenants.value(SHARED_READS) < TENANTS
    assert tenants.count(STAMPS) == TENANTS + 1
    for number in range(TENANTS):
        assert_served(tenants, join_of(number))


def test_a_change_to_the_shared_table_refreshes_only_that(tenants):
    tenants.execute("SELECT tkhist_build_all()")
    wait_for_visit(tenants)
    before = set(tenants.rows(STAMPS))
    tenants.execute("UPDATE z_shared.customers SET tier = tier; UPDATE z_shared.customers SET tier = tier")
    tenants.execute(
        "INSERT INTO z_shared.customers SELECT generate_series(501, 620), 'new'; ANALYZE z_shared.customers"
    )
    wait_for_rows(tenants, 620, "z_shared.customers")
    wait_for_visit(tenants)
    assert {table for table, _ in set(tenants.rows(STAMPS)) - before} == {"z_shared.customers"}
    assert_served(tenants, join_of(7))


def test_tenants_come_and_go(tenants):
    tenants.execute("SELECT tkhist_build_all()")
    add_tenant(tenants, TENANTS)
    tenants.build(f"t{TENANTS}")
    tenants.execute("DROP SCHEMA t0 CASCADE; SELECT tkhist_drop('t1'), tkhist_drop('z_shared')")
    wait_until(lambda: "z_shared.customers" in statuses(tenants), "a tenant to take over the shared table")
    wait_for_visit(tenants)
    assert tenants.count(STAMPS) == TENANTS
    for number in range(2, TENANTS + 1):
        assert_served(tenants, join_of(number))


def test_the_status_loads_nothing(cluster):
    with cluster.connect() as session:
        skewed.create(session)
        session.build()
        assert statuses(session) == {"customers": "ready", "orders": "ready"}
        assert session.value("SELECT used_bytes FROM tkhist_memory") == 0


def test_building_all_takes_only_the_callers_schemas(db, connect, new_role):
    role = new_role("tenant")
    session = connect(user=role)
    skewed.create(db, "theirs")
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="the database has no tables to build"):
        session.execute("SELECT tkhist_build_all()")
    db.execute(f"GRANT CREATE ON DATABASE {db.info.dbname} TO {role}")
    skewed.create(session, "own")
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="bins is out of range"):
        session.execute("SELECT tkhist_build_all(bins => 0)")
    session.execute("SELECT tkhist_build_all()")
    assert set(statuses(db)) == {"own.customers", "own.orders"}


def test_thousands_of_small_tables_share_the_room_unless_options_say_otherwise(cluster):
    with cluster.connect() as db:
        skewed.create(db)
        db.execute(
            "ALTER TABLE orders ADD note text; UPDATE orders SET note = md5(ctid::text); SET tkhist.probe_pages = 0"
        )
        db.execute("VACUUM FULL ANALYZE orders")
        db.build()
        in_full = db.state_bytes()
        db.execute("CREATE SCHEMA others")
        for thousand in range(3):
            db.execute(";".join(f"CREATE TABLE others.t{thousand}_{i} ()" for i in range(1000)))
        db.build()
        size = db.value("SELECT pg_table_size('orders') + pg_table_size('customers')")
        assert db.state_bytes() < size / 4 < in_full
        assert_served(db)
        db.build(sample_rows=23000, bins=200)
        assert db.state_bytes() == in_full
