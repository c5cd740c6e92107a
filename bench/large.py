"""A large table with a skewed key to a smaller one, and joins of the two."""

from harness import Session

ORDERS = {"shuffled": "", "by key": "ORDER BY account_id", "by time": ""}
JOIN = "SELECT 1 FROM events e JOIN accounts a ON a.id = e.account_id"
FILTERS = [
    "true",
    "a.tier = 'top'",
    "a.tier = 'high'",
    "a.tier = 'low'",
    "a.region = 3",
    "a.opened < '2020-03-01'",
    "e.kind = 0",
    "e.amount < 20",
    "e.at >= '2024-12-01'",
    "a.tier = 'top' AND e.kind = 0",
    "a.tier = 'low' AND e.amount < 100",
    "a.region < 5 AND e.at < '2024-02-01'",
]


def create(session: Session, rows: int, order: str) -> None:
    """Zipf's law over a twentieth as many accounts. An account's rank sets its tier, and is scattered over the ids.

    By time, each of twelve months has hot accounts of its own.
    """
    accounts = rows // 20
    month = f"n * 12::bigint / {rows + 1} * 40" if order == "by time" else "0"
    session.execute(
        f"""
        SELECT setseed(0.5);
        CREATE TABLE accounts AS
        SELECT id, CASE WHEN rank <= 100 THEN 'top' WHEN rank <= {accounts // 100} THEN 'high' ELSE 'low' END AS tier,
            (random() * 20)::int AS region, date '2020-01-01' + (id * 1400::bigint / {accounts})::int AS opened
        FROM generate_series(1, {accounts}) rank, LATERAL (SELECT (rank * 7919::bigint % {accounts})::int AS id) own
        ORDER BY id;
        CREATE TABLE events AS
        SELECT ((rank + {month}) * 7919::bigint % {accounts})::int AS account_id,
            (random() * CASE WHEN rank <= 100 THEN 3 ELSE 30 END)::int AS kind, (random() * 1000)::int AS amount,
            timestamp '2024-01-01' + n * (interval '365 days' / {rows}) AS at
        FROM (SELECT n, floor({accounts}::float8 ^ random())::int AS rank FROM generate_series(1, {rows}) n) drawn
        {ORDERS[order]};
        ALTER TABLE accounts ADD PRIMARY KEY (id);
        CREATE INDEX ON events (account_id);
        ALTER TABLE events ADD FOREIGN KEY (account_id) REFERENCES accounts NOT VALID
        """
    )
    session.execute("VACUUM ANALYZE accounts, events")


def true_rows(session: Session) -> list[int]:
    """Of the join under each filter."""
    counts = ", ".join(f"count(*) FILTER (WHERE {condition})" for condition in FILTERS)
    return list(session.rows(JOIN.replace("1", counts, 1))[0])
