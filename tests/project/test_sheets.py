"""Excel sheets as matrices and as time series."""

import datetime
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter

from netdmpc.model._calendar import Calendar
from netdmpc.project import _containers, _numbers
from netdmpc.project._time_series import read_series
from tests.project.test_matlab_files import refused

# Sixteen digits, which is all that the writers save.
MATRIX = [[0.1234567890123456, -1.25e-17], [1.234, 2]]


def write(folder, **sheets):
    """Each sheet maps a cell to the rows that start there."""
    with xlsxwriter.Workbook(folder / "b.xlsx", {"default_date_format": "yyyy-mm-dd hh:mm"}) as book:
        for name, areas in sheets.items():
            sheet = book.add_worksheet(name)
            for corner, rows in areas.items():
                top, left = xlsxwriter.utility.xl_cell_to_rowcol(corner)
                for k, row in enumerate(rows):
                    sheet.write_row(top + k, left, row)


@pytest.mark.parametrize(
    ("areas", "part"),
    [
        ({"A1": MATRIX}, ""),
        ({"C4": MATRIX, "H20": [[" "]]}, ":my data"),
        ({"A1": [["State matrix"]], "C3": [["x1", "x2"], *MATRIX]}, ":My Data"),
        ({"A1": [["State matrix"]], "C3": MATRIX}, ""),
        ({"A1": [["State matrix"]], "B2": [["", "a", "b"], ["a", *MATRIX[0]], ["b", *MATRIX[1]]]}, ""),
        ({"A1": [[9] * 5] * 5, "B2": MATRIX}, ":'My Data'!$B$2:$C$3"),
        ({"A1": [[9]] * 4, "C2": MATRIX}, ":My Data!b:z"),
        ({"A1": [[repr(value) for value in row] for row in MATRIX]}, ""),
    ],
)
def test_layouts(areas, part, tmp_path):
    write(tmp_path, Empty={}, Notes={"A1": [["Read me"]]}, **{"My Data": areas})
    assert _numbers.array(f"b.xlsx{part}", tmp_path).tolist() == MATRIX


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
@pytest.mark.parametrize("labels", [True, False])
def test_as_pandas_writes_it(engine, labels, tmp_path):
    pd.DataFrame(MATRIX).to_excel(tmp_path / "b.xlsx", engine=engine, index=labels, header=labels)
    assert _numbers.array("b.xlsx", tmp_path).tolist() == MATRIX


def test_a_series_is_that_of_the_same_csv(tmp_path):
    rows = [["Weather"], ["time (min)", "note", "sun", "outside"], [0, "dawn", 0, -2.5], [2, "", 80, 1]]
    write(tmp_path, W={"B2": rows}, Other={"A1": [[1]]})
    (tmp_path / "w.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    for file in ("w.csv", "b.xlsx:W", "b.xlsx:W!B3:E5"):
        for value in (file, {"file": file, "columns": ["outside", "sun"]}):
            series = read_series(value, ("outside", "sun"), Calendar(60.0), tmp_path, None)
            assert series.rows.tolist() == [[-2.5, 0], [-2.5, 0], [1, 80]]


def test_a_formula_gives_its_saved_result(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "b.xlsx") as book:
        book.calc_on_load = False
        sheet = book.add_worksheet()
        for column, (formula, result) in enumerate((("=1/4", 0.25), ("=1-1", 0))):
            sheet.write_formula(0, column, formula, None, result)
    assert _numbers.array("b.xlsx", tmp_path).tolist() == [[0.25, 0]]


def test_a_formula_that_was_never_computed_is_refused(tmp_path):
    write(tmp_path, S={"A1": [[1, "=1/4"]]})
    refused(tmp_path, "b.xlsx", "S!B1: the formula has no saved result")
    book = openpyxl.Workbook()
    book.active.append([1, "=1/4"])
    book.save(tmp_path / "o.xlsx")
    refused(tmp_path, "o.xlsx", "Sheet!B1: the formula has no saved result")
    assert _numbers.array("o.xlsx:Sheet!A1", tmp_path).tolist() == [[1]]


@pytest.mark.parametrize(
    ("rows", "part", "told"),
    [
        ([[1, 2], [3, "x"]], ":S", "S!C3: 'x' is not a plain number"),
        ([[1, 2], [None, 4]], ":S", "S!B3: a value is missing"),
        ([["#DIV/0!", "#N/A"], [3, 4]], ":S", "S!B2: '#DIV/0!'"),
        ([[1, datetime.datetime(2024, 3, 1, 6)]], ":S", "S!C2: '2024-03-01T06:00:00'"),
        ([["1,234"]], ":S", "store it as a number"),
        ([[1]], "", "name one of its sheets after a colon: S, Other"),
        ([[1]], ":Othre", "did you mean 'Other'"),
        ([[1]], ":S!C3:B2", "no range of cells"),
        ([[1]], ":S!", "no range of cells"),
        ([[1]], ":S!F9:G10", "holds no numbers"),
    ],
)
def test_bad_sheets(rows, part, told, tmp_path):
    write(tmp_path, S={"B2": rows}, Other={"A1": [[1]]})
    refused(tmp_path, f"b.xlsx{part}", told)


def test_bad_books(tmp_path, monkeypatch):
    (tmp_path / "text.xlsx").write_text("1,2")
    (tmp_path / "locked.xlsx").write_bytes(b"\xd0\xcf\x11\xe0")
    with zipfile.ZipFile(tmp_path / "swollen.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2**21))
    monkeypatch.setattr(_containers, "MAX_FILE_BYTES", 2**20)
    refused(tmp_path, "text.xlsx", "not a readable .xlsx")
    refused(tmp_path, "locked.xlsx", "password")
    refused(tmp_path, "swollen.xlsx", "unpacks to more than the limit")
    refused(tmp_path, "old.xls:S", "save it as .xlsx")
    refused(tmp_path, "free.ods", "save it as .xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    refused(tmp_path, "text.xlsx", "needs openpyxl: install netdmpc with its excel extra")


def test_a_changed_book_is_read_again(tmp_path):
    for rows in ([[1.0]], MATRIX):
        write(tmp_path, S={"A1": rows})
        assert np.array_equal(_numbers.array("b.xlsx", tmp_path), rows)
