"""The line charts of the manual."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

# Text stays text, and the same figures give the same file.
STYLE = {"svg.fonttype": "none", "svg.hashsalt": "tkhist", "axes.spines.top": False, "axes.spines.right": False}


def line_chart(
    path: Path,
    title: str,
    labels: tuple[str, str],
    xs: Sequence[object],
    lines: Mapping[str, Sequence[float]],
    *,
    log: bool,
) -> None:
    """Each line has one value for each of `xs`, which are spaced evenly. A log scale is for q-errors."""
    with matplotlib.style.context(["tableau-colorblind10", STYLE]):
        figure = Figure(figsize=(6.6, 3.4), layout="constrained")
        axes = figure.subplots()
        for (name, values), marker in zip(lines.items(), "os^DvP*X"[: len(lines)], strict=True):
            axes.plot([str(x) for x in xs], values, marker=marker, markersize=4, label=name)
        axes.set_title(title, loc="left", fontweight="bold")
        axes.set(xlabel=labels[0], ylabel=labels[1])
        if log:
            axes.set_yscale("log")
            if max(map(max, lines.values())) < 100:
                axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
            axes.yaxis.set_minor_formatter(NullFormatter())
        axes.set_ylim(bottom=0.9 if log else 0)
        axes.grid(axis="y", color="0.88")
        if len(lines) > 1:
            figure.legend(loc="outside right upper", frameon=False)
        figure.savefig(path, metadata={"Date": None, "Creator": None})
