"""Runs one seed: makes the tables, builds, changes them, and at each stage compares queries."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import Any

from psycopg.errors import QueryCanceled

from generated import changes, schema
from generated.queries import Query, Writer
from harness import REPOSITORY, Cluster, Session, q_error

SCRIPTS = REPOSITORY / "target" / "generated"
QUERIES_PER_STAGE = 30
LARGEST_JOIN = 100_000
# The timeout only keeps a quadratic plan from holding up the run.
SETTINGS = "SET jit = off; SET max_parallel_workers_per_gather = 0; SET statement_timeout = '20 s'"
# A sample smaller than the table stands in for a large table.
BUILDS = ["", "", ", sample_rows => 2000"]


@dataclass(frozen=True)
class Measurement:
    estimate: float
    # The rows that all nodes of the plan handled. Unlike time, it is the same in every run.
    work: float
    checksum: object


@dataclass(frozen=True)
class Comparison:
    script: Path
    query: Query
    rows: int
    stock: Measurement
    ours: Measurement

    def is_worse_by(self, factor: float) -> bool:
        """Whether the estimate is off by over 3 times and 10 rows, and by `factor` times as much as stock's."""
        error, stock_error = (q_error(side.estimate, self.rows) for side in (self.ours, self.stock))
        return error > max(3, factor * stock_error) and abs(self.ours.estimate - self.rows) > 10

    def __str__(self) -> str:
        return (
            f"{self.script.relative_to(REPOSITORY)}, {self.query.shape}: rows true {self.rows},"
            f" stock {self.stock.estimate:.0f}, tkhist {self.ours.estimate:.0f};"
            f" work stock {self.stock.work:.0f}, tkhist {self.ours.work:.0f}\n    {self.query.sql};"
        )


def work(node: dict[str, Any]) -> float:
    rows = node["Actual Rows"] + sum(count for name, count in node.items() if name.startswith("Rows Removed"))
    return float(max(rows, 1) * node["Actual Loops"] + sum(map(work, node.get("Plans", []))))


def measure(session: Session, sql: str, enabled: str) -> tuple[int, Measurement]:
    session.set("tkhist.enabled", enabled)
    try:
        plan = session.explain(sql, "ANALYZE, TIMING OFF")["Plan"]
        checksum = session.rows(f"SELECT count(*), sum(hashtext(result::text)) FROM ({sql}) result")
    except QueryCanceled:
        return 0, Measurement(session.estimate(sql), math.inf, None)
    return int(plan["Actual Rows"]), Measurement(plan["Plan Rows"], work(plan), checksum)


def is_small(session: Session, query: Query) -> bool:
    with session.transaction(force_rollback=True):
        session.execute("SET tkhist.enabled = off; SET enable_nestloop = off; SET enable_mergejoin = off")
        return session.count(f"{query.core} LIMIT {LARGEST_JOIN}") < LARGEST_JOIN


def stages(random: Random, tables: list[schema.Table]) -> Iterator[tuple[str, list[str]]]:
    def changed() -> list[str]:
        return [statement for _ in range(2) for statement in changes.make_change(random, tables)] + synced

    is_tracked = random.random() < 0.2
    synced = ["SELECT tkhist_sync('public')"] * is_tracked
    build = ["CREATE EXTENSION tkhist", f"SELECT tkhist_build('public'{random.choice(BUILDS)})"]
    yield "built", schema.create(random, tables) + build + ["SELECT tkhist_track('public')"] * is_tracked
    yield "changed", changed()
    yield "analyzed", [*changed(), "ANALYZE"]


def run(cluster: Cluster, seed: int) -> list[Comparison]:
    """Leaves a script for each stage in `SCRIPTS`, which takes an empty database to that stage."""
    random, database, done, comparisons = Random(seed), f"generated_{seed}", [SETTINGS], []
    tables = schema.make_tables(random)
    SCRIPTS.mkdir(parents=True, exist_ok=True)
    with cluster.create_database(database, extension=False) as session:
        session.execute(SETTINGS)
        for stage, statements in stages(random, tables):
            # The counters of changes would otherwise be reported at a moment that depends on the clock.
            steps = [step for each in statements for step in (each, "SELECT pg_stat_force_next_flush()")]
            done += steps
            script = SCRIPTS / f"{seed}-{stage}.sql"
            script.write_text("".join(f"{step};\n" for step in done))
            session.set("tkhist.enabled", "on")
            for step in steps:
                session.execute(step)
            session.notices.clear()

            writer = Writer(Random(f"{seed} {stage}"), tables, session)
            for query in (writer.query() for _ in range(QUERIES_PER_STAGE)):
                try:
                    if is_small(session, query):
                        (rows, stock), (our_rows, ours) = (measure(session, query.sql, mode) for mode in ("off", "on"))
                        if stock.checksum or ours.checksum:
                            comparisons.append(Comparison(script, query, rows or our_rows, stock, ours))
                    assert session.notices == []
                except QueryCanceled:
                    continue
                except Exception as error:
                    error.add_note(f"{script}\n    {query.sql};")
                    raise
    cluster.drop_database(database)
    return comparisons
