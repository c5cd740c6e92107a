"""On generated schemas, before and after their data changes, tkhist is never clearly worse than stock.

TKHIST_SEEDS is a number of seeds, or a range such as 40-59. A failure names a script that makes its database.
"""

import statistics
from collections.abc import Iterable

import pytest

from generated import seeds, trial
from generated.trial import Comparison
from harness import Cluster, q_error

SEEDS = seeds(default=6)
# Stock's errors sometimes cancel by luck, so a few estimates may be twice as far off.
WORSE_SHARE = 0.005
GROSS_FACTOR = 10
# A plan that handles fewer rows than this takes a few milliseconds, whatever its shape.
NOTICEABLE_WORK = 100_000


@pytest.fixture(scope="module")
def comparisons(shared_cluster: Cluster) -> list[Comparison]:
    logged = len(shared_cluster.log())
    found = [comparison for seed in SEEDS for comparison in trial.run(shared_cluster, seed)]
    assert "tkhist failed at" not in shared_cluster.log()[logged:]
    assert len(found) > len(SEEDS) * trial.QUERIES_PER_STAGE * 2, "most queries were too large to run"
    return found


def allow(most: float, harms: Iterable[Comparison], among: list[Comparison]) -> None:
    listed = [str(harm) for harm in harms]
    if len(listed) > most:
        pytest.fail("\n".join([f"{len(listed)} of {len(among)} queries:", *listed]), pytrace=False)


def test_results_are_equal(comparisons: list[Comparison]) -> None:
    finished = [each for each in comparisons if each.stock.checksum and each.ours.checksum]
    allow(0, (each for each in finished if each.stock.checksum != each.ours.checksum), finished)


def test_no_estimate_is_grossly_worse(comparisons: list[Comparison]) -> None:
    allow(0, (each for each in comparisons if each.is_worse_by(GROSS_FACTOR)), comparisons)


def test_few_estimates_are_worse(comparisons: list[Comparison]) -> None:
    allow(WORSE_SHARE * len(comparisons), (each for each in comparisons if each.is_worse_by(2)), comparisons)


def test_no_plan_does_grossly_more_work(comparisons: list[Comparison]) -> None:
    harms = (each for each in comparisons if each.ours.work > max(GROSS_FACTOR * each.stock.work, NOTICEABLE_WORK))
    allow(0, harms, comparisons)


def test_estimates_are_better_on_the_whole(comparisons: list[Comparison]) -> None:
    stock = statistics.geometric_mean(q_error(each.stock.estimate, each.rows) for each in comparisons)
    ours = statistics.geometric_mean(q_error(each.ours.estimate, each.rows) for each in comparisons)
    print(f"{len(comparisons)} queries; geometric mean of the q-error: stock {stock:.2f}, tkhist {ours:.2f}")
    assert ours < stock
