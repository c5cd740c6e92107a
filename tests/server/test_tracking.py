"""tkhist_track, tkhist_untrack and tkhist_sync."""

import psycopg
import pytest

from harness import Cluster, q_error, store

SHOP = """
CREATE TABLE customers (id int PRIMARY KEY, region int);
CREATE TABLE orders (customer_id int REFERENCES customers, amount int);
CREATE TABLE tickets (customer_id int REFERENCES customers, topic int);
INSERT INTO customers SELECT i, i % 7 FROM generate_series(1, 5000) i;
INSERT INTO orders SELECT 1 + floor(5000 * (i / 20001.0) ^ 3), i % 100 FROM generate_series(1, 20000) i;
INSERT INTO tickets SELECT 1 + floor(5000 * (i / 20001.0) ^ 2), i % 10 FROM generate_series(1, 20000) i;
ANALYZE;
"""
JOIN = "SELECT FROM orders JOIN tickets USING (customer_id)"
TRIGGERS = "SELECT count(*) FROM pg_trigger WHERE tgname LIKE 'tkhist%'"


@pytest.fixture(scope="module")
def shared_cluster(installation):
    """No worker can start here, so only the tests fold."""
    with Cluster(installation, {"max_worker_processes": 0, "max_prepared_transactions": 2}) as cluster:
        yield cluster


@pytest.fixture
def shop(db):
    db.execute(SHOP)
    db.build()
    assert db.value("SELECT tkhist_track('public')") == "Tracking 3 tables."
    return db


def order(db, customer, rows):
    db.execute(f"INSERT INTO orders SELECT {customer}, 1 FROM generate_series(1, {rows})")


def sync(db):
    return db.value("SELECT tkhist_sync('public')")


def known_rows(db, table="orders"):
    return db.value(f"SELECT row_count FROM tkhist_status WHERE table_name = '{table}'::regclass")


def pending(db, table="orders"):
    return db.value(f"SELECT pending_rows FROM tkhist_tracking WHERE table_name = '{table}'::regclass")


def error(db, query=JOIN):
    return q_error(db.estimate(query), db.count(query))


@pytest.mark.parametrize("method", ["default", "paper"])
def test_new_key_becomes_dominant(db, method):
    db.execute(SHOP)
    db.build(method=method)
    db.execute("SELECT tkhist_track('public'); INSERT INTO customers VALUES (9999, 1)")
    order(db, 9999, 1500)
    db.execute("INSERT INTO tickets SELECT 9999, 1 FROM generate_series(1, 1500)")
    assert error(db) > 2
    assert sync(db) == "Folded 3001 changed rows."
    assert error(db) < 1.1
    db.execute("ANALYZE")
    assert error(db) < 1.1


def test_every_kind_of_write_is_followed(shop):
    with shop.cursor().copy("COPY orders FROM STDIN") as copy:
        copy.write("1\t5\n" * 300)
    shop.execute("UPDATE tickets SET customer_id = 1 WHERE customer_id BETWEEN 2 AND 9")
    shop.execute("DELETE FROM orders WHERE customer_id = 10")
    sync(shop)
    assert known_rows(shop) == shop.count("SELECT FROM orders")
    assert error(shop) < 1.03

    shop.execute("TRUNCATE orders")
    order(shop, 2000, 50)
    sync(shop)
    assert known_rows(shop) == 50
    assert shop.column("SELECT DISTINCT status FROM tkhist_status") == ["ready"]


def test_update_of_other_columns_logs_nothing(shop):
    shop.execute("UPDATE orders SET amount = 0, customer_id = customer_id")
    assert shop.value("SELECT count(*) FROM tkhist_internal.changes") == 0


