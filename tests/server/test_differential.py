"""Random joins of every shape, under random planner settings, give the same rows with tkhist on and off.

TKHIST_SEEDS is a number of seeds, or a range such as 40-59.
"""

import math
from collections.abc import Iterator
from random import Random
from typing import Any

import pytest

from generated import seeds
from generated.join_trees import SCHEMA, Generator
from generated.settings import random_settings
from harness import Cluster, Session
from harness.tenants import replans

Node = dict[str, Any]
SEEDS = seeds(default=4)
QUERIES_PER_SEED = 60
# PostgreSQL makes a generic plan for the sixth.
EXECUTIONS = 9
VARYING = ["$1", "$2", "current_setting('app.number')::int", "7"]
BUILDS: list[dict[str, Any]] = [
    {},
    {"sample_rows": 100, "bins": 2, "top_k": 2},
    {"method": "paper", "bins": 3, "top_k": 2},
    {"top_k": 0},
]


def nodes(plan: Node) -> Iterator[Node]:
    yield plan
    for child in plan.get("Plans", []):
        yield from nodes(child)


def is_proven_empty(node: Node) -> bool:
    """PostgreSQL gives no rows to what it knows to be empty."""
    return any(inner.get("One-Time Filter") == "false" for inner in nodes(node))


@pytest.fixture(scope="module")
def database(shared_cluster: Cluster) -> Iterator[str]:
    shared_cluster.create_database("differential").close()
    shared_cluster.psql(SCHEMA, "differential")
    yield "differential"
    shared_cluster.drop_database("differential")


def outcome(session: Session, statement: str, enabled: str) -> tuple[list[Node], object]:
    with session.transaction(force_rollback=True):
        session.set("tkhist.enabled", enabled)
        return list(nodes(session.explain(statement)["Plan"])), session.rows(statement)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_plan_for_one_value_serves_no_other(shared_cluster: Cluster, database: str, seed: int) -> None:
    random, logged = Random(seed), len(shared_cluster.log())
    with shared_cluster.connect(database) as session:
        session.build(**BUILDS[seed % len(BUILDS)])
        before = replans(session)
        for _ in range(QUERIES_PER_SEED // 3):
            script, statement = random_settings(random), Generator(random, constants=VARYING).statement()
            print(script, statement)
            session.execute(f"{script} DEALLOCATE ALL")
            session.execute(f"PREPARE off (int, int) AS {statement}; PREPARE ours (int, int) AS {statement}")
            for _ in range(EXECUTIONS):
                first, second, setting = random.choices([1, 2, 7, 25, 99], k=3)
                session.set("app.number", setting)
                results = []
                for name, enabled in (("off", "off"), ("ours", "on")):
                    with session.transaction(force_rollback=True):
                        session.set("tkhist.enabled", enabled)
                        results.append(session.rows(f"EXECUTE {name} ({first}, nullif({second}, 99))"))
                assert results[0] == results[1]
        assert replans(session) > before, "no statement was planned again"
        assert session.notices == []
    assert "tkhist failed at" not in shared_cluster.log()[logged:]


@pytest.mark.parametrize("seed", SEEDS)
def test_results_are_equal(shared_cluster: Cluster, database: str, seed: int) -> None:
    random, logged, changed = Random(seed), len(shared_cluster.log()), 0
    with shared_cluster.connect(database) as session:
        session.execute("VACUUM FULL ANALYZE hubs, parts, facts, logs, old_logs")
        session.build(**BUILDS[seed % len(BUILDS)])
        for _ in range(QUERIES_PER_SEED):
            script, statement = random_settings(random), Generator(random).statement()
            print(script, statement)  # pytest shows this only for a test that fails
            session.execute(script)
            stock_plan, stock_rows = outcome(session, statement, "off")
            plan, rows = outcome(session, statement, "on")
            assert rows == stock_rows
            assert session.notices == []
            for node in plan:
                assert math.isfinite(node["Total Cost"])
                assert 1 <= node["Plan Rows"] < 1e15 or is_proven_empty(node)
            changed += [node["Plan Rows"] for node in plan] != [node["Plan Rows"] for node in stock_plan]
    assert changed > QUERIES_PER_SEED / 3, "tkhist hardly took part"
    log = shared_cluster.log()[logged:]
    assert "ERROR" not in log
    assert "tkhist failed at" not in log
