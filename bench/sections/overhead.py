"""The backend's CPU time for an application's cheap statements, with tkhist off and on."""

import re
from functools import partial
from pathlib import Path
from statistics import median

from bench.dataset import Dataset
from bench.measure import sample_in_turns
from bench.options import Bench
from bench.report import heading, row
from harness import Cluster

PROTOCOLS = ("simple", "extended", "prepared")
WARM_UP, MEASURED = 100, 200
# The kernel brings a process's CPU time up to date when the process sleeps.
READ_CLOCK = "SELECT split_part(pg_read_file('/proc/self/schedstat'), ' ', 1) AS {} FROM pg_sleep(0.001) \\gset"


def microseconds(cluster: Cluster, script: Path, protocol: str, mode: str) -> float:
    """For each transaction of a pgbench script, in a connection that has warmed up."""
    lines = [
        r"\set done :done + 1",
        script.read_text(),
        rf"\if :done = {WARM_UP}",
        READ_CLOCK.format("first"),
        rf"\elif :done = {WARM_UP + MEASURED}",
        READ_CLOCK.format("last"),
        r"\shell echo nanoseconds :first :last",
        r"\endif",
    ]
    options = [f"--protocol={protocol}", f"--transactions={WARM_UP + MEASURED}", "--define=done=0", "--random-seed=1"]
    address = f"dbname=bench options=-ctkhist.enabled={mode}"
    output = cluster.run("pgbench", "--no-vacuum", "--file=-", *options, address, input="\n".join(lines)).stdout
    ((first, last),) = re.findall(r"nanoseconds (\d+) (\d+)", output)
    return (int(last) - int(first)) / 1000 / MEASURED


def compare(name: str, off: list[float], on: list[float]) -> None:
    row(name, median(off), median(on), median(ours / stock for stock, ours in zip(off, on, strict=True)))


def overhead(bench: Bench) -> None:
    data = bench.args.data
    folders = sorted([*data.glob("scripts"), *data.glob("*/scripts")]) if data else []
    if not folders:
        row("overhead: skipped, the data has no pgbench scripts")
    for folder in folders:
        with Dataset(folder.parent.resolve()).loaded(bench.cluster) as session:
            session.build()
            for protocol in PROTOCOLS:
                heading(f"{folder.parent.name}, {protocol}: CPU microseconds", "off", "on", "ratio")
                samples = []
                for script in sorted(folder.glob(f"{bench.args.match}.pgbench")):
                    sides = [partial(microseconds, bench.cluster, script, protocol, mode) for mode in ("off", "on")]
                    samples.append(sample_in_turns(bench.args.rounds, *sides))
                    compare(script.stem, *samples[-1])
                off, on = ([sum(runs) for runs in zip(*side, strict=True)] for side in zip(*samples, strict=True))
                compare("all, once each", off, on)
