"""What happens to the tables after the build."""

from random import Random

from generated.schema import Table, uniform

# Rounds of these keep a table within what ANALYZE reads whole.
SHARES = [0.005, 0.02, 0.1, 0.2]
# A number that no column has at the build.
UNSEEN = 5000


def append(table: Table, count: int, fixed: dict[str, int] | None = None) -> str:
    table.rows += count
    return table.insert(table.rows - count + 1, table.rows, fixed)


def make_change(random: Random, tables: list[Table]) -> list[str]:
    """Statements that keep all foreign keys valid. The tables' row numbers are brought up to date."""
    table, share = random.choice(tables), random.choice(SHARES)
    count = max(round(table.rows * share), 1)
    value = random.choice(table.values)
    some = f"{uniform(random, 'hashtext(id::text)')} < {share}"
    is_referenced = any(column.parent is table for other in tables for column in other.references)
    reference = random.choice(table.references) if table.references else None

    match random.choice(["grow", "new value", "new parent", "new state", "reassign", "delete"]):
        case "new value":
            return [append(table, count, {value.name: UNSEEN})]
        case "new parent" if reference and reference.parent:
            return [append(reference.parent, 1), append(table, count, {reference.name: reference.parent.rows})]
        case "new state":
            # `i` is for the types whose values mention the row's number.
            state = value.shown(random.choice([0, 1, UNSEEN]))
            return [f"UPDATE {table.name} SET {value.name} = {state} FROM (VALUES (0)) fixed (i) WHERE {some}"]
        case "reassign" if reference and reference.parent:
            heir = reference.shown(random.randint(1, reference.parent.rows))
            return [f"UPDATE {table.name} SET {reference.name} = {heir} WHERE {some}"]
        case "delete" if not is_referenced:
            first = f"SELECT id FROM {table.name} ORDER BY {random.choice(table.columns).name}, id LIMIT {count}"
            return [f"DELETE FROM {table.name} WHERE id IN ({first})"]
        case _:
            return [append(table, count)]
