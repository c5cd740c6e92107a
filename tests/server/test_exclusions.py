"""An exclusion fails closed: it lasts for the column and for its name until someone lifts it."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from harness import skewed, wait_until
from harness.skewed import assert_served
from harness.worker import EAGER, wait_for_rows, wait_for_visit

SECRETS = """
    ALTER TABLE orders ADD card text DEFAULT 'top secret';
    SELECT tkhist_exclude_column('orders', 'card')"""
COPY = "CREATE TABLE new_orders (LIKE orders); INSERT INTO new_orders TABLE orders UNION ALL TABLE orders"
MIGRATIONS = {
    "copy and swap": [COPY, "DROP TABLE orders; ALTER TABLE new_orders RENAME TO orders"],
    "swap, then drop": [
        COPY,
        "ALTER TABLE orders RENAME TO old; ALTER TABLE new_orders RENAME TO orders",
        "DROP TABLE old",
    ],
    "drop, and create later": [
        "DROP TABLE orders",
        f"""CREATE TABLE orders (customer_id, amount, card) AS
            SELECT o.*, 'top secret' FROM ({skewed.ORDERS}) o, generate_series(1, 2)""",
    ],
    "new column": [
        "ALTER TABLE orders DROP card",
        "ALTER TABLE orders ADD card text DEFAULT 'top secret'; INSERT INTO orders TABLE orders",
    ],
    "rename, then swap": [
        "ALTER TABLE orders RENAME card TO pan",
        COPY,
        "DROP TABLE orders; ALTER TABLE new_orders RENAME TO orders",
    ],
}


def stores_secrets(session, table="orders"):
    blobs = f"tkhist_internal.state WHERE root = '{table}'::regclass AND kind = 1"
    return session.value(f"SELECT position('top secret' IN data::bytea) > 0 FROM {blobs}")


@pytest.mark.parametrize("steps", MIGRATIONS.values(), ids=MIGRATIONS)
def test_a_migration_does_not_lift_it(new_cluster, steps):
    with new_cluster(EAGER).create_database("shop") as db:
        skewed.create(db)
        db.execute(SECRETS)
        db.build()
        for step in steps:
            db.execute(step)
            wait_for_visit(db)
        db.execute("ANALYZE orders")
        wait_for_rows(db, 8000)
        assert not stores_secrets(db)
        db.build()
        assert not stores_secrets(db)


def test_lifting_it_after_a_swap_takes_one_call(db):
    skewed.create(db)
    db.execute(f"{SECRETS}; {'; '.join(MIGRATIONS['copy and swap'])}")
    db.build()
    assert not stores_secrets(db)
    db.execute("SELECT tkhist_include_column('orders', 'card')")
    db.build()
    assert stores_secrets(db)
    assert db.count("TABLE tkhist_internal.stored_choices") == 0


def test_the_worker_removes_values_that_were_stored_before(new_cluster):
    with new_cluster(EAGER).create_database("shop") as db:
        skewed.create(db)
        db.execute(SECRETS.split(";")[0])
        db.build()
        assert stores_secrets(db)
        db.execute(SECRETS.split(";")[1])
        wait_until(lambda: not stores_secrets(db), "the refresh")
        assert_served(db)


@pytest.mark.parametrize(
    ("dumping", "options"),
    [([], []), ([], ["--single-transaction"]), ([], ["--jobs=2"]), (["--no-unlogged-table-data"], [])],
    ids=str,
)
def test_it_survives_a_restore_by_the_databases_owner(new_cluster, dumping, options):
    server = new_cluster(EAGER)
    server.psql("CREATE ROLE keeper LOGIN")
    for name in ("shop", "copy"):
        server.create_database(name, options="OWNER keeper").close()
    with server.connect("shop", user="keeper") as db:
        skewed.create(db)
        db.execute(SECRETS)
        db.build()
    server.run("pg_dump", "-U", "keeper", "-Fc", *dumping, "-f", "shop.dump", "shop")
    # Only the owner of an extension may comment on it.
    server.run("pg_restore", "-U", "keeper", "--exit-on-error", "--no-comments", *options, "-d", "copy", "shop.dump")
    with server.connect("copy") as copy:
        wait_for_rows(copy, 4000)
        assert not stores_secrets(copy)


@pytest.mark.parametrize("dumping", [[], ["--no-unlogged-table-data"]], ids=str)
def test_it_waits_for_a_table_that_the_dump_left_out(db, shared_cluster, dumping):
    skewed.create(db)
    db.execute(SECRETS)
    name = db.info.dbname
    without = shared_cluster.run("pg_dump", *dumping, "--exclude-table=orders", name).stdout
    with shared_cluster.create_database(f"{name}_copy", extension=False) as copy:
        shared_cluster.psql(without, f"{name}_copy")
        shared_cluster.psql(shared_cluster.run("pg_dump", "--table=orders", name).stdout, f"{name}_copy")
        copy.build()
        assert not stores_secrets(copy)
    shared_cluster.drop_database(f"{name}_copy")


@pytest.mark.parametrize("level", ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
@pytest.mark.parametrize("how", ["", "CONCURRENTLY"])
def test_a_refresh_with_an_older_snapshot_erases_nothing(db, connect, level, how):
    skewed.create(db)
    refresher = connect()
    refresher.execute(f"BEGIN ISOLATION LEVEL {level}; SELECT")
    db.execute(f"{SECRETS}; SELECT tkhist_disable_query(7), tkhist_build('public'), tkhist_track('public')")
    db.execute("INSERT INTO orders VALUES (1)")
    stores = db.column("SELECT oid::regclass::text FROM pg_class WHERE relkind = 'm'")
    before = [db.count(f"TABLE {store}") for store in stores]
    for store in stores:
        with contextlib.suppress(psycopg.DatabaseError), refresher.transaction():
            refresher.execute(f"REFRESH MATERIALIZED VIEW {how} {store}")
    refresher.execute("COMMIT")
    assert [db.count(f"TABLE {store}") for store in stores] == before
    db.build()
    assert not stores_secrets(db)


def test_a_refresh_that_waited_for_its_lock_keeps_it(db, connect, shared_cluster):
    skewed.create(db)
    refresher = connect()
    with ThreadPoolExecutor() as pool, db.transaction():
        db.execute(SECRETS)
        refresh = pool.submit(refresher.execute, "REFRESH MATERIALIZED VIEW tkhist_internal.stored_choices")
        shared_cluster.wait_for_lock(refresher)
    refresh.result(60)
    db.build()
    assert not stores_secrets(db)
