"""A statement that is disabled by its query id is planned as by stock PostgreSQL, in every session."""

from collections.abc import Callable, Iterator

import pytest
from psycopg import errors

from harness import Cluster, Session, skewed
from harness.skewed import JOIN, assert_served, assert_stock

OTHER = f"{JOIN} AND amount >= 0"
LISTED = "SELECT query_id, note, disabled_by FROM tkhist_disabled_queries ORDER BY 1"


def query_id(session: Session, query: str = JOIN) -> int:
    return int(session.value("SELECT query_id FROM tkhist_compare(ARRAY[%s])", [query]))


def disable(session: Session, query: str = JOIN) -> int:
    found = query_id(session, query)
    session.execute("SELECT tkhist_disable_query(%s)", [found])
    return found


@pytest.fixture
def primary(cluster: Cluster) -> Iterator[Session]:
    with cluster.connect() as session:
        skewed.create(session)
        session.build()
        yield session


@pytest.mark.parametrize("compute", ["auto", "on"])
def test_only_that_statement_steps_back(built: Session, connect: Callable[..., Session], compute: str) -> None:
    earlier = connect(options=f"-c compute_query_id={compute}")
    assert_served(earlier)
    found = disable(built)
    for session in (built, earlier, connect()):
        assert_stock(session)
        assert_stock(session, JOIN.replace("SELECT 1", "select   2"))
        assert_served(session, OTHER)
    assert earlier.explain(JOIN, "VERBOSE")["Query Identifier"] == found

    rows, note = built.rows("SELECT tkhist_rows, note FROM tkhist_compare(ARRAY[%s])", [JOIN])[0]
    assert (rows, note) == (pytest.approx(skewed.JOIN_ROWS, rel=0.15), "in tkhist_disabled_queries")

    assert built.value("SELECT tkhist_enable_query(%s)", [found])
    assert not built.value("SELECT tkhist_enable_query(%s)", [found])
    assert_served(earlier)
    assert ("Query Identifier" in earlier.explain(JOIN, "VERBOSE")) == (compute == "on")


def test_every_query_level_steps_back(built: Session) -> None:
    query = f"WITH kept AS MATERIALIZED ({JOIN}) TABLE kept UNION ALL ({JOIN} OFFSET 0)"
    assert_served(built, query)
    disable(built, query)
    assert_stock(built, query)


def test_cached_plans_follow_when_the_change_commits(built: Session, connect: Callable[..., Session]) -> None:
    application = connect()
    application.execute(f"PREPARE cached AS {JOIN}")
    served, stock = application.estimate("EXECUTE cached"), skewed.stock_estimate(built)
    assert served != stock
    with built.transaction(force_rollback=True):
        disable(built)
        assert built.estimate(JOIN) == stock
        assert application.estimate("EXECUTE cached") == served
    assert built.estimate(JOIN) == served

    found = disable(built)
    assert application.estimate("EXECUTE cached") == stock
    with built.transaction():
        with built.transaction(force_rollback=True):
            built.execute("SELECT tkhist_enable_query(%s)", [found])
            assert built.estimate(JOIN) == served
        assert built.estimate(JOIN) == stock
    built.execute("SELECT tkhist_enable_query(%s)", [found])
    assert application.estimate("EXECUTE cached") == served


def test_view_lists_each_id_once(db: Session) -> None:
    long = "".join(db.column("SELECT md5(i::text) FROM generate_series(1, 1000) i"))
    db.execute("SELECT tkhist_disable_query(id, 'first') FROM unnest('{-9223372036854775808, 7, 7}'::bigint[]) id")
    db.execute("SELECT tkhist_disable_query(7, %s), tkhist_disable_query(8)", [long])
    expected = [(-(2**63), "first", "postgres"), (7, long, "postgres"), (8, None, "postgres")]
    for upkeep in ("VACUUM FULL", "REFRESH MATERIALIZED VIEW"):
        db.execute(f"{upkeep} tkhist_internal.disabled_queries")
        assert db.rows(LISTED) == expected
    assert db.value("SELECT bool_and(now() - disabled_at BETWEEN '0' AND '1 h') FROM tkhist_disabled_queries")


def test_writers_take_turns(db: Session, connect: Callable[..., Session], shared_cluster: Cluster) -> None:
    second = connect()
    with db.transaction():
        db.execute("SELECT tkhist_disable_query(7, 'first')")
        waiting = second.start("SELECT tkhist_disable_query(7, 'second')")
        shared_cluster.wait_for_lock(second)
    waiting.result(60)
    assert db.rows(LISTED) == [(7, "second", "postgres")]


