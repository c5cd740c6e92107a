"""A line chart as a small SVG file."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from itertools import pairwise

COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#555555"]
WIDTH, HEIGHT = 660, 340
LEFT, RIGHT, TOP, BOTTOM = 70, 490, 40, 290
MAX_TICKS = 8


def log_ticks(highest: float) -> list[float]:
    """Round values from 1, the least q-error, to `highest` or just above."""
    if highest > 100:
        decades = math.ceil(math.log10(highest))
        step = math.ceil(decades / MAX_TICKS)
        return [10.0**power for power in range(0, decades + step, step)]
    ladder = [1, 1.2, 1.5, 2] if highest <= 2 else [1, 2, 5, 10, 20, 50, 100]
    return [1, *(tick for below, tick in pairwise(ladder) if below < max(highest, 1.01))]


def linear_ticks(highest: float) -> list[float]:
    unit = 10 ** math.floor(math.log10(highest / 5)) if highest > 0 else 1
    step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor * MAX_TICKS >= highest)
    return [step * i for i in range(max(math.ceil(highest / step), 1) + 1)]


def text(x: float, y: float, words: str, anchor: str = "middle", extra: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"{extra}>{escape(words)}</text>'


def line_chart(
    title: str, x_label: str, y_label: str, xs: Sequence[object], lines: Mapping[str, Sequence[float]], *, log: bool
) -> str:
    """Each line has one value for each of `xs`, which are spaced evenly."""
    ticks = (log_ticks if log else linear_ticks)(max(max(values) for values in lines.values()))

    def across(index: int) -> float:
        return LEFT + (RIGHT - LEFT) * (index + 0.5) / len(xs)

    def up(value: float) -> float:
        return BOTTOM - (BOTTOM - TOP) * (math.log(value, ticks[-1]) if log else value / ticks[-1])

    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" width="{WIDTH}"'
        ' font-family="sans-serif" font-size="12">',
        f'<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>',
        text(LEFT, 22, title, "start", ' font-size="14" font-weight="bold"'),
        text((LEFT + RIGHT) / 2, BOTTOM + 38, x_label),
        text(-(TOP + BOTTOM) / 2, 16, y_label, extra=' transform="rotate(-90)"'),
        *(text(across(index), BOTTOM + 18, str(x)) for index, x in enumerate(xs)),
    ]
    for tick in ticks:
        parts.append(f'<path d="M{LEFT} {up(tick):.0f}H{RIGHT}" stroke="#ddd"/>')
        parts.append(text(LEFT - 6, up(tick) + 4, f"{tick:g}", "end"))
    for number, (name, values) in enumerate(lines.items()):
        colour, legend = COLOURS[number % len(COLOURS)], TOP + 10 + 20 * number
        points = [(round(across(index)), round(up(value))) for index, value in enumerate(values)]
        path = "L".join(f"{x} {y}" for x, y in points)
        parts.append(f'<path d="M{path}M{RIGHT + 14} {legend}h18" fill="none" stroke="{colour}" stroke-width="2"/>')
        parts += [f'<circle cx="{x}" cy="{y}" r="3" fill="{colour}"/>' for x, y in points]
        parts.append(text(RIGHT + 38, legend + 4, name, "start"))
    return "\n".join([*parts, "</svg>\n"])
