"""What tkhist costs a transactional workload, by pgbench. Each side has a server of its own."""

import re
from functools import partial

from bench.measure import interleave
from bench.options import Bench
from bench.report import heading, ratio_row
from harness import Cluster

CLIENTS = 4
BUILD = "CREATE EXTENSION tkhist; SELECT tkhist_build('public')"


def new_cluster(bench: Bench, *, preload: bool) -> Cluster:
    settings = {"shared_buffers": "512MB", "max_wal_size": "8GB", **dict(bench.args.set)}
    return Cluster(bench.cluster.installation, settings, preload=preload)


def prepare(bench: Bench, cluster: Cluster, script: str = "") -> None:
    cluster.run("pgbench", "--initialize", "--foreign-keys", f"--scale={max(round(10 * bench.args.scale), 1)}")
    cluster.psql(f"{script}; CHECKPOINT")


def transactions_per_second(cluster: Cluster, duration: int, script: str) -> float:
    output = cluster.run("pgbench", f"--builtin={script}", f"--client={CLIENTS}", f"--time={duration}").stdout
    return float(re.findall(r"tps = ([\d.]+)", output)[0])


def compare(bench: Bench, script: str, *clusters: Cluster) -> None:
    sides = [partial(transactions_per_second, cluster, bench.args.seconds, script) for cluster in clusters]
    ratio_row("transactions a second", *interleave(bench.args.runs, *sides))


def select_only(bench: Bench) -> None:
    heading("pgbench -S", "no library", "tkhist", "ratio")
    with new_cluster(bench, preload=False) as stock, new_cluster(bench, preload=True) as ours:
        prepare(bench, stock)
        prepare(bench, ours, BUILD)
        compare(bench, "select-only", stock, ours)


def tracking(bench: Bench) -> None:
    heading("pgbench's default script", "untracked", "tracked", "ratio")
    with new_cluster(bench, preload=True) as untracked, new_cluster(bench, preload=True) as tracked:
        prepare(bench, untracked, BUILD)
        prepare(bench, tracked, f"{BUILD}; SELECT tkhist_track('public')")
        compare(bench, "tpcb-like", untracked, tracked)
