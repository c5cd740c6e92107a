"""A data set for those who bring none: the demo's shop, and random joins with their true counts."""

import random
from dataclasses import dataclass, field

from bench.dataset import Dataset
from harness import REPOSITORY, Cluster

FILTERS = {
    "customers": ["tier = 'enterprise'", "tier = 'plus'", "country = 'NZ'", "country <> 'US'", "joined < '{date}'"],
    "products": ["category = 'consumables'", "price > {number} * 5", "price <= {number}", "category LIKE 'aisle 1%'"],
    "orders": ["quantity >= {number}", "quantity < {number}", "placed >= '{date}'", "quantity IN (1, 2, {number})"],
    "tickets": ["priority = 1", "priority > 2", "opened < '{date}'", "opened >= '{date}'"],
}
# For each table: its column, and the table and column that it joins.
JOINS = {
    "customers": [("id", "orders", "customer_id"), ("id", "tickets", "customer_id")],
    "products": [("id", "orders", "product_id")],
    "orders": [("customer_id", "customers", "id"), ("product_id", "products", "id")],
    "tickets": [("customer_id", "customers", "id"), ("customer_id", "orders", "customer_id")],
}
RUN_QUERIES = 30
RUN_MAX_ROWS = 5_000_000


@dataclass
class Node:
    """A table in a join tree, joined by its `key` to its parent's `parent_key`."""

    alias: str
    table: str
    filters: list[str]
    key: str = ""
    parent_key: str = ""
    children: list["Node"] = field(default_factory=list)


def random_tree(rng: random.Random, filter_chance: float) -> list[Node]:
    """Two to five tables, root first."""
    nodes: list[Node] = []

    def add(table: str, key: str = "", parent_key: str = "") -> Node:
        date = f"{rng.randint(2020, 2023)}-{rng.randint(2, 12):02}-01"
        test = rng.choice(FILTERS[table]).format(date=date, number=rng.randint(3, 95))
        alias = f"{table[0]}{len(nodes)}"
        nodes.append(Node(alias, table, [f"{alias}.{test}"] if rng.random() < filter_chance else [], key, parent_key))
        return nodes[-1]

    add(rng.choice(list(JOINS)))
    for _ in range(rng.randint(1, 4)):
        parent = rng.choice(nodes)
        parent_key, table, key = rng.choice(JOINS[parent.table])
        parent.children.append(add(table, key, parent_key))
    return nodes


def join_sql(nodes: list[Node]) -> str:
    tables = ", ".join(f"{node.table} {node.alias}" for node in nodes)
    joins = [
        f"{node.alias}.{child.parent_key} = {child.alias}.{child.key}" for node in nodes for child in node.children
    ]
    filters = [test for node in nodes for test in node.filters]
    return f"SELECT count(*) FROM {tables} WHERE {' AND '.join(joins + filters)}"


def count_sql(node: Node) -> str:
    """Counts a tree's rows by key from the leaves up, as the join itself can be too large to run."""
    weight = " * ".join(["1::numeric", *(f"{child.alias}.n" for child in node.children)])
    source = f"{node.table} {node.alias}" + "".join(
        f" JOIN ({count_sql(child)}) {child.alias} ON {child.alias}.key = {node.alias}.{child.parent_key}"
        for child in node.children
    )
    source += f" WHERE {' AND '.join(node.filters) or 'true'}"
    if not node.key:
        return f"SELECT coalesce(sum({weight}), 0) FROM {source}"
    return f"SELECT {node.alias}.{node.key} AS key, sum({weight}) AS n FROM {source} GROUP BY 1"


def generate(cluster: Cluster, scale: float, queries: int) -> Dataset:
    print("Generating a shop and its workloads...", flush=True)
    dataset = Dataset(cluster.installation.root / "generated")
    (dataset.folder / "workloads").mkdir(parents=True)
    (dataset.folder / "load.sql").write_text(f"\\set scale {scale}\n{(REPOSITORY / 'demo/shop.sql').read_text()}")

    rng = random.Random(1)
    workloads: dict[str, dict[str, int]] = {}
    with dataset.loaded(cluster) as session:
        session.set("enable_nestloop", "off")
        for name, filter_chance in (("pure", 0.0), ("filtered", 0.7)):
            trees = [random_tree(rng, filter_chance) for _ in range(queries)]
            workloads[name] = {join_sql(tree): int(session.value(count_sql(tree[0]))) for tree in trees}
    runnable = [(sql, rows) for sql, rows in workloads["filtered"].items() if 0 < rows <= RUN_MAX_ROWS]
    workloads["run"] = dict(runnable[:RUN_QUERIES])

    for name, counts in workloads.items():
        if lines := "".join(f"{rows}\t{sql}\n" for sql, rows in counts.items() if rows):
            (dataset.folder / "workloads" / f"{name}.tsv").write_text(f"rows\tsql\n{lines}")
    return dataset