def test_only_committed_work_counts(shop):
    shop.execute("BEGIN")
    order(shop, 1, 1)
    shop.execute("ROLLBACK; BEGIN")
    order(shop, 1, 2)
    shop.execute("SAVEPOINT a")
    order(shop, 1, 4)
    shop.execute("SAVEPOINT b; TRUNCATE orders; RELEASE b; ROLLBACK TO a; SAVEPOINT c")
    order(shop, 1, 8)
    shop.execute("RELEASE c; COMMIT")
    for name, rows, end in [("kept", 16, "COMMIT"), ("lost", 32, "ROLLBACK")]:
        shop.execute("BEGIN")
        order(shop, 1, rows)
        shop.execute(f"PREPARE TRANSACTION '{name}'")
        shop.execute(f"{end} PREPARED '{name}'")
    assert pending(shop) == 26
    sync(shop)
    assert (known_rows(shop), pending(shop)) == (20026, 0)


@pytest.mark.parametrize("call", ["tkhist_sync", "tkhist_build"])
@pytest.mark.parametrize("end", ["RELEASE a", "ROLLBACK TO a"])
def test_own_changes_count_once(shop, call, end):
    shop.execute("BEGIN")
    order(shop, 1, 10)
    shop.execute(f"SAVEPOINT a; SELECT {call}('public')")
    assert known_rows(shop) == 20010
    shop.execute(end)
    order(shop, 1, 5)
    shop.execute("COMMIT")
    sync(shop)
    assert known_rows(shop) == 20015


def test_rebuild_keeps_the_changes_that_it_did_not_see(shop, shared_cluster):
    order(shop, 1, 1)
    shop.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    with shared_cluster.connect(shop.info.dbname) as writer:
        order(writer, 1, 7)
        shop.build()  # reads the latest rows, not the transaction's snapshot
        order(writer, 1, 5)
    shop.execute("COMMIT")
    assert (known_rows(shop), pending(shop)) == (20008, 5)
    sync(shop)
    assert known_rows(shop) == 20013


def test_a_commit_leaves_the_fold_to_the_worker(shop):
    order(shop, 1, 15000)
    assert (known_rows(shop), pending(shop)) == (20000, 15000)
    sync(shop)
    assert (known_rows(shop), pending(shop)) == (35000, 0)
    assert error(shop) < 1.05


def test_commits_within_a_procedure(shop):
    shop.execute("""DO $$ BEGIN FOR i IN 1..3 LOOP
        INSERT INTO orders SELECT 1, 1 FROM generate_series(1, 4000);
        IF i = 2 THEN ROLLBACK; ELSE COMMIT; END IF;
    END LOOP; END $$""")
    assert pending(shop) == 8000


def test_long_log_is_thinned(shop):
    filler = "SELECT 0, 0, 0, '1', 0, 0, 0, '' FROM generate_series(1, 610000)"
    shop.execute(store.writing(f"INSERT INTO tkhist_internal.changes {filler}"))
    for _ in range(1000):
        order(shop, 1, 1)
    assert shop.count("SELECT FROM tkhist_internal.changes WHERE build <> 0") < 400
    assert 600 < pending(shop) < 1400


def test_tracking_late_warns_and_blocks_no_reader(db, shared_cluster):
    db.execute(SHOP)
    db.build()
    order(db, 1, 10000)
    with shared_cluster.connect(db.info.dbname) as reader:
        reader.execute("BEGIN; SELECT FROM orders LIMIT 1")
        db.execute("SET lock_timeout = '30s'; SELECT tkhist_track('public')")
    assert "WARNING: table orders has changed since it was built" in db.notices


def test_more_keys_than_the_buffer_holds(shop):
    shop.execute("ALTER TABLE orders DROP CONSTRAINT orders_customer_id_fkey")
    shop.execute("INSERT INTO orders SELECT CASE WHEN i % 200 = 0 THEN 1 ELSE i END, 1 FROM generate_series(1, 13e5) i")
    sync(shop)
    assert known_rows(shop) == 1_320_000
    assert shop.value("SELECT max(bytes) FROM tkhist_internal.state WHERE kind IN (1, 6, 7)") <= 16 << 20
    assert error(shop) < 1.2


