"""tkhist reads the counts of changed rows, and a transaction's view of the statistics must not show it."""

import pytest

from harness import skewed

INSERTED = "SELECT pg_stat_get_tuples_inserted('orders'::regclass)"
TAKEN_AT = "SELECT pg_stat_get_snapshot_timestamp()"

uses_of_tkhist = pytest.mark.parametrize(
    "use",
    [skewed.assert_served, lambda session: session.rows("TABLE tkhist_status"), lambda session: session.build()],
    ids=["planning", "status", "build"],
)


def report(session):
    session.execute("SELECT pg_stat_force_next_flush()")


def add_an_order(session):
    session.execute("INSERT INTO orders VALUES (20, 0)")
    report(session)


@uses_of_tkhist
@pytest.mark.parametrize("consistency", ["snapshot", "cache"])
def test_what_was_read_stays(built, connect, consistency, use):
    report(built)
    reader = connect()
    reader.set("stats_fetch_consistency", consistency)
    with reader.transaction():
        before = reader.value(INSERTED), reader.value(TAKEN_AT)
        add_an_order(built)
        use(reader)
        assert (reader.value(INSERTED), reader.value(TAKEN_AT)) == before
    assert reader.value(INSERTED) == before[0] + 1


@uses_of_tkhist
@pytest.mark.parametrize("consistency", ["snapshot", "cache", "none"])
def test_nothing_is_read_ahead_of_the_user(built, connect, consistency, use):
    report(built)
    before, reader = built.value(INSERTED), connect()
    reader.set("stats_fetch_consistency", consistency)
    with reader.transaction():
        use(reader)
        assert reader.value(TAKEN_AT) is None
        add_an_order(built)
        assert reader.value(INSERTED) == before + 1
