"""A few tables with skewed keys and correlated columns.

Each value is an SQL expression of the row's number `i`, so that later rows continue the pattern.
They use hashes, not random(), whose sequence differs between majors.
"""

from dataclasses import dataclass, field
from random import Random

KEY_TYPES = {
    "int": "({})::int",
    "bigint": "({})::bigint * 1000003",
    "text": "'k' || ({})::int",
    "uuid": "md5(({})::int::text)::uuid",
}
# How a column of each type shows a small whole number.
VALUE_TYPES = {
    "int": "({})::int",
    "text": "'v' || ({})::int",
    "numeric": "({})::int * 1.25",
    "date": "date '2024-01-01' + ({})::int",
    "timestamptz": "timestamptz '2024-01-01 00:00+00' + ({})::int * interval '1 hour'",
    "boolean": "({})::int = 0",
    "int[]": "ARRAY[({})::int, 1000 + i % 3]",
    "jsonb": "jsonb_build_object('kind', ({})::int)",
}
ORDERED_TYPES = ("int", "text", "numeric", "date", "timestamptz")
# ANALYZE reads this many rows whole, so its statistics are the same in every run.
MOST_ROWS = 30_000


@dataclass
class Column:
    name: str
    type: str
    # The whole number behind the value, or NULL.
    number: str
    parent: "Table | None" = None

    def shown(self, number: object) -> str:
        is_key = self.name == "id" or self.parent
        return (KEY_TYPES if is_key else VALUE_TYPES)[self.type].format(number)


@dataclass
class Table:
    name: str
    rows: int
    columns: list[Column] = field(default_factory=list)

    @property
    def key(self) -> Column:
        return self.columns[0]

    @property
    def references(self) -> list[Column]:
        return [column for column in self.columns if column.parent]

    @property
    def values(self) -> list[Column]:
        return [column for column in self.columns[1:] if not column.parent]

    def insert(self, first: int, last: int, fixed: dict[str, int] | None = None) -> str:
        """Rows by their numbers. `fixed` gives some columns one number for all of them."""
        values = ", ".join(column.shown((fixed or {}).get(column.name, column.number)) for column in self.columns)
        return f"INSERT INTO {self.name} SELECT {values} FROM generate_series({first}, {last}) i"


def uniform(random: Random, of: str = "i") -> str:
    """From 0 up to 1, and a function of `of`."""
    return f"((hashint8extended(({of})::bigint, {random.randrange(10**6)}) & 1048575) / 1048576::float8)"


def spread(random: Random, values: int, rows: int) -> str:
    """A whole number under `values`."""
    share = random.choice(
        [
            uniform(random),
            f"{uniform(random)} ^ {random.choice([2, 4, 8])}",
            f"CASE WHEN {uniform(random)} < {random.choice([0.3, 0.6, 0.97])} THEN 0 ELSE {uniform(random)} END",
            f"least(i / {rows + 1}::float8, 0.999)",
            f"least(i / {rows + 1}::float8, 0.999) * {uniform(random)}",
        ]
    )
    return f"floor({values} * {share})"


def with_nulls(random: Random, number: str) -> str:
    share = random.choice([0, 0, 0, 0.05, 0.6])
    return f"CASE WHEN {uniform(random)} >= {share} THEN {number} END" if share else number


def value_number(random: Random, table: Table) -> str:
    values = random.choice([2, 5, 20, 200, 2000])
    own = spread(random, values, table.rows)
    if random.random() < 0.5:
        return own
    other = random.choice(table.columns).number
    follower = random.choice([f"floor({values} * {uniform(random, other)})", f"least({other}, {values})"])
    return f"CASE WHEN {uniform(random)} < {random.choice([0.8, 1])} THEN {follower} ELSE {own} END"


def make_tables(random: Random) -> list[Table]:
    """Parents come before their children, and every table is connected."""
    tables: list[Table] = []
    for index in range(random.randint(3, 5)):
        sizes = [30, 300, 3000] if index < 2 else [1000, 5000, MOST_ROWS // 2]
        table = Table(f"t{index}", random.choice(sizes), [Column("id", random.choice(["int", *KEY_TYPES]), "i")])
        for parent in random.sample(tables, min(index, random.choice([1, 1, 2]))):
            number = with_nulls(random, f"1 + {spread(random, parent.rows, table.rows)}")
            table.columns.append(Column(f"{parent.name}_id", parent.key.type, number, parent))
        kinds = ["int", *random.choices([*VALUE_TYPES, *ORDERED_TYPES], k=random.randint(2, 4))]
        for position, kind in enumerate(kinds):
            table.columns.append(Column(f"c{position}", kind, with_nulls(random, value_number(random, table))))
        tables.append(table)
    return tables


def create(random: Random, tables: list[Table]) -> list[str]:
    statements = []
    index_share, has_foreign_keys = random.choice([0, 0.5, 1]), random.random() < 0.8
    for table in tables:
        columns = ", ".join(f"{column.name} {column.type}" for column in table.columns)
        statements += [f"CREATE TABLE {table.name} ({columns}, PRIMARY KEY (id))", table.insert(1, table.rows)]
        for column in table.columns[1:]:
            if column.parent and has_foreign_keys:
                statements.append(
                    f"ALTER TABLE {table.name} ADD FOREIGN KEY ({column.name}) REFERENCES {column.parent.name}"
                )
            if random.random() < index_share:
                method = "gin" if column.type in ("int[]", "jsonb") else "btree"
                statements.append(f"CREATE INDEX ON {table.name} USING {method} ({column.name})")
        if random.random() < 0.15:
            first, second = random.sample(table.columns[1:], 2)
            statements.append(f"CREATE STATISTICS {table.name}_pair ON {first.name}, {second.name} FROM {table.name}")
    return [*statements, "VACUUM ANALYZE"]