def test_ddl_is_not_blocked(shop):
    shop.execute("ALTER TABLE orders DROP COLUMN amount; ALTER TABLE orders RENAME customer_id TO buyer")
    shop.execute("ALTER TABLE orders ALTER buyer TYPE int USING 5001 - buyer")
    shop.execute("INSERT INTO orders VALUES (1)")
    sync(shop)
    shop.execute("ANALYZE orders")
    query = "SELECT FROM orders JOIN tickets ON buyer = customer_id"
    with shop.setting("tkhist.enabled", "off"):
        stock = shop.estimate(query)
    assert q_error(shop.estimate(query), stock) < 1.2
    assert "columns changed" in shop.column("SELECT status FROM tkhist_status")
    shop.execute("BEGIN; INSERT INTO orders VALUES (1); DROP EXTENSION tkhist; COMMIT")
    assert shop.value(TRIGGERS) == 0


def test_partitions(db):
    db.execute("""
        CREATE TABLE customers (id text PRIMARY KEY);
        CREATE TABLE orders (day int, customer_id text REFERENCES customers) PARTITION BY RANGE (day);
        CREATE TABLE early PARTITION OF orders FOR VALUES FROM (0) TO (1);
        CREATE TABLE late (customer_id text, day int);
        ALTER TABLE orders ATTACH PARTITION late FOR VALUES FROM (1) TO (2);
        CREATE TABLE loose (LIKE orders);
        INSERT INTO customers SELECT i FROM generate_series(0, 99) i;
        INSERT INTO orders SELECT i % 2, i % 100 FROM generate_series(1, 2000) i;
        ANALYZE""")
    db.build()
    db.execute("SELECT tkhist_track('public')")
    db.execute("INSERT INTO late SELECT '7', 1 FROM generate_series(1, 900)")
    db.execute("UPDATE orders SET day = 1 WHERE customer_id = '2'")
    sync(db)
    assert error(db, "SELECT FROM orders a JOIN orders b USING (customer_id)") < 1.05
    db.execute("TRUNCATE early")
    sync(db)
    assert known_rows(db) == db.count("SELECT FROM orders")
    db.execute("BEGIN; TRUNCATE orders; INSERT INTO orders VALUES (0, '1'), (1, '1'), (1, '2'); COMMIT")
    sync(db)
    assert known_rows(db) == 3
    db.execute("ALTER TABLE orders ATTACH PARTITION loose FOR VALUES FROM (2) TO (3)")
    assert db.value("SELECT tkhist_untrack('public')") == "Stopped tracking 2 tables."
    assert db.value(TRIGGERS) == 0


def test_a_partition_stays_tracked_through_detach_and_attach(db):
    db.execute("""
        CREATE TABLE customers AS SELECT generate_series(0, 99) id;
        CREATE TABLE orders (day int, customer_id int) PARTITION BY LIST (day);
        CREATE TABLE first PARTITION OF orders FOR VALUES IN (1);
        INSERT INTO orders SELECT 1, i % 100 FROM generate_series(1, 2000) i;
        SELECT tkhist_add_join('orders', 'customer_id', 'customers', 'id')""")
    db.build()
    db.execute("SELECT tkhist_track('public')")
    db.execute("ALTER TABLE orders DETACH PARTITION first; ALTER TABLE orders ATTACH PARTITION first FOR VALUES IN (1)")
    db.execute("INSERT INTO orders SELECT 1, 7 FROM generate_series(1, 50)")
    assert pending(db) == 50


def test_the_triggers_are_internal_and_work_under_any_name(shop):
    ours = "FROM pg_trigger WHERE tgfoid = 'tkhist_internal.note_change'::regproc"
    assert shop.rows(f"SELECT DISTINCT tgisinternal, tgparentid {ours}") == [(True, 0)]
    for number, name in enumerate(shop.column(f"SELECT tgname {ours} AND tgrelid = 'orders'::regclass")):
        shop.execute(f"ALTER TRIGGER {name} ON orders RENAME TO renamed_{number}")
    shop.execute("ALTER TABLE orders DISABLE TRIGGER USER; SELECT tkhist_track('public')")
    order(shop, 1, 3)
    assert pending(shop) == 3
    shop.execute("SELECT tkhist_untrack('public')")
    assert shop.count(f"SELECT {ours}") == 0


