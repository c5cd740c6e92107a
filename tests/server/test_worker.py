"""The background worker: what it rebuilds, folds and cleans up, and how it gives way."""

import pytest

from harness import wait_until
from harness.worker import EAGER, wait_for_rows

SHOP = """
CREATE TABLE customers (id int PRIMARY KEY);
CREATE TABLE orders (customer_id int REFERENCES customers, amount int);
INSERT INTO customers SELECT generate_series(1, 100);
INSERT INTO orders SELECT 1 + i % 100, i FROM generate_series(1, 5000) i;
ANALYZE customers, orders;
"""
GROW = "INSERT INTO orders SELECT 1, 1 FROM generate_series(1, 5000)"
NEW_CUSTOMERS = "INSERT INTO customers SELECT i, ROW(i % 3)::pair FROM generate_series(101, 9000) i"
REBUILDING = "SELECT FROM pg_stat_activity WHERE backend_type = 'tkhist worker' AND query LIKE 'tkhist: refreshing%'"
# A build sorts this type's values by a function, which misbehaves on request.
TRAP = """
CREATE TABLE public.mode AS SELECT 'work' AS mode;
CREATE TYPE pair AS (x int);
CREATE FUNCTION compare(a pair, b pair) RETURNS int LANGUAGE plpgsql AS $$
BEGIN
    CASE (SELECT mode FROM public.mode)
        WHEN 'hang' THEN PERFORM pg_sleep(600);
        WHEN 'fail' THEN RAISE 'comparing as %', current_user;
        ELSE NULL;
    END CASE;
    RETURN a.x - b.x;
END $$;
CREATE FUNCTION less(a pair, b pair) RETURNS bool LANGUAGE sql AS 'SELECT a.x < b.x';
CREATE OPERATOR < (LEFTARG = pair, RIGHTARG = pair, FUNCTION = less);
CREATE OPERATOR CLASS pair_ops DEFAULT FOR TYPE pair USING btree AS OPERATOR 1 <, FUNCTION 1 compare(pair, pair);
ALTER TABLE customers ADD p pair;
UPDATE customers SET p = ROW(id % 3);
"""


@pytest.fixture
def server(new_cluster):
    return new_cluster(EAGER)


@pytest.fixture
def shop(server):
    with server.create_database("shop") as db:
        db.execute(SHOP)
        yield db


def hang_a_rebuild(db):
    db.execute(TRAP)
    db.build()
    db.execute(f"UPDATE mode SET mode = 'hang'; {NEW_CUSTOMERS}")
    wait_until(lambda: db.count(f"{REBUILDING} AND wait_event = 'PgSleep'"), "the rebuild")


def test_stale_state_is_rebuilt_with_its_options(server, shop):
    shop.build(method="paper", bins=7)
    shop.execute(GROW)
    wait_for_rows(shop, 10000)
    assert shop.rows("SELECT method, bins FROM tkhist_internal.stored_builds") == [("paper", 7)]
    wait_until(lambda: "tkhist refreshed table orders" in server.log(), "the log message")

    shop.execute("ALTER TABLE orders ALTER customer_id TYPE bigint")
    wait_until(lambda: shop.column("SELECT DISTINCT status FROM tkhist_status") == ["ready"], "the next rebuild")


def test_without_auto_rebuild_it_only_folds(server, shop):
    server.configure({"tkhist.auto_rebuild": "off", "tkhist.naptime": 3600})
    shop.build()
    built_at = shop.value("SELECT max(built_at) FROM tkhist_status")
    shop.execute("SELECT tkhist_track('public')")
    shop.execute(GROW)  # wakes the worker
    wait_for_rows(shop, 10000)
    assert shop.value("SELECT max(built_at) FROM tkhist_status") == built_at

    server.configure({"tkhist.auto_rebuild": "on", "tkhist.naptime": 1})
    wait_until(lambda: shop.value("SELECT max(built_at) FROM tkhist_status") > built_at, "tracked rows to count")


def test_restore_is_rebuilt_and_still_tracked(server, shop):
    shop.build(top_k=3)
    shop.execute("SELECT tkhist_track('public')")
    dump = server.run("pg_dump", database="shop").stdout
    with server.create_database("copy", extension=False) as copy:
        server.psql(dump, "copy")
        wait_for_rows(copy, 5000)
        copy.execute("INSERT INTO orders SELECT 1, 1 FROM generate_series(1, 50)")
        wait_for_rows(copy, 5050)
        assert copy.value("SELECT top_k FROM tkhist_internal.stored_builds") == 3
        copy.execute("DROP EXTENSION tkhist")


