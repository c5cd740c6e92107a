"""A private copy of a PostgreSQL installation, so that tkhist is never installed into the system's."""

import os
import re
import shutil
import subprocess
from pathlib import Path
from typing import Self

from harness.process import run, scratch_folder

REPOSITORY = Path(__file__).resolve().parents[2]


def reuse_dependencies(checkout: Path) -> None:
    """Lets another checkout compile its own crates, but not all their dependencies again."""
    compiled = REPOSITORY / os.environ.get("CARGO_TARGET_DIR", "target") / "release"
    (checkout / "target/release").mkdir(parents=True)
    for folder in filter(Path.exists, (compiled / name for name in (".fingerprint", "build", "deps"))):
        run("cp", "--archive", "--reflink=auto", folder, checkout / "target/release")


class Installation:
    """The server of `pg_config` (default: $PG_CONFIG), copied under `root` without tkhist.

    PostgreSQL finds its files relative to its binaries, so the copy keeps every path and `root`
    serves as a DESTDIR. Clusters live under `root` too, and `remove` deletes it all.
    """

    def __init__(self, pg_config: str | None = None) -> None:
        self.pg_config = pg_config or os.environ.get("PG_CONFIG", "pg_config")
        self.major = int(re.findall(r"\d+", self._ask("version"))[0])
        self.root = scratch_folder()
        self.bin, self.lib, self.share = (
            self._relocated(self._ask(key)) for key in ("bindir", "pkglibdir", "sharedir")
        )
        try:
            self._copy()
        except BaseException:
            self.remove()
            raise

    def install_checkout(self, checkout: Path = REPOSITORY) -> Self:
        """Build tkhist if it is out of date, and install it here."""
        command = ["make", "--silent", "install", f"PG_CONFIG={self.pg_config}", f"DESTDIR={self.root}"]
        subprocess.run(command, cwd=checkout, check=True)
        return self

    def has_module(self, name: str) -> bool:
        return (self.lib / f"{name}.so").exists() or (self.share / "extension" / f"{name}.control").exists()

    def remove(self) -> None:
        shutil.rmtree(self.root)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()

    def _ask(self, key: str) -> str:
        return run(self.pg_config, f"--{key}").stdout.strip()

    def _relocated(self, path: str) -> Path:
        return self.root / os.path.normpath(path).lstrip("/")

    def _copy(self) -> None:
        for key in ("bindir", "pkglibdir", "sharedir"):
            source = self._ask(key)
            # Conda's folders also hold thousands of small files that no server reads.
            ignore = shutil.ignore_patterns("tkhist*", "terminfo", "man")
            shutil.copytree(source, self._relocated(source), ignore=ignore, dirs_exist_ok=True)
        # A relocatable build also finds its own libpq and readline relative to its binaries.
        programs = [f"{self._ask('bindir')}/{name}" for name in ("psql", "initdb")]
        for library in set(re.findall(r"=> (/.*/\.\./.*) \(", run("ldd", *programs).stdout)):
            self._relocated(library).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(library, self._relocated(library))
        run("chmod", "-R", "u+w,a+rX", self.root)
        prefix = Path(self._ask("bindir")).parent
        if (prefix / "conda-meta").is_dir():
            self._rewrite_paths(prefix)

    def _rewrite_paths(self, prefix: Path) -> None:
        """Conda's programs use only the paths that it wrote into them, and left room after."""
        root = bytes(self.root)
        padded = re.compile(rb"(%b/[^\0]*\0)\0{%d}" % (re.escape(bytes(prefix)), len(root)))
        for program in self.bin.iterdir():
            program.write_bytes(padded.sub(lambda path: root + path[1], program.read_bytes()))
