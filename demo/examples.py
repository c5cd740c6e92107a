"""The demo's database, and a query for each way in which tkhist helps."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harness import Cluster, Session

FOLDER = Path(__file__).parent


@dataclass(frozen=True)
class Example:
    title: str
    story: str
    # The rows whose number is estimated, and what the application then does with them.
    rows: str
    ending: str = ""

    @property
    def sql(self) -> str:
        return f"{self.rows} {self.ending}".strip()


EXAMPLES = [
    Example(
        "Skewed keys",
        "Five customers place half of the orders. PostgreSQL takes them for average ones, and nests its loops.",
        """SELECT t.id AS ticket, o.id FROM customers c JOIN tickets t ON t.customer_id = c.id
           JOIN orders o ON o.customer_id = c.id JOIN products p ON p.id = o.product_id
           WHERE c.tier = 'enterprise' AND p.price > 450""",
    ),
    Example(
        "Correlated columns",
        "Half of the parcels are delivered and half unpaid, but few are both. PostgreSQL passes over their index.",
        "SELECT * FROM parcels WHERE status = 'delivered' AND NOT is_paid",
        "ORDER BY id LIMIT 500",
    ),
    Example(
        "Matches at the far end",
        "The count is right, but all of these parcels are old. PostgreSQL looks for them from the newest one back.",
        "SELECT * FROM parcels WHERE carrier = 'post'",
        "ORDER BY id DESC LIMIT 20",
    ),
    Example(
        "A parent chosen by name",
        "This depot sends every third parcel. PostgreSQL expects few, so it fetches and sorts them all.",
        "SELECT p.* FROM depots d JOIN parcels p ON p.depot_id = d.id WHERE d.name = 'Central'",
        "ORDER BY p.id DESC LIMIT 20",
    ),
    Example(
        "Rows newer than the statistics",
        "This carrier started today. PostgreSQL expects one row on each side, and compares each with each.",
        "SELECT p.id, s.grams FROM parcels p JOIN scans s USING (carrier, label) WHERE carrier = 'drone'",
    ),
]

# A prepared statement, with enough small depots to give it a generic plan, and then the largest.
PREPARED = "SELECT * FROM parcels WHERE depot_id = $1 ORDER BY id DESC LIMIT 20"
SMALL_DEPOTS, LARGEST_DEPOT = range(2, 9), 1


def execute_prepared(session: Session, enabled: str) -> dict[str, Any]:
    """What EXPLAIN ANALYZE says of the largest depot's first execution."""
    with session.setting("tkhist.enabled", enabled):
        session.execute(f"PREPARE latest AS {PREPARED}")
        for depot in SMALL_DEPOTS:
            session.execute(f"EXECUTE latest ({depot})")
        explained = session.explain(f"EXECUTE latest ({LARGEST_DEPOT})", "ANALYZE, TIMING OFF")
        session.execute("DEALLOCATE latest")
        return explained


def load(cluster: Cluster, session: Session) -> str:
    """Returns the summary of the build."""
    for script in ("shop.sql", "parcels.sql"):
        cluster.psql(FOLDER / script, session.info.dbname)
    summary = session.build()
    cluster.psql(FOLDER / "today.sql", session.info.dbname)
    return summary
