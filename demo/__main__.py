"""Generates the shop, builds tkhist's state, and compares a few joins with tkhist off and on."""

import time
from pathlib import Path

from harness import Session, scratch_cluster

RUNS = 3
JOINS = {
    "Orders of enterprise customers": """
        customers c JOIN orders o ON o.customer_id = c.id
        WHERE c.tier = 'enterprise'""",
    "Orders of expensive products": """
        products p JOIN orders o ON o.product_id = p.id
        WHERE p.price > 450""",
    "Urgent tickets beside the same customer's bulk orders": """
        tickets t JOIN orders o USING (customer_id)
        WHERE t.priority = 1 AND o.quantity >= 90""",
    "Enterprise tickets beside the same customer's orders of expensive products": """
        customers c JOIN tickets t ON t.customer_id = c.id
        JOIN orders o ON o.customer_id = c.id JOIN products p ON p.id = o.product_id
        WHERE c.tier = 'enterprise' AND p.price > 450""",
}


def milliseconds(session: Session, query: str) -> float:
    start = time.perf_counter()
    session.count(query)
    return 1000 * (time.perf_counter() - start)


def compare(session: Session, title: str, join: str) -> None:
    query = f"SELECT 1 FROM {join.strip()}"
    print(f"\n{title}\n    {query}\n")
    print(f"    {'true rows':22}{session.count(query):>12,}")
    for label, enabled in (("PostgreSQL's estimate", "off"), ("tkhist's estimate", "on")):
        session.set("tkhist.enabled", enabled)
        best = min(milliseconds(session, query) for _ in range(RUNS))
        print(f"    {label:22}{session.estimate(query):>12,.0f}    runs in {best:7.1f} ms")


def main() -> None:
    with scratch_cluster() as cluster, cluster.create_database("shop") as session:
        print("Generating a shop in a scratch cluster...", flush=True)
        cluster.psql(Path(__file__).with_name("shop.sql"), "shop")
        print(f"\nSELECT tkhist_build('public');\n{session.build()}")
        for title, join in JOINS.items():
            compare(session, title, join)


if __name__ == "__main__":
    main()
