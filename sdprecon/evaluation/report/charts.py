"""Draws the report's line charts, as SVG pictures with their legends in HTML."""

import base64
import io
import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sdprecon.evaluation.display import one_line
from sdprecon.evaluation.report.entry import ReportEntry, TimeCourse
from sdprecon.evaluation.report.markup import Markup, join, section, tag
from sdprecon.evaluation.study_picture import early_end_s

Series = tuple[Sequence[float | None] | np.ndarray, Sequence[float | None] | np.ndarray]

# Okabe and Ito's colours stay distinct for colour-blind readers.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_LINES = ("solid", "dashed", "dotted")
_EFFORTS = {"iteration": "iteration", "data_passes": "data passes", "seconds": "seconds"}
_MOST_MARKERS, _MOST_CURVES = 30, 14
_AXES = 0.19, 0.15, 0.77, 0.81  # left, bottom, width and height, as shares of a chart


@dataclass(frozen=True)
class Curve:
    """A line chart with linear axes.

    `series` maps the name of each line to its (x values, y values); a point with a missing value is
    left out. `point_labels[i]` is written once, above point i of whichever line is highest there.
    """

    title: str
    x_label: str
    y_label: str
    series: Mapping[str, Series]
    point_labels: Sequence[str] | None = None


def curve_section(curve: Curve) -> Markup:
    """Return a section of the page with the curve's title, legend and chart."""
    series = list(curve.series.values())
    chart = _chart(series, curve.x_label, curve.y_label, curve.point_labels or (), log_y=False)
    return section(curve.title, _legend(list(curve.series)), tag("div", chart, class_="charts"))


def convergence_section(entries: Sequence[ReportEntry]) -> Markup:
    """Return a section of the page that charts the convergence of the entries that have a log.

    Each model gets its own charts, since the objectives of two models cannot be compared. The
    objective and the NRMSD are drawn on a log scale against iterations, data passes and seconds.
    A run that is alone with its model, beside other models, is drawn against data passes only. The
    result is empty if there is nothing to draw.
    """
    models: dict[str, list[ReportEntry]] = {}
    for entry in entries:
        if entry.log:
            models.setdefault(entry.model, []).append(entry)
    shared, alone = [], []
    for model, runs in models.items():
        heading = [tag("h3", model)] if len(models) > 1 else []
        single = len(models) > 1 and len(runs) == 1
        rows = _convergence_charts(runs, ["data_passes"] if single else list(_EFFORTS))
        legend = _legend([run.name for run in runs])
        if rows and single:
            alone.append(tag("div", *heading, legend, *(chart for row in rows for chart in row)))
        elif rows:
            shared += [*heading, legend, *(tag("div", *row, class_="charts") for row in rows)]
    if not shared + alone:
        return Markup()
    note = (
        "Each objective is drawn minus the lowest in its chart. That lowest point is left out, and "
        "the steep fall just before it is no sign of convergence."
    )
    if len(models) > 1:
        note += " Models are charted apart, since their objectives cannot be compared."
    return section("Convergence", tag("p", note), *shared, tag("div", *alone, class_="charts"))


def _convergence_charts(runs: Sequence[ReportEntry], efforts: Sequence[str]) -> list[list[Markup]]:
    """A row of charts of the objective and one of the NRMSD, as far as the logs have them."""
    logs = [run.log or {} for run in runs]
    objectives = np.array([v for log in logs for v in log.get("objective", ())], float)
    lowest = objectives[np.isfinite(objectives)].min(initial=np.inf)
    rows = []
    for column, label, floor in (
        ("objective", "objective minus the lowest", lowest),
        ("nrmsd", "NRMSD", 0.0),
    ):
        with np.errstate(invalid="ignore"):
            heights = [np.array(log.get(column, ()), float) - floor for log in logs]
        if not any((np.isfinite(y) & (y > 0)).any() for y in heights):
            continue
        charts = []
        for effort in efforts:
            series = [(log.get(effort, ()), y) for log, y in zip(logs, heights, strict=True)]
            if any(len(x) for x, _ in series):
                charts.append(_chart(series, _EFFORTS[effort], label, (), log_y=True))
        rows.append(charts)
    return rows


