"""Seeded schemas, changes and queries, on which tkhist is compared with stock PostgreSQL."""

import os


def seeds(default: int) -> range:
    """TKHIST_SEEDS is their number, or a range such as 40-59."""
    first, is_range, last = os.environ.get("TKHIST_SEEDS", str(default)).partition("-")
    return range(int(first), int(last) + 1) if is_range else range(int(first))
