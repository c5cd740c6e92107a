"""Plain-text tables, printed a row at a time because rows are slow to come."""

from bench.measure import PERCENTILES, Score

MB = 1_000_000
ERROR_COLUMNS = [f"q-error {name}" for name in PERCENTILES]


def cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 1000 <= value < 1e9 else f"{value:.4g}"


def heading(title: str, *columns: str) -> None:
    print()
    row(f"== {title}", *columns)


def row(label: str, *values: object) -> None:
    print(f"{label:48}" + "".join(f"{cell(value):>13}" for value in values), flush=True)


def ratio_row(label: str, base: float, measured: float) -> None:
    row(label, base, measured, measured / base)


def error_row(label: str, score: Score, *more: object) -> None:
    row(label, *score.percentiles.values(), *more)
