"""Fails unless accuracy and state size are within bench/limits.toml. Nothing here depends on timing."""

import argparse
import sys
import tomllib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from bench import cases
from bench.dataset import Dataset, Query
from bench.measure import score_both
from bench.report import MB, heading, row
from harness import Cluster, Session, scratch_cluster


@dataclass
class Build:
    """An entry of the limits file, which explains the fields. A misspelt one is an error."""

    dataset: str
    q_error: dict[str, dict[str, float | str]]
    keys: bool = True
    options: dict[str, object] = field(default_factory=dict)
    workload: str | None = None
    state_mb: float | None = None
    queries: dict[str, dict[str, str]] = field(default_factory=dict)

    @property
    def title(self) -> str:
        words = [self.dataset, *(f"{name} {value}" for name, value in self.options.items())]
        if not self.keys:
            words.append("no foreign keys")
        if self.workload:
            words.append(f"workload {self.workload}")
        return ", ".join(words)


@dataclass
class Cases:
    """The limits file's entry for the application cases."""

    dataset: str
    may_miss: list[str]


def verdict(label: str, stock: float | str, measured: float, limit: float | str) -> bool:
    passed = measured < float(stock) if limit == "stock" else measured <= float(limit)
    row(label, stock, measured, limit, "ok" if passed else "FAILED")
    return passed


def check(build: Build, dataset: Dataset, session: Session) -> Iterator[bool]:
    heading(build.title, "stock", "tkhist", "limit")
    options = dict(build.options)
    if build.workload:
        options["workload"] = [query.sql for query in dataset.workload(build.workload)]
    session.build("public", **options)

    if build.state_mb is not None:
        yield verdict("state MB", "", session.state_bytes() / MB, build.state_mb)
    for name, limits in build.q_error.items():
        own = build.queries.get(name)
        queries = [Query(int(session.value(own["count"])), own["sql"])] if own else dataset.workload(name)
        stock, ours = score_both(session, queries)
        for point, limit in limits.items():
            if point == "worse":
                most = int(float(limit) * len(queries))
                yield verdict(f"{name} queries worse than stock", "", ours.worse_than(stock), most)
            else:
                yield verdict(f"{name} q-error {point}", stock.percentiles[point], ours.percentiles[point], limit)


def check_cases(limits: Cases, found: list[cases.Case], cluster: Cluster) -> Iterator[bool]:
    heading(f"{limits.dataset}: estimates", "true rows", "stock", "tkhist")
    # Nothing is timed, so two cases can load at once.
    with ThreadPoolExecutor(2) as pool:
        for results in pool.map(lambda case: cases.judge(cluster, case, ("estimate",)), found):
            for result in results:
                name = result.check.name
                passed = result.verdict == "met" or (result.verdict == "missed" and name in limits.may_miss)
                row(name, result.goal, result.stock, result.ours, result.verdict, "ok" if passed else "FAILED")
                yield passed


def main() -> int:
    parser = argparse.ArgumentParser("gate", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the data sets")
    parser.add_argument("--only", help="check only these data sets, separated by commas")
    args = parser.parse_args()
    limits = tomllib.loads(Path(__file__).with_name("limits.toml").read_text())
    builds, case_limits = [Build(**entry) for entry in limits["build"]], Cases(**limits["cases"])
    known = {case_limits.dataset, *(build.dataset for build in builds)}
    chosen = set(args.only.split(",")) if args.only else known
    if unknown := chosen - known:
        parser.error(f"there are no limits for {', '.join(sorted(unknown))}")
    builds = [build for build in builds if build.dataset in chosen]
    for build in builds:
        if not (args.data / build.dataset / "load.sql").exists():
            parser.error(f"{args.data} lacks the data set {build.dataset}")
    found = []
    if case_limits.dataset in chosen:
        if not (found := cases.find_cases(args.data / case_limits.dataset)):
            parser.error(f"{args.data} lacks the cases in {case_limits.dataset}")
        estimates = {check.name for case in found for check in case.checks if check.kind == "estimate"}
        if unknown := set(case_limits.may_miss) - estimates:
            parser.error(f"may_miss names no estimate with {', '.join(sorted(unknown))}")

    results: list[bool] = []
    with scratch_cluster() as cluster:
        for build in builds:
            dataset = Dataset(args.data / build.dataset)
            with dataset.loaded(cluster, keys=build.keys) as session:
                results += check(build, dataset, session)
        if found:
            results += check_cases(case_limits, found, cluster)
    print(f"\naccuracy: {results.count(True)} passed, {results.count(False)} failed")
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
