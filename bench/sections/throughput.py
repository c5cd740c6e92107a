"""What tkhist costs a transactional workload, by pgbench. Each side has a server of its own."""

import math
import re
import statistics
from functools import partial

from bench.measure import sample_in_turns
from bench.options import Bench
from bench.report import heading, row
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
    """Throughput drifts by more than the effect, so each run is set against the one next to it."""
    sides = [partial(transactions_per_second, cluster, bench.args.seconds, script) for cluster in clusters]
    samples = sample_in_turns(bench.args.runs, *sides)
    logs = [math.log(ours / stock) for stock, ours in zip(*samples, strict=True)]
    means = [statistics.geometric_mean(side) for side in samples]
    error = statistics.stdev(logs) / math.sqrt(len(logs)) if len(logs) > 1 else ""
    row("transactions a second", *means, means[1] / means[0], error)


def select_only(bench: Bench) -> None:
    heading("pgbench -S", "no library", "tkhist", "ratio", "std. error")
    with new_cluster(bench, preload=False) as stock, new_cluster(bench, preload=True) as ours:
        prepare(bench, stock)
        prepare(bench, ours, BUILD)
        compare(bench, "select-only", stock, ours)


def tracking(bench: Bench) -> None:
    heading("pgbench's default script", "untracked", "tracked", "ratio", "std. error")
    with new_cluster(bench, preload=True) as untracked, new_cluster(bench, preload=True) as tracked:
        prepare(bench, untracked, BUILD)
        prepare(bench, tracked, f"{BUILD}; SELECT tkhist_track('public')")
        compare(bench, "tpcb-like", untracked, tracked)
