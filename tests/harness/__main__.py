"""A scratch cluster with this checkout's tkhist, for one command or for manual work."""

import argparse
import fcntl
import os
import signal
import subprocess
import sys
from typing import IO

from harness.cluster import Settings, scratch_cluster
from harness.installation import REPOSITORY

# Holds the id of the process that owns the cluster, which keeps the file locked while it lives.
OWNER = REPOSITORY / "target" / "scratch-cluster.pid"


def run_command(command: list[str], settings: Settings, preload: bool) -> int:
    with scratch_cluster(settings, preload=preload) as cluster:
        status = subprocess.run(command, env=cluster.environment(), check=False).returncode
        if status:
            print("The end of the server's log:", *cluster.log().splitlines()[-20:], sep="\n", file=sys.stderr)
        return status


def is_owned(file: IO[str]) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    return False


def start(settings: Settings, preload: bool) -> int:
    OWNER.parent.mkdir(exist_ok=True)
    with OWNER.open("a") as file:
        if is_owned(file):
            sys.exit("This checkout already has a scratch cluster; 'make stop' removes it.")
        waiting, ready = os.pipe()
        if os.fork():
            os.close(ready)
            return 0 if os.read(waiting, 1) else 1
        file.truncate(0)
        print(os.getpid(), file=file, flush=True)
        with scratch_cluster(settings, preload=preload) as cluster:
            cluster.psql("CREATE EXTENSION tkhist")
            print(f"export PGHOST={cluster.folder} PGPORT={cluster.port} PGUSER=postgres PGDATABASE=postgres")
            print(f"# The log is {cluster.folder}/server.log.", flush=True)
            os.setsid()
            nowhere = os.open(os.devnull, os.O_RDWR)
            for stream in range(3):
                os.dup2(nowhere, stream)
            os.write(ready, b".")
            signal.pause()
    return 0


def stop() -> int:
    OWNER.parent.mkdir(exist_ok=True)
    with OWNER.open("a") as file:
        if is_owned(file):
            os.kill(int(OWNER.read_text()), signal.SIGTERM)
            fcntl.flock(file, fcntl.LOCK_EX)
        else:
            print("This checkout has no scratch cluster.")
    return 0


def main() -> int:
    server = argparse.ArgumentParser(add_help=False)
    server.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="a server setting")
    server.add_argument("--no-preload", action="store_true", help="leave tkhist out of shared_preload_libraries")
    parser = argparse.ArgumentParser(prog="harness", description=__doc__)
    actions = parser.add_subparsers(dest="action", required=True)
    run = actions.add_parser("run", parents=[server], help="run a command with the PG* variables of a new cluster")
    run.add_argument("program")
    run.add_argument("arguments", nargs=argparse.REMAINDER)
    actions.add_parser("start", parents=[server], help="start a cluster and print its PG* variables")
    actions.add_parser("stop", help="stop and remove that cluster")
    args = parser.parse_args()

    if args.action == "stop":
        return stop()
    if not all("=" in setting for setting in args.set):
        parser.error("--set takes NAME=VALUE")
    settings = dict(setting.split("=", 1) for setting in args.set)
    if args.action == "start":
        return start(settings, not args.no_preload)
    return run_command([args.program, *args.arguments], settings, not args.no_preload)


if __name__ == "__main__":
    sys.exit(main())
