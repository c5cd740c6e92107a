"""A backend that runs out of memory gets an ERROR and goes on, as it does without tkhist."""

import re
from pathlib import Path

import pytest
from psycopg.errors import OutOfMemory

from harness.process import as_server_user, run

DIMENSIONS = range(9)
STAR = "SELECT 1 FROM facts " + " ".join(f"JOIN d{n} ON d{n}.id = k{n} AND d{n}.kind % 7 < 4" for n in DIMENSIONS)
ROOMS_KB = [0, 128, 256, 512, 768, 1024, 1536, 2048, 3072, 4096, 6144, 8192, 12288, 16384, 1 << 20]


def limit_address_space(session, room_kb):
    """Leaves the backend so much room, or lifts the limit."""
    pid = session.info.backend_pid
    used_kb = int(re.search(r"VmSize:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1])
    limit = "unlimited" if room_kb is None else (used_kb + room_kb) * 1024
    run("prlimit", "--pid", pid, f"--as={limit}:", cwd="/", **as_server_user())


@pytest.mark.parametrize("has_backtraces", [False, True], ids=["plain", "RUST_BACKTRACE"])
def test_planning_and_building(new_cluster, monkeypatch, has_backtraces):
    cluster = new_cluster({"jit": "off", "join_collapse_limit": 12}, start=False)
    if has_backtraces:
        environment = cluster.environment
        monkeypatch.setattr(cluster, "environment", lambda *names: environment(*names) | {"RUST_BACKTRACE": "1"})
    with cluster.start().connect() as session:
        keys = ", ".join(f"1 + (i * {n + 2}) % 30 * (i % 31) AS k{n}" for n in DIMENSIONS)
        session.execute(
            f"CREATE EXTENSION tkhist; CREATE TABLE facts AS SELECT {keys} FROM generate_series(1, 30000) i"
        )
        for n in DIMENSIONS:
            session.execute(f"""
                CREATE TABLE d{n} AS SELECT i AS id, i % 13 AS kind FROM generate_series(1, 1000) i;
                ALTER TABLE d{n} ADD PRIMARY KEY (id);
                ALTER TABLE facts ADD FOREIGN KEY (k{n}) REFERENCES d{n}""")
        session.execute("ANALYZE")
        session.build()
        expected = session.estimate(STAR)

    for statement in (f"EXPLAIN {STAR}", "SELECT tkhist_build('public')"):
        failures = 0
        for room_kb in ROOMS_KB:
            with cluster.connect() as session:
                # The limit applies to the stack too, whose lack kills any backend.
                session.execute("SELECT " + "1 + (" * 1000 + "1" + ")" * 1000)
                limit_address_space(session, room_kb)
                # The second try meets whatever the first has left.
                for _ in range(2):
                    try:
                        session.execute(statement)
                    except OutOfMemory as error:
                        assert error.diag.severity == "ERROR"
                        failures += 1
                limit_address_space(session, None)
                assert session.estimate(STAR) == pytest.approx(expected, rel=0.5)
        assert 4 < failures < 2 * len(ROOMS_KB), statement
