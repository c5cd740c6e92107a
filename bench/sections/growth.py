"""Growth: build on the older half of a data set, track the arrival of the rest, then refresh."""

from bench import catalog
from bench.dataset import Dataset
from bench.measure import score_both
from bench.options import Bench
from bench.report import ERROR_COLUMNS, error_row, heading, row
from bench.sections.upkeep import refresh_all
from harness import Session


def creation_columns(session: Session) -> dict[str, str]:
    """Each table's first date or timestamp column, taken as the time its rows were created."""
    found: dict[str, str] = {}
    for table in catalog.tables(session):
        for column, kind in catalog.column_types(session, table).items():
            if kind.startswith(("date", "timestamp")):
                found.setdefault(table, column)
    return found


def set_newer_half_aside(session: Session, created: dict[str, str]) -> None:
    times = " UNION ALL ".join(f"SELECT {column}::timestamp AS at FROM {table}" for table, column in created.items())
    median = session.value(f"SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY at) FROM ({times}) times")
    catalog.stop_checking_foreign_keys(session)
    session.execute("CREATE SCHEMA newer")
    for table, column in created.items():
        session.execute(f"CREATE TABLE newer.{table} AS SELECT * FROM {table} WHERE {column} > '{median}'")
        session.execute(f"DELETE FROM {table} WHERE {column} > '{median}'")
        session.execute(f"VACUUM FULL ANALYZE {table}")


def report(session: Session, dataset: Dataset, stage: str) -> None:
    for name in dataset.workload_names:
        if name in ("pure", dataset.main_workload):
            stock, ours = score_both(session, dataset.workload(name))
            error_row(f"{name}, {stage}, stock", stock)
            error_row(f"{name}, {stage}, tkhist", ours)


def grow(bench: Bench, dataset: Dataset, session: Session, created: dict[str, str]) -> None:
    set_newer_half_aside(session, created)
    session.build()
    session.execute("SELECT tkhist_track('public')")
    for table, column in created.items():
        session.execute(f"INSERT INTO {table} SELECT * FROM newer.{table} ORDER BY {column}")
        session.execute(f"ANALYZE {table}")
    session.execute("SELECT tkhist_sync('public')")
    report(session, dataset, "tracked")

    refresh_all(bench.cluster, session)
    report(session, dataset, "refreshed")


def growth(bench: Bench) -> None:
    bench.cluster.configure({"tkhist.auto_rebuild": "off"})
    for dataset in bench.datasets:
        heading(f"{dataset.name}: after doubling", *ERROR_COLUMNS)
        with dataset.loaded(bench.cluster) as session:
            if created := creation_columns(session):
                grow(bench, dataset, session, created)
            else:
                row("skipped: no table has a date column")
