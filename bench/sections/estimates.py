"""How good the estimates are."""

from functools import partial

from bench.dataset import Dataset
from bench.measure import score, score_both, seconds
from bench.options import Bench
from bench.report import ERROR_COLUMNS, error_row, heading, row
from harness import Session


def score_workloads(session: Session, dataset: Dataset, title: str) -> None:
    heading(f"{dataset.name}: {title}", *ERROR_COLUMNS, "planning ms", "ratio", "worse")
    for name in dataset.workload_names:
        queries = dataset.workload(name)
        stock, ours = score_both(session, queries)
        error_row(f"{name} ({len(queries)} queries), stock", stock, stock.planning_ms)
        error_row(
            f"{name}, tkhist", ours, ours.planning_ms, ours.planning_ms / stock.planning_ms, ours.worse_than(stock)
        )


def accuracy(bench: Bench) -> None:
    for dataset in bench.datasets:
        with dataset.loaded(bench.cluster) as session:
            session.build(**dict(bench.args.build))
            score_workloads(session, dataset, "accuracy and planning")


def aged(bench: Bench) -> None:
    for dataset in bench.datasets:
        if not (script := dataset.folder / "age.sql").exists():
            row(f"{dataset.name}: skipped, no age.sql")
            continue
        with dataset.loaded(bench.cluster) as session:
            bench.cluster.psql(script, session.info.dbname)
            score_workloads(session, dataset, "aged state")


def sampling(bench: Bench) -> None:
    for dataset in bench.datasets:
        queries = dataset.workload(dataset.main_workload)
        with dataset.loaded(bench.cluster) as session:
            heading(f"{dataset.name}/{dataset.main_workload}: block samples", *ERROR_COLUMNS, "build s", "worse")
            stock = score(session, queries)
            error_row("stock", stock)
            for percent in (100, 50, 25, 10, 5, 1):
                took = seconds(partial(session.build, scan_percent=percent))
                ours = score(session, queries)
                error_row(f"scan_percent => {percent}", ours, took, ours.worse_than(stock))
