"""What index probes add to planning on a large table, when no page that they read is cached."""

import os
import statistics
from pathlib import Path

from bench.dataset import database
from bench.measure import in_turn
from bench.options import Bench
from bench.report import heading, row
from harness import Cluster, Session

ROWS = 5_000_000
TENANTS = 10_000
# Each tenant's rows are scattered, so that a probe which visits the table meets a new page for each.
SCHEMA = """
CREATE TABLE tenants AS SELECT id, 'tenant ' || id AS name FROM generate_series(1, {tenants}) id;
CREATE TABLE events AS
SELECT id, 1 + floor({tenants} * random() ^ 3)::int AS tenant_id, id / 100 AS minute, md5(id::text) AS body
FROM generate_series(1, {rows}) id;
ALTER TABLE tenants ADD PRIMARY KEY (id), ADD UNIQUE (name);
ALTER TABLE events ADD PRIMARY KEY (id), ADD FOREIGN KEY (tenant_id) REFERENCES tenants;
CREATE INDEX ON events (tenant_id);
CREATE INDEX ON events (minute);
VACUUM ANALYZE;
SELECT tkhist_build('public');

INSERT INTO tenants VALUES (-1, 'new'), (-2, 'gone');
INSERT INTO events SELECT {rows} + i, CASE WHEN i % 10 = 0 THEN -1 ELSE -2 END, ({rows} + i) / 100, ''
FROM generate_series(1, {rows} / 100) i;
DELETE FROM events WHERE tenant_id = -2;
"""
NEIGHBOURS = "SELECT 1 FROM events a JOIN events b ON b.id = a.id - 10 WHERE "
BY_NAME = "SELECT 1 FROM tenants t JOIN events e ON e.tenant_id = t.id WHERE t.name = "
QUERIES = {
    "a look-up by primary key": "SELECT body FROM events WHERE id = 77",
    "a new tenant's deleted rows": NEIGHBOURS + "a.tenant_id = -2",
    "a new tenant": NEIGHBOURS + "a.tenant_id = -1",
    "the newest rows": NEIGHBOURS + "a.minute > {rows} / 100",
    "a large tenant, by name": BY_NAME + "'tenant 1'",
    "a small tenant, by name": BY_NAME + "'tenant 9000'",
}


def empty_caches(cluster: Cluster, files: list[Path]) -> None:
    """Restarts the server, and has the kernel forget the files."""
    cluster.stop()
    for path in files:
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    cluster.start()


def counters(session: Session) -> list[int]:
    total = "SELECT coalesce(sum(count), 0) FROM tkhist_counters WHERE counter = %s"
    return [int(session.value(total, [counter])) for counter in ("probes", "probe pages")]


def plan_cold(session: Session, sql: str, has_probes: bool) -> list[float]:
    """The milliseconds of a first and a second plan, the probes and pages of the first, and the estimate."""
    with session.setting("tkhist.probe_pages", 0):
        session.explain(sql)  # loads the catalogs and the state, which both sides need
    if not has_probes:
        session.set("tkhist.probe_pages", 0)
    before, cold = counters(session), session.explain(sql)
    made = [after - earlier for after, earlier in zip(counters(session), before, strict=True)]
    return [cold["Planning Time"], session.explain(sql)["Planning Time"], *made, cold["Plan"]["Plan Rows"]]


def probes(bench: Bench) -> None:
    cluster, rows = bench.cluster, round(ROWS * bench.args.scale)
    with database(cluster) as loader:
        name = loader.info.dbname
        cluster.psql(SCHEMA.format(rows=rows, tenants=TENANTS), name)
        paths = "SELECT pg_relation_filepath(oid) FROM pg_class WHERE relnamespace = 'public'::regnamespace"
        files = [file for path in loader.column(paths) for file in cluster.data.glob(f"{path}*")]
        loader.close()

        heading(f"probes, {rows:,} rows", "cold ms", "warm ms", "probes", "pages", "estimate", "true rows")
        for label, template in QUERIES.items():
            sql = template.format(rows=rows)
            samples: dict[bool, list[list[float]]] = {False: [], True: []}
            for turn in range(bench.args.rounds):
                for has_probes in in_turn(list(samples), turn):
                    empty_caches(cluster, files)
                    with cluster.connect(name) as session:
                        samples[has_probes].append(plan_cold(session, sql, has_probes))
            # Last, since running the query marks dead index entries, which later probes would skip.
            true = cluster.value(f"SELECT count(*) FROM ({sql}) counted", name)
            without, probing = (
                [statistics.median(own) for own in zip(*side, strict=True)] for side in samples.values()
            )
            row(f"{label}, probe_pages = 0", *without, true)
            row("    with probes", *probing, true)
            row("    ratio", probing[0] / without[0], probing[1] / without[1])
