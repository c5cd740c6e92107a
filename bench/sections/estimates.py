"""How good the estimates are."""

from functools import partial

from bench.measure import score, score_both, seconds
from bench.options import Bench
from bench.report import ERROR_COLUMNS, error_row, heading


def accuracy(bench: Bench) -> None:
    for dataset in bench.datasets:
        with dataset.loaded(bench.cluster) as session:
            session.build(**dict(bench.args.build))
            heading(f"{dataset.name}: accuracy and planning", *ERROR_COLUMNS, "planning ms", "ratio")
            for name in dataset.workload_names:
                queries = dataset.workload(name)
                stock, ours = score_both(session, queries)
                error_row(f"{name} ({len(queries)} queries), stock", stock, stock.planning_ms)
                error_row(f"{name}, tkhist", ours, ours.planning_ms, ours.planning_ms / stock.planning_ms)


def sampling(bench: Bench) -> None:
    for dataset in bench.datasets:
        queries = dataset.workload(dataset.main_workload)
        with dataset.loaded(bench.cluster) as session:
            heading(f"{dataset.name}/{dataset.main_workload}: block samples", *ERROR_COLUMNS, "build s")
            error_row("stock", score(session, queries))
            for percent in (100, 50, 25, 10, 5, 1):
                took = seconds(partial(session.build, scan_percent=percent))
                error_row(f"scan_percent => {percent}", score(session, queries), took)
