"""Formulas, as spreadsheets and as libraries save them."""

import re
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose

from sgdlm import InputError, read_returns


@pytest.fixture
def workbook(tmp_path, monkeypatch):
    """Write levels of 1, 2, a formula and 4. `cell` replaces the formula's XML."""
    monkeypatch.setattr("sgdlm.inputs.reading.workbooks._PIECE", 1)

    def write(cell=None, calculated=False, notes=None):
        book = openpyxl.Workbook()
        book.active.title, book.calculation.fullCalcOnLoad = "Notes", not calculated
        book.active["A9"] = notes
        sheet = book.create_sheet("Sales")
        sheet.append(["date", "A"])
        for day, value in enumerate([1, 2, "=B2+B3", 4], start=1):
            sheet.append([f"2024-01-0{day}", value])
        book.save(tmp_path / "first.xlsx")
        with zipfile.ZipFile(tmp_path / "first.xlsx") as old, zipfile.ZipFile(path, "w") as new:
            for name in old.namelist():
                text = old.read(name).decode()
                new.writestr(name, re.sub('<c r="B4".*?</c>', cell, text) if cell else text)
        return path

    path = tmp_path / "sales.xlsx"
    return write


@pytest.mark.parametrize(
    ("cell", "place"),
    [
        (None, "cell B4"),
        ('<c r="B4"><f t="shared" si="0"/></c>', "cell B4"),
        ('<c r="B4" t="str"><f>B2+B3</f></c>', "cell B4"),
        ('<c r="B4"><f>B2+B3</f><v>0</v></c>', "cell B4"),  # as XlsxWriter saves it
        ("<c><f>B2+B3</f></c>", "row 4, column 2"),
    ],
)
def test_a_formula_without_a_result_is_refused(workbook, cell, place):
    with pytest.raises(InputError, match=f"sales.xlsx, sheet Sales, {place}: the formula .* recalculate"):
        read_returns(workbook(cell), values="levels")


@pytest.mark.parametrize(
    ("cell", "calculated", "value"),
    [
        ('<c r="B4"><f>B2+B3</f><v>3</v></c>', False, 3),
        ('<c r="B4"><f>B2-B2</f><v>0</v></c>', True, 0),
        ('<c r="B4" t="str"><f>""</f><v></v></c>', True, np.nan),
        ('<c r="B4" t="e"><f>NA()</f><v>#N/A</v></c>', True, np.nan),
    ],
)
def test_a_saved_result_is_read(workbook, cell, calculated, value):
    assert_allclose(read_returns(workbook(cell, calculated), values="levels")[:, 0], [1, 2, value, 4])


def test_a_sheet_of_formulas_does_not_pass_for_empty_but_may_be_left_aside(workbook):
    path = workbook('<c r="B4"><v>3</v></c>', notes="=Sales!B2")
    with pytest.raises(InputError, match=r"sheet Notes, cell A9.*--sheet"):
        read_returns(path, values="levels")
    assert_allclose(read_returns(path, values="levels", sheet="Sales")[:, 0], [1, 2, 3, 4])
