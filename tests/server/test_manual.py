"""The README's SQL works as shown, and the manual matches the extension."""

import re
from collections.abc import Callable
from pathlib import Path

from harness import REPOSITORY, Cluster, Session, q_error, wait_until

README = REPOSITORY / "README.md"
REFERENCE = REPOSITORY / "docs" / "reference.md"
PAGES = [README, *(REPOSITORY / "docs").glob("*.md")]
# A block of SQL, and the output shown right below it.
EXAMPLE = re.compile(r"```sql\n(.*?)```\n(?:```\n(.*?)```)?", re.DOTALL)
SETTING = re.compile(r"^([\w.]+) = '?(\w+)'?$", re.MULTILINE)


def test_readme_runs_as_shown(new_cluster: Callable[..., Cluster]) -> None:
    text = README.read_text()
    cluster = new_cluster(dict(SETTING.findall(text)), preload=False)
    cluster.psql(REPOSITORY / "demo" / "shop.sql")
    compared = 0
    with cluster.connect() as session:
        assert session.value("SHOW tkhist.enabled") == "off"
        for sql, shown in EXAMPLE.findall(text):
            *_, cursor = [session.execute(statement) for statement in sql.strip().split(";\n")]
            if shown:
                names, _, printed = ([cell.strip() for cell in line.split("|")] for line in shown.splitlines()[:3])
                assert names == [column.name for column in cursor.description or []]
                for name, expected, got in zip(names, printed, cursor.fetchall()[0], strict=True):
                    if name.endswith("_rows"):
                        assert q_error(got, int(expected)) < 1.5, name
                        compared += 1
        wait_until(lambda: session.value("SHOW tkhist.enabled") == "on")
        assert session.notices == []
    assert compared > 0


def test_reference_names_everything(db: Session) -> None:
    names = db.column("""
        SELECT unnest(proname::text || proargnames[:pronargs]) FROM pg_proc WHERE proname LIKE 'tkhist%'
        UNION SELECT table_name FROM information_schema.views WHERE table_name LIKE 'tkhist%'
        UNION SELECT column_name FROM information_schema.columns WHERE table_name LIKE 'tkhist%'
        UNION SELECT name FROM pg_settings WHERE name LIKE 'tkhist.%'""")
    assert "tkhist_build" in names
    assert set(names) - set(re.findall(r"\w+(?:\.\w+)?", REFERENCE.read_text())) == set()


def anchors(page: Path) -> set[str]:
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere() -> None:
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {path}#{anchor}"
