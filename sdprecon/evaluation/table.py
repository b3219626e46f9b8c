"""Holds tables of plain values, and writes them for people and for spreadsheets."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

Cell = str | int | float | bool | None

_FORMULA_STARTS = ("=", "+", "-", "@")


@dataclass(frozen=True)
class Table:
    """A table with a title, column headings, and rows that hold one value for each column.

    The report prints the `note`, which says how to read the table, above it.
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    note: str = ""


def format_cell(value: Cell) -> str:
    """Return a value as text for people to read.

    A float gets four significant digits, or one decimal if its size is from 1e3 to 1e12. A boolean
    becomes yes or no, and None or nan becomes a dash.
    """
    if isinstance(value, bool):
        return "yes" if value else "no"
    if _missing(value):
        return "-"
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value)
    # Objectives are near 1e7, and differ in their decimals.
    return f"{value:.1f}" if 1e3 <= abs(float(value)) < 1e12 else f"{value:.4g}"


def csv_text(columns: Sequence[str], rows: Iterable[Sequence[Cell]]) -> str:
    """Return a table as CSV text, with numbers at full precision and missing values empty.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    return "".join(_csv_line(row) for row in (columns, *rows))


def _csv_line(row: Sequence[Cell]) -> str:
    line = io.StringIO()
    # The writer quotes the characters of its own line ending, so it must be given both.
    csv.writer(line, lineterminator="\r\n").writerow(map(_csv_cell, row))
    return line.getvalue().removesuffix("\r\n") + "\n"


def _csv_cell(value: Cell) -> str:
    if _missing(value):
        return ""
    if isinstance(value, Real):
        return str(value) if isinstance(value, Integral) else repr(float(value))
    text = str(value)
    if text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r", "\n")):
        text = "'" + text
    # Where the decimal mark is a comma, spreadsheets split cells at semicolons.
    for start in _FORMULA_STARTS:
        text = text.replace(";" + start, ";'" + start)
    return text


def _missing(value: Cell) -> bool:
    return value is None or (isinstance(value, Real) and math.isnan(value))
