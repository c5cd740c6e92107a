"""Whole queries such as TPC-DS's: their times, and the estimate of every node of their plans."""

import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from psycopg.errors import QueryCanceled

from bench.dataset import Dataset
from bench.measure import MODES, in_turn
from bench.options import Bench
from bench.report import MB, heading, row
from harness import Session, q_error

Node = dict[str, Any]
NODE_KINDS = {
    "scans": {"Seq Scan", "Index Scan", "Index Only Scan", "Bitmap Heap Scan"},
    "joins": {"Nested Loop", "Hash Join", "Merge Join"},
    "groups": {"Aggregate", "Group", "Unique", "SetOp"},
    "derived relations": {"CTE Scan", "Subquery Scan", "Function Scan", "Recursive Union"},
}
WRONG_Q_ERROR = 10
# A factor of two below this is noise.
NOTICEABLE_MS = 100


@dataclass(frozen=True)
class Run:
    milliseconds: float
    planning_ms: float
    # `None` after a timeout.
    plan: Node | None

    def is_slower(self, than: "Run", factor: float) -> bool:
        return self.milliseconds > max(factor * than.milliseconds, NOTICEABLE_MS)


def run_once(session: Session, sql: str, mode: str, timeout_ms: float) -> Run:
    session.set("tkhist.enabled", mode)
    planning_ms = timeout_ms
    try:
        planning_ms = min(session.explain(sql)["Planning Time"] for _ in range(2))
        plan = session.explain(sql, "ANALYZE, TIMING OFF")
    except QueryCanceled:
        return Run(timeout_ms, planning_ms, None)
    return Run(plan["Planning Time"] + plan["Execution Time"], planning_ms, plan["Plan"])


def run_both(session: Session, sql: str, turn: int, timeout_ms: float) -> dict[str, Run]:
    """A query that looks slower with tkhist is run twice more, and the least times count."""
    best = {mode: run_once(session, sql, mode, timeout_ms) for mode in in_turn(MODES, turn)}
    if best["on"].is_slower(best["off"], 1.5):
        for mode in MODES * 2:
            best[mode] = min(best[mode], run_once(session, sql, mode, timeout_ms), key=lambda run: run.milliseconds)
    return best


def finished_nodes(node: Node, is_read_whole: bool = True) -> Iterator[Node]:
    """Those that ran once and to their end, so that their rows are the truth."""
    kind, strategy = node["Node Type"], node.get("Strategy")
    if is_read_whole and node["Actual Loops"] == 1 and strategy != "Plain":
        yield node
    reads_all = kind in ("Sort", "Hash") or strategy in ("Hashed", "Plain")
    for child in node.get("Plans", []):
        yield from finished_nodes(child, reads_all or (is_read_whole and kind not in ("Limit", "Merge Join")))


def wrong_percent(runs: list[Run], node_types: set[str]) -> float:
    nodes = [node for run in runs if run.plan for node in finished_nodes(run.plan) if node["Node Type"] in node_types]
    wrong = sum(q_error(node["Plan Rows"], node["Actual Rows"]) > WRONG_Q_ERROR for node in nodes)
    return 100 * wrong / max(len(nodes), 1)


def summarize(name: str, runs: dict[str, dict[str, Run]]) -> None:
    sides = [[both[mode] for both in runs.values()] for mode in MODES]
    pairs = list(zip(*sides, strict=True))
    heading(f"{name}: {len(runs)} queries", "stock", "tkhist")
    row("total s", *(sum(run.milliseconds for run in side) / 1000 for side in sides))
    row(
        "time, geometric mean of the ratio",
        1,
        statistics.geometric_mean(on.milliseconds / off.milliseconds for off, on in pairs),
    )
    planning = sorted(on.planning_ms / off.planning_ms for off, on in pairs)
    for percentile in (50, 90):
        row(f"planning time, p{percentile} of the ratio", 1, planning[len(planning) * percentile // 100])
    for kind, node_types in NODE_KINDS.items():
        row(f"{kind} over {WRONG_Q_ERROR} times wrong, %", *(wrong_percent(side, node_types) for side in sides))
    lists = {
        "timed out with stock": [query for query, both in runs.items() if not both["off"].plan],
        "timed out with tkhist": [query for query, both in runs.items() if not both["on"].plan],
        "2x faster": [query for query, both in runs.items() if both["off"].is_slower(both["on"], 2)],
        "2x slower": [query for query, both in runs.items() if both["on"].is_slower(both["off"], 2)],
    }
    for label, queries in lists.items():
        print(f"{label}: {', '.join(queries) or 'none'}")


def find_queries(bench: Bench) -> dict[Path, list[Path]]:
    """The files of whole queries, by the folder of their data set."""
    data = bench.args.data
    folders = sorted([*data.resolve().glob("queries"), *data.resolve().glob("*/queries")]) if data else []
    return {folder.parent: paths for folder in folders if (paths := sorted(folder.glob(f"{bench.args.match}.sql")))}


def tpcds(bench: Bench) -> None:
    found, timeout_ms = find_queries(bench), 1000 * bench.args.timeout
    if not found:
        row("tpcds: skipped, the data has no queries/*.sql")
    for folder, paths in found.items():
        with Dataset(folder).loaded(bench.cluster) as session:
            session.build(**dict(bench.args.build))
            row(f"{folder.name}: state MB", session.state_bytes() / MB)
            session.execute("SET jit = off; SET max_parallel_workers_per_gather = 0")
            session.set("statement_timeout", round(timeout_ms))
            heading(f"{folder.name}: whole queries", "stock ms", "tkhist ms", "ratio")
            runs = {}
            for turn, path in enumerate(paths):
                runs[path.stem] = run_both(session, path.read_text(), turn, timeout_ms)
                off, on = (runs[path.stem][mode].milliseconds for mode in MODES)
                row(path.stem, off, on, on / off)
        summarize(folder.name, runs)
