"""Measures tkhist beside stock PostgreSQL in a scratch cluster."""

import argparse

from bench.options import assignment, common_parser, start_bench
from bench.sections import (
    applications,
    building,
    copies,
    estimates,
    execution,
    growth,
    memory,
    overhead,
    planning,
    probes,
    ranges,
    throughput,
    upkeep,
    whole_queries,
)

SECTIONS = {
    "accuracy": estimates.accuracy,
    "build": building.build,
    "large": building.large_tables,
    "run": execution.run,
    "cases": applications.cases,
    "tpcds": whole_queries.tpcds,
    "ranges": ranges.ranges,
    "aged": estimates.aged,
    "probes": probes.probes,
    "wide-joins": planning.wide_joins,
    "first-plan": planning.first_plan,
    "many-tables": planning.many_tables,
    "backend-memory": memory.backend_memory,
    "build-memory": memory.build_memory,
    "overhead": overhead.overhead,
    "select-only": throughput.select_only,
    "tracking": throughput.tracking,
    "copies": copies.copies,
    "sampling": estimates.sampling,
    "growth": growth.growth,
    "refresh": upkeep.refresh,
    "fold": upkeep.fold,
    "tenants": upkeep.tenants,
}


def section_names(text: str) -> list[str]:
    names = list(SECTIONS) if text == "all" else text.split(",")
    if unknown := [name for name in names if name not in SECTIONS]:
        raise argparse.ArgumentTypeError(f"no section {unknown[0]}; choose from all, {', '.join(SECTIONS)}")
    return names


def main() -> None:
    parser = common_parser("bench", __doc__)
    add = parser.add_argument
    add("--only", type=section_names, default="accuracy,build,run", help=f"all, or some of {', '.join(SECTIONS)}")
    add("--rounds", type=int, default=5, help="repetitions of each timing; the median is shown")
    add(
        "--build",
        type=assignment,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="accuracy, build, run, ranges: an argument for tkhist_build",
    )
    add("--profiles", nargs="+", choices=execution.PROFILES, default=list(execution.PROFILES), help="run: settings")
    add(
        "--timeout",
        type=float,
        default=30,
        help="run, tpcds, ranges: seconds allowed to a query; the first two count them if it needs more",
    )
    add("--match", default="*", help="cases, overhead, tpcds, ranges: a pattern for the names of the files")
    add("--tables", type=int, default=1000, help="many-tables: size of the schema")
    add("--keys", type=int, default=50_000_000, help="build-memory: distinct keys")
    add("--seconds", type=int, default=1, help="select-only, tracking: length of each pgbench run")
    add("--runs", type=int, default=200, help="select-only, tracking: pgbench runs of each side")
    add("--rows", type=int, default=20_000_000, help="large: rows of the larger table")
    add("--copies", type=int, default=10, help="copies: their number")
    add("--tenants", type=int, default=200, help="tenants: their number")
    args = parser.parse_args()
    with start_bench(args) as bench:
        for name in args.only:
            SECTIONS[name](bench)


if __name__ == "__main__":
    main()
