"""Puts the report's sections together into one page."""

import base64
import hashlib
import json
from collections.abc import Sequence
from importlib import resources
from string import Template

from sdprecon.evaluation.report.charts import Curve, convergence_section, curve_section
from sdprecon.evaluation.report.entry import ReportEntry
from sdprecon.evaluation.report.gallery import image_sections
from sdprecon.evaluation.report.markup import Markup, join, section, tag
from sdprecon.evaluation.table import Table, format_cell
from sdprecon.geometry.image import Image


def render_report(
    entries: Sequence[ReportEntry],
    reference: Image | None,
    tables: Sequence[Table],
    curves: Sequence[Curve] = (),
) -> str:
    """Return the report's HTML, which is to be saved as UTF-8.

    The page holds the images, the curves, the tables, the tests of fit, the convergence charts
    and the provenance. It makes no network requests, and text that is passed in is never read as
    HTML. Images are shown on the reference's grid, or without one on the first entry's.
    """
    body = join(
        *map(_warning, entries),
        image_sections(entries, reference),
        *map(curve_section, curves),
        *map(_table_section, tables),
        _fit_section(entries),
        convergence_section(entries),
        _provenance_section(entries),
    )
    script = _asset("viewer.js")
    return Template(_asset("page.html")).substitute(
        body=body,
        style=_asset("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _fit_of(entry: ReportEntry) -> dict | None:
    return (entry.provenance or {}).get("fit")


def _warning(entry: ReportEntry) -> Markup:
    """A failed fit is told before the picture, which may look plausible all the same."""
    if not (fit := _fit_of(entry)) or fit["ok"]:
        return Markup()
    link = tag("a", "the test of fit", href="#fit")
    return tag("p", f"{entry.name} failed ", link, ", so do not trust its values.", class_="unfit")


def _fit_section(entries: Sequence[ReportEntry]) -> Markup:
    parts: list[Markup] = []
    for entry in entries:
        if not (fit := _fit_of(entry)):
            continue
        verdict = "explains the counts" if fit["ok"] else "does not explain the counts"
        inside = [tag("summary", f"{entry.name} {verdict}", class_="fit" if fit["ok"] else "unfit")]
        causes = [tag("li", f"{each['cause']}: {each['advice']}") for each in fit["causes"]]
        inside += [tag("ul", *causes)] if causes else []
        if entry.fit_picture:
            source = "data:image/png;base64," + base64.b64encode(entry.fit_picture).decode()
            inside.append(
                tag("img", src=source, alt=f"The residuals of {entry.name}", class_="residuals")
            )
        parts.append(tag("details", *inside, **{} if fit["ok"] and parts else {"open": ""}))
    return tag("div", section("Test of fit", *parts), id="fit") if parts else Markup()


def _table_section(table: Table) -> Markup:
    worded = {i for row in table.rows for i, cell in enumerate(row) if isinstance(cell, str)}

    def line(kind: str, texts: Sequence[str]) -> Markup:
        aligned = ((text, "text" if i in worded else "number") for i, text in enumerate(texts))
        return tag("tr", *(tag(kind, text, class_=style) for text, style in aligned))

    rows = [line("td", [format_cell(cell) for cell in row]) for row in table.rows]
    grid = tag("table", tag("thead", line("th", table.columns)), tag("tbody", *rows))
    notes = [tag("p", table.note)] if table.note else []
    return section(table.title, *notes, tag("div", grid, class_="scrolling"))


def _provenance_section(entries: Sequence[ReportEntry]) -> Markup:
    records = [
        tag(
            "details",
            tag("summary", entry.name),
            tag("pre", json.dumps(entry.provenance, indent=2, ensure_ascii=False, default=str)),
        )
        for entry in entries
        if entry.provenance
    ]
    return section("Provenance", *records) if records else Markup()
