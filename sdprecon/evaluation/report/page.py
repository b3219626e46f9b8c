"""This module puts the report's sections together into one page."""

import base64
import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from string import Template
from typing import Any

from sdprecon.evaluation.convergence import Log
from sdprecon.evaluation.report.charts import Curve, convergence_section, curve_section
from sdprecon.evaluation.report.gallery import image_sections
from sdprecon.evaluation.report.markup import Markup, join, section, tag
from sdprecon.evaluation.table import Table, format_cell
from sdprecon.geometry.image import Image


@dataclass(frozen=True)
class ReportEntry:
    """One image to show, with its run's log and the record of how it was made, if those exist."""

    name: str
    image: Image
    log: Log | None = None
    provenance: Mapping[str, Any] | None = None
    fit_picture: bytes | None = None


def render_report(
    entries: Sequence[ReportEntry],
    reference: Image | None,
    tables: Sequence[Table],
    curves: Sequence[Curve] = (),
) -> str:
    """Return the report's HTML, which is to be saved as UTF-8.

    The page holds the images, their tests of fit, the convergence charts, the curves, the tables
    and the provenance. It makes no network requests, and text that is passed in is never read as
    HTML. Images are shown on the reference's grid, or without one on the first entry's.
    """
    body = join(
        image_sections([(entry.name, entry.image) for entry in entries], reference),
        _fit_section(entries),
        convergence_section([(entry.name, entry.log) for entry in entries if entry.log]),
        *map(curve_section, curves),
        *map(_table_section, tables),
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


def _fit_section(entries: Sequence[ReportEntry]) -> Markup:
    parts = []
    for entry in entries:
        if fit := (entry.provenance or {}).get("fit"):
            verdict = "explains the counts" if fit["ok"] else "does not explain the counts"
            parts.append(
                tag("h3", f"{entry.name} {verdict}", class_="fit" if fit["ok"] else "unfit")
            )
            causes = [tag("li", f"{each['cause']}: {each['advice']}") for each in fit["causes"]]
            parts += [tag("ul", *causes)] if causes else []
        if entry.fit_picture:
            source = "data:image/png;base64," + base64.b64encode(entry.fit_picture).decode()
            parts.append(
                tag("img", src=source, alt=f"The residuals of {entry.name}", class_="residuals")
            )
    return section("Test of fit", *parts) if parts else Markup()


def _table_section(table: Table) -> Markup:
    worded = {i for row in table.rows for i, cell in enumerate(row) if isinstance(cell, str)}

    def line(kind: str, texts: Sequence[str]) -> Markup:
        aligned = ((text, "text" if i in worded else "number") for i, text in enumerate(texts))
        return tag("tr", *(tag(kind, text, class_=style) for text, style in aligned))

    rows = [line("td", [format_cell(cell) for cell in row]) for row in table.rows]
    grid = tag("table", tag("thead", line("th", table.columns)), tag("tbody", *rows))
    return section(table.title, tag("div", grid, class_="scrolling"))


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
