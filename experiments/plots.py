"""Drawing a results file."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from experiments.results import Panel, Result, atomic

_COLUMNS = 3
_LEGEND_WIDTH = 50  # characters under each column of panels


def draw(result: Result, path: Path) -> None:
    count = len(result.panels)
    columns = 2 if count == 4 else min(count, _COLUMNS)
    rows = -(-count // columns)
    figure = Figure(figsize=(4.6 * columns, 3.6 * rows + 0.6), layout="constrained")
    labels = list(dict.fromkeys(curve.label for panel in result.panels for curve in panel.curves))
    colours = {label: f"C{index % 10}" for index, label in enumerate(labels)}
    legend: dict[str, Any] = {}
    for index, panel in enumerate(result.panels):
        axes = figure.add_subplot(rows, columns, index + 1)
        _draw_panel(axes, panel, colours)
        handles, names = axes.get_legend_handles_labels()
        legend |= dict(zip(names, handles, strict=True))
    across = min(2 * columns, max(_LEGEND_WIDTH * columns // max(map(len, labels), default=1), 1))
    figure.legend(
        legend.values(), list(legend), loc="outside lower center", ncols=across, frameon=False
    )
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=90)


def _draw_panel(axes: Any, panel: Panel, colours: dict[str, str]) -> None:
    axes.set(title=panel.title, xlabel=panel.xlabel, ylabel=panel.ylabel)
    axes.set(xscale=panel.xscale, yscale=panel.yscale)
    axes.grid(alpha=0.25)
    if panel.xscale == "log":  # over a short range, the default labels run into each other
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.xaxis.set_major_formatter("{x:g}")
        xs = np.concatenate([np.array(curve.x, float) for curve in panel.curves])
        if np.nanmax(xs) <= 100 * np.nanmin(xs):
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    for curve in sorted(panel.curves, key=lambda curve: curve.diverged):
        x, y, colour = np.array(curve.x, float), np.array(curve.y, float), colours[curve.label]
        if curve.diverged:
            # It leaves through the top of the plot, and does not get to set the scale.
            top = 100 * y[0] if panel.yscale == "log" else np.nanmax(y, initial=1)
            escaped = np.flatnonzero(~(y <= top))
            end = escaped[0] + 1 if len(escaped) else len(y)
            x, y = x[:end], np.fmin(y[:end], top)
            axes.plot(x[-1], y[-1], "X", color=colour, markersize=9)
            axes.annotate(
                "diverged", (x[-1], y[-1]), (7, -4), textcoords="offset points", color=colour
            )
        axes.plot(x, y, color=colour, label=curve.label, linewidth=1.3)
        if curve.low is not None and not curve.diverged:
            band = np.array(curve.low, float), np.array(curve.high, float)
            axes.fill_between(x, *band, color=colour, alpha=0.15, linewidth=0)
