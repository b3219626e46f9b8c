"""Reads time-activity curves from a CSV file, as `Curves.text` writes them."""

import csv
import io
from pathlib import Path

import numpy as np

from sdprecon.errors import InputError, reading
from sdprecon.evaluation.curves import TIMES, Curves

MOST_BYTES = 2**26


def read_curves(path: Path) -> Curves:
    """Read the columns start_s and end_s, and one for each region, where an empty cell is nan."""
    with reading(path, "curves"):
        if (size := path.stat().st_size) > MOST_BYTES:
            raise InputError(f"{path}: has {size:,} bytes, and curves may have {MOST_BYTES:,}")
        names, *rows = filter(None, csv.reader(io.StringIO(path.read_text("utf-8-sig"))))
        if tuple(names[:2]) != TIMES or not rows or {*map(len, rows)} != {len(names)}:
            raise InputError(
                f"{path}: expected the columns {', '.join(TIMES)} and one for each region, with a "
                "row for each time frame"
            )
        table = np.array([[float(cell or "nan") for cell in row] for row in rows])
    if not ((table[:, 0] <= table[:, 1]) & (np.abs(table[:, :2]).max(axis=1) < 1e12)).all():
        raise InputError(f"{path}: each row's start_s must be a time before its end_s")
    frames_s = [(start, end) for start, end in table[:, :2].tolist()]
    return Curves(frames_s, dict(zip(names[2:], table[:, 2:].T.tolist(), strict=True)))
