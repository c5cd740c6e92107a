"""Keys that are expressions, through dumps, the worker and sampled builds."""

import pytest

from harness import Cluster, wait_until
from harness.session import q_error
from harness.worker import EAGER

KEYS = "SELECT columns[1] FROM tkhist_keys ORDER BY 1"
JOIN = "SELECT FROM users u JOIN posts p ON tools.tidy(u.name) = p.body ->> 'by' WHERE u.is_staff"
DECLARED = ["(body ->> 'by'::text)", "tools.tidy(name)"]
TIDY = """CREATE FUNCTION tools.tidy(text) RETURNS text LANGUAGE plpgsql IMMUTABLE
          AS 'BEGIN RETURN lower(btrim($1)); END'"""


@pytest.fixture(scope="module")
def shared_cluster(installation):
    with Cluster(installation, {**EAGER, "tkhist.probe_pages": 0}) as cluster:
        yield cluster


@pytest.fixture
def forum(db):
    db.execute(f"""
        CREATE SCHEMA tools; {TIDY};
        CREATE TABLE users (junk int, id int PRIMARY KEY, login text, is_staff boolean);
        ALTER TABLE users DROP junk;
        INSERT INTO users SELECT i, ' User' || i, i <= 2 FROM generate_series(1, 500) i;
        CREATE TABLE posts AS SELECT jsonb_build_object('by', 'user' || 1 + i % 2 * (i % 499)) AS body
        FROM generate_series(1, 4000) i;
        ANALYZE users, posts;
        SET LOCAL search_path = tools, public;
        SELECT tkhist_add_join('posts', 'body ->> ''by''', 'users', 'tidy(login)');
        ALTER TABLE users RENAME login TO name""")
    db.build()
    return db


def is_served(session):
    return q_error(session.estimate(JOIN), session.count(JOIN)) < 1.2


def test_a_dump_carries_a_declared_expression(forum, shared_cluster):
    name = f"{forum.info.dbname}_copy"
    with shared_cluster.create_database(name, extension=False) as target:
        shared_cluster.run("pg_dump", "-Fc", "-f", f"{name}.dump", forum.info.dbname)
        shared_cluster.run("pg_restore", "--exit-on-error", "-d", name, f"{name}.dump")
        wait_until(lambda: target.column(KEYS) == DECLARED, "the keys")
        assert is_served(target)
    shared_cluster.drop_database(name)


def test_the_worker_follows_a_function(forum):
    forum.execute("SELECT tkhist_track('public'); INSERT INTO users VALUES (501, 'first')")
    forum.execute("DROP FUNCTION tools.tidy")
    forum.execute("INSERT INTO users VALUES (502, 'second')")
    wait_until(lambda: forum.column(KEYS) == [], "the keys to go")
    forum.execute(TIDY)
    wait_until(lambda: forum.column(KEYS) == DECLARED, "the keys to return")
    assert is_served(forum)


def test_the_worker_finds_a_new_index(forum):
    forum.execute("CREATE TABLE likes AS SELECT jsonb_build_object('user_id', id) AS body FROM users")
    wait_until(lambda: forum.value("SELECT count(*) FROM tkhist_status") == 3, "the table")
    forum.execute("CREATE STATISTICS likes_user ON ((body -> 'user_id')::int) FROM likes")
    wait_until(lambda: "id" in forum.column(KEYS), "the join")


def test_a_sampled_build_counts_through_an_expression_index(db):
    db.execute("""
        CREATE TABLE visits AS SELECT 'Page' || CASE WHEN i % 3 = 0 THEN i % 7 ELSE i END AS page
        FROM generate_series(1, 100000) i;
        CREATE INDEX ON visits (lower(page));
        ANALYZE visits;
        SELECT tkhist_add_join('visits', 'lower(page)', 'visits', 'lower(page)')""")
    db.build(scan_percent=10)
    stored = db.value("SELECT row_count FROM tkhist_histogram('visits', 'lower(page)') WHERE value = 'page3'")
    assert stored == db.count("SELECT FROM visits WHERE lower(page) = 'page3'")


def test_recorded_statements_show_expressions(new_cluster, require_module):
    require_module("pg_stat_statements")
    with new_cluster({"shared_preload_libraries": "tkhist, pg_stat_statements"}).connect() as db:
        db.execute("""
            CREATE EXTENSION tkhist; CREATE EXTENSION pg_stat_statements;
            CREATE TABLE a (id uuid, name text); CREATE TABLE b (ref text, name text)""")
        db.execute("SELECT FROM a JOIN b ON a.id::text = lower(b.ref) AND a.name = b.name || '!'")
        joins = db.rows("SELECT left_columns, right_columns FROM tkhist_joins('public', NULL, true)")
        assert joins == [(["(id)::text"], ["lower(ref)"])]
