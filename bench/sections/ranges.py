"""How often the true rows of a scan or join lie in the 90% range that tkhist_explain gives for it.

A node counts if it has a range, and ran once and to its end. That leaves out the inner sides that are
probed for each outer row, the inputs that a merge join or a LIMIT cuts short, and subplans that run again.

A workload's query that is too large to run, or times out, counts with its top node alone, whose rows the
workload gives. It is skipped if that node is no scan or join, as is a whole query that times out.
"""

import statistics
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from psycopg.errors import QueryCanceled

from bench.dataset import Dataset, Query
from bench.options import Bench
from bench.report import heading, row
from bench.sections.whole_queries import NODE_KINDS, find_queries
from harness import Session

# A query with more rows takes seconds, and a workload has hundreds of them.
MOST_ROWS_TO_RUN = 1_000_000
COLUMNS = ("nodes", "within %", "below %", "above %", "high/low p50")


@dataclass(frozen=True)
class Node:
    kind: str
    evidence: str
    low: float
    high: float
    rows: float

    @classmethod
    def of(cls, name: str, evidence: str, low: float, high: float, rows: float) -> "Node":
        """The planner never estimates under one row, so less counts as one."""
        kind = "joins" if "Join" in name or "Nested Loop" in name else "scans"
        return cls(kind, evidence, max(low, 1), max(high, 1), max(rows, 1))


def run_nodes(session: Session, sql: str) -> list[Node] | None:
    """`None` after a timeout."""
    # A node has a note unless it ran once and to its end.
    shown = """SELECT node, evidence, low_rows, high_rows, true_rows FROM tkhist_explain(%s, true)
               WHERE low_rows IS NOT NULL AND true_rows IS NOT NULL AND note IS NULL"""
    try:
        return [Node.of(*values) for values in session.rows(shown, [sql])]
    except QueryCanceled:
        return None


def top_node(session: Session, query: Query) -> list[Node] | None:
    """`None` if the query's rows are not those of a scan or join."""
    if session.explain(query.uncounted)["Plan"]["Node Type"] not in NODE_KINDS["scans"] | NODE_KINDS["joins"]:
        return None
    shown = "SELECT node, evidence, low_rows, high_rows FROM tkhist_explain(%s) LIMIT 1"
    name, evidence, low, high = session.rows(shown, [query.uncounted])[0]
    return [] if low is None else [Node.of(name, evidence, low, high, query.rows)]


def share_row(label: str, nodes: list[Node]) -> None:
    below, above = sum(node.rows < node.low for node in nodes), sum(node.rows > node.high for node in nodes)
    shares = (100 * count / len(nodes) for count in (len(nodes) - below - above, below, above))
    row(label, len(nodes), *shares, float(statistics.median(node.high / node.low for node in nodes)))


def summarize(title: str, results: list[list[Node] | None]) -> None:
    heading(f"{title}: 90% ranges", *COLUMNS)
    nodes = [node for result in results for node in result or []]
    if nodes:
        share_row("all", nodes)
    # A table without a filter is easy to get right, and would hide the others.
    if doubtful := [node for node in nodes if node.low < node.high]:
        share_row("all with low < high", doubtful)
    groups = defaultdict(list)
    for node in nodes:
        groups[node.kind].append(node)
        groups[f"{node.kind}, {node.evidence}"].append(node)
    for label in sorted(groups):
        share_row(label, groups[label])
    print(f"{len(results)} queries, {results.count(None)} of them skipped")


@contextmanager
def built(bench: Bench, dataset: Dataset) -> Iterator[Session]:
    with dataset.loaded(bench.cluster) as session:
        session.build(**dict(bench.args.build))
        session.execute("SET jit = off; SET max_parallel_workers_per_gather = 0")
        session.set("statement_timeout", round(1000 * bench.args.timeout))
        yield session


def workload_nodes(session: Session, query: Query) -> list[Node] | None:
    nodes = run_nodes(session, query.sql) if query.rows <= MOST_ROWS_TO_RUN else None
    return top_node(session, query) if nodes is None else nodes


def ranges(bench: Bench) -> None:
    whole = find_queries(bench)
    for folder, paths in whole.items():
        with built(bench, Dataset(folder)) as session:
            summarize(folder.name, [run_nodes(session, path.read_text()) for path in paths])
    # `bench.datasets` stops the run if the data has no workloads.
    if whole and not [*bench.args.data.glob("workloads/*.tsv"), *bench.args.data.glob("*/workloads/*.tsv")]:
        return
    for dataset in bench.datasets:
        with built(bench, dataset) as session:
            for name in dataset.workload_names:
                summarize(f"{dataset.name}/{name}", [workload_nodes(session, one) for one in dataset.workload(name)])
