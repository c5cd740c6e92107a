"""Running programs, as the server's user where PostgreSQL refuses root."""

import os
import pwd
import shlex
import signal
import stat
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


class CommandError(Exception):
    """A program failed. The message holds its output."""


def run(*command: object, check: bool = True, **options: Any) -> subprocess.CompletedProcess[str]:
    """Run a program and capture its output. `options` go to `subprocess.run`."""
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, encoding="utf-8", errors="replace", check=False, **options)
    if check and done.returncode:
        raise CommandError(f"{shlex.join(words)} exited with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done


def as_server_user() -> dict[str, Any]:
    """Options for `subprocess` that give up root."""
    if os.geteuid() != 0:
        return {}
    user = pwd.getpwnam("nobody")
    return {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}


def give_to_server_user(path: Path) -> None:
    if user := as_server_user():
        os.chown(path, user["user"], user["group"])


def scratch_folder() -> Path:
    """A new folder that the server's user can enter."""
    parent = Path(tempfile.gettempdir())
    if as_server_user() and not all(folder.stat().st_mode & stat.S_IXOTH for folder in (parent, *parent.parents)):
        parent = Path("/tmp")
    folder = Path(tempfile.mkdtemp(prefix="tkhist-", dir=parent))
    folder.chmod(0o755)
    return folder


def unwind_on_signals() -> None:
    """Make termination run the clean-up code, as Ctrl-C does."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _frame: sys.exit(128 + received))


def wait_until(condition: Callable[[], T | None], what: str = "the condition", timeout: float = 60) -> T:
    """Poll until `condition` gives a true value, and return that value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout} s for {what}")
        time.sleep(0.02)
    return value
