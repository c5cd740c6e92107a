"""A table with rows that neither the build nor ANALYZE has seen, so that only a probe can count them."""

from harness.session import Session, q_error

NEW = "SELECT id FROM items WHERE shop_id = 41"
NEW_ROWS = 900


def create(session: Session) -> None:
    """Makes and builds the tables, without the new rows."""
    session.execute("""
        CREATE TABLE shops (id int PRIMARY KEY, name text UNIQUE);
        CREATE TABLE items (id int PRIMARY KEY, shop_id int, code int, price int);
        INSERT INTO shops SELECT i, 'shop ' || i FROM generate_series(1, 50) i;
        INSERT INTO items SELECT i, 1 + i % 40, i % 1000, 1 + i % 90 FROM generate_series(1, 20000) i;
        ALTER TABLE items ADD FOREIGN KEY (shop_id) REFERENCES shops;
        CREATE INDEX ON items (shop_id);
        CREATE INDEX ON items (code);
        CREATE INDEX ON items USING gin ((ARRAY[code]));
        CREATE INDEX ON items USING gist (int4range(code, code + 1))""")
    session.execute("VACUUM ANALYZE shops, items")
    session.build()


def add(session: Session, shop: int = 41, code: int = 5000, rows: int = NEW_ROWS) -> None:
    session.execute(f"""
        INSERT INTO items SELECT last + i, {shop}, {code}, 1 + i % 90
        FROM (SELECT max(id) FROM items) _ (last), generate_series(1, {rows}) i""")


def usage(session: Session, query: str = NEW) -> tuple[int, int]:
    """The probes that planning the query makes, and their pages, by the server's counters."""
    counted = "SELECT count FROM tkhist_counters WHERE counter LIKE 'probe%' ORDER BY counter DESC"
    before = session.column(counted)
    session.explain(query)
    probes, pages = (after - earlier for after, earlier in zip(session.column(counted), before, strict=True))
    return probes, pages


def assert_probed(session: Session, query: str = NEW, rows: int = NEW_ROWS) -> None:
    """The estimate is right, and would not be without probes."""
    estimate = session.estimate(query)
    with session.setting("tkhist.probe_pages", 0):
        blind = session.estimate(query)
    assert q_error(estimate, rows) < 1.5 < 3 < q_error(blind, rows), f"{estimate=} {blind=} {rows=}"
