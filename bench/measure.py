"""Measurements that several sections use."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from bench.dataset import Query
from harness import Session, q_error

T = TypeVar("T")
MODES = ("off", "on")
PERCENTILES = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0}


def is_worse(error: float, stock_error: float) -> bool:
    """Whether a q-error is large enough to change a plan, and clearly above stock's."""
    return error > max(3, 2 * stock_error)


@dataclass
class Score:
    """One estimator's q-error and planning time for each query of a workload."""

    errors: list[float] = field(default_factory=list)
    planning: list[float] = field(default_factory=list)

    @property
    def percentiles(self) -> dict[str, float]:
        ordered = sorted(self.errors)
        return {name: ordered[round(point * (len(ordered) - 1))] for name, point in PERCENTILES.items()}

    @property
    def planning_ms(self) -> float:
        return statistics.mean(self.planning)

    def worse_than(self, stock: "Score") -> int:
        return sum(map(is_worse, self.errors, stock.errors))

    def add(self, session: Session, query: Query) -> None:
        plan = session.explain(query.uncounted)
        self.errors.append(q_error(plan["Plan"]["Plan Rows"], query.rows))
        self.planning.append(plan["Planning Time"])


def in_turn(sides: Sequence[T], turn: int) -> Iterator[T]:
    """Both orders in alternation, as whichever side goes second finds the caches warm."""
    return reversed(sides) if turn % 2 else iter(sides)


def score(session: Session, queries: Sequence[Query]) -> Score:
    result = Score()
    for query in queries:
        result.add(session, query)
    return result


def score_both(session: Session, queries: Sequence[Query]) -> tuple[Score, Score]:
    """Stock's score and tkhist's, interleaved."""
    scores = {mode: Score() for mode in MODES}
    for turn, query in enumerate(queries):
        for mode in in_turn(MODES, turn):
            session.set("tkhist.enabled", mode)
            scores[mode].add(session, query)
    session.set("tkhist.enabled", "on")
    return scores["off"], scores["on"]


def sample_in_turns(rounds: int, *sides: Callable[[], float]) -> list[list[float]]:
    """The measurements of each side, taken in turns so that noise hits all alike."""
    samples: list[list[float]] = [[] for _ in sides]
    for turn in range(rounds):
        for index in in_turn(range(len(sides)), turn):
            samples[index].append(sides[index]())
    return samples


def interleave(rounds: int, *sides: Callable[[], float]) -> list[float]:
    """The median measurement of each side."""
    return [statistics.median(own) for own in sample_in_turns(rounds, *sides)]


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def planning_ms(session: Session, sql: str, mode: str = "on") -> float:
    session.set("tkhist.enabled", mode)
    return float(session.explain(sql)["Planning Time"])


def planning_both(session: Session, sql: str, rounds: int) -> list[float]:
    """Stock's median planning time and tkhist's, in milliseconds."""
    return interleave(rounds, *(partial(planning_ms, session, sql, mode) for mode in MODES))
