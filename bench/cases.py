"""Application cases: small schemas, each with queries that PostgreSQL or tkhist has planned badly.

docs/development.md describes their format.
"""

import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from psycopg.errors import QueryCanceled

from bench.measure import is_worse
from harness import Cluster, Session, q_error

KINDS = ("estimate", "faster", "no slower", "prepared")
BUILD_LINE = "\n-- build\n"
TIMEOUT_MS, ROUNDS = 10_000, 3
CUSTOM = "force_custom_plan"


@dataclass(frozen=True)
class Check:
    name: str
    kind: str
    # Any statements before the last hold for this query only.
    statements: str
    proof: str
    # The arguments of each execution of a prepared statement, without their parentheses.
    values: list[str]


@dataclass(frozen=True)
class Result:
    check: Check
    verdict: str
    # Rows for an estimate, and else milliseconds. The goal is the truth, or the time of the best known plan.
    goal: float | str
    stock: float
    ours: float


@dataclass(frozen=True)
class Case:
    name: str
    setup: str
    session_statements: list[str]
    checks: list[Check]

    @contextmanager
    def loaded(self, cluster: Cluster) -> Iterator[Session]:
        database = f"case_{self.name}"
        cluster.create_database(database, extension=False).close()
        cluster.psql(f"{self.setup}\nCREATE EXTENSION tkhist;", database)
        # A schema that tkhist refuses to build is judged by its queries like any other.
        cluster.psql("SELECT tkhist_build('public');", database, ON_ERROR_STOP=0)
        with cluster.connect(database) as session:
            for statement in ["SET jit = off", *self.session_statements]:
                session.execute(statement)
            yield session
        cluster.drop_database(database)


def read_case(path: Path) -> Case:
    setup, rest = path.read_text().split(BUILD_LINE)
    statements: list[str] = []
    checks: list[Check] = []
    values: list[str] = []
    kind = proof = pending = ""
    for line in filter(None, rest.splitlines()):
        if line.startswith("-- proof: "):
            proof = line.removeprefix("-- proof: ").rstrip(";")
        elif line.startswith("-- values: "):
            values = [one[1:-1] for one in re.split(r"(?<=\)) (?=\()", line.removeprefix("-- values: ").strip())]
        elif line.removeprefix("-- ") in KINDS:
            kind = line.removeprefix("-- ")
        elif kind:
            checks.append(Check(f"{path.stem} {len(checks) + 1}", kind, line.rstrip(";"), proof, values))
            kind = proof = ""
        elif (pending := f"{pending}{line}\n").endswith(";\n") and pending.count("$$") % 2 == 0:
            statements.append(pending)
            pending = ""
    return Case(path.stem, setup, statements, checks)


def find_cases(folder: Path, pattern: str = "*") -> list[Case]:
    """The cases in `folder` and its subfolders whose names match."""
    paths = sorted([*folder.glob(f"{pattern}.sql"), *folder.glob(f"*/{pattern}.sql")])
    return [read_case(path) for path in paths if BUILD_LINE in path.read_text()]


def explain(session: Session, statements: str, mode: str, options: str, timeout_ms: int) -> dict[str, Any] | None:
    """`None` after a timeout."""
    *settings, query = statements.split(";")
    with suppress(QueryCanceled), session.transaction(force_rollback=True):
        session.execute(f"SET tkhist.enabled = {mode}; SET statement_timeout = {timeout_ms}; DISCARD PLANS")
        for setting in settings:
            session.execute(setting)
        return session.explain(query, options)
    return None


def judge_estimate(session: Session, check: Check) -> Result:
    stock = explain(session, check.statements, "off", "ANALYZE, TIMING OFF", 6 * TIMEOUT_MS)
    ours = explain(session, check.statements, "on", "SUMMARY", 6 * TIMEOUT_MS)
    if not stock or not ours:
        sys.exit(f"{check.name} timed out {'while tkhist planned it' if stock else 'without tkhist'}.")
    true, off, on = (
        float(rows) for rows in (stock["Plan"]["Actual Rows"], stock["Plan"]["Plan Rows"], ours["Plan"]["Plan Rows"])
    )
    error = q_error(on, true)
    verdict = "WORSE" if is_worse(error, q_error(off, true)) else "met" if error <= 3 else "missed"
    return Result(check, verdict, true, off, on)


def judge_time(session: Session, check: Check) -> Result:
    def milliseconds(statements: str, mode: str) -> float:
        plan = explain(session, statements, mode, "ANALYZE, TIMING OFF", TIMEOUT_MS)
        return float(plan["Planning Time"] + plan["Execution Time"] if plan else TIMEOUT_MS)

    sides = [(check.statements, "off"), (check.statements, "on"), (check.proof or "SELECT", "off")]
    rounds = [[milliseconds(*side) for side in sides] for _ in range(ROUNDS)]
    off, on, proof = map(min, zip(*rounds, strict=True))
    verdict = time_verdict(off, on, 3 * proof if check.proof else 1.5 * off)
    return Result(check, verdict, proof if check.proof else "", off, on)


def time_verdict(stock: float, ours: float, allowed: float) -> str:
    return "WORSE" if ours > 2 * stock + 5 else "met" if ours <= allowed + 2 else "missed"


def time_executions(session: Session, statements: str, values: list[str], mode: str, cache_mode: str) -> list[float]:
    """Prepares the query, and gives the milliseconds of its execution with each of the values."""
    *settings, query = statements.split(";")
    times = []
    session.execute(f"PREPARE judged AS {query}")
    for arguments in values:
        with session.transaction(force_rollback=True):
            session.execute(f"SET tkhist.enabled = {mode}; SET plan_cache_mode = {cache_mode}")
            session.execute(f"SET statement_timeout = {TIMEOUT_MS}")
            for setting in settings:
                session.execute(setting.replace("$1", arguments))
            start = time.perf_counter()
            with suppress(QueryCanceled):
                session.execute(f"EXECUTE judged ({arguments})" if "$" in query else "EXECUTE judged")
            times.append(1000 * (time.perf_counter() - start))
    session.execute("DEALLOCATE judged")
    return times


def judge_prepared(session: Session, check: Check) -> Result:
    modes = [("off", "auto"), ("on", "auto"), ("off", CUSTOM), ("on", CUSTOM), ("off", "force_generic_plan")]
    sides = [(check.statements, *mode) for mode in modes] + [(check.proof, "off", CUSTOM)] * bool(check.proof)
    rounds = [[time_executions(session, sql, check.values, *mode) for sql, *mode in sides] for _ in range(ROUNDS)]
    off, on, *known = ([min(runs) for runs in zip(*side, strict=True)] for side in zip(*rounds, strict=True))
    best = sum(map(min, zip(*known, strict=True)))
    return Result(check, time_verdict(sum(off), sum(on), 3 * best), best, sum(off), sum(on))


def judge(cluster: Cluster, case: Case, kinds: tuple[str, ...] = KINDS) -> list[Result]:
    checks = [check for check in case.checks if check.kind in kinds]
    if not checks:
        return []
    with case.loaded(cluster) as session:
        judges = {"estimate": judge_estimate, "prepared": judge_prepared}
        return [judges.get(check.kind, judge_time)(session, check) for check in checks]
