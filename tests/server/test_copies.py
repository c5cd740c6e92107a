"""Standbys, dumps and upgrades."""

import psycopg
import pytest

from harness import skewed
from harness.skewed import ORDERS, assert_served, assert_stock, statuses

CONFIGURATION = """
    SELECT (SELECT array_agg((to_jsonb(b) - 'id')::text) FROM tkhist_internal.stored_builds b),
           (SELECT array_agg((kind, tables, column_names)::text ORDER BY kind) FROM tkhist_internal.stored_choices)"""


def build_with_choices(session):
    skewed.create(session)
    session.execute("""
        ALTER TABLE orders DROP CONSTRAINT buyer;
        SELECT tkhist_add_join('orders', 'customer_id', 'customers', 'id');
        SELECT tkhist_exclude_column('orders', 'amount')""")
    session.build(bins=77, top_k=13)
    builds, choices = configuration = session.rows(CONFIGURATION)[0]
    assert '"bins": 77, "top_k": 13' in builds[0]
    assert len(choices) == 3  # an exclusion holds for the column and for its name
    return configuration


def test_a_standby_follows_the_primary(cluster, new_cluster):
    primary = cluster.connect()
    skewed.create(primary)
    primary.execute("CREATE UNLOGGED TABLE scratch AS SELECT 1 AS id")
    primary.build()
    standby = new_cluster(standby_of=cluster)
    replica = standby.connect()

    def replay(statement):
        primary.execute(statement)
        standby.wait_for_replay(cluster)

    assert_served(replica)
    assert statuses(replica) == statuses(primary)
    with pytest.raises(psycopg.errors.ReadOnlySqlTransaction):
        replica.build()

    replay(
        "UPDATE orders SET customer_id = customer_id + CASE WHEN customer_id <= 5 THEN 20 ELSE 0 END; ANALYZE orders"
    )
    assert_stock(replica)
    replay("SELECT tkhist_build('public')")
    assert_served(replica)
    replay(f"TRUNCATE orders; INSERT INTO orders {ORDERS}; ANALYZE orders")
    assert statuses(replica)["orders"] == "stale"
    replay("SELECT tkhist_build('public')")
    replay("VACUUM FULL")
    assert_served(replica)
    replay("SELECT tkhist_drop('public')")
    assert_stock(replica)
    replay("SELECT tkhist_build('public')")

    assert replica.value("SELECT pg_promote()")
    assert_served(replica)
    replica.build()
    assert_served(replica)
    assert replica.notices == []


@pytest.mark.parametrize("as_owner", [False, True], ids=["superuser", "database owner"])
def test_dump_and_restore(db, connect, new_role, shared_cluster, as_owner):
    name, user = db.info.dbname, new_role("owner") if as_owner else "postgres"
    db.execute(f"ALTER DATABASE {name} OWNER TO {user}")
    configuration = build_with_choices(connect(user=user))
    shared_cluster.run("pg_dump", "-U", user, "-Fc", "-f", f"{name}.dump", name)
    with shared_cluster.create_database(f"{name}_restored", extension=False) as restored:
        shared_cluster.run("pg_restore", "--exit-on-error", "-d", f"{name}_restored", f"{name}.dump")
        assert restored.rows(CONFIGURATION)[0] == configuration
        assert restored.count("TABLE tkhist_internal.state") == 0
        restored.execute("ANALYZE customers, orders")
        assert_stock(restored)
        restored.build()
        assert_served(restored)
    shared_cluster.drop_database(f"{name}_restored")


@pytest.mark.parametrize("preload", [True, False])
def test_pg_upgrade_carries_the_state_over(new_cluster, preload):
    old, new = new_cluster(preload=preload), new_cluster(preload=preload, start=False)
    with old.connect() as session:
        session.execute("CREATE EXTENSION tkhist")
        configuration = build_with_choices(session)
    old.stop()
    for check in (["--check"], []):
        new.run("pg_upgrade", *check, "--no-sync", "-b", old.installation.bin, "-d", old.data, "-D", new.data)
    with new.start().connect() as session:
        assert session.rows(CONFIGURATION)[0] == configuration
        for command in ("SELECT", "ANALYZE", "VACUUM FULL customers, orders"):
            session.execute(command)
            assert session.rows("SELECT DISTINCT status, changed_share FROM tkhist_status") == [("ready", 0)]
            assert_served(session)
        session.execute("SELECT tkhist_include_column('orders', 'amount')")
        dump = new.run("pg_dump", "--schema-only").stdout
        assert ['"declared"' in dump, '"excluded' in dump] == [True, False]