def test_renames_and_drops_are_followed(shop):
    for schema, bins in [("a", 5), ("b", 6)]:
        shop.execute(f"CREATE SCHEMA {schema}; SET search_path = {schema}; {SHOP} RESET search_path")
        shop.build(schema, bins=bins)
    shop.execute("ALTER SCHEMA a RENAME TO c; ALTER SCHEMA b RENAME TO a; ALTER SCHEMA c RENAME TO b")
    builds = "SELECT schema_name, bins FROM tkhist_internal.stored_builds ORDER BY 1"
    wait_until(lambda: shop.rows(builds) == [("a", 6), ("b", 5)], "the swap")
    shop.execute("DROP SCHEMA a CASCADE; DROP TABLE b.orders")
    wait_until(lambda: shop.rows(builds) == [("b", 5)], "the dropped schema")
    wait_until(lambda: shop.count("SELECT FROM tkhist_internal.state WHERE kind = 1") == 1, "the dropped table")


def test_failing_build_runs_as_the_owner_and_stops_no_other(server, shop):
    shop.execute(f"{TRAP} CREATE SCHEMA zoo; SET search_path = zoo; {SHOP} RESET search_path")
    shop.execute("CREATE ROLE keeper; ALTER TABLE customers OWNER TO keeper; GRANT SELECT ON mode TO keeper")
    shop.execute("CREATE ROLE leaver SUPERUSER; SET ROLE leaver")
    shop.build("zoo")
    shop.execute("RESET ROLE; DROP ROLE leaver")
    shop.build()
    shop.execute(f"UPDATE mode SET mode = 'fail'; {NEW_CUSTOMERS}; {GROW.replace('orders', 'zoo.orders')}")
    wait_for_rows(shop, 10000, "zoo.orders")
    wait_until(lambda: "tkhist failed while refreshing table customers: comparing as keeper" in server.log(), "the log")
    failed = "SELECT failures > 0 AND not_before > last_attempt FROM tkhist_rebuilds WHERE schema_name = 'public'"
    wait_until(lambda: shop.value(failed), "the failure to be noted")
    assert shop.rows("SELECT table_name::text, obstacle FROM tkhist_waiting") == [("customers", "comparing as keeper")]
    shop.execute("CREATE ROLE landlord; ALTER DATABASE shop OWNER TO landlord")
    for role, obstacle in [("keeper", "comparing as keeper"), ("landlord", None)]:
        with shop.setting("role", role):
            assert shop.column("SELECT obstacle FROM tkhist_waiting") == [obstacle]
    shop.execute("UPDATE mode SET mode = 'work'")
    wait_for_rows(shop, 9000, "customers")


def test_yields_to_ddl(server, shop):
    hang_a_rebuild(shop)
    shop.execute("SET lock_timeout = '60s'; ALTER TABLE customers ADD note text; UPDATE mode SET mode = 'work'")
    wait_for_rows(shop, 9000, "customers")
    assert "tkhist gave way while refreshing table customers" in server.log()


@pytest.mark.parametrize(("command", "left"), [("DROP DATABASE shop", 0), ("CREATE DATABASE copy TEMPLATE shop", 2)])
def test_leaves_a_database_that_is_wanted(server, shop, command, left):
    hang_a_rebuild(shop)
    shop.close()
    server.psql(command)
    assert server.value("SELECT count(*) FROM pg_database WHERE datname IN ('shop', 'copy')") == left


def test_new_partition_is_tracked_after_a_rebuild(shop):
    shop.execute("""
        CREATE TABLE visits (day int, customer_id int REFERENCES customers) PARTITION BY LIST (day);
        CREATE TABLE first PARTITION OF visits FOR VALUES IN (1);
        INSERT INTO visits SELECT 1, customer_id FROM orders""")
    shop.build()
    shop.execute("SELECT tkhist_track('public'); CREATE TABLE second PARTITION OF visits FOR VALUES IN (2)")
    shop.execute("INSERT INTO visits SELECT 2, customer_id FROM orders")
    wait_for_rows(shop, 10000, "visits")
    triggers = "SELECT FROM pg_trigger WHERE tgrelid = 'second'::regclass AND tgname LIKE 'tkhist%'"
    wait_until(lambda: shop.count(triggers) == 2, "the triggers")
    shop.execute("INSERT INTO second SELECT 2, 1 FROM generate_series(1, 50)")
    wait_for_rows(shop, 10050, "visits")


def test_concurrent_writers_are_counted_exactly(server, shop):
    server.configure({"tkhist.rebuild_threshold": 100, "tkhist.rebuild_scale_factor": 0})
    shop.build()
    shop.execute("SELECT tkhist_track('public')")
    (server.folder / "write.sql").write_text("INSERT INTO orders VALUES (1, 1)")
    (server.folder / "sync.sql").write_text("SELECT tkhist_sync('public')")
    (server.folder / "build.sql").write_text("SELECT tkhist_build('public')")
    scripts = ["--file=write.sql@200", "--file=sync.sql@2", "--file=build.sql@1"]
    server.run("pgbench", "--no-vacuum", "--client=4", "--transactions=2000", *scripts, database="shop")
    shop.execute("SELECT tkhist_sync('public')")
    wait_for_rows(shop, shop.count("SELECT FROM orders"))
