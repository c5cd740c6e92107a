"""Each query of the demo gets a much better plan, judged by the rows that the plan handles."""

from collections.abc import Iterator

import pytest

from demo.examples import EXAMPLES, Example, execute_prepared, load
from generated.trial import measure, work
from harness import Cluster, Session, q_error


@pytest.fixture(scope="module")
def shop(shared_cluster: Cluster) -> Iterator[Session]:
    with shared_cluster.create_database("demo") as session:
        load(shared_cluster, session)
        yield session
    shared_cluster.drop_database("demo")


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.title)
def test_example_gains(shop: Session, example: Example) -> None:
    (_, stock), (_, ours) = (measure(shop, example.sql, mode) for mode in ("off", "on"))
    assert ours.checksum == stock.checksum
    assert 10 * ours.work < stock.work
    assert q_error(shop.estimate(example.rows), shop.count(example.rows)) < 3


def test_the_prepared_statement_gains(shop: Session) -> None:
    stock, ours = (execute_prepared(shop, mode) for mode in ("off", "on"))
    assert ours["Planned Again By"] == "tkhist"
    assert 10 * work(ours["Plan"]) < work(stock["Plan"])
