"""Installed in each supported way, outside the checkout, tkhist corrects a skewed join."""

import os
import re
import shutil
import tomllib
from collections.abc import Iterator
from pathlib import Path

import pytest

from harness import REPOSITORY, Cluster, Installation, q_error, run
from harness.installation import reuse_dependencies

SKEWED_JOIN = "SELECT 1 FROM customers c JOIN orders o ON o.customer_id = c.id WHERE c.tier = 'enterprise'"
VERSION = tomllib.loads((REPOSITORY / "Cargo.toml").read_text())["workspace"]["package"]["version"]


@pytest.fixture(scope="module")
def packages() -> dict[str, Path]:
    """The files that `make package` names, by suffix."""
    lines = run("make", "--silent", "package", cwd=REPOSITORY).stdout.splitlines()
    return {line.rpartition(".")[2]: REPOSITORY / line for line in lines if line.startswith("dist/")}


@pytest.fixture
def bare() -> Iterator[Installation]:
    with Installation() as installation:
        assert not installation.has_module("tkhist")
        yield installation


def check_main_job(installation: Installation) -> None:
    with Cluster(installation) as cluster, cluster.create_database("shop") as session:
        cluster.psql(REPOSITORY / "demo" / "shop.sql", "shop")
        true = session.count(SKEWED_JOIN)
        assert q_error(session.estimate(SKEWED_JOIN), true) > 100
        session.build()
        assert q_error(session.estimate(SKEWED_JOIN), true) < 1.5

        # The package also updates a database from the first release.
        session.execute("DROP EXTENSION tkhist; CREATE EXTENSION tkhist VERSION '0.1.0'")
        session.build()
        session.execute("ALTER EXTENSION tkhist UPDATE")
        assert session.value("SELECT extversion FROM pg_extension WHERE extname = 'tkhist'") == VERSION
        assert q_error(session.value("SELECT tkhist_rows FROM tkhist_compare(ARRAY[%s])", [SKEWED_JOIN]), true) < 1.5


def test_deb(packages: dict[str, Path], bare: Installation) -> None:
    if not (bare.root / "usr/lib/postgresql" / str(bare.major)).exists():
        pytest.skip("the .deb is for Debian's PostgreSQL")
    package, database = f"postgresql-{bare.major}-tkhist", bare.root / "var/lib/dpkg"
    (database / "updates").mkdir(parents=True)
    (database / "status").touch()
    # The server is in this root, though dpkg did not put it there.
    dpkg = ["dpkg", f"--root={bare.root}", f"--log={database}/log", "--force-depends,not-root,bad-path"]
    run(*dpkg, "--install", packages["deb"])
    assert f"Version: {VERSION}\n" in run(*dpkg, "--status", package).stdout
    check_main_job(bare)
    run(*dpkg, "--remove", package)
    assert not list(bare.root.rglob("tkhist*"))


def test_tarball(packages: dict[str, Path], bare: Installation, tmp_path: Path) -> None:
    run("tar", "--extract", "--strip-components=1", "--file", packages["gz"], cwd=tmp_path)
    run(tmp_path / "install", env=os.environ | {"DESTDIR": str(bare.root)})
    check_main_job(bare)


def test_tarball_refuses_another_major(packages: dict[str, Path], bare: Installation, tmp_path: Path) -> None:
    run("tar", "--extract", "--strip-components=1", "--file", packages["gz"], cwd=tmp_path)
    (tmp_path / "PG_MAJOR").write_text("14\n")
    done = run(tmp_path / "install", env=os.environ | {"DESTDIR": str(bare.root)}, check=False)
    assert done.returncode == 1
    assert "for PostgreSQL 14" in done.stderr
    assert not bare.has_module("tkhist")


def test_clone(bare: Installation, tmp_path: Path) -> None:
    run("git", "clone", REPOSITORY.as_uri(), tmp_path)
    reuse_dependencies(tmp_path)
    built = run("make", "CARGO_TARGET_DIR=target", cwd=tmp_path)
    assert f"Compiling tkhist v{VERSION} ({tmp_path})" in built.stderr
    # As under sudo, where there is no cargo.
    run("make", "install", "CARGO=false", f"DESTDIR={bare.root}", cwd=tmp_path)
    shutil.rmtree(tmp_path)
    check_main_job(bare)


def test_uninstall_leaves_nothing(bare: Installation) -> None:
    assert bare.install_checkout().has_module("tkhist")
    run("make", "uninstall", f"DESTDIR={bare.root}", cwd=REPOSITORY)
    assert not list(bare.root.rglob("tkhist*"))


def test_script_of_cargo_pgrx(bare: Installation) -> None:
    """cargo-pgrx joins the scripts that src/lib.rs lists into one, which must install the same objects."""
    listed = re.findall(r'extension_sql_file!\(\s*"\.\./(.*?)"', (REPOSITORY / "src/lib.rs").read_text())
    members = """SELECT pg_describe_object(classid, objid, 0) FROM pg_depend
                 WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'tkhist')
                 ORDER BY 1"""
    with Cluster(bare.install_checkout()) as cluster, cluster.create_database("updated") as updated:
        for script in (bare.share / "extension").glob("tkhist--*.sql"):
            script.unlink()
        joined = "".join((REPOSITORY / path).read_text() for path in listed)
        (bare.share / "extension" / f"tkhist--{VERSION}.sql").write_text(joined)
        with cluster.create_database("at_once") as at_once:
            assert at_once.column(members) == updated.column(members)
