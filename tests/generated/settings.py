"""Planner settings that lead to every kind of plan."""

from collections.abc import Sequence
from random import Random

SWITCHES = ["hashjoin", "mergejoin", "nestloop", "seqscan", "indexscan", "memoize", "material", "partition_pruning"]
SETTINGS: dict[str, Sequence[object]] = {
    **{f"enable_{name}": ["on", "on", "on", "off"] for name in SWITCHES},
    "enable_partitionwise_join": ["on", "off"],
    "enable_partitionwise_aggregate": ["on", "off"],
    "geqo_threshold": [2, 12, 12],
    "geqo_effort": [1],
    "join_collapse_limit": [1, 3, 8, 8],
    "from_collapse_limit": [1, 8, 8],
    "max_parallel_workers_per_gather": [0, 0, 0, 2],
    "parallel_setup_cost": [0, 10],
    "parallel_tuple_cost": [0],
    "min_parallel_table_scan_size": [0],
    "jit": ["off"],
    "tkhist.djpcd": ["on", "on", "off"],
}


def random_settings(random: Random) -> str:
    return "".join(f"SET {name} = {random.choice(values)}; " for name, values in SETTINGS.items())
