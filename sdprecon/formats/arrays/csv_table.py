"""Reads a table of numbers from a text file, as spreadsheets and scripts save it."""

import csv
import re
from pathlib import Path

import numpy as np

from sdprecon.errors import reading
from sdprecon.formats.arrays.table import Rows, table_values
from sdprecon.formats.text import read_text

MAX_CSV_BYTES = 32 * 2**20

_COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/A))")  # #DIV/0! is a cell, not a comment


def read_csv(path: Path) -> np.ndarray:
    """Read a table of numbers as a float64 array of shape (rows, columns).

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
    return table_values(path, rows)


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
