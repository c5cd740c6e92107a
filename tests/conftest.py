"""Fixtures for the tests that need a server."""

import itertools
import re
import signal
from collections.abc import Callable, Iterator
from typing import Any

import pytest

from harness import Cluster, Installation, Session, skewed
from harness.cluster import Settings

CRASH = re.compile(r"terminated by signal (?!9:)|PANIC:|TRAP:")
# A panic that the planner contained, or something that a transaction did not release.
BUG = re.compile(r"tkhist failed at|reference leak|was not closed|still active|non-empty SPI stack")
database_numbers = itertools.count()


def pytest_configure() -> None:
    # pytest tears fixtures down after Ctrl-C, so let termination look like one.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)


def check_log(log: str) -> None:
    print(log[-5000:])  # pytest shows this only for a test that fails
    assert not CRASH.search(log), "a server process crashed"
    assert not BUG.search(log), "the server logged a bug"


@pytest.fixture(scope="session")
def installation() -> Iterator[Installation]:
    """A private PostgreSQL with this checkout's tkhist."""
    with Installation() as installation:
        yield installation.install_checkout()


@pytest.fixture(scope="session")
def shared_cluster(installation: Installation) -> Iterator[Cluster]:
    """The server behind `db`. A test that restarts or configures a server takes `cluster`."""
    with Cluster(installation, {"max_prepared_transactions": 2}) as cluster:
        yield cluster


@pytest.fixture
def db(shared_cluster: Cluster) -> Iterator[Session]:
    """A session in a new database that has the extension."""
    name = f"test_{next(database_numbers)}"
    logged = len(shared_cluster.log())
    session = shared_cluster.create_database(name)
    yield session
    session.close()
    check_log(shared_cluster.log()[logged:])
    shared_cluster.drop_database(name)


@pytest.fixture
def built(db: Session) -> Session:
    """`db`, with the tables of `harness.skewed` and their state."""
    skewed.create(db)
    db.build()
    skewed.assert_served(db)
    return db


@pytest.fixture
def connect(db: Session, shared_cluster: Cluster) -> Iterator[Callable[..., Session]]:
    """Opens more sessions in the database of `db`. Takes libpq's parameters."""
    sessions = []

    def open_session(**parameters: Any) -> Session:
        sessions.append(shared_cluster.connect(db.info.dbname, **parameters))
        return sessions[-1]

    yield open_session
    for session in sessions:
        session.close()


@pytest.fixture
def new_role(db: Session) -> Callable[[str], str]:
    """Makes roles that can log in, and returns their names."""

    def make(name: str) -> str:
        role = f"{name}_{db.info.dbname}"
        db.execute(f"CREATE ROLE {role} LOGIN")
        return role

    return make


@pytest.fixture
def new_cluster(installation: Installation) -> Iterator[Callable[..., Cluster]]:
    """Makes clusters that last for one test. Takes the arguments of `Cluster`, and `start`."""
    clusters = []

    def make(settings: Settings | None = None, *, start: bool = True, **options: Any) -> Cluster:
        cluster = Cluster(installation, settings, **options)
        clusters.append(cluster)
        return cluster.start() if start else cluster

    yield make
    logs = [cluster.log() for cluster in clusters]
    for cluster in reversed(clusters):
        cluster.remove()
    for log in logs:
        check_log(log)


@pytest.fixture
def cluster(new_cluster: Callable[..., Cluster]) -> Cluster:
    """A server of the test's own, with the extension in the database postgres."""
    cluster = new_cluster()
    cluster.psql("CREATE EXTENSION tkhist")
    return cluster


@pytest.fixture
def require_module(installation: Installation) -> Callable[..., None]:
    """Skips the test unless the named contrib modules are installed."""

    def require(*names: str) -> None:
        for name in names:
            if not installation.has_module(name):
                pytest.skip(f"this PostgreSQL has no {name}")

    return require
