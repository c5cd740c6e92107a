"""Queries over the generated tables, whose constants come from the rows that are there now."""

from dataclasses import dataclass
from random import Random

from generated.schema import ORDERED_TYPES, Column, Table
from harness import Session

EXAMPLES = 12
ANY_TYPE = ["{c} = {v}"] * 4 + ["{c} <> {v}", "{c} IN ({v}, {w})", "{c} IS NULL", "{c} IS NOT NULL"]
RANGES = ["{c} < {v}", "{c} >= {v}", "{c} BETWEEN least({v}, {w}) AND greatest({v}, {w})"]
FILTERS = {
    "int": [*ANY_TYPE, *RANGES, "{c} % 7 = {v} % 7", "coalesce({c}, 0) = {v}"],
    "bigint": ANY_TYPE + RANGES,
    "numeric": ANY_TYPE + RANGES,
    "date": [*ANY_TYPE, *RANGES, *RANGES, "extract(month FROM {c}) = extract(month FROM {v})"],
    "timestamptz": ANY_TYPE + RANGES * 2,
    "text": [*ANY_TYPE, "{c} LIKE left({v}, 2) || '%'", "{c} LIKE '%' || right({v}, 2)", "upper({c}) = upper({v})"],
    "uuid": ANY_TYPE,
    "boolean": ["{c}", "NOT {c}", "{c} IS NOT TRUE"],
    "int[]": ["{c} @> ({v})[1:1]", "{c} && {v}", "({v})[1] = ANY ({c})"],
    "jsonb": ["{c} @> {v}", "{c} ->> 'kind' = {v} ->> 'kind'"],
}


@dataclass(frozen=True)
class Query:
    shape: str
    sql: str
    # Its largest join, to tell cheaply whether the query is too large to run.
    core: str


@dataclass(frozen=True)
class Mention:
    table: Table
    alias: str


def example_rows(session: Session, table: Table) -> list[dict[str, str | None]]:
    """Literals from typical rows, from the newest, and from rows with each column's rarest value."""
    shuffled = "hashtext(id::text), id"
    orders = [f"{shuffled} LIMIT {EXAMPLES}", "ctid DESC LIMIT 3"]
    orders += [f"count(*) OVER (PARTITION BY {column.name}), {shuffled} LIMIT 1" for column in table.columns[1:]]
    literals = ", ".join(f"quote_literal({column.name}) || '::{column.type}'" for column in table.columns)
    rows = [row for order in orders for row in session.rows(f"SELECT {literals} FROM {table.name} ORDER BY {order}")]
    return [{column.name: literal for column, literal in zip(table.columns, row, strict=True)} for row in rows]


