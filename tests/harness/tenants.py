"""A schema whose largest tenant needs another plan than the rest, and ways to tell which plan ran."""

from collections.abc import Callable

from harness.session import Session

LARGEST, LARGEST_ROWS = 1, 20_000
# These are a little above the average, so that PostgreSQL takes to a generic plan.
ORDINARY = [12, 14, 16, 18, 20, 22, 24]
# The generic plan fetches and sorts all of a tenant's notes. For the largest, the newest notes are a quicker way.
NEWEST = "SELECT id FROM notes WHERE tenant_id = $1 ORDER BY id DESC LIMIT 5"


def create(session: Session) -> None:
    """The largest tenant has every third note. The ordinary ones have 60 each, and most others about 20."""
    session.execute("""
        CREATE TYPE size AS ENUM ('usual', 'rare', 'unused');
        CREATE TABLE tenants (id int PRIMARY KEY);
        INSERT INTO tenants SELECT generate_series(1, 3001);
        CREATE TABLE notes AS
        SELECT i AS id, t AS tenant_id, md5(t::text)::uuid AS token, ('t' || t)::varchar(9) AS name,
               t / 10.0 AS rate, date '2020-01-01' + t AS day, 0 AS reads,
               CASE WHEN i % 5000 = 1 THEN 'rare' ELSE 'usual' END::size AS size
        FROM generate_series(1, 60000) i, LATERAL (
            SELECT CASE WHEN i % 3 = 0 THEN 1 WHEN i < 2700 THEN 2 + i / 3 % 30 ELSE 32 + i / 3 % 2000 END AS t) t;
        ALTER TABLE notes ADD PRIMARY KEY (id), ADD FOREIGN KEY (tenant_id) REFERENCES tenants;
        CREATE INDEX ON notes (tenant_id); CREATE INDEX ON notes (token); CREATE INDEX ON notes (name);
        CREATE INDEX ON notes (rate); CREATE INDEX ON notes (day); CREATE INDEX ON notes (size)""")
    session.execute("VACUUM ANALYZE")
    session.build()


def replans(session: Session) -> int:
    return int(session.value("SELECT count FROM tkhist_counters WHERE counter = 'statements planned again'"))


def rows_read(session: Session, run: Callable[[], object]) -> int:
    """The rows that `run` reads from tables, which it does in a transaction that is rolled back."""
    count = "SELECT sum(seq_tup_read + idx_tup_fetch) FROM pg_stat_xact_user_tables WHERE schemaname = 'public'"
    with session.transaction(force_rollback=True):
        before = session.value(count)
        run()
        return int(session.value(count) - before)
