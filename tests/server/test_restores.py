"""Every usual dump restores, with or without tkhist at the target."""

import psycopg
import pytest

from harness import Cluster, skewed, wait_until
from harness.skewed import assert_served, join_in
from harness.worker import EAGER, wait_for_rows, wait_for_visit

CONFIGURATION = """
    SELECT (SELECT array_agg((schema_name, bins)::text) FROM tkhist_internal.stored_builds),
           (SELECT array_agg(DISTINCT (kind, tables, column_names)::text) FROM tkhist_internal.stored_choices)"""
TRIGGERS = """
    SELECT tgrelid::regclass::text, tgtype, tgisinternal FROM pg_trigger WHERE tgname LIKE 'tkhist%' ORDER BY 1, 2"""
# pg_dump turns this on by itself on a standby.
AS_FROM_STANDBY = "--no-unlogged-table-data"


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
    [
        ([], []),
        ([], ["--single-transaction"]),
        ([], ["--jobs=2"]),
        (["--inserts"], []),
        (["--column-inserts"], []),
        ([AS_FROM_STANDBY], []),
        ([AS_FROM_STANDBY], ["--single-transaction", "--no-owner", "--no-acl", "--no-comments"]),
        ([AS_FROM_STANDBY], ["--jobs=2"]),
    ],
    ids=str,
)
def test_a_whole_dump(source, target, restore, dumping, restoring):
    restore(dumping, restoring)
    assert_whole(source, target)


@pytest.mark.parametrize("dumping", [[], [AS_FROM_STANDBY]], ids=str)
def test_over_an_earlier_restore(source, target, restore, dumping):
    restore(dumping)
    assert_whole(source, target)
    restore(dumping, ["--clean", "--if-exists", "--single-transaction"])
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


def test_choices_wait_for_tables_that_come_later(source, target, restore):
    restore([AS_FROM_STANDBY, "--exclude-table=shop.visits", "--exclude-table=shop.first"])
    wait_for_rows(target, 4000, "shop.orders")
    restore(["--table=shop.visits", "--table=shop.first"])
    assert_whole(source, target)


def test_the_worker_keeps_away_from_a_restore_that_loads_data(source, target, restore, shared_cluster):
    restore([AS_FROM_STANDBY], ["--section=pre-data"])
    with shared_cluster.connect(target.info.dbname) as loader, loader.cursor().copy("COPY shop.visits FROM STDIN"):
        wait_for_visit(target)
        assert (target.rows(TRIGGERS), target.rows(CONFIGURATION)) == ([], [(None, None)])
    restore([AS_FROM_STANDBY], ["--section=data", "--section=post-data"])
    assert_whole(source, target)


def test_into_a_database_with_choices_of_its_own(source, target, restore, shared_cluster):
    target.execute("CREATE EXTENSION tkhist")
    skewed.create(target)
    target.build(bins=5)
    restore([AS_FROM_STANDBY])
    wait_for_rows(target, 4000, "shop.orders")
    target.execute("SELECT tkhist_include_column('shop.orders', 'amount')")
    dump = shared_cluster.run("pg_dump", "--schema-only", target.info.dbname).stdout
    assert [dump.count(word) for word in ('"bins":5', '"bins":77', '"declared"', '"excluded')] == [1, 1, 1, 0]


def test_the_worker_writes_a_dropped_copy_again(source):
    wait_for_visit(source)
    source.execute(f"DROP FUNCTION tkhist_choices.{source.info.dbname}")
    wait_until(lambda: source.count("SELECT FROM pg_proc WHERE prosrc LIKE '%\"bins\":77%'") == 1, "the copy")


def refresh_all(session, template):
    """Returns the names of the stores that refused."""
    refused = []
    for name in session.column("SELECT relname FROM pg_class WHERE relkind = 'm' ORDER BY 1"):
        try:
            with session.transaction():
                session.execute(template.format(f"tkhist_internal.{name}"))
        except psycopg.DatabaseError:
            refused.append(name)
    return refused


@pytest.mark.parametrize(
    ("template", "refusals"),
    [("{}", 0), ("CONCURRENTLY {}", 2), ("{} WITH NO DATA", 7)],
    ids=["plain", "concurrently", "with no data"],
)
def test_refreshing_every_materialized_view_loses_nothing(source, template, refusals):
    source.execute("SELECT tkhist_disable_query(7)")
    before = source.rows(CONFIGURATION)
    assert len(refresh_all(source, f"REFRESH MATERIALIZED VIEW {template}")) == refusals
    assert source.rows(CONFIGURATION) == before
    assert source.column("SELECT query_id FROM tkhist_disabled_queries") == [7]
    assert_served(source, join_in("shop"))
