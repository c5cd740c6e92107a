"""A small schema of odd relations, and random trees of every kind of join over them."""

from random import Random

# Every source has the columns id, a, b and v. `a` refers to hubs, and `b` to parts.
SCHEMA = """
SELECT setseed(0.5);
CREATE TABLE hubs (id int PRIMARY KEY, a int REFERENCES hubs, b int, v text);
INSERT INTO hubs SELECT i, nullif(i / 3, 0), 1 + i % 50, 'v' || i % 5 FROM generate_series(1, 40) i;

CREATE TABLE parts (id bigint PRIMARY KEY, a int REFERENCES hubs, b int, v text, UNIQUE (a, id))
PARTITION BY RANGE (id);
CREATE TABLE parts_low PARTITION OF parts FOR VALUES FROM (0) TO (20);
CREATE TABLE parts_high PARTITION OF parts FOR VALUES FROM (20) TO (MAXVALUE);
INSERT INTO parts SELECT i, 1 + 30 * random() ^ 2, i, nullif('v' || i % 5, 'v4') FROM generate_series(1, 60) i;
ALTER TABLE hubs ADD FOREIGN KEY (b) REFERENCES parts;

CREATE TABLE facts (id int, a smallint REFERENCES hubs, b bigint, v varchar) PARTITION BY RANGE (b);
CREATE TABLE facts_low PARTITION OF facts FOR VALUES FROM (0) TO (20);
CREATE TABLE facts_high PARTITION OF facts FOR VALUES FROM (20) TO (MAXVALUE) PARTITION BY LIST (v);
CREATE TABLE facts_first PARTITION OF facts_high FOR VALUES IN ('v1');
CREATE TABLE facts_rest PARTITION OF facts_high DEFAULT;
INSERT INTO facts SELECT row_number() OVER (), a, id, 'v' || i FROM parts, generate_series(1, 1 + 12 / id) i;
INSERT INTO facts SELECT 100 + id, nullif(a, 3), id, v FROM parts;
ALTER TABLE facts ADD FOREIGN KEY (b) REFERENCES parts, ADD FOREIGN KEY (a, b) REFERENCES parts (a, id);
CREATE INDEX ON facts (a);

CREATE TABLE logs (id int, a int, b int, v text);
CREATE TABLE old_logs () INHERITS (logs);
INSERT INTO logs SELECT i, 1 + 50 * random() ^ 2, nullif(i % 70, 0), 'v' || i % 3 FROM generate_series(1, 80) i;
INSERT INTO old_logs SELECT * FROM logs WHERE id % 2 = 0;
ALTER TABLE logs ADD FOREIGN KEY (a) REFERENCES hubs NOT VALID, ADD FOREIGN KEY (b) REFERENCES parts NOT VALID;
CREATE INDEX ON logs (b);

CREATE TABLE vacant (id int, a int REFERENCES hubs, b int REFERENCES parts, v text);
CREATE SCHEMA stateless;
CREATE TABLE stateless.copy AS TABLE hubs;
CREATE VIEW joined AS SELECT p.id, h.id AS a, p.b, h.v FROM parts p JOIN hubs h ON h.id = p.a;
CREATE VIEW padded AS SELECT h.id, h.a, f.b, coalesce(f.v, 'v0') AS v FROM hubs h LEFT JOIN facts f ON f.a = h.id;
ANALYZE;
"""
TABLES = ["hubs", "parts", "facts", "logs"]
SOURCES = [
    *TABLES * 5,
    *["facts_high", "parts_low", "ONLY logs", "vacant", "stateless.copy", "joined", "padded", "inlined", "kept"],
    "(SELECT min(id) AS id, a, max(b) AS b, min(v) AS v FROM facts GROUP BY a)",
    "(SELECT id, a, b, 'v1'::text AS v FROM logs WHERE id < 50)",
    "(SELECT * FROM hubs UNION ALL SELECT * FROM vacant)",
    "(SELECT i AS id, i AS a, i AS b, 'v1'::text AS v FROM generate_series(1, 9) i)",
    "(SELECT * FROM parts WHERE false)",
]
CTES = "WITH inlined AS NOT MATERIALIZED (TABLE joined), kept AS MATERIALIZED (TABLE parts)"
FILTERS = [
    "{t}.a = {n}",
    "{t}.b = {n}",
    "{t}.id = {n}",
    "{t}.id > {n}",
    "{t}.b < 20",
    "{t}.a IN (1, 2, {n})",
    "{t}.v LIKE '%1'",
    "{t}.v <> 'v2'",
    "{t}.id IS NULL",
    "{t}.v IS NOT NULL",
    "({t}.v IS NULL OR {t}.a > {n})",
    "coalesce({t}.a, 0) < {n}",
    "{t}.a < {t}.b",
    "{t}.a = {t}.id",
    "({t}.a + {t}.b) % 2 = 0",
    "{t}.a > (SELECT min(id) FROM hubs)",
    "{t}.id < 0",
    "now() IS NOT NULL",
]
CONDITIONS = [
    *["{t}.a = {u}.a", "{t}.a = {u}.id", "{t}.id = {u}.a", "{t}.b = {u}.id", "{t}.id = {u}.b", "{t}.b = {u}.b"],
    *["{t}.a = {u}.a AND {t}.b = {u}.b", "{t}.a = {u}.a AND {t}.b = {u}.id", "{t}.id + 1 = {u}.id"],
]
CONSTANTS = ["1", "2", "7", "25"]
EXTRAS = ["{t}.id < {u}.id", "{t}.v <> {u}.v", "({t}.a = 1 OR {u}.v IS NULL)", *CONDITIONS]


