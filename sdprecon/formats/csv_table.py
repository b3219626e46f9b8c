"""Reads a table of numbers from a text file, as spreadsheets and scripts save it."""

import csv
import logging
import re
from pathlib import Path

import numpy as np

from sdprecon.errors import InputError, quoted, reading
from sdprecon.formats.text import DECIMAL, read_text

MAX_CSV_BYTES = 32 * 2**20

_NUMBER = re.compile(rf"{DECIMAL}|[-+]?(nan|inf)", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/A))")  # #DIV/0! is a cell, not a comment
_log = logging.getLogger(__name__)

Rows = dict[int, list[str]]


def read_csv(path: Path) -> np.ndarray:
    """Read a table of numbers as a float64 array of shape (rows, columns).

    Cells may be separated by commas, semicolons, tabs, bars or spaces, and may have decimal commas.
    Comments (lines that begin with # or %), empty rows and rows of words above the numbers are
    skipped. Rows of unequal length are refused, and so is a table whose commas or points could be
    separators of thousands.
    """
    text = read_text(path, MAX_CSV_BYTES).replace("\u2212", "-").replace("\xa0", " ")
    lines = {
        number: line
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;"') and not _COMMENT.match(line)
    }
    with reading(path, "CSV"):
        rows = _cells(lines)
    for number, cells in list(rows.items()):
        # 1 000 is a number in a form that is refused below, not a heading.
        if any(_NUMBER.fullmatch(cell.replace(",", ".").replace(" ", "")) for cell in cells):
            break
        _log.info("%s, line %d: skipped as a heading", path, number)
        del rows[number]
    if not rows:
        raise InputError(f"{path}: holds no numbers")
    _check_separators(path, rows)
    width = len(next(iter(rows.values())))
    for number, cells in rows.items():
        if len(cells) != width:
            raise InputError(
                f"{path}, line {number}: has {len(cells)} values, and the first row has {width}"
            )
        for column, cell in enumerate(cells, 1):
            if not _NUMBER.fullmatch(cell.replace(",", ".")):
                raise InputError(
                    f"{path}, line {number}, column {column}: expected a number, not {quoted(cell)}"
                )
    return np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows.values()])


def _cells(lines: dict[int, str]) -> Rows:
    numeric = (line for line in reversed(lines.values()) if re.search("[0-9]", line))
    last = re.sub(r'"[^"]*"', "0", next(numeric, "")).strip()
    delimiter = next((mark for mark in ";\t|" if mark in last), None)
    if delimiter is None and "," in last and not re.search(r"[0-9] +[-+0-9]", last):
        delimiter = ","
    rows = {}
    for number, line in lines.items():
        line = line if delimiter else " ".join(line.split())
        found = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
        cells = [cell.strip() for cell in found]
        while cells and not cells[-1]:
            cells.pop()
        rows[number] = cells
    return rows


def _check_separators(path: Path, rows: Rows) -> None:
    """Refuse a table whose commas or points could be separators of thousands."""
    marked = {
        mark: [(number, cell) for number, row in rows.items() for cell in row if mark in cell]
        for mark in ",."
    }
    if marked[","] and marked["."]:
        number, cell = marked[","][0]
        raise InputError(
            f"{path}, line {number}: {quoted(cell)} has a comma, and the table also has points; "
            "save it without separators of thousands"
        )
    for mark, cells in marked.items():
        grouped = rf"[-+]?[1-9][0-9]{{0,2}}([{mark}][0-9]{{3}})+"
        # With points, three decimals in every cell are just a fixed format.
        everywhere = mark == "." and len(cells) == sum(map(len, rows.values()))
        if cells and not everywhere and all(re.fullmatch(grouped, cell) for _, cell in cells):
            number, cell = cells[0]
            raise InputError(
                f"{path}, line {number}: {cell} is ambiguous; save the table without separators "
                "of thousands, or with other than three decimals"
            )
