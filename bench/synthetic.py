"""Schemas made to stress one dimension."""

from harness import Session


def create_star(session: Session, schema: str, tables: int, rows: int) -> None:
    """t0, and t1, t2, ... that refer to it, each with a skewed key."""
    session.execute(f"CREATE SCHEMA {schema}; SELECT setseed(0.5)")
    for i in range(tables):
        table = f"{schema}.t{i}"
        key = f"1 + floor({rows} * random() ^ 2)::int" if i else "n"
        constraint = f"FOREIGN KEY (key) REFERENCES {schema}.t0" if i else "PRIMARY KEY (key)"
        session.execute(
            f"CREATE TABLE {table} AS SELECT {key} AS key, (random() * 100)::int AS value"
            f" FROM generate_series(1, {rows}) n; ALTER TABLE {table} ADD {constraint}; ANALYZE {table}"
        )


def star_join(schema: str, tables: int) -> str:
    """A filtered join of a star's first tables, as one FROM list so that the planner searches it whole."""
    sources = ", ".join(f"{schema}.t{i}" for i in range(tables))
    clauses = " AND ".join(f"t{i}.key = t0.key AND t{i}.value < {30 + 3 * i}" for i in range(1, tables))
    return f"SELECT 1 FROM {sources} WHERE {clauses}"


def create_warehouse(session: Session, schema: str, dimensions: int, rows: int) -> str:
    """A fact table with a key of its own for each dimension. Returns the filtered join of them all."""
    session.execute(f"CREATE SCHEMA {schema}; SELECT setseed(0.5)")
    size = max(rows // 20, 1)
    keys = ", ".join(f"1 + floor({size} * random() ^ 2)::int AS k{i}" for i in range(dimensions))
    session.execute(f"CREATE TABLE {schema}.fact AS SELECT {keys} FROM generate_series(1, {rows})")
    for i in range(dimensions):
        table = f"{schema}.d{i}"
        session.execute(
            f"CREATE TABLE {table} AS SELECT id, (random() * 100)::int AS value FROM generate_series(1, {size}) id;"
            f" ALTER TABLE {table} ADD PRIMARY KEY (id); ANALYZE {table};"
            f" ALTER TABLE {schema}.fact ADD FOREIGN KEY (k{i}) REFERENCES {table}"
        )
    session.execute(f"ANALYZE {schema}.fact")
    sources = ", ".join(f"{schema}.d{i}" for i in range(dimensions))
    clauses = " AND ".join(f"d{i}.id = k{i} AND d{i}.value < {60 + 2 * i}" for i in range(dimensions))
    return f"SELECT 1 FROM {schema}.fact, {sources} WHERE {clauses}"


def create_tenants(session: Session, tenants: int, tables: int, rows: int) -> list[str]:
    """A schema for each tenant, whose tables refer to their first, which refers to one that all share."""
    session.execute(
        "CREATE SCHEMA shared; SELECT setseed(0.5);"
        "CREATE TABLE shared.countries AS SELECT id, 'country ' || id AS name FROM generate_series(1, 1000) id;"
        "ALTER TABLE shared.countries ADD PRIMARY KEY (id)"
    )
    schemas = [f"tenant_{tenant}" for tenant in range(tenants)]
    for schema in schemas:
        statements = [f"CREATE SCHEMA {schema}"]
        for i in range(tables):
            parent, keys = (f"{schema}.t0", rows) if i else ("shared.countries", 1000)
            statements += [
                f"CREATE TABLE {schema}.t{i} AS SELECT id, 1 + floor({keys} * random() ^ 2)::int AS parent_id,"
                " 'state ' || floor(5 * random() ^ 2) AS state, (random() * 1000)::int AS amount,"
                " timestamp '2024-01-01' + id * interval '1 hour' AS created, md5(random()::text) AS note"
                f" FROM generate_series(1, {rows}) id",
                f"ALTER TABLE {schema}.t{i} ADD PRIMARY KEY (id), ADD FOREIGN KEY (parent_id) REFERENCES {parent}",
            ]
        session.execute(";".join(statements))
    session.execute("VACUUM ANALYZE")
    return ["shared", *schemas]
