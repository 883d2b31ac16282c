"""Plots, drawn without a display."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from siita_jax.files import atomic_write
from siita_jax.tables.reading import log

_LINE, _TITLE, _EDGE = 0.3, 0.35, 0.3  # Inches: for a row of the legend, for a title, and to the right of a plot.
_LEGEND_COLUMNS = 6


class Panel(NamedTuple):
    """Named lines over `x`, by default 1, 2, …; None leaves a gap."""

    title: str
    x_label: str
    y_label: str
    lines: Mapping[str, Sequence[float | None]]
    x: Any = None
    log: bool = False
    marks: Sequence[Any] = ()  # Places on the x axis at which there was an alarm.
    log_x: bool = False


def plain(text: str) -> str:
    """Keep a user's text from being typeset as mathematics."""
    return text.replace("$", r"\$")


def grid(rows: int, columns: int, cell: tuple[float, float], margins: tuple[float, float], legend_rows: int) -> Figure:
    """Each `cell` is so many inches wide and high, and leaves `margins` for the labels to its left and below it.

    Matplotlib can measure the labels instead, but that takes longer than drawing the whole figure.
    """
    (left, below), above = margins, _LINE * legend_rows + _TITLE
    width, height = cell[0] * columns, cell[1] * rows + _LINE * legend_rows
    beside, between = left + _EDGE, below + _TITLE
    (figure := Figure((width, height))).subplots_adjust(
        *(left / width, below / height, 1 - _EDGE / width, 1 - above / height),
        *(beside / (cell[0] - beside), between / (cell[1] - between)),
    )
    return figure


def save(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file, warnings.catch_warnings(record=True, action="always") as caught:
        figure.savefig(file, format="png", dpi=100, metadata={"Software": None})
    if any("missing from" in str(warning.message) for warning in caught):
        log.warning("%s shows boxes for letters that its font lacks. Set font.family in your matplotlibrc.", path)


def _mark_x(axes: Any, x: Any) -> None:
    if np.asarray(x).dtype.kind == "M":
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def draw_bands(path: Path, title: str, x_label: str, y_label: str, lines: Mapping[str, Sequence[np.ndarray]]) -> None:
    """Each line is its x, its y, and how far its band reaches on either side."""
    figure = Figure((10, 4.5), layout="constrained")
    axes, drawn = figure.add_subplot(), []
    for x, y, reach in lines.values():
        drawn += axes.plot(x, y, ".-" if len(x) < 30 else "-")
        axes.fill_between(x, y - reach, y + reach, color=drawn[-1].get_color(), alpha=0.2, linewidth=0)
    axes.set(title=plain(title), xlabel=plain(x_label), ylabel=plain(y_label))
    _mark_x(axes, x)
    axes.grid(alpha=0.3)
    figure.legend(drawn, list(map(plain, lines)), loc="outside right upper")
    save(figure, path)


def draw_panels(path: Path, panels: Sequence[Panel], columns: int = 2) -> None:
    """A line keeps its colour from panel to panel."""
    rows = -(-len(panels) // columns)
    names = list(dict.fromkeys(name for panel in panels for name in panel.lines))
    figure = grid(rows, columns, (5.5, 3.5), (0.95, 0.55), len(names) // _LEGEND_COLUMNS + 1)
    drawn = {}
    for number, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, number)
        for name, line in panel.lines.items():
            y = np.array(line, float)
            if panel.log:
                y[y <= 0] = np.nan
            x = np.arange(1, len(y) + 1) if panel.x is None else panel.x
            # Dashed, since a method that has learned nothing lies exactly on it.
            style = "k--" if name == "running mean" else f"C{names.index(name) % 10}" + (".-" if len(y) < 30 else "-")
            (drawn[plain(name)],) = axes.plot(x, y, style)
        for mark in panel.marks:
            drawn["alarm"] = axes.axvline(mark, color="0.4", linestyle=":", zorder=0)
        axes.set(title=plain(panel.title), xlabel=plain(panel.x_label), ylabel=panel.y_label)
        axes.set_yscale("log" if panel.log else "linear")
        if panel.log and axes.get_ylim()[1] < 30 * axes.get_ylim()[0]:  # Plain numbers, where there is room.
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7)))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter("")
        _mark_x(axes, x)
        if panel.log_x:
            axes.set_xscale("log")
            axes.set_xticks(np.asarray(x), [f"{place:,}" for place in x])
            axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
    figure.legend(drawn.values(), drawn.keys(), loc="upper center", ncols=_LEGEND_COLUMNS)
    save(figure, path)


def draw_candidates(path: Path, labels: Sequence[str], errors: Mapping[str, Sequence[float]], measure: str) -> None:
    """A dot plot with a row per candidate, the first on top."""
    figure = Figure((9, 1.5 + 0.25 * len(labels)), layout="constrained")
    axes = figure.add_subplot()
    for (name, values), marker in zip(errors.items(), "ox"):
        axes.plot(values, range(len(labels)), marker, label=name)
    axes.set_yticks(range(len(labels)), list(map(plain, labels)))
    axes.invert_yaxis()
    axes.set_xlabel(f"{measure}, as a mean over seeds and splits")
    axes.grid(alpha=0.3)
    axes.legend()
    save(figure, path)