def test_ordinary_triggers_of_an_old_dump_count_once_and_are_replaced(shop):
    shop.execute("""
        CREATE TRIGGER tkhist_track AFTER INSERT OR UPDATE OR DELETE ON orders
        FOR EACH ROW EXECUTE FUNCTION tkhist_internal.note_change()""")
    order(shop, 1, 3)
    assert pending(shop) == 3
    shop.execute("SELECT tkhist_track('public')")
    assert (shop.value(TRIGGERS), shop.value(f"{TRIGGERS} AND tgisinternal")) == (6, 6)


def test_nothing_that_tkhist_creates_reaches_an_event_trigger(db):
    db.execute(f"""{SHOP}
        CREATE FUNCTION tell() RETURNS event_trigger LANGUAGE plpgsql AS $$BEGIN RAISE NOTICE '%', tg_tag; END$$;
        CREATE EVENT TRIGGER tell ON ddl_command_start EXECUTE FUNCTION tell()""")
    db.execute("SELECT tkhist_build('public'), tkhist_track('public')")
    db.execute("SELECT tkhist_untrack('public'); CREATE TABLE control ()")
    assert db.notices == ["NOTICE: CREATE TABLE"]


def test_drop_removes_everything(shop):
    order(shop, 1, 5)
    sync(shop)
    order(shop, 1, 5)
    shop.execute("SELECT tkhist_drop('public')")
    order(shop, 1, 5)
    for table in ("changes", "state"):
        assert shop.count(f"SELECT FROM tkhist_internal.{table}") == 0


def test_other_roles(shop):
    shop.execute("CREATE ROLE clerk; GRANT INSERT, TRIGGER ON orders TO clerk; SET ROLE clerk")
    assert shop.value("SELECT tkhist_untrack('public')") == "Stopped tracking 0 tables."
    assert any("skipping orders" in notice for notice in shop.notices)
    for statement in ("SELECT tkhist_sync('public')", "TABLE tkhist_internal.changes"):
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            shop.execute(statement)
    shop.execute(
        "CREATE TRIGGER again AFTER INSERT ON orders FOR EACH ROW EXECUTE FUNCTION tkhist_internal.note_change()"
    )
    order(shop, 1, 3)
    assert pending(shop) == 3


def test_bad_input(db):
    with pytest.raises(psycopg.errors.InvalidSchemaName):
        db.execute("SELECT tkhist_track('nowhere')")
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="has not been built"):
        db.execute("SELECT tkhist_track('public')")
    with pytest.raises(psycopg.errors.TriggerProtocolViolated):
        db.execute("SELECT tkhist_internal.note_change()")


def test_without_preload_sessions_fold_and_a_crash_loses_nothing(new_cluster):
    cluster = new_cluster(preload=False)
    cluster.psql(f"CREATE EXTENSION tkhist; {SHOP} SELECT tkhist_build('public'), tkhist_track('public')")
    with cluster.connect() as db:
        # Each of these folds with a chance of 9 in 10.
        for _ in range(12):
            order(db, 1, 900)
        assert known_rows(db) > 20000
        db.execute("BEGIN ISOLATION LEVEL SERIALIZABLE")
        order(db, 1, 9200)
        db.execute("COMMIT")
    cluster.crash()
    with cluster.start().connect() as db:
        assert pending(db) >= 9200
        sync(db)
        assert known_rows(db) == 40000


def test_without_preload_a_failing_fold_does_not_fail_the_commit(new_cluster):
    cluster = new_cluster(preload=False)
    cluster.psql(f"CREATE EXTENSION tkhist; {SHOP} SELECT tkhist_build('public'), tkhist_track('public')")
    with cluster.connect() as db:
        db.execute(store.writing("ALTER TABLE tkhist_internal.members ADD one_too_many int"))
        order(db, 1, 15000)
        assert pending(db) == 15000
        assert db.count("SELECT FROM orders") == 35000
    assert "tkhist put off folding this transaction's changes" in cluster.log()
