"""What a build costs."""

from functools import partial

from bench import catalog, large
from bench.dataset import database
from bench.measure import MODES, interleave, seconds
from bench.options import Bench
from bench.report import MB, heading, row
from harness import q_error


def build(bench: Bench) -> None:
    heading("build", "ANALYZE s", "build s", "ratio", "tables MB", "state MB")
    for dataset in bench.datasets:
        with dataset.loaded(bench.cluster) as session:
            size = session.value(
                "SELECT sum(pg_table_size(oid))::float8 FROM pg_class"
                " WHERE relnamespace = 'public'::regnamespace AND relkind = 'r'"
            )
            analyze = partial(session.execute, f"ANALYZE {', '.join(catalog.tables(session))}")
            rebuild = partial(session.build, **dict(bench.args.build))
            stock, ours = interleave(bench.args.rounds, partial(seconds, analyze), partial(seconds, rebuild))
            row(dataset.name, stock, ours, ours / stock, size / MB, session.state_bytes() / MB)


def large_tables(bench: Bench) -> None:
    """Both sizes are timed in turns, so that their ratio is of one run."""
    columns = ("ANALYZE s", "build s", "ratio", "to a tenth", "whole s", "worst stock", "worst tkhist")
    heading(f"{bench.args.rows:,} rows that refer to a twentieth as many", *columns)
    for order in large.ORDERS:
        with database(bench.cluster) as session, database(bench.cluster, "tenth") as tenth:
            large.create(session, bench.args.rows, order)
            large.create(tenth, bench.args.rows // 10, order)
            whole = seconds(partial(session.build, scan_percent=100))
            actions = (partial(session.execute, "ANALYZE accounts, events"), session.build, tenth.build)
            stock, ours, small = interleave(bench.args.rounds, *(partial(seconds, action) for action in actions))
            truths = dict(zip(large.FILTERS, large.true_rows(session), strict=True))
            errors = []
            for mode in MODES:
                session.set("tkhist.enabled", mode)
                errors.append(
                    {own: q_error(session.estimate(f"{large.JOIN} WHERE {own}"), truths[own]) for own in truths}
                )
            row(order, stock, ours, ours / stock, ours / small, whole, *(max(own.values()) for own in errors))
            for condition in filter(lambda own: errors[1][own] > 1.2, truths):
                row(f"  {condition}", *[""] * 5, *(own[condition] for own in errors))
