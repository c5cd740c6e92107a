"""The private memory of backends, read from Linux's /proc."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bench.dataset import database
from bench.measure import MODES, score
from bench.options import Bench
from bench.report import MB, heading, row


def private_mb(pid: int) -> float:
    """Zero for a process that has ended, as a parallel worker may at any time."""
    try:
        found = re.search(r"RssAnon:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    except (FileNotFoundError, ProcessLookupError):
        return 0
    return int(found[1]) * 1024 / MB if found else 0


def backend_memory(bench: Bench) -> None:
    heading("private memory after planning a workload", "state MB", "stock MB", "tkhist MB")
    for dataset in bench.datasets:
        queries = dataset.workload(dataset.main_workload)
        with dataset.loaded(bench.cluster) as builder:
            for sample_rows in (1000, 10_000, 65_536):
                builder.build(sample_rows=sample_rows)
                score(builder, queries)  # so that no measured backend is the one to load the state
                used = []
                for mode in MODES:
                    with bench.cluster.connect(builder.info.dbname, options=f"-c tkhist.enabled={mode}") as session:
                        score(session, queries)
                        used.append(private_mb(session.info.backend_pid))
                row(f"{dataset.name}, sample_rows => {sample_rows}", builder.state_bytes() / MB, *used)


def build_memory(bench: Bench) -> None:
    keys = bench.args.keys
    heading("private memory of a build and its workers", "allowed MB", "idle MB", "peak MB", "build s")
    with database(bench.cluster) as watcher:
        watcher.execute(
            f"CREATE TABLE parent AS SELECT generate_series(1::bigint, {keys}) AS id;"
            " CREATE TABLE child AS SELECT id AS parent_id, (id % 100)::int AS value FROM parent;"
            " ALTER TABLE parent ADD PRIMARY KEY (id);"
            " ALTER TABLE child ADD FOREIGN KEY (parent_id) REFERENCES parent NOT VALID; ANALYZE parent, child"
        )
        allowed = watcher.value("SELECT pg_size_bytes(current_setting('maintenance_work_mem'))") / MB
        with ThreadPoolExecutor() as pool, bench.cluster.connect(watcher.info.dbname) as builder:
            leader = builder.info.backend_pid
            idle = peak = private_mb(leader)
            start = time.perf_counter()
            build = pool.submit(builder.build)
            while not build.done():
                workers = watcher.column("SELECT pid FROM pg_stat_activity WHERE leader_pid = %s", [leader])
                peak = max(peak, sum(private_mb(pid) for pid in (leader, *workers)))
                time.sleep(0.01)
            build.result()
            row(f"{keys:,} distinct keys", allowed, idle, peak, time.perf_counter() - start)
