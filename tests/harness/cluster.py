"""A scratch PostgreSQL cluster."""

import ctypes
import os
import shutil
import signal
import socket
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from harness.installation import Installation
from harness.process import as_server_user, give_to_server_user, run, unwind_on_signals, wait_until
from harness.session import Session

Settings = Mapping[str, object]

# Nothing changes statistics behind a test's back unless the test asks for it.
DEFAULTS: Settings = {"autovacuum": "off", "tkhist.auto_rebuild": "off", "fsync": "off"}
STOP_SIGNALS = {"smart": signal.SIGTERM, "fast": signal.SIGINT, "immediate": signal.SIGQUIT}
PR_SET_PDEATHSIG = 1
LIBC = ctypes.CDLL(None)


class Cluster:
    """A cluster that listens on a private Unix socket, and with `tcp` on 127.0.0.1 too.

    It is initialised but not running; `with` starts it, and afterwards stops and removes it.
    """

    def __init__(
        self,
        installation: Installation,
        settings: Settings | None = None,
        *,
        preload: bool = True,
        encoding: str = "UTF8",
        locale: str = "C",
        tcp: bool = False,
        standby_of: "Cluster | None" = None,
    ) -> None:
        self.installation = installation
        self.folder = Path(tempfile.mkdtemp(prefix="cluster-", dir=installation.root))
        give_to_server_user(self.folder)
        self.data = self.folder / "data"
        self.port = _free_port() if tcp else 5432
        self._log = self.folder / "server.log"
        self._postmaster: subprocess.Popen[bytes] | None = None

        if standby_of:
            standby_of.run("pg_basebackup", "-D", self.data, "--write-recovery-conf", "--checkpoint=fast", "--no-sync")
        else:
            self.run(
                "initdb", "-D", self.data, "-U", "postgres", "-A", "trust", "-N", "-E", encoding, "--locale", locale
            )
            self.configure({**DEFAULTS, "shared_preload_libraries": "tkhist" if preload else ""})
        listen = "127.0.0.1" if tcp else ""
        self.configure({"unix_socket_directories": self.folder, "listen_addresses": listen, "port": self.port})
        self.configure(settings or {})

    def configure(self, settings: Settings) -> None:
        """Add to postgresql.conf. A running server reloads it; some settings need `restart`."""
        with (self.data / "postgresql.conf").open("a") as file:
            for name, value in settings.items():
                quoted = str(value).replace("\\", "\\\\").replace("'", "''")
                file.write(f"{name} = '{quoted}'\n")
        if self._postmaster:
            before = self.value("SELECT pg_conf_load_time()")
            self._postmaster.send_signal(signal.SIGHUP)
            wait_until(lambda: self.value("SELECT pg_conf_load_time()") > before, "the reload")

    def start(self) -> Self:
        """Start the server. It cannot outlive the calling thread, even one that is killed."""
        if self._postmaster:
            raise RuntimeError("the server is already running")
        with self._log.open("ab") as log:
            self._postmaster = subprocess.Popen(
                [self.installation.bin / "postgres", "-D", self.data],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.folder,
                env=self.environment(),
                start_new_session=True,
                preexec_fn=lambda: LIBC.prctl(PR_SET_PDEATHSIG, int(signal.SIGQUIT)),
                **as_server_user(),
            )
        wait_until(self._accepts_connections, "the server to start")
        return self

    def stop(self, mode: str = "fast") -> None:
        if self._postmaster:
            self._postmaster.send_signal(STOP_SIGNALS[mode])
            self._postmaster.wait(timeout=120)
            self._postmaster = None

    def restart(self) -> None:
        self.stop()
        self.start()

    def crash(self) -> None:
        """Stop without a checkpoint, so that the next `start` goes through recovery."""
        self.stop("immediate")

    def kill_backend(self, session: Session) -> None:
        """SIGKILL a backend, and wait while the server resets shared memory and recovers."""
        resets = self.log().count("reinitializing")
        os.kill(session.info.backend_pid, signal.SIGKILL)
        wait_until(lambda: self.log().count("reinitializing") > resets, "the server to notice the crash")
        wait_until(self._accepts_connections, "recovery")

    def remove(self) -> None:
        self.stop("immediate")
        shutil.rmtree(self.folder)

    def __enter__(self) -> Self:
        try:
            return self.start()
        except BaseException:
            self.remove()
            raise

    def __exit__(self, *_: object) -> None:
        self.remove()

    def log(self) -> str:
        return self._log.read_text(errors="replace") if self._log.exists() else ""

    def environment(self, database: str = "postgres") -> dict[str, str]:
        """Variables that lead clients here. Inherited PG* ones could lead them to a real cluster."""
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("PG")}
        # With this, pgrx adds a backtrace to the detail of errors.
        inherited.pop("RUST_BACKTRACE", None)
        return inherited | {
            "PG_CONFIG": self.installation.pg_config,
            "PGHOST": str(self.folder),
            "PGPORT": str(self.port),
            "PGUSER": "postgres",
            "PGDATABASE": database,
            "LC_ALL": "C",
        }

    def run(
        self, program: str, *arguments: object, database: str = "postgres", **options: Any
    ) -> subprocess.CompletedProcess[str]:
        """Run one of PostgreSQL's programs against this cluster, as its user and in `folder`."""
        environment = self.environment(database) | {"HOME": str(self.folder)}
        path = self.installation.bin / program
        return run(path, *arguments, cwd=self.folder, env=environment, **as_server_user(), **options)

    def psql(self, script: str | Path, database: str = "postgres", **variables: object) -> str:
        """Run SQL text, or a file from within its folder, up to the first error. Returns unaligned output."""
        assignments = [f"--set={name}={value}" for name, value in {"ON_ERROR_STOP": 1, **variables}.items()]
        command = [self.installation.bin / "psql", "-XqAt", *assignments]
        environment = self.environment(database) | {"PGCLIENTENCODING": "UTF8"}
        if isinstance(script, Path):
            return run(*command, "-f", script.name, cwd=script.parent, env=environment).stdout
        return run(*command, input=script, env=environment).stdout

    def connect(self, database: str = "postgres", **parameters: Any) -> Session:
        """Open a session. `parameters` are libpq's, such as `user`."""
        # libpq fills in what is left out from the environment, which could name another server.
        for name in ("PGHOSTADDR", "PGSERVICE", "PGOPTIONS"):
            os.environ.pop(name, None)
        address = {"host": str(self.folder), "port": self.port, "dbname": database}
        parameters = {**address, "user": "postgres", "client_encoding": "UTF8", **parameters}
        session = Session.connect(autocommit=True, prepare_threshold=None, **parameters)
        notices = session.notices = []
        session.add_notice_handler(lambda notice: notices.append(f"{notice.severity}: {notice.message_primary}"))
        return session

    def value(self, query: str, database: str = "postgres") -> Any:
        """One value, from a new session."""
        with self.connect(database) as session:
            return session.value(query)

    def create_database(self, name: str, *, extension: bool = True, options: str = "") -> Session:
        """Create a database, by default with tkhist in it, and connect to it."""
        with self.connect() as session:
            session.execute(f'CREATE DATABASE "{name}" {options}')
        session = self.connect(name)
        if extension:
            session.execute("CREATE EXTENSION IF NOT EXISTS tkhist")
        return session

    def drop_database(self, name: str) -> None:
        with self.connect() as session:
            session.execute(f'DROP DATABASE IF EXISTS "{name}" WITH (FORCE)')

    def wait_for_replay(self, primary: "Cluster") -> None:
        """Wait until this standby has applied all that `primary` has committed."""
        position = primary.value("SELECT pg_current_wal_lsn()")
        wait_until(lambda: self.value(f"SELECT pg_last_wal_replay_lsn() >= '{position}'"), "the standby")

    def wait_for_lock(self, session: Session) -> None:
        """Wait until `session` is waiting for a lock."""
        with self.connect() as observer:
            blockers = f"SELECT pg_blocking_pids({session.info.backend_pid})"
            wait_until(lambda: observer.value(blockers), "the session to block")

    def _accepts_connections(self) -> bool:
        if self._postmaster is None or self._postmaster.poll() is not None:
            self._postmaster = None
            raise RuntimeError(f"the server exited:\n{self.log()}")
        return self.run("pg_isready", check=False).returncode == 0


@contextmanager
def scratch_cluster(settings: Settings | None = None, *, preload: bool = True) -> Iterator[Cluster]:
    """For programs: a running cluster with this checkout's tkhist, removed however the program ends."""
    unwind_on_signals()
    with Installation() as installation, Cluster(installation.install_checkout(), settings, preload=preload) as cluster:
        yield cluster


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])
