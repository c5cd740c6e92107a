"""The copy of the options and choices, which a dump from a standby carries, is as new as the last commit."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from harness import skewed

CHOOSE = """
    ALTER TABLE orders ADD card text DEFAULT 'top secret', ADD coupon text;
    SELECT tkhist_exclude_column('orders', 'card');
    SELECT tkhist_add_join('orders', 'lower(coupon)', 'customers', 'tier');
    SELECT tkhist_remove_join('orders', 'amount', 'customers', 'id');
    SELECT tkhist_build('public', bins => 77, categorical => '{orders.amount}', workload => ARRAY[
        'SELECT FROM orders a JOIN orders b USING (amount) JOIN customers ON id = a.customer_id WHERE tier = $1']);
    SELECT tkhist_track('public')"""
OPTIONS = "SELECT to_jsonb(b) - 'id' FROM tkhist_internal.stored_builds b"
CHOICES = """
    SELECT kind, key_numbers, tables::text, column_names FROM tkhist_internal.stored_choices ORDER BY 1, 2, 3, 4"""
SECRETS = "SELECT FROM tkhist_internal.state WHERE position('top secret' IN data::bytea) > 0"
RENAMES = [
    "ALTER TABLE orders RENAME card TO pan",
    "ALTER TABLE orders RENAME TO sales",
    "ALTER INDEX orders RENAME TO sales",
    "CREATE SCHEMA shop; ALTER TABLE orders SET SCHEMA shop",
    "ALTER SCHEMA public RENAME TO shop",
]


@pytest.fixture
def chosen(db):
    skewed.create(db)
    db.execute(CHOOSE)
    return db


@pytest.fixture
def dump(db, shared_cluster):
    def run(*, as_from_standby=True):
        options = ["--no-unlogged-table-data"] if as_from_standby else []
        return shared_cluster.run("pg_dump", *options, db.info.dbname).stdout

    return run


@pytest.fixture
def restore(db, shared_cluster):
    name = f"{db.info.dbname}_copy"
    with shared_cluster.create_database(name, extension=False) as copy:

        def run(script):
            shared_cluster.psql(script, name)
            copy.execute("SET search_path = public, shop")
            return copy

        yield run
    shared_cluster.drop_database(name)


def assert_only_the_secret_is_left_out(session):
    session.execute("SELECT tkhist_build_all()")
    assert session.count(SECRETS) == 0
    assert session.count("SELECT FROM tkhist_keys WHERE columns = '{customer_id}'") == 1
    assert session.notices == []


def test_a_standbys_dump_restores_every_kind_without_preloading(cluster, new_cluster):
    with cluster.connect() as source:
        skewed.create(source)
        source.execute(CHOOSE)
        expected = source.rows(OPTIONS), source.rows(CHOICES)
    assert len({kind for kind, *_ in expected[1]}) == 9
    target = new_cluster(preload=False)
    target.psql(new_cluster(standby_of=cluster).run("pg_dump").stdout)
    with target.connect() as copy:
        assert "declared" in copy.column("SELECT origin FROM tkhist_joins('public')")
        assert (copy.rows(OPTIONS), copy.rows(CHOICES)) == expected
        copy.build()
        assert copy.count(SECRETS) == 0
        copy.execute("DROP EXTENSION tkhist")


@pytest.mark.parametrize("as_from_standby", [True, False], ids=["standby", "primary"])
@pytest.mark.parametrize("rename", RENAMES)
def test_a_rename_just_before_the_dump(chosen, dump, restore, rename, as_from_standby):
    chosen.execute(rename)
    assert_only_the_secret_is_left_out(restore(dump(as_from_standby=as_from_standby)))


@pytest.mark.parametrize("rename", RENAMES[1:])
def test_a_rename_just_after_the_restore(chosen, dump, restore, rename):
    copy = restore(dump())
    copy.execute(rename)
    assert_only_the_secret_is_left_out(copy)


def test_a_rename_where_the_library_is_not_loaded(new_cluster):
    cluster = new_cluster(preload=False)
    cluster.psql("CREATE EXTENSION tkhist; CREATE TABLE a (x int); SELECT tkhist_exclude_column('a', 'x')")
    cluster.psql("ALTER TABLE a RENAME TO b")
    assert '"tables":["public.b"]' in cluster.run("pg_dump", "--schema-only").stdout


def test_what_is_lifted_after_a_restore_stays_lifted(chosen, dump, restore):
    copy = restore(dump())
    copy.execute("SELECT tkhist_include_column('orders', 'card'); SELECT tkhist_build('public')")
    assert copy.count(SECRETS) == 1


def test_it_follows_commits_and_no_rollback(chosen, dump):
    before = chosen.value("SELECT prosrc FROM pg_proc WHERE pronamespace = 'tkhist_choices'::regnamespace")
    chosen.execute("BEGIN; SELECT tkhist_include_column('orders', 'card'); ROLLBACK")
    chosen.execute("BEGIN; SAVEPOINT a; SELECT tkhist_drop('public'); ROLLBACK TO a; COMMIT")
    chosen.build(bins=77)
    assert '"card"' in before
    assert before in dump()
    chosen.execute("BEGIN; SELECT tkhist_include_column('orders', 'card'); PREPARE TRANSACTION 'lift'")
    assert before in dump()
    chosen.execute("COMMIT PREPARED 'lift'")
    assert '"card"' not in dump()


@pytest.mark.parametrize("level", ["READ COMMITTED", "REPEATABLE READ"])
def test_it_has_the_choices_of_transactions_that_overlap(db, connect, dump, shared_cluster, level):
    db.execute("CREATE TABLE t (first int, second int)")
    other = connect()
    other.execute(f"BEGIN ISOLATION LEVEL {level}; SELECT tkhist_exclude_column('t', 'second')")
    db.execute("BEGIN; SELECT tkhist_exclude_column('t', 'first'); PREPARE TRANSACTION 'first'")
    with ThreadPoolExecutor() as pool:
        commit = pool.submit(other.execute, "COMMIT")
        try:
            shared_cluster.wait_for_lock(other)
            db.execute("SET lock_timeout = '30s'; CREATE TABLE unrelated (); ALTER TABLE unrelated RENAME TO renamed")
        finally:
            db.execute("COMMIT PREPARED 'first'")
        commit.result(60)
    script = dump()
    assert [script.count(f'"column_names":["{name}"]') for name in ("first", "second")] == [1, 1]


def test_odd_names_stay_text(db, dump, restore):
    name = "a'\"$$\\\n-- build {}"
    column = '"' + name.replace('"', '""') + '"'
    db.execute(f"CREATE TABLE {column} AS SELECT 'top secret' AS {column}, 1 AS kept")
    db.execute("SELECT tkhist_exclude_column(%s, %s)", [column, name])
    copy = restore(dump())
    copy.execute("SELECT FROM tkhist_joins('public')")
    assert copy.rows(CHOICES) == db.rows(CHOICES)


def test_a_copy_that_cannot_be_read_stops_builds_and_no_ddl(chosen, dump, restore):
    copy = restore(dump().replace('"kind":"excluded",', '"kind":excluded,'))
    copy.execute("ALTER TABLE customers RENAME TO buyers")
    with pytest.raises(psycopg.errors.DataCorrupted, match="cannot read the choices"):
        copy.build()
    copy.execute(f"DROP FUNCTION tkhist_choices.{chosen.info.dbname}")
    copy.build()
