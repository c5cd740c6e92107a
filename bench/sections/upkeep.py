"""What it costs to keep the state current: refreshes, folds, and a schema for each of many tenants."""

import os
import re
import statistics
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from bench.dataset import database
from bench.measure import interleave, seconds
from bench.options import Bench
from bench.report import MB, heading, ratio_row, row
from bench.synthetic import create_star, create_tenants
from harness import Cluster, Session, wait_until
from harness.skewed import report_counters
from harness.worker import EAGER, VISITS, WORKER, wait_for_visit

PARTITIONS = 20
IDLE_VISITS = 10
TENANT_TABLES = 15
ROWS_READ = "SELECT sum(seq_tup_read)::int8 FROM pg_stat_user_tables WHERE schemaname <> 'tkhist_internal'"
STAMPS = "SELECT root, stamp FROM tkhist_internal.state WHERE kind = 1"
COST_COLUMNS = ("rows read", "tables new", "WAL kB", "seconds")


@contextmanager
def worker_on(cluster: Cluster) -> Iterator[None]:
    cluster.configure(EAGER)
    yield
    cluster.configure({"tkhist.auto_rebuild": "off", "tkhist.naptime": 3600})


def refresh_all(cluster: Cluster, session: Session) -> None:
    """Lets the worker do all that is due."""
    with worker_on(cluster):
        wait_for_visit(session, 600)
        # A new layout waits for the table that showed the shift to rest.
        wait_until(lambda: session.count("TABLE tkhist_waiting") == 0, "the last refresh", 600)
        wait_for_visit(session, 600)


def wal_position(session: Session) -> int:
    return int(session.value("SELECT pg_current_wal_insert_lsn() - '0/0'"))


def refresh_row(cluster: Cluster, session: Session, label: str, change: str) -> None:
    """Makes a change behind the worker's back, and reports what the worker then does."""
    cluster.configure({"tkhist.auto_rebuild": "off"})
    session.execute(change)
    session.execute("CHECKPOINT")
    report_counters(session)
    read, stamps, logged = session.value(ROWS_READ), set(session.rows(STAMPS)), len(cluster.log())
    start = wal_position(session)
    refresh_all(cluster, session)
    took = sum(map(float, re.findall(r"tkhist refreshed .* in ([\d.]+) s", cluster.log()[logged:])))
    rewritten = len(set(session.rows(STAMPS)) - stamps)
    row(label, session.value(ROWS_READ) - read, rewritten, (wal_position(session) - start) / 1000, took)


