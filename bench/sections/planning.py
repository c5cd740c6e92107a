"""Planning time where it is most at risk: large joins, new connections and large schemas."""

import statistics
from functools import partial

from bench.dataset import Query, database
from bench.measure import MODES, interleave, planning_both, planning_ms, seconds
from bench.options import Bench
from bench.report import MB, heading, ratio_row, row
from bench.synthetic import create_star, create_warehouse, star_join
from harness import Cluster

FIRST_PLANS = 20


def wide_joins(bench: Bench) -> None:
    heading("planning large joins", "stock ms", "tkhist ms", "ratio")
    rows = round(50_000 * bench.args.scale)
    with database(bench.cluster) as session:
        for tables, search, geqo in ((12, "exhaustive", "off"), (12, "GEQO", "on"), (20, "GEQO", "on")):
            star, warehouse = f"star_{tables}_{geqo}", f"warehouse_{tables}_{geqo}"
            create_star(session, star, tables, rows)
            joins = {
                "one key": star_join(star, tables),
                "a key each": create_warehouse(session, warehouse, tables - 1, rows),
            }
            session.build(star)
            session.build(warehouse)
            session.set("geqo", geqo)
            for shape, sql in joins.items():
                ratio_row(f"{tables}-table star, {shape}, {search}", *planning_both(session, sql, bench.args.rounds))


def first_plan_ms(cluster: Cluster, name: str, queries: list[Query], mode: str) -> float:
    times = []
    for query in queries:
        with cluster.connect(name, options=f"-c tkhist.enabled={mode}") as session:
            times.append(session.explain(query.uncounted)["Planning Time"])
    return float(statistics.mean(times))


def first_plan(bench: Bench) -> None:
    heading("first plan of a connection", "stock ms", "tkhist ms", "ratio")
    for dataset in bench.datasets:
        queries = dataset.workload(dataset.main_workload)
        spread = queries[:: max(len(queries) // FIRST_PLANS, 1)]
        with dataset.loaded(bench.cluster) as session:
            session.build()
            sides = [partial(first_plan_ms, bench.cluster, session.info.dbname, spread, mode) for mode in MODES]
            sides[1]()  # puts the state in shared memory, which happens once for the server
            ratio_row(dataset.name, *interleave(bench.args.rounds, *sides))


def many_tables(bench: Bench) -> None:
    few, many = 10, bench.args.tables
    with database(bench.cluster, "few") as small, database(bench.cluster, "many") as large:
        heading("a large schema", "build s", "state MB")
        for session, tables in ((small, few), (large, many)):
            create_star(session, "star", tables, 1000)
            row(f"{tables} tables", seconds(partial(session.build, "star")), session.state_bytes() / MB)

        heading("planning a 4-table join", f"{few} tables", f"{many} tables", "ratio")
        for label, mode in zip(("stock ms", "tkhist ms"), MODES, strict=True):
            sides = [partial(planning_ms, session, star_join("star", 4), mode) for session in (small, large)]
            ratio_row(label, *interleave(50 * bench.args.rounds, *sides))
