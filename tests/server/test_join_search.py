"""With the same estimates, tkhist's join search ends in the very plan that PostgreSQL's does.

TKHIST_SEEDS is a number of seeds, or a range such as 40-59.
"""

from collections.abc import Iterator
from random import Random

import pytest

from generated import seeds
from generated.join_trees import SCHEMA, TABLES, Generator
from generated.settings import random_settings
from harness import Cluster, Session

SEEDS = seeds(default=3)
QUERIES_PER_SEED = 150
# tkhist takes over the search of a level that has two tables with state, and not of one that has one.
# The twins tell it nothing new, and look the same in a plan.
TWINS = """
    CREATE SCHEMA built CREATE TABLE twin (id int);
    CREATE TABLE twin (id int);
    INSERT INTO built.twin VALUES (1);
    INSERT INTO twin VALUES (1);
    ANALYZE built.twin, twin;
    SELECT tkhist_build('built')"""
# Only tkhist's search corrects the joins of partitions, and a probe's result makes it take over on both sides.
SETTINGS = "SET geqo = off; SET enable_partitionwise_join = off; SET tkhist.probe_pages = 0;"


@pytest.fixture(scope="module")
def session(shared_cluster: Cluster) -> Iterator[Session]:
    with shared_cluster.create_database("search") as session:
        shared_cluster.psql(SCHEMA + TWINS, "search")
        yield session
    shared_cluster.drop_database("search")


def plan(session: Session, twin: str, rest: str) -> str:
    """With the rows and costs of each node."""
    lines = (line for (line,) in session.rows(f"EXPLAIN SELECT * FROM built.twin x, {twin} y, {rest}"))
    return "\n".join(line for line in lines if "tkhist" not in line.lower())


@pytest.mark.parametrize("seed", SEEDS)
def test_plans_are_equal(session: Session, seed: int) -> None:
    random = Random(seed)
    for _ in range(QUERIES_PER_SEED):
        generator = Generator(random, TABLES)
        source, aliases = generator.tree(random.randint(2, 6))
        rest = f"{source} WHERE {generator.where(aliases)}"
        script = random_settings(random) + SETTINGS
        print(script, rest)  # pytest shows this only for a test that fails
        session.execute(script)
        assert plan(session, "built.twin", rest) == plan(session, "public.twin", rest)
