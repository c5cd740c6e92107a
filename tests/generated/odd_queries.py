"""Odd but legal statements on the relations of odd_schema.sql. Each has one result, whatever its plan."""

from random import Random

COLUMNS = "id, up, big, tiny, dom, num, flo, txt, lab, pad, nam, flag, day, at, span, mood, uid, arr, doc, rng, words"
COLUMNS += ", addr, spot, pair, raw"
TABLES = ["plain", "plain", "indexed", "indexed", "parted", "parent", "few", "guarded", "passing"]
OTHERS = ["parted_high", "parted_rest", "ONLY parent", "child", "vacant", "frozen", "barrier", "far"]
# Expressions that can be compared with each other, and values for them.
KINDS: list[tuple[list[str], list[str]]] = [
    *[
        (
            [*["@.id", "@.up"] * 4, "@.big", "@.tiny", "@.dom", "(@.doc ->> 'k')::int", "@.tiny + 1", "@.arr[1]"],
            [
                *["1", "3", "40", "1499", "4100", "-1", "5000000000", "2::smallint", "NULL::int", "3::small", "2.5"],
                *["current_setting('app.n')::int", "(SELECT up FROM plain WHERE id = 9)", "(SELECT 1 WHERE false)"],
                *["(SELECT p.dom FROM few f JOIN parted p ON p.id = f.up WHERE f.id = 5)", "(SELECT max(id) FROM few)"],
            ],
        )
    ]
    * 5,
    (["@.num", "@.flo", "@.up"], ["1", "1.5", "'NaN'::numeric", "'Infinity'::float8", "0::real"]),
    (
        ["@.txt", "@.lab", "lower(@.lab)", "@.pad", "@.nam", "@.doc ->> 's'", '@.lab COLLATE "POSIX"', "@.up::text"],
        [
            "'v1'",
            "'v699'",
            "''",
            "'v2'::name",
            "'v3 '::char(4)",
            "current_user",
            "(SELECT txt FROM plain WHERE id = 499)",
        ],
    ),
    (["@.day", "@.at", "@.at::date"], ["date '2024-01-05'", "timestamp '2025-02-10'", "'infinity'", "now()"]),
    (["@.flag", "(@.up > 3)"], ["true", "false"]),
    (["@.span"], ["interval '24 hours'", "interval '1 month'"]),
    (["@.mood"], ["'sad'::mood", "(SELECT mood FROM few WHERE id = 2)"]),
    (["@.uid"], ["md5('1')::uuid"]),
    (["@.arr"], ["'{}'::int[]", "(SELECT arr FROM plain WHERE id = 2)"]),
    (["@.pair"], ["(1, 'v')::pair", "(2, NULL)::pair"]),
    (["@.rng"], ["'empty'::int4range", "int4range(5, 6)"]),
    (["@.addr"], ["inet '10.0.0.1'"]),
    (["@.raw"], ["int4send(1)"]),
]
TESTS = [
    *["{e} = {v}"] * 6,
    *["{v} = {e}", "{e} < {v}", "{v} <= {e}", "{e} <> {v}", "{e} BETWEEN {v} AND {w}", "{e} IN ({v}, {w}, NULL)"],
    *["{e} IN ({v}, {w})", "{e} NOT IN ({v}, {w})", "{e} IS NULL", "{e} IS NOT NULL", "{e} IS DISTINCT FROM {v}"],
    *["{e} = {f}", "{e} < {f}", "({e}, @.id) > ({v}, 5)", "coalesce({e}, {v}) = {w}", "{e} = {v} AND {e} = {w}"],
]
FILTERS = [
    *["@.flag", "NOT @.flag", "@.flag IS NOT TRUE", "@.id < 30", "@.id > 3990", "@.id % 50 = 0", "@.lab LIKE 'v69%'"],
    *["@.txt ~ '9$'", "@.arr @> '{7}'", "@.arr && '{299, 1400}'", "@.arr <@ '{}'", "@.arr @> '{}'", "7 = ANY (@.arr)"],
    *["@.doc @> '{\"k\": 900}'", "@.doc ? 'x'", "@.words @@ 'w7'", "@.words @@ 'w7:* & !v1'", "@.words @@ '!v1'"],
    *["@.rng @> 77", "@.rng && '[5, 90)'", "@.spot <@ box '(0, 0), (3, 3)'", "@.addr << '10.0.5.0/24'"],
    *["@.up = ANY ('{}')", "@.up = ANY (NULL)", "@.up = ANY ('{{900, 901}, {902, NULL}}')", "@.up < ALL ('{5, 9}')"],
    *["@.up > ANY ('{1490, 1495}')", "@.up = ANY (ARRAY(SELECT generate_series(1000, 1300)))", "now() IS NULL"],
    *["now() IS NOT NULL", "random() < 2", "@ IS NOT NULL", "(@.pair).x = 3", "@.up::small > 1400", "false"],
]
JOINS = [
    *["@.up = #.id", "@.id = #.up", "@.id = #.id"] * 3,
    *["@.id = #.big", "@.id = #.id + 1", "@.id = #.dom", "@.lab = #.lab", "@.day = #.day", "@.at = #.day"],
    *["@.id = (#.doc ->> 'k')::int", "lower(@.lab) = #.txt", "@.id = #.num", "@.id::text = #.big::text"],
]
LOOSE_JOINS = [
    *[
        "@.id = ANY (#.arr)",
        "@.rng && #.rng",
        "@.rng @> #.id",
        "@.id BETWEEN #.id AND #.id + 2",
        "@.arr @> ARRAY[#.id]",
    ],
    *["(@.id = #.up OR @.id = #.big)", "@.id IN (#.up, #.big)"],
]
PAIR_TESTS = ["{e} = {f}", "{e} = {f}", "{e} < {f}", "{e} <> {f}", "{e} IS NOT DISTINCT FROM {f}"]
LISTS = [
    *["(VALUES (1), (NULL), (1400))", "(VALUES (1::bigint), ((SELECT 2)))", "unnest('{{1, 2}, {3, NULL}}'::int[])"],
    *["unnest(NULL::int[])", "unnest('{3}'::small[])", "generate_series(1, 700)", "generate_series(5, 1)"],
    *["generate_series(2147483640, 2147483647)", "(SELECT unnest('{1, 900}'::int[]))", "(SELECT 3)"],
    *["unnest('{1, 2}'::int[]) WITH ORDINALITY", "ROWS FROM (generate_series(1, 3), unnest('{5}'::int[]))"],
    *["jsonb_to_recordset('[{\"n\": 1}]') AS (n int)", "(SELECT generate_series(1, tiny) FROM few)"],
]


