"""Reads a table of numbers from a text file, as spreadsheets and scripts save it."""

import csv
import re
from pathlib import Path

from sdprecon.errors import reading
from sdprecon.formats.arrays.table import Rows, Table, table_values
from sdprecon.formats.text import read_text

MAX_CSV_BYTES = 32 * 2**20

_COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/A))")  # #DIV/0! is a cell, not a comment


def read_csv(path: Path) -> Table:
    """Read a table of numbers, with its heading. NumPy writes that as the last comment above them.

    Cells may be separated by commas, semicolons, tabs, bars or spaces, and may have decimal commas.
    Comments (lines that begin with # or %), empty rows, headings and an index column are skipped.
    Rows of unequal length are refused, and so is a table whose commas or points could be separators
    of thousands.
    """
    text = read_text(path, MAX_CSV_BYTES).replace("\u2212", "-").replace("\xa0", " ")
    lines = {
        number: line
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;"') and not _COMMENT.match(line)
    }
    with reading(path, "CSV"):
        rows = _cells(lines)
    table = table_values(path, rows)
    above = text.split("\n", min(lines))[: min(lines) - 1][-1:]
    if above and not table.heading:
        line = above[0].lstrip("#%").strip()
        words = re.split(r" *[,;\t|] *", line) if re.search(r"[,;\t|]", line) else line.split()
        if len(words) == table.values.shape[1]:
            return table._replace(heading=tuple(words))
    return table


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
        rows[number] = [cell.strip() for cell in found]
    return rows
