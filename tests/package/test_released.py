"""`make lint` refuses changes to what was released."""

import shutil
from pathlib import Path

import pytest

from harness import REPOSITORY, run

SCRIPT = "sql/tkhist--0.1.0.sql"
CHECKSUMS = ".ci/released.sha256"


@pytest.fixture
def clone(tmp_path: Path) -> Path:
    run("git", "clone", "--no-tags", REPOSITORY.as_uri(), tmp_path)
    for path in ("scripts/check-released-sql", CHECKSUMS):
        shutil.copy(REPOSITORY / path, tmp_path / path)
    return tmp_path


def complaint(clone: Path) -> str:
    done = run(clone / "scripts/check-released-sql", check=False)
    assert bool(done.returncode) == bool(done.stderr)
    return done.stderr


@pytest.mark.parametrize("has_history", [True, False])
@pytest.mark.parametrize(
    "path",
    [SCRIPT, "sql/tkhist--0.1.0--0.2.0.sql", "tests/fixtures/state-0.1.0.sql.gz", "tests/fixtures/state-0.2.0.sql.gz"],
)
def test_edit_and_removal_are_refused(clone: Path, path: str, has_history: bool) -> None:
    if not has_history:
        shutil.rmtree(clone / ".git")
    (clone / "sql/tkhist--8--9.sql").write_text("-- Not released.\n")
    assert complaint(clone) == ""
    (clone / path).write_text("-- Changed.\n")
    assert path in complaint(clone)
    (clone / path).unlink()
    assert path in complaint(clone)


def test_new_checksum_does_not_hide_an_edit(clone: Path) -> None:
    if run("git", "cat-file", "-e", "62027f9", cwd=clone, check=False).returncode:
        pytest.skip("this checkout lacks the release's commit")
    (clone / SCRIPT).write_text("-- Changed.\n")
    (clone / CHECKSUMS).write_text(run("sha256sum", SCRIPT, cwd=clone).stdout)
    assert SCRIPT in complaint(clone)
