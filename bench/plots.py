"""Repeats the paper's experiments on one data set, and draws them."""

import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bench.chart import line_chart
from bench.dataset import Dataset, Query, find_datasets
from bench.measure import PERCENTILES, Score, score, score_both
from bench.options import common_parser, start_bench
from bench.report import MB, heading, row
from harness import REPOSITORY, Session

PAPER = {"method": "paper", "bins": 200, "top_k": 20}
SWEEPS = {"bins": (20, 50, 100, 200, 300, 400), "top_k": (0, 1, 2, 5, 10, 20, 30, 40)}
PATHS = (1, 2, 5, 10, 20, 50, 100)


def count_scans(plan: dict[str, Any]) -> int:
    return ("Relation Name" in plan) + sum(count_scans(child) for child in plan.get("Plans", []))


@dataclass
class Experiments:
    session: Session
    dataset: Dataset
    output: Path

    def draw(
        self,
        name: str,
        title: str,
        axes: tuple[str, str],
        xs: Sequence[object],
        lines: Mapping[str, Sequence[float]],
    ) -> None:
        heading(name, *map(str, xs))
        for label, values in lines.items():
            row(label, *values)
        line_chart(self.output / f"{name}.svg", title, axes, xs, lines, log="q-error" in axes[1])

    def workload(self, preferred: str | None = None) -> tuple[str, list[Query]]:
        name = preferred if preferred and preferred in self.dataset.workload_names else self.dataset.main_workload
        return f"{self.dataset.name}/{name}", self.dataset.workload(name)

    def by_size(self, queries: list[Query]) -> dict[int, list[Query]]:
        groups = defaultdict(list)
        for query in queries:
            groups[count_scans(self.session.explain(query.uncounted)["Plan"])].append(query)
        return dict(sorted(groups.items()))

    def sweep(self, option: str) -> None:
        label, queries = self.workload()
        scores, sizes = [], []
        for value in SWEEPS[option]:
            self.session.build("public", **PAPER | {option: value})
            scores.append(score(self.session, queries))
            sizes.append(self.session.state_bytes() / MB)
        errors = {point: [each.percentiles[point] for each in scores] for point in PERCENTILES}
        self.draw(f"{option}-error", f"The paper's method on {label}", (option, "q-error"), SWEEPS[option], errors)
        title = f"The paper's method on {self.dataset.name}"
        self.draw(f"{option}-size", title, (option, "MB"), SWEEPS[option], {"state": sizes})

    def djpcd(self) -> None:
        label, queries = self.workload()
        self.session.build("public", **PAPER)
        stock, on = score_both(self.session, queries)
        with self.session.setting("tkhist.djpcd", "off"):
            scores = {"stock": stock, "paper, DJPCD off": score(self.session, queries), "paper, DJPCD on": on}
        self.session.build()
        scores["default method"] = score(self.session, queries)
        lines = {name: list(each.percentiles.values()) for name, each in scores.items()}
        self.draw("djpcd", f"DJPCD on {label}", ("percentile", "q-error"), list(PERCENTILES), lines)

    def error_by_tables(self) -> None:
        label, queries = self.workload("pure")
        groups = self.by_size(queries)

        def scores() -> list[Score]:
            return [score(self.session, group) for group in groups.values()]

        with self.session.setting("tkhist.enabled", "off"):
            results = {"stock": scores()}
        for name, options in (("Join-Histogram", PAPER | {"top_k": 0}), ("paper", PAPER), ("default method", {})):
            self.session.build("public", **options)
            results[name] = scores()
        lines = {name: [each.percentiles["p50"] for each in own] for name, own in results.items()}
        self.draw("tables", f"Error by join size on {label}", ("tables", "median q-error"), list(groups), lines)

    def top_shares(self, query: Query) -> list[float]:
        """Of the most skewed key only, as each key of a query divides the same rows."""
        call = """SELECT array_agg(share ORDER BY share DESC) FROM tkhist_dominant_paths(%s, 10000)
                  GROUP BY join_columns ORDER BY max(share) DESC LIMIT 1"""
        return [share for shares in self.session.column(call, [query.uncounted]) for share in shares]

    def dominant_paths(self) -> None:
        label, queries = self.workload("pure")
        self.session.build()
        lines = {}
        for tables, group in self.by_size(queries).items():
            shares = [self.top_shares(query) for query in group]
            lines[f"{tables} tables"] = [100.0 * statistics.mean(sum(own[:top]) for own in shares) for top in PATHS]
        self.draw("paths", f"Top join paths on {label}", ("paths", "mean share of the result, %"), PATHS, lines)


def main() -> None:
    parser = common_parser("plots", __doc__)
    parser.add_argument("--output", type=Path, default=REPOSITORY / "docs" / "plots", help="where the SVG files go")
    args = parser.parse_args()
    if args.data and len(found := find_datasets(args.data)) > 1:
        parser.error(f"name one data set, such as {found[-1].folder}")
    args.output.mkdir(parents=True, exist_ok=True)
    with start_bench(args) as bench, bench.datasets[0].loaded(bench.cluster) as session:
        experiments = Experiments(session, bench.datasets[0], args.output)
        for option in SWEEPS:
            experiments.sweep(option)
        experiments.djpcd()
        experiments.error_by_tables()
        experiments.dominant_paths()
    print(f"\nThe plots are in {args.output}.")


if __name__ == "__main__":
    main()
