"""State that cannot be read or trusted gives one warning and PostgreSQL's estimates."""

import pytest

from harness import skewed, store
from harness.skewed import JOIN, JOIN_ROWS, assert_served, assert_stock, statuses

DAMAGE = {
    "flipped bit": ("set_byte(data, 40, get_byte(data, 40) # 1)", "checksum does not match"),
    "truncated": ("substring(data FOR length(data) / 2)", "checksum does not match"),
    "header only": ("substring(data FOR 16)", "checksum does not match"),
    "empty": ("''", "magic number"),
    "newer format": ("set_byte(data, 4, 200)", "format version 200"),
}


def warnings_of(session):
    warnings = []
    session.add_notice_handler(lambda notice: warnings.append((notice.message_detail, notice.message_hint)))
    return warnings


@pytest.mark.parametrize("blobs", ["kind IN (1, 6, 7)", "kind = 6"], ids=["all", "domain"])
@pytest.mark.parametrize(("data", "why"), DAMAGE.values(), ids=DAMAGE)
def test_damaged_state(db, blobs, data, why):
    skewed.create(db)
    db.build()
    damaged = f"SELECT tkhist_internal.seal({data}) FROM (SELECT data::bytea) unsealed"
    db.execute(store.writing(f"UPDATE tkhist_internal.state SET data = ({damaged}) WHERE {blobs}"))
    warnings = warnings_of(db)
    assert_stock(db)
    assert db.count(JOIN) == JOIN_ROWS
    assert set(statuses(db).values()) == {"unreadable"}
    ((detail, hint),) = warnings
    assert why in detail
    assert "tkhist_build" in hint
    db.build()
    assert_served(db)


def test_missing_state(db):
    skewed.create(db)
    db.build()
    db.execute(store.writing("DELETE FROM tkhist_internal.state"))
    assert_stock(db)
    db.build()
    assert_served(db)


@pytest.mark.parametrize("relation", ["members", "members_pkey", "state", "state_pkey"])
def test_a_damaged_file(cluster, relation):
    with cluster.connect() as session:
        skewed.create(session)
        session.build()
        path = cluster.data / session.value(f"SELECT pg_relation_filepath('tkhist_internal.{relation}')")
    cluster.stop()
    path.write_bytes(b"\xff" * path.stat().st_size)
    with cluster.start().connect() as session:
        warnings = warnings_of(session)
        assert_stock(session)
        assert session.count(JOIN) == JOIN_ROWS
        ((detail, _),) = warnings
        assert "invalid page" in detail
        session.execute("DROP EXTENSION tkhist; CREATE EXTENSION tkhist")
        session.build()
        assert_served(session)


def test_a_look_alike_schema_is_ignored(built, connect):
    built.execute("""
        CREATE SCHEMA forged;
        CREATE TABLE forged.members AS TABLE tkhist_internal.members;
        CREATE TABLE forged.state AS TABLE tkhist_internal.state;
        CREATE UNIQUE INDEX members_pkey ON forged.members (relation, build);
        CREATE UNIQUE INDEX state_pkey ON forged.state (build, kind, object);
        ALTER TABLE forged.state ALTER data TYPE bytea USING data::bytea;
        DROP EXTENSION tkhist;
        ALTER SCHEMA forged RENAME TO tkhist_internal""")
    session = connect()
    assert_stock(session)
    assert session.notices == []
