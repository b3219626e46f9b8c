"""A figure as a PNG file, and its numbers as CSV."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import matplotlib.figure
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from reproduction.panels import Panel
from reproduction.table import write_csv

Quantity = Literal["objective_above_target", "nrmsd_percent", "angle_degrees"]

_LABELS = {
    "iteration": "Iteration",
    "seconds": "Seconds",
    "objective_above_target": "Objective - target",
    "nrmsd_percent": "NRMSD (%)",
    "angle_degrees": "Mean angle (degrees)",
}
_BLUE, _ORANGE = "#0072b2", "#d55e00"
_STYLES = {
    "SDP-P1": (_BLUE, "-"),
    "SDP-P2": (_ORANGE, "-"),
    "SDP-M1": (_BLUE, "--"),
    "SDP-M2": (_ORANGE, "--"),
    "smooth areas": (_BLUE, "-"),
    "variable areas": (_ORANGE, "-"),
}
_BASELINE = ("black", "-")


@dataclass(frozen=True)
class Figure:
    name: str
    title: str
    quantity: Quantity
    panels: Sequence[Panel]
    timed: bool = False

    @property
    def against(self) -> str:
        return "seconds" if self.timed else "iteration"


def write_figure(figure: Figure, folder: Path) -> None:
    rows = [
        (panel.title, curve.label, seed, f"{x:.6g}", f"{y:.8g}")
        for panel in figure.panels
        for curve in panel.curves
        for seed, points in enumerate(zip(curve.x, curve.y, strict=True))
        for x, y in zip(*points, strict=True)
    ]
    header = ("panel", "curve", "seed", figure.against, figure.quantity)
    write_csv(folder / f"{figure.name}.csv", [header, *rows])
    _draw(figure).savefig(folder / f"{figure.name}.png", dpi=100)


def _draw(figure: Figure) -> matplotlib.figure.Figure:
    columns = 4 if len(figure.panels) > 6 else 2
    rows = math.ceil(len(figure.panels) / columns)
    size = (13 if columns == 4 else 9, 2.8 * rows + 1)
    sheet = matplotlib.figure.Figure(figsize=size, layout="constrained")
    legend: dict[str, Artist] = {}
    for place, panel in enumerate(figure.panels):
        axes = sheet.add_subplot(rows, columns, place + 1)
        _plot(axes, panel, figure.quantity)
        if place % columns == 0:
            axes.set_ylabel(_LABELS[figure.quantity])
        if place + columns >= len(figure.panels):
            axes.set_xlabel(_LABELS[figure.against])
        legend |= {str(line.get_label()): line for line in axes.lines}
    seeds = len(figure.panels[0].curves[0].y)
    sheet.suptitle(figure.title + f"\nMean and range of {seeds} noise seeds" * (seeds > 1))
    handles = [legend[label] for label in sorted(legend)]
    sheet.legend(handles=handles, loc="outside lower center", ncols=6, frameon=False)
    return sheet


def _plot(axes: Axes, panel: Panel, quantity: Quantity) -> None:
    # Errors fall by orders of magnitude from a flat start, which would hide the rest.
    first = int(quantity == "nrmsd_percent")
    for curve in panel.curves:
        colour, dashes = _STYLES.get(curve.label, _BASELINE)
        x, y = curve.x[0, first:], curve.y[:, first:]
        axes.plot(x, y.mean(axis=0), color=colour, linestyle=dashes, label=curve.label)
        axes.fill_between(x, y.min(axis=0), y.max(axis=0), color=colour, alpha=0.15, linewidth=0)
    axes.set_title(panel.title, fontsize="medium")
    axes.set_xlim(left=0)
    axes.grid(alpha=0.3)
    if quantity == "nrmsd_percent":
        axes.set_yscale("log")
        low, high = axes.get_ylim()
        if high > 8 * low:
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_minor_formatter(NullFormatter())
        else:
            axes.yaxis.set_minor_formatter("{x:g}")
        axes.yaxis.set_major_formatter("{x:g}")
    elif quantity == "objective_above_target":
        axes.axhline(0, color="grey", linestyle=":", label="target")
        baseline = panel.curves[0].y.mean(axis=0)
        top = baseline[len(baseline) // 5]
        bottom = min(curve.y.min() for curve in panel.curves)
        if top > bottom:
            axes.set_ylim(bottom - 0.05 * (top - bottom), top)
