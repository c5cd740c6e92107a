"""Watching the background worker."""

from harness.cluster import Settings
from harness.process import wait_until
from harness.session import Session
from harness.skewed import report_counters

EAGER: Settings = {"tkhist.auto_rebuild": "on", "tkhist.naptime": 1}
WORKER = "SELECT pid FROM pg_stat_activity WHERE backend_type = 'tkhist worker'"
# Each visit looks once for restored options, and reports its counters as it ends.
VISITS = "SELECT seq_scan FROM pg_stat_all_tables WHERE relid = 'tkhist_internal.builds'::regclass"


def wait_for_rows(session: Session, rows: int, table: str = "orders") -> None:
    query = f"SELECT row_count FROM tkhist_status WHERE table_name = '{table}'::regclass"
    wait_until(lambda: session.column(query) == [rows], f"state of {table} with {rows} rows")


def wait_for_visit(session: Session, timeout: float = 60) -> None:
    """Returns once a visit to the session's database has begun and ended after this call."""
    report_counters(session)
    before = session.value(VISITS)
    wait_until(lambda: session.value(VISITS) >= before + 2, "a visit", timeout)
