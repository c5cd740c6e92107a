"""Odd but legal SQL, on tables that are worth probes, neither fails nor changes its result.

TKHIST_SEEDS is a number of seeds, or a range such as 40-59.
"""

import json
from collections.abc import Iterator
from random import Random

import pytest
from psycopg.errors import FeatureNotSupported

from generated import seeds
from generated.odd_queries import Writer
from generated.settings import random_settings
from harness import REPOSITORY, Cluster, Session

SEEDS = seeds(default=3)
QUERIES_PER_SEED = 150
# Dearer queries are only planned.
MOST_COST = 2000
BUILDS = [{}, {"sample_rows": 300}, {"method": "paper"}]
FOREIGN_TABLE = """
    CREATE EXTENSION postgres_fdw;
    CREATE SERVER here FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{folder}', dbname 'odd');
    CREATE USER MAPPING FOR PUBLIC SERVER here OPTIONS (user 'postgres', password_required 'false');
    CREATE VIEW near AS TABLE few;
    CREATE SCHEMA imported;
    IMPORT FOREIGN SCHEMA public LIMIT TO (near) FROM SERVER here INTO imported;
    ALTER FOREIGN TABLE imported.near RENAME TO far;
    ALTER FOREIGN TABLE imported.far SET SCHEMA public"""
# What a WITH clause cannot hold.
STATEMENTS = [
    """MERGE INTO indexed t USING (SELECT * FROM plain WHERE up = 1400 OR id > 4000) s ON t.id = s.id + 0
       WHEN MATCHED AND s.flag THEN DELETE WHEN MATCHED THEN UPDATE SET big = 0
       WHEN NOT MATCHED THEN INSERT (id) VALUES (s.id)""",
    """MERGE INTO parted t USING (VALUES (1), (1400)) s (n) ON t.up = s.n
       WHEN MATCHED THEN UPDATE SET id = t.id + 1000""",
    """MERGE INTO guarded t USING passing s ON t.up = s.id AND t.day > s.day WHEN MATCHED THEN UPDATE SET big = 0""",
    """INSERT INTO plain SELECT p.* FROM parted p JOIN few f ON f.id = p.dom ON CONFLICT (id) DO UPDATE SET big = 0""",
    """DECLARE walk SCROLL CURSOR FOR SELECT p.id FROM plain p JOIN indexed i ON i.dom = p.id WHERE p.flag ORDER BY 1;
       MOVE LAST IN walk; FETCH BACKWARD ALL FROM walk""",
    """DECLARE at CURSOR FOR SELECT FROM parent WHERE up = 1 FOR UPDATE; MOVE at;
       UPDATE parent SET big = 0 WHERE CURRENT OF at""",
    "SELECT FROM plain p JOIN parted q ON q.dom = p.id WHERE p.arr @> '{7}' FOR UPDATE OF p SKIP LOCKED",
    "SELECT FROM plain p JOIN indexed i ON i.ctid = p.ctid WHERE p.tableoid > 0 AND i.ctid < '(3, 0)'",
    "SELECT FROM plain p TABLESAMPLE SYSTEM (50) REPEATABLE (1) JOIN indexed i ON i.dom = p.id WHERE p.up = 1400",
    "CREATE TABLE copied AS SELECT p.id FROM plain p JOIN far f ON f.dom = p.up WHERE p.id > 4000",
    """PREPARE bound (int, int[]) AS SELECT FROM plain p JOIN unnest($2) n ON n = p.dom WHERE p.up = $1 OR $1 IS NULL;
       EXECUTE bound (NULL, NULL); EXECUTE bound (NULL, '{1, NULL}'); DEALLOCATE bound; TABLE vacant""",
]


@pytest.fixture(scope="module")
def database(shared_cluster: Cluster) -> Iterator[str]:
    shared_cluster.create_database("odd", extension=False).close()
    shared_cluster.psql(REPOSITORY / "tests" / "generated" / "odd_schema.sql", "odd")
    has_wrapper = shared_cluster.installation.has_module("postgres_fdw")
    far = FOREIGN_TABLE.format(folder=shared_cluster.folder) if has_wrapper else "CREATE VIEW far AS TABLE few"
    shared_cluster.psql(f"{far}; GRANT ALL ON far TO PUBLIC; CREATE ROLE odd_user", "odd")
    yield "odd"
    shared_cluster.drop_database("odd")


@pytest.fixture
def session(shared_cluster: Cluster, database: str) -> Iterator[Session]:
    logged = len(shared_cluster.log())
    with shared_cluster.connect(database) as session:
        session.execute("""
            CREATE TEMP TABLE passing AS SELECT * FROM made(1, 300);
            CREATE INDEX ON passing (up);
            GRANT ALL ON passing TO PUBLIC;
            SET app.n = 3""")
        yield session
    assert "tkhist failed at" not in shared_cluster.log()[logged:]


def build_and_change(session: Session, **options: object) -> None:
    session.execute("DELETE FROM parted WHERE id > 4000; DELETE FROM plain WHERE id > 4000")
    session.build(schema="public", **options)
    session.execute(
        "INSERT INTO plain SELECT * FROM made(4001, 4300); INSERT INTO parted SELECT * FROM made(4001, 4300)"
    )
    session.notices.clear()


def is_cheap(session: Session, statement: str) -> bool:
    try:
        plan = session.explain(statement)["Plan"]
    except FeatureNotSupported:
        # As for some FULL joins, which PostgreSQL alone cannot plan either.
        with session.setting("tkhist.enabled", "off"), pytest.raises(FeatureNotSupported):
            session.explain(statement)
        return False
    # Before 18, a node that a setting disables shows in the cost.
    return plan["Total Cost"] < MOST_COST and '"Disabled": true' not in json.dumps(plan)


def outcome(session: Session, statement: str, enabled: str) -> object:
    """The result of the last command."""
    with session.transaction(force_rollback=True):
        session.execute(f"SET LOCAL tkhist.enabled = {enabled}")
        cursor = session.execute(statement)
        while cursor.nextset():
            pass
        return cursor.statusmessage, cursor.description and cursor.fetchall()


@pytest.mark.parametrize("seed", SEEDS)
def test_generated_statements(session: Session, seed: int) -> None:
    random, probes = Random(seed), "SELECT count FROM tkhist_counters WHERE counter = 'probes'"
    build_and_change(session, **BUILDS[seed % len(BUILDS)])
    before, compared = session.value(probes), 0
    for _ in range(QUERIES_PER_SEED):
        script = f"{random_settings(random)} SET role = {random.choice(['none', 'none', 'odd_user'])};"
        statement = Writer(random).statement()
        print(script, statement)  # pytest shows this only for a test that fails
        session.execute(script)
        if is_cheap(session, statement):
            assert outcome(session, statement, "on") == outcome(session, statement, "off")
            compared += 1
        assert session.notices == []
    assert compared > QUERIES_PER_SEED / 4
    assert session.value(probes) - before > QUERIES_PER_SEED / 4, "probes hardly took part"


def test_other_commands(session: Session) -> None:
    build_and_change(session)
    for statement in STATEMENTS:
        assert outcome(session, statement, "on") == outcome(session, statement, "off"), statement
    assert session.notices == []
