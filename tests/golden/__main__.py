"""Records each query of queries.sql from a scratch server, with the state that it reads."""

import re
import shutil
from pathlib import Path

from harness import Session, scratch_cluster
from harness.skewed import report_counters, stock_estimate

FOLDER = Path(__file__).parent
RECORDED = FOLDER / "recorded"
# Neither a slow machine nor a parallel worker's share of the rows may show in a recording.
SETTINGS = {"tkhist.filter_time_limit": "10s", "max_parallel_workers_per_gather": 0}


def queries() -> list[tuple[str, str]]:
    return re.findall(r"^-- name: (\w+)\n(.*?);$", (FOLDER / "queries.sql").read_text(), re.MULTILINE | re.DOTALL)


def prepare(session: Session) -> None:
    session.execute((FOLDER / "schema.sql").read_text())
    report_counters(session)
    # It reads every row of tables this small, so its statistics are the same each time.
    session.execute("VACUUM ANALYZE")
    # A sample of a part of the rows keeps the files small, and leaves the doubt of a large table.
    session.build(sample_rows=1500, bins=20)
    session.execute((FOLDER / "changes.sql").read_text())
    report_counters(session)


def record(session: Session) -> dict[str, bytes]:
    """By file name. State is named by its checksum, so the queries share it."""
    return {
        f"{name}.recording" if file == "query.recording" else file: content
        for name, query in queries()
        for file, content in session.rows("SELECT * FROM tkhist_record(%s, true)", [query])
    }


def results(session: Session) -> str:
    """PostgreSQL's estimate and the true rows of each query. A recording has those only for scans and joins."""
    return "".join(f"{name} {stock_estimate(session, query):.0f} {session.count(query)}\n" for name, query in queries())


def main() -> None:
    with scratch_cluster(SETTINGS) as cluster, cluster.create_database("golden") as session:
        prepare(session)
        files = record(session) | {"results.txt": results(session).encode()}
    shutil.rmtree(RECORDED, ignore_errors=True)
    RECORDED.mkdir()
    for name, content in files.items():
        (RECORDED / name).write_bytes(content)


if __name__ == "__main__":
    main()
