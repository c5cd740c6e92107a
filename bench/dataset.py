"""Data set folders: load.sql, keys.sql, and workloads/*.tsv of true row counts and queries."""

import csv
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness import Cluster, Session


@dataclass(frozen=True)
class Query:
    rows: int
    sql: str

    @property
    def uncounted(self) -> str:
        """The query without its count(*), so that the top of its plan estimates `rows`."""
        return self.sql.replace("count(*)", "1", 1)


@dataclass(frozen=True)
class Dataset:
    folder: Path

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def workload_names(self) -> list[str]:
        return sorted(path.stem for path in (self.folder / "workloads").glob("*.tsv"))

    @property
    def main_workload(self) -> str:
        """The one for experiments that score a single workload."""
        names = self.workload_names
        return next((name for name in ("ceb", "filtered") if name in names), names[0])

    def workload(self, name: str) -> list[Query]:
        with (self.folder / "workloads" / f"{name}.tsv").open(newline="", encoding="utf-8") as file:
            lines = csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE)
            return [Query(int(line["rows"]), line["sql"]) for line in lines]

    @contextmanager
    def loaded(self, cluster: Cluster, *, keys: bool = True, name: str = "bench") -> Iterator[Session]:
        with database(cluster, name) as session:
            cluster.psql(self.folder / "load.sql", name)
            if keys and (self.folder / "keys.sql").exists():
                cluster.psql(self.folder / "keys.sql", name)
            yield session


@contextmanager
def database(cluster: Cluster, name: str = "bench") -> Iterator[Session]:
    """An empty database with the extension, dropped afterwards."""
    with cluster.create_database(name) as session:
        yield session
    cluster.drop_database(name)


def find_datasets(folder: Path) -> list[Dataset]:
    """The data set in `folder`, or those in its subfolders that have workloads."""
    folder = folder.resolve()
    loads = list(folder.glob("load.sql")) or sorted(folder.glob("*/load.sql"))
    if not loads:
        sys.exit(f"{folder} holds no load.sql, nor folders that do.")
    datasets = [dataset for load in loads if (dataset := Dataset(load.parent)).workload_names]
    if not datasets:
        sys.exit(f"No data set in {folder} has workloads/*.tsv.")
    return datasets
