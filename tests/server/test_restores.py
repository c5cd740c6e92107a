"""Every usual dump restores, with or without tkhist at the target."""

import pytest

from harness import Cluster, skewed, wait_until
from harness.skewed import assert_served, join_in
from harness.worker import EAGER, wait_for_rows

CONFIGURATION = """
    SELECT (SELECT array_agg((schema_name, bins)::text) FROM tkhist_internal.stored_builds),
           (SELECT array_agg(DISTINCT (kind, tables, column_names)::text) FROM tkhist_internal.stored_choices)"""
TRIGGERS = "SELECT tgrelid::regclass::text, tgname FROM pg_trigger WHERE tgname LIKE 'tkhist%' ORDER BY 1, 2"


@pytest.fixture(scope="module")
def shared_cluster(installation):
    with Cluster(installation, EAGER) as cluster:
        yield cluster


@pytest.fixture
def source(db):
    skewed.create(db, "shop")
    db.execute("""
        CREATE TABLE shop.visits (day int, customer_id int) PARTITION BY LIST (day);
        CREATE TABLE shop.first PARTITION OF shop.visits FOR VALUES IN (1);
        INSERT INTO shop.visits SELECT 1, customer_id FROM shop.orders;
        SELECT tkhist_add_join('shop.visits', 'customer_id', 'shop.customers', 'id');
        SELECT tkhist_exclude_column('shop.orders', 'amount')""")
    db.build("shop", bins=77)
    db.execute("SELECT tkhist_track('shop')")
    return db


@pytest.fixture
def target(db, shared_cluster):
    with shared_cluster.create_database(f"{db.info.dbname}_copy", extension=False) as session:
        yield session
    shared_cluster.drop_database(f"{db.info.dbname}_copy")


@pytest.fixture
def restore(source, target, shared_cluster):
    def copy(dumping=(), restoring=()):
        file = f"{source.info.dbname}.dump"
        shared_cluster.run("pg_dump", "-Fc", "-f", file, *dumping, source.info.dbname)
        shared_cluster.run("pg_restore", "--exit-on-error", *restoring, "-d", target.info.dbname, file)

    return copy


def assert_whole(source, target):
    wait_for_rows(target, 4000, "shop.orders")
    wait_until(lambda: target.rows(TRIGGERS) == source.rows(TRIGGERS), "the triggers")
    assert target.rows(CONFIGURATION) == source.rows(CONFIGURATION)
    target.execute("ANALYZE shop.customers, shop.orders")
    wait_until(lambda: target.column("SELECT sum(join_keys) FROM tkhist_status") == [3], "the joins")
    assert_served(target, join_in("shop"))


@pytest.mark.parametrize(
    ("dumping", "restoring"),
    [([], []), ([], ["--single-transaction"]), ([], ["--jobs=2"]), (["--inserts"], []), (["--column-inserts"], [])],
    ids=str,
)
def test_a_whole_dump(source, target, restore, dumping, restoring):
    restore(dumping, restoring)
    assert_whole(source, target)


def test_over_an_earlier_restore(source, target, restore):
    restore()
    assert_whole(source, target)
    restore(restoring=["--clean", "--if-exists", "--single-transaction"])
    assert_whole(source, target)


@pytest.mark.parametrize("triggers", [[], ["--disable-triggers"]], ids=str)
@pytest.mark.parametrize("is_built", [False, True], ids=["new target", "target with a build"])
def test_data_only(source, target, restore, is_built, triggers):
    restore(restoring=[] if is_built else ["--schema-only"])
    if is_built:
        target.build("shop", bins=5)
        target.execute("TRUNCATE shop.customers, shop.orders, shop.visits")
    restore(["--data-only"], ["--data-only", "--single-transaction", *triggers])
    wait_until(lambda: target.rows(CONFIGURATION) == source.rows(CONFIGURATION), "the options and choices")
    assert_whole(source, target)


@pytest.mark.parametrize("has_tkhist", [False, True], ids=["without tkhist", "with tkhist"])
@pytest.mark.parametrize("selection", ["--schema=shop", "--table=shop.*"])
def test_a_part_of_a_tracked_database(target, restore, selection, has_tkhist):
    if has_tkhist:
        target.execute("CREATE EXTENSION tkhist")
    if selection.startswith("--table"):
        target.execute("CREATE SCHEMA shop")
    restore([selection], ["--single-transaction"])
    assert (target.count("TABLE shop.orders"), target.rows(TRIGGERS)) == (4000, [])


def test_a_dump_that_leaves_out_a_table_with_choices(source, target, restore):
    restore(["--exclude-table=shop.visits", "--exclude-table=shop.first"])
    wait_for_rows(target, 4000, "shop.orders")
    kinds = target.column("SELECT DISTINCT kind FROM tkhist_internal.stored_choices ORDER BY 1")
    assert kinds == ["excluded", "excluded name", "tracked"]


def test_a_dump_from_a_standby_restores_without_options_and_choices(cluster, new_cluster):
    with cluster.connect() as session:
        skewed.create(session)
        session.execute("SELECT tkhist_build('public'), tkhist_track('public')")
    dump = new_cluster(standby_of=cluster).run("pg_dump").stdout
    with cluster.create_database("copy", extension=False) as copy:
        cluster.psql(dump, "copy")
        assert (copy.count("TABLE orders"), copy.rows(CONFIGURATION)) == (4000, [(None, None)])


def test_refreshing_every_materialized_view_loses_nothing(source):
    before = source.rows(CONFIGURATION)
    for name in source.column("SELECT oid::regclass::text FROM pg_class WHERE relkind = 'm'"):
        source.execute(f"REFRESH MATERIALIZED VIEW {name}")
    assert source.rows(CONFIGURATION) == before
    assert_served(source, join_in("shop"))