def time_charts(name: str, course: TimeCourse, unit: str) -> Markup:
    """Return the charts of a study's curves, on which the page marks the frame that it shows.

    If the early frames are too short to see, a second chart enlarges them.
    """
    curves, standard = course.curves, course.standard
    names, frames_s = list(curves.means)[:_MOST_CURVES], curves.frames_s
    shift = 0 if course.timed else 0.5  # frames without times are numbered from 1
    middles_s = np.mean(frames_s, axis=1) + shift
    series: list[Series] = [(middles_s, curves.means[roi]) for roi in names]
    styles = [_Style(*_style(n)) for n in range(len(names))]
    for n, roi in enumerate(names):
        if standard and roi in standard.means:
            series.append((middles_s, standard.means[roi]))
            styles.append(_Style(_style(n)[0], "solid", is_band=True))
    first_s, last_s = frames_s[0][0] + shift, max(frames_s[-1][1] + shift, frames_s[0][0] + 1e-6)
    labels, charts = ("seconds" if course.timed else "frame", unit or "mean"), []
    early_s = early_end_s(frames_s)
    for end_s in [last_s] if early_s is None else [last_s, early_s]:
        chart = _chart(series, *labels, (), False, styles, (first_s, end_s))
        places = (np.array(frames_s, float) + shift - first_s).clip(0, end_s - first_s) / (
            end_s - first_s
        )
        left, bottom, width, height = _AXES
        marker = tag(
            "i",
            class_="now",
            data_spans=json.dumps((100 * (left + width * places)).round(3).tolist()),
            style=f"bottom: {bottom:.0%}; height: {height:.0%}",
        )
        charts.append(tag("div", chart, marker))
    notes = []
    if len(series) > len(names):
        notes.append(f"The pale bands are the {course.standard_name}.")
    if len(names) < len(curves.means):
        notes.append(f"These are the first {len(names)} of {len(curves.means)} curves.")
    parts = tag("h3", f"Curves of {name}"), _legend(names), *(tag("p", note) for note in notes)
    return join(*parts, tag("div", *charts, class_="charts course"))


class _Style(NamedTuple):
    colour: str
    line: str
    is_band: bool = False


def _style(index: int) -> tuple[str, str]:
    return _COLOURS[index % len(_COLOURS)], _LINES[index // len(_COLOURS) % len(_LINES)]


def _legend(names: Sequence[str]) -> Markup:
    keys = [
        join(tag("i", style="border-color: {}; border-top-style: {}".format(*_style(i))), name)
        for i, name in enumerate(names)
    ]
    return tag("ul", *(tag("li", key) for key in keys), class_="legend")


def _chart(
    series: Sequence[Series],
    x_label: str,
    y_label: str,
    point_labels: Sequence[str],
    log_y: bool,
    styles: Sequence[_Style] = (),
    x_limits: tuple[float, float] | None = None,
) -> Markup:
    from matplotlib import style
    from matplotlib.figure import Figure

    # The user's own settings stay out, and the same input gives the same bytes.
    settings = {"svg.hashsalt": "sdprecon", "font.size": 9}
    file = io.BytesIO()
    with style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph |Matplotlib currently does not support")
        figure = Figure(figsize=(4.4, 3.2))
        axes = figure.add_axes(_AXES)
        highest: dict[int, tuple[float, float]] = {}
        for index, pair in enumerate(series):
            points = np.array(list(zip(*pair, strict=False)), float).reshape(-1, 2)
            shown = np.isfinite(points).all(1) & ((points[:, 1] > 0) | (not log_y))
            colour, line, is_band = styles[index] if styles else _Style(*_style(index))
            marker = "o" if shown.sum() <= _MOST_MARKERS else ""
            look: dict[str, Any] = {"marker": marker, "markersize": 3}
            if is_band:
                look = {"linewidth": 4.5, "alpha": 0.25}
            axes.plot(*points[shown].T, color=colour, linestyle=line, **look)
            for n in np.flatnonzero(shown[: len(point_labels)]).tolist():
                x, y = points[n]
                highest[n] = max(highest.get(n, (x, y)), (x, y), key=lambda point: point[1])
        for n, point in highest.items():
            axes.annotate(
                one_line(str(point_labels[n])),
                point,
                (0, 5),
                textcoords="offset points",
                fontsize=7,
                ha="center",
                parse_math=False,
            )
        if point_labels:
            axes.margins(0.12)
        if x_limits:
            axes.set_xlim(x_limits)
        if log_y:
            axes.set_yscale("log")
        axes.set_xlabel(one_line(x_label), parse_math=False)
        axes.set_ylabel(one_line(y_label), parse_math=False)
        axes.grid(color="#e4e4e4")
        figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()
    return tag("img", src=source, alt=f"{y_label} against {x_label}")