def refresh(bench: Bench) -> None:
    rows = round(100_000 * bench.args.scale)
    skewed_keys = f"1 + floor({rows} * random() ^ 2)::int"
    with database(bench.cluster) as session:
        create_star(session, "s", 10, rows)
        session.execute(
            "CREATE TABLE s.queue (job int); CREATE TABLE s.log (day int, key int) PARTITION BY LIST (day);"
            "SELECT tkhist_add_join('s.log', 'key', 's.t0', 'key')"
        )

        def new_day(day: int) -> str:
            return (
                f"CREATE TABLE s.day_{day} PARTITION OF s.log FOR VALUES IN ({day}); INSERT INTO s.day_{day}"
                f" SELECT {day}, {skewed_keys} FROM generate_series(1, {rows // 2}); ANALYZE s.day_{day}"
            )

        for day in range(PARTITIONS):
            session.execute(new_day(day))
        session.execute("VACUUM")
        session.build("s")
        refresh_all(bench.cluster, session)

        def growth(table: str, key: str, added: int = rows // 2) -> str:
            return f"INSERT INTO s.{table} SELECT {key} FROM generate_series(1, {added}); ANALYZE s.{table}"

        heading("the worker's refresh after", *COST_COLUMNS)
        for label, change in {
            "1,000 rows in a table without joins": growth("queue", "1", 1000),
            "a table grows by half, with the same hot keys": growth("t1", skewed_keys),
            f"a new partition beside {PARTITIONS}": new_day(PARTITIONS),
            "a table grows by half, on a key that was rare": growth("t2", str(rows - 7)),
        }.items():
            refresh_row(bench.cluster, session, label, change)
        report_counters(session)
        read, start, took = session.value(ROWS_READ), wal_position(session), seconds(partial(session.build, "s"))
        report_counters(session)
        written = (wal_position(session) - start) / 1000
        row("tkhist_build, unthrottled", session.value(ROWS_READ) - read, session.count(STAMPS), written, took)


def folded_kb(session: Session, statement: str) -> float:
    """Right after a checkpoint, when each page that changes goes into the WAL whole."""
    session.execute("CHECKPOINT")
    start = wal_position(session)
    session.execute(statement)
    session.execute("SELECT tkhist_sync('s')")
    return (wal_position(session) - start) / 1000


def commit_ms(session: Session, table: str, rows: int) -> float:
    session.execute(f"BEGIN; INSERT INTO {table} SELECT 1 + floor({rows} * random() ^ 2) FROM generate_series(1, 1000)")
    return 1000 * seconds(partial(session.execute, "COMMIT"))


def fold(bench: Bench) -> None:
    bench.cluster.configure({"tkhist.auto_rebuild": "off", "tkhist.naptime": 3600})
    heading("tracking, among connected tables", "WAL kB, 1 row", "COMMIT ms", "untracked ms")
    for tables, rows in ((100, 5000), (300, 5000), (10, 200_000)):
        rows = round(rows * bench.args.scale)
        with database(bench.cluster) as session:
            create_star(session, "s", tables, rows)
            session.execute("CREATE TABLE untracked (LIKE s.t1); SELECT tkhist_build('s'), tkhist_track('s')")
            inserts = [f"INSERT INTO s.t1 VALUES ({rows // (2 + turn)}, 1)" for turn in range(bench.args.rounds)]
            written = statistics.median(folded_kb(session, insert) for insert in inserts)
            sides = [partial(commit_ms, session, table, rows) for table in ("s.t1", "untracked")]
            row(f"{tables} tables of {rows:,} rows", written, *interleave(bench.args.rounds, *sides))


def idle_visit_ms(cluster: Cluster, session: Session) -> float:
    """The processor time of a worker from its fork to its exit, as the postmaster is told it."""
    postmaster = (cluster.data / "postmaster.pid").read_text().split()[0]

    def ticks_after(visits: int) -> int:
        wait_until(lambda: session.value(VISITS) >= visits and session.count(WORKER) == 0, "the visits", 600)
        return sum(map(int, Path(f"/proc/{postmaster}/stat").read_text().rpartition(")")[2].split()[13:15]))

    with worker_on(cluster):
        wait_for_visit(session, 600)
        first = session.value(VISITS) + 1
        before = ticks_after(first)
        return 1000 * (ticks_after(first + IDLE_VISITS) - before) / os.sysconf("SC_CLK_TCK") / IDLE_VISITS


def tenants(bench: Bench) -> None:
    bench.cluster.configure({"tkhist.auto_rebuild": "off", "tkhist.naptime": 3600})
    count, rounds = bench.args.tenants, bench.args.rounds
    with database(bench.cluster) as session:
        schemas = create_tenants(session, count, TENANT_TABLES, round(1000 * bench.args.scale))
        names = session.column("SELECT relid::regclass::text FROM pg_stat_user_tables WHERE schemaname !~ '^tkhist'")
        size = session.value("SELECT sum(pg_table_size(name))::float8 FROM unnest(%s::regclass[]) name", [names])
        analyze = partial(seconds, partial(session.execute, f"ANALYZE {', '.join(names)}"))

        def build_each() -> None:
            for schema in schemas:
                session.build(schema)

        heading(f"{count} tenants of {TENANT_TABLES} tables", "ANALYZE s", "tkhist s", "ratio")
        ratio_row("the first tkhist_build of each schema", analyze(), seconds(build_each))
        build_all = partial(seconds, partial(session.execute, "SELECT tkhist_build_all()"))
        ratio_row("tkhist_build_all", *interleave(rounds, analyze, build_all))

        heading("their state", "tables MB", "state MB", "ratio")
        ratio_row("in shared memory, if all is loaded", size / MB, session.state_bytes() / MB)
        stored = session.value("SELECT sum(bytes) FROM tkhist_internal.state WHERE kind IN (1, 6, 7)")
        ratio_row("stored, with the key maps", size / MB, stored / MB)

        def first_status() -> float:
            with bench.cluster.connect(session.info.dbname) as new:
                return seconds(partial(new.rows, "TABLE tkhist_status"))

        heading("looking after them")
        used = session.value("SELECT used_bytes FROM tkhist_memory")
        first, later = interleave(rounds, first_status, partial(seconds, partial(session.rows, "TABLE tkhist_status")))
        row("tkhist_status in a new session, s", first)
        row("tkhist_status again, s", later)
        row("bytes that it loaded", session.value("SELECT used_bytes FROM tkhist_memory") - used)
        row("an idle visit, ms of CPU", idle_visit_ms(bench.cluster, session))

        heading("the worker's refresh after", *COST_COLUMNS)
        update = "UPDATE shared.countries SET name = name || '.'; ANALYZE shared.countries"
        refresh_row(bench.cluster, session, "every row of the shared table is updated", update)
