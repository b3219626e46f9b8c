import csv
import io
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdprecon.evaluation.table import csv_text, format_cell


def parsed(text, **dialect):
    return list(csv.reader(io.StringIO(text, newline=""), **dialect))


@given(st.floats(allow_nan=False), st.integers(-(2**62), 2**62))
def test_numbers_survive_exactly(real, whole):
    _, row = parsed(csv_text("abcd", [[real, np.float64(real), whole, np.int64(whole)]]))
    assert [*map(float, row[:2]), *map(int, row[2:])] == [real, real, whole, whole]


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "\r=1", "  =1"])
def test_formulas_become_text_in_headers_and_cells(text):
    assert parsed(csv_text([text], [[text]])) == [["'" + text]] * 2


def test_a_semicolon_starts_no_formula_either():
    assert parsed(csv_text(["a;=1+1"], []), delimiter=";") == [["a", "'=1+1"]]


def test_other_text_and_missing_values():
    row = ['a,"b"', "two\rlines", "β=0.1", None, math.nan]
    assert parsed(csv_text("abcde", [row]))[1] == [*row[:3], "", ""]


def test_cells_for_reading():
    cells = [None, math.nan, True, 123456, 0.0123456, np.float32(-2.5), -12345678.94, 3e-9, "x"]
    expected = ["-", "-", "yes", "123456", "0.01235", "-2.5", "-12345678.9", "3e-09", "x"]
    assert [format_cell(cell) for cell in cells] == expected
