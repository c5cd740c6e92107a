"""Installed in each supported way, outside the checkout, tkhist corrects a skewed join."""

import os

import pytest

from harness import REPOSITORY, Cluster, Installation, q_error, run

SKEWED_JOIN = "SELECT 1 FROM customers c JOIN orders o ON o.customer_id = c.id WHERE c.tier = 'enterprise'"


@pytest.fixture(scope="module")
def packages():
    """The files that `make package` names, by suffix."""
    lines = run("make", "--silent", "package", cwd=REPOSITORY).stdout.splitlines()
    return {line.rpartition(".")[2]: REPOSITORY / line for line in lines if line.startswith("dist/")}


@pytest.fixture
def bare():
    with Installation() as installation:
        assert not installation.has_module("tkhist")
        yield installation


def check_main_job(installation):
    with Cluster(installation) as cluster, cluster.create_database("shop") as session:
        cluster.psql(REPOSITORY / "demo" / "shop.sql", "shop")
        true = session.count(SKEWED_JOIN)
        assert q_error(session.estimate(SKEWED_JOIN), true) > 100
        session.build()
        assert q_error(session.estimate(SKEWED_JOIN), true) < 1.5


def test_deb(packages, bare):
    if not (bare.root / "usr/lib/postgresql" / str(bare.major)).exists():
        pytest.skip("the .deb is for Debian's PostgreSQL")
    assert run("dpkg-deb", "--field", packages["deb"], "Package").stdout == f"postgresql-{bare.major}-tkhist\n"
    run("dpkg-deb", "--extract", packages["deb"], bare.root)
    check_main_job(bare)


def test_tarball(packages, bare, tmp_path):
    run("tar", "--extract", "--strip-components=1", "--file", packages["gz"], cwd=tmp_path)
    run(tmp_path / "install", env=os.environ | {"DESTDIR": str(bare.root)})
    check_main_job(bare)


def test_tarball_refuses_another_major(packages, bare, tmp_path):
    run("tar", "--extract", "--strip-components=1", "--file", packages["gz"], cwd=tmp_path)
    (tmp_path / "PG_MAJOR").write_text("14\n")
    done = run(tmp_path / "install", env=os.environ | {"DESTDIR": str(bare.root)}, check=False)
    assert done.returncode == 1
    assert "for PostgreSQL 14" in done.stderr
    assert not bare.has_module("tkhist")


def test_clone(bare, tmp_path):
    run("git", "clone", REPOSITORY.as_uri(), tmp_path)
    run("make", cwd=tmp_path)
    # As under sudo, where there is no cargo.
    run("make", "install", "CARGO=false", f"DESTDIR={bare.root}", cwd=tmp_path)
    check_main_job(bare)


def test_uninstall_leaves_nothing(bare):
    assert bare.install_checkout().has_module("tkhist")
    run("make", "uninstall", f"DESTDIR={bare.root}", cwd=REPOSITORY)
    assert not list(bare.root.rglob("tkhist*"))
