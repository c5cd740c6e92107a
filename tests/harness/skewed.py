"""A small schema whose join PostgreSQL estimates badly, so that an estimate shows who made it."""

from harness.session import Session, q_error

# The few "gold" customers have half of the orders, which PostgreSQL cannot know.
CUSTOMERS = "SELECT i, CASE WHEN i <= 10 THEN 'gold' ELSE 'plain' END FROM generate_series(1, 500) i"
ORDERS = "SELECT CASE WHEN i % 2 = 0 THEN 1 + i / 2 % 10 ELSE 11 + i % 490 END, i % 100 FROM generate_series(1, 4000) i"
JOIN = "SELECT 1 FROM customers c JOIN orders o ON o.customer_id = c.id WHERE c.tier = 'gold'"
JOIN_ROWS = 2000


def create(session: Session, schema: str = "public") -> None:
    session.execute(f"""
        CREATE SCHEMA IF NOT EXISTS {schema};
        CREATE TABLE {schema}.customers (id int PRIMARY KEY, tier text);
        CREATE TABLE {schema}.orders (customer_id int, amount int);
        INSERT INTO {schema}.customers {CUSTOMERS};
        INSERT INTO {schema}.orders {ORDERS};
        ALTER TABLE {schema}.orders ADD CONSTRAINT buyer FOREIGN KEY (customer_id) REFERENCES {schema}.customers;
        ANALYZE {schema}.customers, {schema}.orders""")


def join_in(schema: str) -> str:
    return JOIN.replace("customers", f"{schema}.customers").replace("orders", f"{schema}.orders")


def stock_estimate(session: Session, query: str = JOIN) -> float:
    with session.setting("tkhist.enabled", "off"):
        return session.estimate(query)


def assert_served(session: Session, query: str = JOIN) -> None:
    """The estimate is right, where PostgreSQL's is not."""
    estimate, stock, true = session.estimate(query), stock_estimate(session, query), session.count(query)
    assert q_error(estimate, true) < 1.15 < 2 < q_error(stock, true), f"{estimate=} {stock=} {true=}"


def assert_stock(session: Session, query: str = JOIN) -> None:
    """No state takes part in the estimate. Probes need none, so they are kept out."""
    with session.setting("tkhist.probe_pages", 0):
        estimate, stock = session.estimate(query), stock_estimate(session, query)
    assert estimate == stock, f"{estimate=} {stock=}"


def statuses(session: Session) -> dict[str, str]:
    return dict(session.rows("SELECT table_name::text, status FROM tkhist_status"))


def report_counters(session: Session) -> None:
    """Makes the session's changes show in pg_stat_user_tables now, rather than in a few seconds."""
    session.execute("SELECT pg_stat_force_next_flush()")
    session.execute("SELECT 1")