class Writer:
    def __init__(self, random: Random, tables: list[Table], session: Session) -> None:
        self.random, self.tables = random, tables
        self.examples = {table.name: example_rows(session, table) for table in tables}
        self.aliases = 0

    def mention(self, table: Table) -> Mention:
        self.aliases += 1
        return Mention(table, f"r{self.aliases}")

    def filter(self, of: Mention, column: Column, row: dict[str, str | None]) -> str:
        name, value = f"{of.alias}.{column.name}", row[column.name]
        other = self.random.choice(self.examples[of.table.name])[column.name]
        if value is None:
            return f"{name} IS NULL"
        return self.random.choice(FILTERS[column.type]).format(c=name, v=value, w=other or value)

    def filters(self, of: Mention, least: int = 0) -> list[str]:
        """Mostly true of one row together, as an application's filters are."""
        choose, examples = self.random.choice, self.examples[of.table.name]
        row, count = choose(examples), max(least, choose([0, 0, 1, 1, 2, 3]))
        columns = self.random.sample([*of.table.columns, *of.table.values], count)
        parts = [self.filter(of, column, choose([row, row, row, choose(examples)])) for column in columns]
        return [f"({parts[0]} OR {parts[1]})", *parts[2:]] if count > 1 and self.random.random() < 0.15 else parts

    def neighbour(self, of: Mention) -> tuple[Mention, str, str]:
        """A table to join, the column of `of` that it joins, and its own."""
        links = []
        for table in self.tables:
            links += [(table, "id", column.name) for column in table.references if column.parent is of.table] * 3
            links += [(table, column.name, "id") for column in of.table.references if column.parent is table] * 3
            shared = [
                column.name for column in table.references if column.name in {c.name for c in of.table.references}
            ]
            links += [(table, name, name) for name in shared]
        table, near, far = self.random.choice(links)
        if self.random.random() < 0.08:
            table, near, far = self.random.choice(self.tables), "c0", "c0"
        other = self.mention(table)
        return other, f"{of.alias}.{near}", f"{other.alias}.{far}"

    def joins(self, count: int, kinds: list[str]) -> tuple[list[Mention], str]:
        """The tables, and the query from FROM on. It ends with its WHERE clause."""
        mentions = [self.mention(self.random.choice(self.tables))]
        source, where = f"{mentions[0].table.name} {mentions[0].alias}", self.filters(mentions[0], int(count == 0))
        for _ in range(count):
            near = self.random.choice(mentions)
            other, left, right = self.neighbour(near)
            on = [f"{left} = {right}", *self.filters(other)]
            if self.random.random() < 0.1:
                on.append(f"{near.alias}.c0 {self.random.choice(['<', '<>', '='])} {other.alias}.c0")
            source += f" {self.random.choice(kinds)} JOIN {other.table.name} {other.alias} ON {' AND '.join(on)}"
            mentions.append(other)
        return mentions, f"FROM {source} WHERE {' AND '.join(where) or 'true'}"

    def column_of(self, mentions: list[Mention]) -> str:
        of = self.random.choice(mentions)
        columns = [column for column in of.table.columns if column.type in (*ORDERED_TYPES, "bigint")]
        return f"{of.alias}.{self.random.choice(columns).name}"

    def query(self) -> Query:
        self.aliases = 0
        choose = self.random.choice
        shape = choose(
            ["scan", "inner", "inner", "outer", "semi", "anti", "limit", "group", "cte", "union", "sub-select"]
        )
        count = {"scan": 0, "inner": choose([1, 1, 2, 3]), "outer": choose([1, 2])}.get(shape, choose([0, 0, 1]))
        mentions, body = self.joins(count, ["LEFT", "LEFT", "INNER", "RIGHT"] if shape == "outer" else ["INNER"])
        output = ", ".join(f"{mention.alias}.id AS {mention.alias}" for mention in mentions)
        sql = core = f"SELECT {output} {body}"
        other, near, far = self.neighbour(choose(mentions))
        table, wanted = f"{other.table.name} {other.alias}", " AND ".join(self.filters(other)) or "true"

        match shape:
            case "semi" | "anti":
                exists = f"EXISTS (SELECT FROM {table} WHERE {far} = {near} AND {wanted})"
                listed = f"{near} IN (SELECT {far} FROM {table} WHERE {wanted})"
                sql += f" AND {choose([exists, listed]) if shape == 'semi' else f'NOT {exists}'}"
            case "limit":
                column = self.column_of(mentions)
                first = f"SELECT {column} {body} ORDER BY 1 {choose(['ASC', 'DESC'])} LIMIT {choose([1, 10, 100])}"
                sql = choose(
                    [first, first, f"SELECT {choose(['min', 'max'])}({column}) {body}", f"SELECT EXISTS ({core})"]
                )
            case "group":
                keys = ", ".join(dict.fromkeys(self.column_of(mentions) for _ in range(choose([1, 2]))))
                grouped = f"SELECT {keys}, count(*) {body} GROUP BY {keys}"
                sql = choose([grouped, grouped, f"{grouped} HAVING count(*) > 3", f"SELECT DISTINCT {keys} {body}"])
            case "cte" | "union":
                plain = f"SELECT {near} AS key {body}"
                inner = choose([plain, f"{plain} GROUP BY 1"])
                if shape == "union":
                    inner = f"{plain} UNION ALL SELECT {far} FROM {table} WHERE {' AND '.join(self.filters(other, 1))}"
                kept = choose(["MATERIALIZED", "NOT MATERIALIZED"])
                sql = core = (
                    f"WITH part AS {kept} ({inner}) SELECT key FROM part JOIN {table} ON {far} = key WHERE {wanted}"
                )
            case "sub-select":
                rows = f"FROM {table} WHERE {wanted}"
                scalar = f"{near} = (SELECT {far} {rows} ORDER BY {other.alias}.id LIMIT 1)"
                compared = f"{mentions[0].alias}.c0 >= (SELECT avg({other.alias}.c0) {rows})"
                sql += (
                    f" AND {choose([scalar, compared, f'{near} NOT IN (SELECT {far} {rows} AND {far} IS NOT NULL)'])}"
                )
        return Query(shape, sql, core)
