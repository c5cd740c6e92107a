"""How long the queries take to run."""

import sys
import time

from psycopg.errors import QueryCanceled

from bench.dataset import Query
from bench.measure import MODES, in_turn
from bench.options import Bench
from bench.report import heading, row
from harness import Session

PROFILES: dict[str, dict[str, object]] = {
    "serial": {"work_mem": "256MB", "max_parallel_workers_per_gather": 0, "jit": "off"},
    "defaults": {},
}
# A factor of two below this many seconds is noise.
NOTICEABLE = 0.1


def run_seconds(session: Session, query: Query, timeout: float) -> float:
    start = time.perf_counter()
    try:
        rows = session.value(query.sql)
    except QueryCanceled:
        return timeout
    if rows != query.rows:
        sys.exit(f"expected {query.rows}, got {rows} from {query.sql}")
    return time.perf_counter() - start


def compare(session: Session, label: str, queries: list[Query], timeout: float) -> None:
    session.set("statement_timeout", round(timeout * 1000))
    times: dict[str, list[float]] = {mode: [] for mode in MODES}
    for turn, query in enumerate(queries):
        for mode in in_turn(MODES, turn):
            session.set("tkhist.enabled", mode)
            times[mode].append(run_seconds(session, query, timeout))

    runs = list(zip(queries, times["off"], times["on"], strict=True))
    faster = sum(off > max(2 * on, NOTICEABLE) for _, off, on in runs)
    slower = [(query, off, on) for query, off, on in runs if on > max(2 * off, NOTICEABLE)]
    timeouts = " / ".join(str(sum(took >= timeout for took in times[mode])) for mode in MODES)
    stock, ours = sum(times["off"]), sum(times["on"])
    row(label, stock, ours, stock / ours, faster, len(slower), timeouts)
    for query, off, on in slower:
        print(f"    slower, {off:.2f} s to {on:.2f} s: {query.sql}")


def run(bench: Bench) -> None:
    heading("run time", "stock s", "tkhist s", "speed-up", "2x faster", "2x slower", "timeouts")
    for dataset in bench.datasets:
        if "run" not in dataset.workload_names:
            row(f"{dataset.name}: skipped, no workloads/run.tsv")
            continue
        queries = dataset.workload("run")
        with dataset.loaded(bench.cluster) as loader:
            loader.build(**dict(bench.args.build))
            for profile in bench.args.profiles:
                with bench.cluster.connect(loader.info.dbname) as session:
                    for name, value in PROFILES[profile].items():
                        session.set(name, value)
                    compare(session, f"{dataset.name} ({len(queries)} queries), {profile}", queries, bench.args.timeout)
