"""The README's SQL works as shown, and the manual matches the extension."""

import re

from harness import REPOSITORY, q_error

README = REPOSITORY / "README.md"
REFERENCE = REPOSITORY / "docs" / "reference.md"
PAGES = [README, *(REPOSITORY / "docs").glob("*.md")]
# A block of SQL, and the output shown right below it.
EXAMPLE = re.compile(r"```sql\n(.*?)```\n(?:```\n(.*?)```)?", re.DOTALL)


def test_readme_runs_as_shown(new_cluster):
    cluster = new_cluster()
    cluster.psql(REPOSITORY / "demo" / "shop.sql")
    compared = 0
    with cluster.connect() as session:
        for sql, shown in EXAMPLE.findall(README.read_text()):
            cursor = session.execute(sql)
            if shown:
                _, relations, *rows = shown.splitlines()[2].split("|")
                top = cursor.fetchone()
                assert top[1] == relations.strip()
                assert all(q_error(got, int(printed)) < 1.5 for got, printed in zip(top[2:], rows, strict=True)), top
                compared += 1
        assert session.notices == []
    assert compared > 0


def test_reference_names_everything(db):
    names = db.column("""
        SELECT unnest(proname::text || proargnames[:pronargs]) FROM pg_proc WHERE proname LIKE 'tkhist%'
        UNION SELECT table_name FROM information_schema.views WHERE table_name LIKE 'tkhist%'
        UNION SELECT column_name FROM information_schema.columns WHERE table_name LIKE 'tkhist%'
        UNION SELECT name FROM pg_settings WHERE name LIKE 'tkhist.%'""")
    assert "tkhist_build" in names
    assert set(names) - set(re.findall(r"\w+(?:\.\w+)?", REFERENCE.read_text())) == set()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {path}#{anchor}"
