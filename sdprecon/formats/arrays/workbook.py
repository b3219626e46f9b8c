"""Opens the sheets of an Excel workbook (.xlsx) as tables of numbers."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from sdprecon.errors import InputError, import_extra
from sdprecon.formats.arrays.stored import Shape, StoredArray, in_memory, only_array, refuse_name
from sdprecon.formats.arrays.table import Rows, table_values

MAX_WORKBOOK_BYTES = 128 * 2**20  # when unpacked
MAX_CELLS = 2**22  # in one sheet


def sheet_shapes(path: Path) -> dict[str, Shape]:
    """Give the shape of each sheet that is a table of numbers, by the sheet's name.

    If no sheet is one, the first sheet's `InputError` is raised.
    """
    shapes, refusals = {}, []
    with _workbook(path) as book:
        for sheet in book.worksheets:
            try:
                shapes[sheet.title] = _table(path, sheet).shape
            except InputError as error:
                refusals.append(error)
    if refusals and not shapes:
        raise refusals[0]
    return shapes


def open_sheet(path: Path, name: str | None) -> StoredArray:
    """Read the sheet called `name`, or the only one with numbers, as (rows, columns).

    A formula gives the result that was saved with it.
    """
    with _workbook(path) as book:
        if name is None:
            # A sheet with a bad cell still counts, or another would silently take its place.
            sheets = [s.title for s in book.worksheets if _holds_numbers(path, s)]
            name = only_array(path, dict.fromkeys(sheets or book.sheetnames[:1], ()))
        if name not in book.sheetnames:
            refuse_name(path, name, dict.fromkeys(book.sheetnames, ()))
        return _table(path, book[name])


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    openpyxl = import_extra("openpyxl", "xlsx", path)
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_BYTES:
            raise InputError(
                f"{path}: unpacks to more than the {MAX_WORKBOOK_BYTES / 2**20:g} MB allowed for "
                "a workbook; save the values as .npy"
            )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles, which are not used
        with closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book:
            yield book


def _cells(path: Path, sheet: Any) -> Iterator[tuple]:
    sheet.reset_dimensions()  # some programs state them wrongly
    count = 0
    for row in sheet.iter_rows(values_only=True):
        count += len(row) + 1
        if count > MAX_CELLS:
            raise InputError(f"{path}: {sheet.title} has more than the {MAX_CELLS:,} cells allowed")
        yield row


def _holds_numbers(path: Path, sheet: Any) -> bool:
    """Notes have at most one number in a row, beside its name."""
    return any(sum(type(cell) in (int, float) for cell in row) > 1 for row in _cells(path, sheet))


def _table(path: Path, sheet: Any) -> StoredArray:
    rows: Rows = {
        number: [_text(cell) for cell in row] for number, row in enumerate(_cells(path, sheet), 1)
    }
    return in_memory(path, *table_values(f"{path}, sheet {sheet.title}", rows, "row"))


def _text(cell: object) -> str:
    """The exponent keeps a stored 1.234 from being doubted as a thousand and more."""
    if isinstance(cell, float):
        return f"{cell:.17e}"
    return "" if cell is None else str(cell).strip()
