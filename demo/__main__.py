"""Generates a shop, builds tkhist's state, and compares a few queries with tkhist off and on."""

from demo.examples import EXAMPLES, PREPARED, Example, execute_prepared, load
from harness import Session, scratch_cluster

TIMES = "SELECT postgres_ms, tkhist_ms FROM tkhist_compare(ARRAY[%s], \"analyze\" => true, timeout => '1 min')"


def show(session: Session, example: Example) -> None:
    print(f"\n{example.title}\n{example.story}\n")
    for line in example.sql.splitlines():
        print(f"    {line.strip()}")
    print(f"\n    {'rows that match':22}{session.count(example.rows):>10,}", flush=True)
    ((stock_ms, our_ms),) = session.rows(TIMES, [example.sql])
    for label, enabled, milliseconds in (("PostgreSQL", "off", stock_ms), ("tkhist", "on", our_ms)):
        with session.setting("tkhist.enabled", enabled):
            estimate = session.estimate(example.rows)
        print(f"    {f'{label} expects':22}{estimate:>10,.0f}, and takes {milliseconds:7,.1f} ms")


def show_prepared(session: Session) -> None:
    print("\nA prepared statement and its largest tenant")
    print("Small depots lead PostgreSQL to keep one plan for all. tkhist plans again for the central depot alone.")
    print(f"\n    {PREPARED}\n")
    for label, enabled in (("PostgreSQL", "off"), ("tkhist", "on")):
        explained = execute_prepared(session, enabled)
        action = "plans again" if "Planned Again By" in explained else "keeps the plan"
        print(f"    {f'{label} {action},':33} and takes {explained['Execution Time']:7,.1f} ms")


def main() -> None:
    with scratch_cluster() as cluster, cluster.create_database("shop") as session:
        print("Generating a shop in a scratch cluster...", flush=True)
        summary = load(cluster, session)
        print(f"\nSELECT tkhist_build('public');\n{summary}")
        for example in EXAMPLES:
            show(session, example)
        show_prepared(session)


if __name__ == "__main__":
    main()