class Generator:
    """Makes one statement."""

    def __init__(self, random: Random, sources: list[str] = SOURCES, constants: list[str] = CONSTANTS) -> None:
        self.random = random
        self.sources = sources
        self.constants = constants
        self.aliases = 0

    def alias(self) -> str:
        self.aliases += 1
        return f"t{self.aliases}"

    def maybe(self, chance: float) -> bool:
        return self.random.random() < chance

    def fill(self, templates: list[str], left: list[str], right: list[str] | None = None) -> str:
        choose = self.random.choice
        return choose(templates).format(t=choose(left), u=choose(right or left), n=choose(self.constants))

    def condition(self, left: list[str], right: list[str]) -> str:
        parts = [self.fill(CONDITIONS, left, right)]
        if self.maybe(0.2):
            parts.append(self.fill(EXTRAS, left, right))
        if self.maybe(0.25):
            parts.append(self.fill(FILTERS, left + right))
        return " AND ".join(parts)

    def tree(self, size: int) -> tuple[str, list[str]]:
        """A FROM item of this many sources, and their aliases."""
        if size == 1:
            alias = self.alias()
            return f"{self.random.choice(self.sources)} {alias}", [alias]
        split = self.random.choice([size - 1, self.random.randint(1, size - 1)])
        left, outer = self.tree(split)
        if size - split == 1 and self.maybe(0.15):
            alias, other = self.alias(), self.random.choice(outer)
            end = self.random.choice(["", "OFFSET 0"])
            lateral = f"SELECT id, a, {other}.b, v FROM {self.random.choice(TABLES)} WHERE a = {other}.id {end}"
            kind = self.random.choice(["", "LEFT"])
            return f"({left} {kind} JOIN LATERAL ({lateral}) {alias} ON true)", [*outer, alias]
        right, inner = self.tree(size - split)
        kind = self.random.choice(["", "", "", "", "LEFT", "LEFT", "RIGHT", "FULL"])
        is_cross = size - split == 1 and kind != "FULL" and self.maybe(0.08)
        condition = f"{inner[0]}.id < 3" if is_cross else self.condition(outer, inner)
        return f"({left} {kind} JOIN {right} ON {condition})", outer + inner

    def where(self, aliases: list[str], depth: int = 0) -> str:
        parts = ["true", *(self.fill(FILTERS, aliases) for _ in range(self.random.choice([0, 0, 1, 1, 2])))]
        while depth < 2 and self.maybe(0.25):
            source, inner = self.tree(self.random.randint(1, 2))
            body = f"FROM {source} WHERE {self.where(inner, depth + 1)}"
            exists = f"EXISTS (SELECT {body} AND {self.condition(aliases, inner)})"
            listed = f"{self.random.choice(aliases)}.a IN (SELECT {self.random.choice(inner)}.a {body})"
            parts.append(self.random.choice([exists, f"NOT {exists}", listed]))
        return " AND ".join(parts)

    def statement(self) -> str:
        source, aliases = self.tree(self.random.randint(2, 6))
        where = self.where(aliases)
        if self.maybe(0.1):
            target = f"FROM {source} WHERE {where} AND {self.condition(['target'], aliases)} RETURNING target.id"
            update = f"UPDATE {self.random.choice(TABLES)} target SET id = target.id {target}"
            return f"{CTES}, changed AS ({update}) SELECT count(*), sum(id) FROM changed"
        row = ", ".join(f"{alias}.id, {alias}.v" for alias in aliases)
        return f"{CTES} SELECT count(*), sum(hashtext(ROW({row})::text)) FROM {source} WHERE {where}"
