"""A database connection with shorthands for asking the planner."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import psycopg
from psycopg.rows import TupleRow


def q_error(estimate: float, true: float) -> float:
    """The factor by which an estimate is wrong. The planner never estimates under one row."""
    estimate, true = max(estimate, 1), max(true, 1)
    return max(estimate / true, true / estimate)


class Session(psycopg.Connection[TupleRow]):
    """Made by `Cluster.connect`, in autocommit mode. `notices` collects "SEVERITY: message" lines."""

    notices: list[str]

    def rows(self, query: str, parameters: Sequence[object] | None = None) -> list[TupleRow]:
        return self.execute(query, parameters).fetchall()

    def column(self, query: str, parameters: Sequence[object] | None = None) -> list[Any]:
        return [row[0] for row in self.rows(query, parameters)]

    def value(self, query: str, parameters: Sequence[object] | None = None) -> Any:
        """The first column of the only row."""
        (value,) = self.column(query, parameters)
        return value

    def explain(self, query: str, options: str = "SUMMARY") -> dict[str, Any]:
        return dict(self.value(f"EXPLAIN (FORMAT JSON, {options}) {query}")[0])

    def estimate(self, query: str) -> float:
        """The number of rows that the planner expects `query` to return."""
        return float(self.explain(query)["Plan"]["Plan Rows"])

    def count(self, query: str) -> int:
        """The number of rows that `query` does return."""
        return int(self.value(f"SELECT count(*) FROM ({query}) counted"))

    def start(self, query: str) -> Future[list[TupleRow]]:
        """Run `query` in the background. Ending the session or its server ends the thread."""
        pool = ThreadPoolExecutor(1)
        rows = pool.submit(self.rows, query)
        pool.shutdown(wait=False)
        return rows

    def set(self, name: str, value: object) -> None:
        self.execute("SELECT set_config(%s, %s, false)", [name, str(value)])

    @contextmanager
    def setting(self, name: str, value: object) -> Iterator[None]:
        before = self.value("SELECT current_setting(%s, true)", [name])
        self.set(name, value)
        try:
            yield
        finally:
            if not self.closed:
                self.execute("SELECT set_config(%s, %s, false)", [name, before])

    def build(self, schema: str = "public", **options: object) -> str:
        """Call tkhist_build with named arguments, and return its summary."""
        arguments = "".join(f", {name} => %s" for name in options)
        # Literals, unlike bound parameters, take the types that the function declares.
        call = psycopg.ClientCursor(self).mogrify(f"SELECT tkhist_build(%s{arguments})", [schema, *options.values()])
        return str(self.value(call))

    def state_bytes(self) -> int:
        return int(self.value("SELECT sum(state_bytes) FROM tkhist_status"))