class Writer:
    """Makes one statement."""

    def __init__(self, random: Random) -> None:
        self.random, self.pick = random, random.choice
        self.aliases = 0
        self.ctes: list[str] = []

    def maybe(self, chance: float) -> bool:
        return self.random.random() < chance

    def alias(self) -> str:
        self.aliases += 1
        return f"t{self.aliases}"

    def expression(self, aliases: list[str]) -> str:
        return self.pick(self.pick(KINDS)[0]).replace("@", self.pick(aliases))

    def test(self, templates: list[str], left: str, right: str) -> str:
        expressions, values = self.pick(KINDS)
        e, f = (self.pick(expressions).replace("@", alias) for alias in (left, right))
        return self.pick(templates).replace("@", left).format(e=e, f=f, v=self.pick(values), w=self.pick(values))

    def filter(self, alias: str) -> str:
        if self.maybe(0.12):
            return f"{self.pick(['', '', 'NOT'])} ({self.filter(alias)} OR {self.filter(alias)})"
        if self.maybe(0.4):
            return self.pick(FILTERS).replace("@.", f"{alias}.").replace("@ IS", f"{alias} IS")
        return self.test(TESTS, alias, alias)

    def condition(self, left: str, right: str, is_hashable: bool = False) -> str:
        first, second = self.random.sample([left, right], 2)
        template = self.pick(JOINS if is_hashable or self.maybe(0.85) else LOOSE_JOINS)
        parts = [template.replace("@.", f"{first}.").replace("#.", f"{second}.")]
        while self.maybe(0.3):
            parts.append(self.test(PAIR_TESTS, left, right) if self.maybe(0.6) else self.filter(second))
        return " AND ".join(parts)

    def select(self, depth: int) -> str:
        """A query with all the columns."""
        source, aliases = self.joined(self.pick([1, 1, 2]), depth)
        columns = ", ".join(f"{self.pick(aliases)}.{name}" for name in COLUMNS.split(", "))
        return f"SELECT {columns} FROM {source} WHERE {self.where(aliases, depth)}"

    def source(self, depth: int) -> str:
        if depth >= 2 or self.maybe(0.72):
            return self.pick(TABLES if self.maybe(0.75) else OTHERS)
        inner, name, kind = self.select(depth + 1), self.alias(), self.random.randrange(10)
        if kind < 3:
            self.ctes.append(f"{name} AS {self.pick(['', 'MATERIALIZED', 'MATERIALIZED'])} ({inner})")
        elif kind == 3:
            link = self.pick(["n.up = w.id AND n.id > w.id", "n.id = w.up AND n.id < w.id"])
            step = ", ".join(f"n.{column}" for column in COLUMNS.split(", "))
            start = f"SELECT {COLUMNS} FROM plain s WHERE s.id = {self.pick([30, 900, 4100])}"
            self.ctes.append(f"{name} AS ({start} UNION ALL SELECT {step} FROM plain n JOIN {name} w ON {link})")
        elif kind < 6:
            return f"({inner} UNION ALL {self.select(depth + 1)})"
        elif kind == 6:
            ranked = f"SELECT *, rank() OVER (PARTITION BY up ORDER BY id) FROM ({inner}) r"
            return f"(SELECT * FROM ({ranked}) r WHERE rank = 1)"
        elif kind == 7:
            return f"(SELECT g.* FROM plain g WHERE {self.filter('g')} GROUP BY g.id HAVING count(*) < 2)"
        else:
            return f"({inner} {self.pick(['', 'OFFSET 0', 'LIMIT 1000000'])})"
        return name

    def joined(self, size: int, depth: int) -> tuple[str, list[str]]:
        aliases = [self.alias()]
        text = f"{self.source(depth)} {aliases[0]}"
        for _ in range(size - 1):
            alias, other, kind = self.alias(), self.pick(aliases), self.pick(["", "", "", "", "LEFT", "RIGHT", "FULL"])
            if self.maybe(0.15):
                listed = self.pick([*LISTS, f"unnest({other}.arr)"]).removesuffix(" AS (n int)")
                columns = "(n int)" if "jsonb" in listed else "(n)"
                text += f" JOIN {listed} {alias} {columns} ON {alias}.n = {other}.{self.pick(['up', 'id', 'big'])}"
                continue
            if self.maybe(0.12):
                body = f"SELECT *, {other}.id AS out FROM {self.pick(TABLES)} l WHERE {self.condition(other, 'l')}"
                text += (
                    f" {self.pick(['', 'LEFT'])} JOIN LATERAL ({body} {self.pick(['', 'OFFSET 0'])}) {alias} ON true"
                )
            else:
                text += f" {kind} JOIN {self.source(depth)} {alias} ON {self.condition(other, alias, kind == 'FULL')}"
            aliases.append(alias)
        return text, aliases

    def where(self, aliases: list[str], depth: int) -> str:
        parts = ["true", *(self.filter(self.pick(aliases)) for _ in range(self.pick([0, 1, 1, 1, 2, 3])))]
        if depth < 2 and self.maybe(0.22):
            source, inner = self.joined(self.pick([1, 1, 2]), depth + 1)
            outer, body = self.pick(aliases), f"FROM {source} WHERE {self.where(inner, depth + 1)}"
            tied = f"{body} AND {self.condition(outer, inner[0])}"
            listed = f"(SELECT {inner[0]}.up {body})"
            forms = [f"EXISTS (SELECT {tied})", f"NOT EXISTS (SELECT {tied})", f"{outer}.id IN {listed}"] * 2
            forms += [f"{outer}.id NOT IN {listed}", f"({outer}.flag OR EXISTS (SELECT {tied}))"]
            parts.append(self.pick([*forms, f"{outer}.id > (SELECT min({inner[0]}.id) {tied})"]))
        return " AND ".join(parts)

    def body(self) -> str:
        """A query whose rows are to be compared, or a change that returns some."""
        source, aliases = self.joined(self.pick([1, 2, 2, 2, 3, 3, 4]), 0)
        rest, first = f"FROM {source} WHERE {self.where(aliases, 0)}", aliases[0]
        a, b, table = self.expression(aliases), self.expression(aliases), self.pick(TABLES[2:])
        ids, tied = ", ".join(f"{alias}.id" for alias in aliases), self.condition("target", first)
        order = f"{a} {self.pick(['', 'DESC', 'NULLS FIRST'])}"
        # Equal values may differ in their text, so a group shows only its size.
        return self.pick(
            [
                *[f"SELECT ROW({ids}) {rest}"] * 4,
                f"SELECT count(*) {rest} GROUP BY {a}, {b}",
                f"SELECT count(*) {rest} GROUP BY {a} HAVING count(*) {self.pick(['> 1', '= 1', '< 9'])}",
                f"SELECT count(*) {rest} GROUP BY {self.pick(['ROLLUP', 'CUBE', 'GROUPING SETS'])} ({a}, {b})",
                f"SELECT count(*) FROM (SELECT DISTINCT {a} AS a, {b} AS b {rest}) d",
                f"SELECT count(*) FROM (SELECT {a} {rest} ORDER BY {order} LIMIT {self.pick([0, 1, 10])}) l",
                f"SELECT {first}.id {rest} ORDER BY 1 {self.pick(['', 'DESC'])} LIMIT 3 OFFSET 2",
                f"SELECT min({first}.id), max({first}.id) {rest}",
                f"SELECT EXISTS (SELECT {rest})",
                f"SELECT {first}.id {rest} {self.pick(['UNION', 'INTERSECT', 'EXCEPT ALL'])} SELECT up FROM parted",
                f"UPDATE {table} target SET big = 0 {rest} AND {tied} RETURNING target.id",
                f"DELETE FROM {table} target USING {rest.removeprefix('FROM ')} AND {tied} RETURNING target.id",
            ]
        )

    def statement(self) -> str:
        ctes = [f"result AS ({self.body()})"]
        return f"WITH RECURSIVE {', '.join(self.ctes + ctes)} SELECT count(*), sum(hashtext(result::text)) FROM result"
