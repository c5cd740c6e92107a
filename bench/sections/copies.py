"""Scaling: copies of a data set with shifted keys, which multiply every true count by their number."""

from functools import partial

from bench import catalog
from bench.dataset import Query
from bench.measure import Score, in_turn, interleave, seconds
from bench.options import Bench
from bench.report import MB, heading, ratio_row, row
from harness import Session

LARGEST = {"smallint": 2**15 - 1, "integer": 2**31 - 1, "bigint": 2**63 - 1}
CHECKED_QUERIES = 5


class CannotCopy(Exception):
    """Says why this data set does not suit the experiment."""


def key_shifts(session: Session, copies: int) -> dict[tuple[str, str], int]:
    """The distance between two copies for each key column: the width of its domain."""
    shifts: dict[tuple[str, str], int] = {}
    for domain in catalog.key_domains(session):
        types = {catalog.column_types(session, table)[column] for table, column in domain}
        if not types <= LARGEST.keys():
            raise CannotCopy("its keys are not all integers")
        values = " UNION ALL ".join(f"SELECT {column} AS key FROM {table}" for table, column in domain)
        ((low, high),) = session.rows(f"SELECT coalesce(min(key), 0), coalesce(max(key), 0) FROM ({values}) keys")
        width = high - low + 1
        if low + width * copies > min(LARGEST[name] for name in types):
            raise CannotCopy("shifted keys would overflow")
        shifts |= dict.fromkeys(domain, width)
    return shifts


def multiply(session: Session, copies: int, queries: list[Query]) -> None:
    shifts = key_shifts(session, copies)
    catalog.stop_checking_foreign_keys(session)
    for table in catalog.tables(session):
        columns = ", ".join(
            f"t.{column} + copy * {shifts[table, column]}" if (table, column) in shifts else f"t.{column}"
            for column in catalog.column_types(session, table)
        )
        session.execute(
            f"INSERT INTO {table} SELECT {columns} FROM generate_series(1::bigint, {copies - 1}) copy, {table} t"
            " ORDER BY copy, t.ctid"
        )
    session.execute("VACUUM ANALYZE")
    for query in sorted(queries, key=lambda query: query.rows)[:CHECKED_QUERIES]:
        if session.value(query.sql) != query.rows * copies:
            raise CannotCopy(f"copying did not multiply the count of {query.sql}")


def compare(bench: Bench, queries: list[Query], original: Session, copied: Session) -> None:
    builds = [partial(seconds, session.build) for session in (original, copied)]
    ratio_row("build s", *interleave(bench.args.rounds, *builds))
    ratio_row("state MB", original.state_bytes() / MB, copied.state_bytes() / MB)
    small, large = Score(), Score()
    for turn, query in enumerate(queries):
        for result, session, factor in in_turn([(small, original, 1), (large, copied, bench.args.copies)], turn):
            result.add(session, Query(query.rows * factor, query.sql))
    ratio_row("planning ms", small.planning_ms, large.planning_ms)
    for name, error in small.percentiles.items():
        ratio_row(f"q-error {name}", error, large.percentiles[name])


def copies(bench: Bench) -> None:
    for dataset in bench.datasets:
        heading(f"{dataset.name}/{dataset.main_workload}: scaling", "1 copy", f"{bench.args.copies} copies", "ratio")
        queries = dataset.workload(dataset.main_workload)
        with dataset.loaded(bench.cluster) as original, dataset.loaded(bench.cluster, name="copied") as copied:
            try:
                multiply(copied, bench.args.copies, queries)
            except CannotCopy as reason:
                row(f"skipped: {reason}")
            else:
                compare(bench, queries, original, copied)
