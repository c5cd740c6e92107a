"""Scratch PostgreSQL servers for the tests, the demo and the benchmarks."""

from harness.cluster import Cluster, scratch_cluster
from harness.installation import REPOSITORY, Installation
from harness.process import CommandError, run, wait_until
from harness.session import Session, q_error

__all__ = [
    "REPOSITORY",
    "Cluster",
    "CommandError",
    "Installation",
    "Session",
    "q_error",
    "run",
    "scratch_cluster",
    "wait_until",
]
