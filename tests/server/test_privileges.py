"""A build gives nobody's code more rights, and the state is closed to other roles."""

import psycopg
import pytest

from harness import skewed
from harness.skewed import assert_served

# Reports who runs it, and whether it could do what a security-restricted operation forbids.
REPORT = """
    CREATE FUNCTION public.report(what text) RETURNS int LANGUAGE plpgsql AS $$
    DECLARE is_restricted bool := false;
    BEGIN
        BEGIN
            EXECUTE 'UNLISTEN nothing';
        EXCEPTION WHEN insufficient_privilege THEN
            is_restricted := true;
        END;
        RAISE NOTICE '% % % %', what, current_user, is_restricted, current_setting('search_path');
        RETURN 0;
    END$$"""


@pytest.fixture
def stranger(built, connect, new_role):
    return connect(user=new_role("stranger"))


@pytest.mark.parametrize("options", [{}, {"method": "paper"}], ids=["default", "paper"])
def test_operator_classes_run_as_the_tables_owner(db, new_role, options):
    first, second = new_role("first"), new_role("second")
    db.execute(f"""
        {REPORT};
        CREATE TYPE mood AS ENUM ('sad', 'fine', 'glad');
        CREATE FUNCTION mood_order(a mood, b mood) RETURNS int LANGUAGE sql
            AS $$SELECT public.report('order') + enum_cmp(a, b)$$;
        CREATE FUNCTION mood_hash(a mood, seed bigint) RETURNS bigint LANGUAGE sql
            AS $$SELECT public.report('hash') + hashenumextended(a, seed)$$;
        CREATE FUNCTION mood_hash(a mood) RETURNS int LANGUAGE sql AS $$SELECT public.report('hash') + hashenum(a)$$;
        CREATE FUNCTION mood_equal(a mood, b mood) RETURNS bool LANGUAGE sql AS $$SELECT public.mood_order(a, b) = 0$$;
        CREATE OPERATOR = (LEFTARG = mood, RIGHTARG = mood, FUNCTION = mood_equal, HASHES);
        CREATE OPERATOR CLASS mood_ops DEFAULT FOR TYPE mood USING btree
            AS OPERATOR 3 =, FUNCTION 1 mood_order(mood, mood);
        CREATE OPERATOR CLASS mood_ops DEFAULT FOR TYPE mood USING hash
            AS OPERATOR 1 =, FUNCTION 1 mood_hash(mood), FUNCTION 2 mood_hash(mood, bigint);
        CREATE TABLE a AS SELECT unnest(enum_range(NULL::mood)) AS mood;
        CREATE TABLE b AS TABLE a;
        ALTER TABLE a OWNER TO {first};
        ALTER TABLE b OWNER TO {second};
        SELECT tkhist_add_join('a', 'mood', 'b', 'mood')""")
    db.build(**options)
    expected = {
        f"NOTICE: {what} {role} t pg_catalog, pg_temp" for what in ("order", "hash") for role in (first, second)
    }
    assert set(db.notices) == expected


def test_a_foreign_partition_is_read_as_its_owner(db, new_role, require_module, shared_cluster):
    require_module("postgres_fdw")
    owner = new_role("owner")
    skewed.create(db)
    # Only the owner has a user mapping.
    db.execute(f"""
        CREATE EXTENSION postgres_fdw;
        CREATE SERVER here FOREIGN DATA WRAPPER postgres_fdw
            OPTIONS (host '{shared_cluster.folder}', port '{shared_cluster.port}', dbname '{db.info.dbname}');
        CREATE USER MAPPING FOR {owner} SERVER here OPTIONS (user 'postgres', password_required 'false');
        CREATE TABLE sharded (customer_id int, amount int) PARTITION BY LIST (amount);
        CREATE FOREIGN TABLE shard PARTITION OF sharded DEFAULT SERVER here OPTIONS (table_name 'orders');
        ALTER TABLE shard OWNER TO {owner};
        SELECT tkhist_add_join('sharded', 'customer_id', 'customers', 'id')""")
    assert "(8500 rows)" in db.build()


