"""Finds the numbers among the cells of a table, which may have headings and an index."""

import logging
import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sdprecon.errors import InputError, quoted
from sdprecon.formats.text import DECIMAL

_NUMBER = re.compile(rf"{DECIMAL}|[-+]?(nan|inf)", re.IGNORECASE)
# Other forms of digits, signs and spaces: full-width ones, the minus sign and unbreakable spaces.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: ord("-")}
_PLAIN |= dict.fromkeys((0xA0, 0x202F), ord(" "))
_log = logging.getLogger(__name__)

Rows = dict[int, list[str]]


class Table(NamedTuple):
    """The float64 (rows, columns) `values`, and the `heading` if it has a word for each column."""

    values: np.ndarray
    heading: tuple[str, ...]


def table_values(place: object, rows: Rows, unit: str = "line") -> Table:
    """Turn the text of cells into numbers.

    `rows` has each row's cells by its number in the file. Messages begin with `place`, and call a
    row a `unit`. Empty rows, empty columns at either side and headings above the numbers are
    skipped. So are an index under an empty corner, as pandas and R write it, and last columns that
    have a heading and only words.
    """
    rows = {
        number: _without_empty_end([cell.translate(_PLAIN) for cell in cells])
        for number, cells in rows.items()
        if any(cells)
    }
    heading: list[str] = []
    for number, cells in list(rows.items()):
        if any(map(_is_numeric, cells)):
            break
        _log.info("%s, %s %d: skipped as a heading", place, unit, number)
        heading = rows.pop(number)
    if not rows:
        raise InputError(f"{place}: holds no numbers")
    margin = min(map(_empty_start, rows.values()))
    rows, heading = {number: cells[margin:] for number, cells in rows.items()}, heading[margin:]
    if len(rows) > 1 and _numbers_columns(*rows.values()):
        heading = rows.pop(min(rows))
    if _has_index(heading, rows):
        _log.info("%s: the first column is skipped as an index", place)
        rows, heading = {number: cells[1:] for number, cells in rows.items()}, heading[1:]
        margin += 1
    rows = _ungrouped(_without_notes(heading, rows))
    _doubt_order(place, heading)
    _check_separators(f"{place}, {unit}", rows)
    width = len(next(iter(rows.values())))
    for number, cells in rows.items():
        where = f"{place}, {unit} {number}"
        if len(cells) != width:
            raise InputError(f"{where}: has {len(cells)} values, and the first row has {width}")
        for column, cell in enumerate(cells, margin + 1):
            if not _NUMBER.fullmatch(cell.replace(",", ".")):
                raise InputError(f"{where}, column {column}: expected a number, not {quoted(cell)}")
    values = np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows.values()])
    return Table(values, tuple(heading[:width]) if len(heading) >= width else ())


def _without_empty_end(cells: list[str]) -> list[str]:
    return cells[: len(cells) - _empty_start(cells[::-1])]


def _empty_start(cells: list[str]) -> int:
    return next(place for place, cell in enumerate(cells) if cell)


def _is_numeric(cell: str) -> bool:
    """1 000 and 1,000.5 count, so that a row of them is not taken for a heading."""
    ungrouped = re.sub("(?<=[0-9])[,.'](?=[0-9]{3}[,.'])| ", "", cell)
    return bool(_NUMBER.fullmatch(re.sub("[,']", ".", ungrouped)))


def _counts_up(cells: list[str]) -> bool:
    plain = [cell.replace(",", ".") for cell in cells]
    if len(cells) < 2 or not all(map(_NUMBER.fullmatch, plain)):
        return False
    return float(plain[0]) in (0, 1) and all(float(b) - float(a) == 1 for a, b in pairwise(plain))


def _are_labels(cells: list[str]) -> bool:
    return _counts_up(cells) or (all(cells) and not any(map(_is_numeric, cells)))


def _numbers_columns(first: list[str], *others: list[str]) -> bool:
    """Whether the first row counts the columns, beside a corner that is empty or names an index."""
    if _is_numeric(first[0]) or not _counts_up(first[1:]):
        return False
    return not first[0] or _are_labels([cells[0] for cells in others])


def _has_index(heading: list[str], rows: Rows) -> bool:
    if len(heading) < 2 or len(heading) != len(next(iter(rows.values()))):
        return False
    if not _is_numeric(heading[0]) and _counts_up(heading[1:]):
        return True
    return not heading[0] and _are_labels([cells[0] for cells in rows.values()])


def _without_notes(heading: list[str], rows: Rows) -> Rows:
    width = len(heading)
    if any(len(cells) > width for cells in rows.values()):
        return rows
    while width > 1 and not any(
        _is_numeric(cells[width - 1]) for cells in rows.values() if len(cells) >= width
    ):
        width -= 1
    return {number: cells[:width] for number, cells in rows.items()}


def _doubt_order(place: object, heading: list[str]) -> None:
    """Warn of headings such as bin1, bin10, bin2, which sorting them as text leaves."""
    named = [re.fullmatch("([^-0-9]*)([0-9]{1,9})", cell) for cell in heading]
    if all(named) and len({found[1] for found in named if found}) == 1:
        numbers = [int(found[2]) for found in named if found]
        if numbers != sorted(numbers):
            _log.warning("%s: the headings are out of order; columns are read as they stand", place)


def _ungrouped(rows: Rows) -> Rows:
    """The rows without separators of thousands, if some cell shows beyond doubt what they are."""
    for mark, decimal in ((",", r"\."), (r"\.", ","), (" ", "[.,]"), ("'", "[.,]")):
        group = f"{mark}[0-9]{{3}}"
        grouped = re.compile(rf"[-+]?[1-9][0-9]{{0,2}}({group})+({decimal}[0-9]+)?")
        marked = [cell for cells in rows.values() for cell in cells if mark[-1] in cell]
        if not marked or not all(map(grouped.fullmatch, marked)):
            continue
        # 1,234 alone could be a decimal, but not beside 1,234.5 or 1,234,567.
        if mark in " '" or any(len(re.findall("[.,]", cell)) > 1 for cell in marked):
            return {
                number: [_with_exponent(cell.replace(mark[-1], "")) for cell in cells]
                for number, cells in rows.items()
            }
    return rows


def _with_exponent(cell: str) -> str:
    """The exponent keeps 1.234 from being doubted once the separator of thousands is known."""
    return f"{cell}e0" if re.fullmatch("[-+]?[0-9]+[.,][0-9]{3}", cell) else cell


def _check_separators(where: str, rows: Rows) -> None:
    """Refuse a table whose commas or points could be separators of thousands."""
    marked = {
        mark: [(number, cell) for number, row in rows.items() for cell in row if mark in cell]
        for mark in ",."
    }
    if marked[","] and marked["."]:
        number, cell = marked[","][0]
        raise InputError(
            f"{where} {number}: {quoted(cell)} has a comma, and the table also has points; "
            "save it without separators of thousands"
        )
    for mark, cells in marked.items():
        grouped = rf"[-+]?[1-9][0-9]{{0,2}}([{mark}][0-9]{{3}})+"
        # With points, three decimals in every cell are just a fixed format.
        everywhere = mark == "." and len(cells) == sum(map(len, rows.values()))
        if cells and not everywhere and all(re.fullmatch(grouped, cell) for _, cell in cells):
            number, cell = cells[0]
            raise InputError(
                f"{where} {number}: {cell} is ambiguous; save the table without separators "
                "of thousands, or with other than three decimals"
            )