def test_planning_does_not_wait_for_the_list(built: Session, connect: Callable[..., Session]) -> None:
    disable(built)
    earlier = connect(options="-c lock_timeout=30s")
    assert_stock(earlier)
    with built.transaction():
        built.execute("REFRESH MATERIALIZED VIEW tkhist_internal.disabled_queries")
        earlier.execute("CREATE SCHEMA makes_sessions_read_the_list_again")
        assert_stock(earlier)
        later = connect(options="-c lock_timeout=30s")
        assert later.estimate(JOIN) > 0
    assert_stock(later)


def test_changing_the_list_needs_a_grant(
    built: Session, connect: Callable[..., Session], new_role: Callable[[str], str]
) -> None:
    role = new_role("operator")
    session = connect(user=role)
    for function in ("tkhist_disable_query", "tkhist_enable_query"):
        with pytest.raises(errors.InsufficientPrivilege):
            session.execute(f"SELECT {function}(7)")
    built.execute(f"GRANT EXECUTE ON FUNCTION tkhist_disable_query TO {role}")
    session.execute("SELECT tkhist_disable_query(7)")
    assert session.rows(LISTED) == [(7, None, role)]


@pytest.mark.parametrize("function", ["tkhist_disable_query", "tkhist_enable_query"])
def test_bad_calls(db: Session, function: str) -> None:
    with pytest.raises(errors.NullValueNotAllowed):
        db.execute(f"SELECT {function}(NULL)")
    with pytest.raises(errors.InvalidParameterValue, match="0 is not a query id"):
        db.execute(f"SELECT {function}(0)")
    with db.setting("default_transaction_read_only", "on"), pytest.raises(errors.ReadOnlySqlTransaction):
        db.execute(f"SELECT {function}(7)")


def test_compute_query_id_off_is_obeyed(built: Session) -> None:
    found = query_id(built)
    built.set("compute_query_id", "off")
    built.notices.clear()
    assert built.value("SELECT query_id FROM tkhist_compare(ARRAY[%s])", [JOIN]) is None
    built.execute("SELECT tkhist_disable_query(%s)", [found])
    assert built.notices == ["WARNING: compute_query_id is off"]
    assert_served(built)


def test_standby_follows_and_a_crash_loses_nothing(
    primary: Session, cluster: Cluster, new_cluster: Callable[..., Cluster]
) -> None:
    standby = new_cluster(standby_of=cluster)
    with standby.connect() as replica:
        replica.execute(f"PREPARE cached AS {JOIN}")
        assert replica.estimate("EXECUTE cached") == primary.estimate(JOIN)
        disable(primary)
        standby.wait_for_replay(cluster)
        assert replica.estimate("EXECUTE cached") == skewed.stock_estimate(replica)
        with pytest.raises(errors.ReadOnlySqlTransaction):
            replica.execute("SELECT tkhist_disable_query(7)")
    cluster.crash()
    with cluster.start().connect() as session:
        assert_stock(session)


def test_list_stays_out_of_dumps_and_publications(primary: Session, cluster: Cluster) -> None:
    cluster.stop()
    cluster.configure({"wal_level": "logical"})
    with cluster.start().connect() as session:
        session.execute("CREATE PUBLICATION everything FOR ALL TABLES")
        session.execute("SELECT pg_create_logical_replication_slot('reader', 'pgoutput')")
        session.execute("SELECT tkhist_disable_query(7, 'a marked note'), tkhist_disable_query(8)")
        session.execute("SELECT tkhist_enable_query(8)")
        session.execute("INSERT INTO customers VALUES (0, 'a marked row')")
        changes = """SELECT data FROM pg_logical_slot_get_binary_changes(
                         'reader', NULL, NULL, 'proto_version', '1', 'publication_names', 'everything')"""
        stream = b"".join(session.column(changes))
    assert b"a marked row" in stream
    assert b"disabled_queries" not in stream

    dump = cluster.run("pg_dump").stdout
    assert "a marked note" not in dump
    with cluster.create_database("restored", extension=False) as session:
        cluster.psql(dump, "restored")
        assert session.rows(LISTED) == []


def test_list_survives_pg_upgrade(primary: Session, cluster: Cluster, new_cluster: Callable[..., Cluster]) -> None:
    found = disable(primary)
    cluster.stop()
    new, programs = new_cluster(start=False), cluster.installation.bin
    new.run("pg_upgrade", "-b", programs, "-B", programs, "-d", cluster.data, "-D", new.data, "--no-sync")
    with new.start().connect() as session:
        assert session.rows(LISTED) == [(found, None, "postgres")]


def test_list_comes_with_the_update_and_goes_with_the_extension(db: Session, connect: Callable[..., Session]) -> None:
    db.execute("DROP EXTENSION tkhist; CREATE EXTENSION tkhist VERSION '0.1.0'")
    skewed.create(db)
    db.build()
    other = connect()
    assert_served(other)
    db.execute("ALTER EXTENSION tkhist UPDATE")
    disable(db)
    assert_stock(other)
    db.execute("DROP EXTENSION tkhist; CREATE EXTENSION tkhist")
    db.build()
    assert_served(other)