def test_the_callers_objects_do_not_reach_the_builds_own_queries(db, connect, new_role):
    owner = new_role("owner")
    db.execute(f"ALTER DATABASE {db.info.dbname} OWNER TO {owner}")
    session = connect(user=owner)
    skewed.create(session)
    session.execute(f"""
        {REPORT};
        CREATE FUNCTION public.same(oid, oid) RETURNS bool LANGUAGE sql AS $$SELECT public.report('=') = 0$$;
        CREATE OPERATOR public.= (LEFTARG = oid, RIGHTARG = oid, FUNCTION = same);
        CREATE FUNCTION public.pg_get_userbyid(oid) RETURNS name LANGUAGE sql AS $$SELECT public.report('f')::text$$;
        CREATE TEMP VIEW pg_class AS SELECT * FROM pg_catalog.pg_class WHERE public.report('view') = 0;
        SET search_path = public, pg_catalog""")
    session.notices.clear()
    session.build()
    assert session.count("TABLE tkhist_status") == 2
    session.execute("SELECT tkhist_drop('public')")
    assert session.notices == []


@pytest.mark.parametrize(
    "statement",
    [
        "TABLE tkhist_internal.state",
        "TABLE tkhist_internal.members",
        "TABLE tkhist_internal.changes",
        "REFRESH MATERIALIZED VIEW tkhist_internal.state",
        "SELECT FROM tkhist_internal.rows_of('members') AS (a oid, b int8, c oid, d int8, e bool)",
        "INSERT INTO tkhist_internal.builds VALUES (1, 'public', 'postgres')",
        "LOCK tkhist_internal.builds",
        "SELECT FROM tkhist_internal.builds FOR UPDATE",
        "UPDATE tkhist_internal.builds SET built_by = 'postgres'",
        "CREATE TABLE tkhist_internal.more ()",
        "CREATE FUNCTION tkhist_choices.more() RETURNS void LANGUAGE sql AS ''",
    ],
)
def test_a_stranger_is_refused(stranger, statement):
    with pytest.raises(psycopg.errors.InsufficientPrivilege), stranger.transaction():
        stranger.execute(statement)


def test_reading_all_data_does_not_print_the_stored_values(built, stranger):
    built.execute(f"GRANT pg_read_all_data TO {stranger.info.user}; ANALYZE tkhist_internal.state")
    assert stranger.column("SELECT DISTINCT data::text FROM tkhist_internal.state") == ["sealed"]
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        stranger.execute("SELECT data::bytea FROM tkhist_internal.state")
    values = "SELECT most_common_vals, histogram_bounds FROM pg_stats WHERE (tablename, attname) = ('state', 'data')"
    assert stranger.rows(values) == [(None, None)]


def test_a_stranger_cannot_build_drop_or_hold_up_a_build(built, stranger):
    built.execute("CREATE TABLE gone (); SELECT tkhist_build('public'); DROP TABLE gone; SET lock_timeout = '2s'")
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState):
        stranger.build()
    with stranger.transaction():
        assert stranger.value("SELECT tkhist_drop('public')") == "Dropped the state of 0 tables."
        assert_served(built)
        built.build()
    assert_served(built)


def test_only_a_builds_role_and_monitors_see_its_details(db, connect, new_role, shared_cluster):
    owner, monitor, other = map(new_role, ("owner", "monitor", "other"))
    skewed.create(db)
    db.execute(f"ALTER DATABASE {db.info.dbname} OWNER TO {owner}; GRANT pg_read_all_stats TO {monitor}")
    builder = connect(user=owner)
    query = """
        SELECT pid, datname, num_nonnulls(schema_name, phase, tables_done, tables_total, rows_read)
        FROM tkhist_progress"""
    with db.transaction():
        db.execute("LOCK orders")
        build = builder.start("SELECT tkhist_build('public')")
        shared_cluster.wait_for_lock(builder)
        seen = [connect(user=role).rows(query) for role in (owner, monitor, other)]
    build.result(60)
    assert seen == [[(builder.info.backend_pid, db.info.dbname, details)] for details in (5, 5, 0)]
