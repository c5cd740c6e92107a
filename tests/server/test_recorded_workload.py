"""Joins taken from pg_stat_statements."""

from harness import skewed
from harness.skewed import JOIN, assert_served

JOINS = "SELECT left_table::text, right_table::text, origin FROM tkhist_joins('public')"


def test_recorded_statements_give_joins_that_last(cluster, require_module):
    require_module("pg_stat_statements")
    cluster.stop()
    cluster.configure({"shared_preload_libraries": "tkhist,pg_stat_statements"})
    with cluster.start().connect() as session:
        session.execute("CREATE EXTENSION pg_stat_statements")
        skewed.create(session)
        session.execute("ALTER TABLE orders DROP CONSTRAINT buyer; CREATE TABLE gone (id int)")
        session.execute("SELECT pg_stat_statements_reset()")
        session.execute(JOIN)
        session.execute("SELECT id FROM gone")
        session.execute("DROP TABLE gone")

        session.notices.clear()
        session.build(use_pg_stat_statements=True)
        assert_served(session)
        assert len(session.notices) == 1
        assert "skipping 1 of the statements" in str(session.notices[0])

        session.execute("SELECT pg_stat_statements_reset()")
        session.build()
        assert session.rows(JOINS) == [("orders", "customers", "workload")]
        assert_served(session)
