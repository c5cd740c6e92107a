"""The command-line options and the server that the benchmarks and the plots share."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from bench.dataset import Dataset, find_datasets
from bench.generate import generate
from harness import Cluster, scratch_cluster


@dataclass
class Bench:
    cluster: Cluster
    args: argparse.Namespace

    @cached_property
    def datasets(self) -> list[Dataset]:
        if self.args.data:
            return find_datasets(self.args.data)
        return [generate(self.cluster, self.args.scale, self.args.queries)]


def assignment(text: str) -> tuple[str, str]:
    name, value = text.split("=", 1)
    return name, value


def common_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        name, description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--data", type=Path, help="a data set's folder, or a folder of them; generated if absent")
    parser.add_argument("--scale", type=float, default=1, help="size of the generated data set")
    parser.add_argument("--queries", type=int, default=100, help="queries drawn for each generated workload")
    parser.add_argument("--set", type=assignment, action="append", default=[], metavar="NAME=VALUE", help="a setting")
    return parser


@contextmanager
def start_bench(args: argparse.Namespace) -> Iterator[Bench]:
    with scratch_cluster({"shared_buffers": "2GB", "max_wal_size": "8GB", **dict(args.set)}) as cluster:
        print(cluster.value("SELECT version()"), flush=True)
        yield Bench(cluster, args)
