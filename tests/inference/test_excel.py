import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayespanel as bp
from bayespanel.display.tabular import Report
from tests.panels import panel_of, simulate, simulate_selection


def test_numbers_go_in_full_and_notes_go_beside(tmp_path):
    fit = bp.ThresholdModel("y ~ x", panel_of(simulate(60))).fit_ml()
    fit.to_excel(tmp_path / "fit.xlsx")
    sheets = pd.read_excel(tmp_path / "fit.xlsx", None, index_col=0, engine="openpyxl")
    found = sheets["Table"].loc[fit.table.index, fit.table.columns]
    np.testing.assert_allclose(found, fit.table, rtol=1e-15)
    assert any("Integration" in line for line in sheets["Notes"].index)


@pytest.mark.parametrize(
    "text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", "#N/A", "007", "1/2", "地区", "http://a.b", "{=A1}"]
)
def test_text_stays_text(tmp_path, text):
    table = pd.DataFrame({text: [text]}, index=[text])
    Report(text, table, [text]).to_excel(tmp_path / "table.xlsx")
    book = openpyxl.load_workbook(tmp_path / "table.xlsx")
    cells = [cell for sheet in book for row in sheet for cell in row if cell.value]
    assert [(cell.value, cell.data_type) for cell in cells] == [(text, "s")] * 5


def test_what_excel_cannot_hold_is_shown(tmp_path):
    table = pd.DataFrame({"a": [np.inf, np.nan, 1.5]}, index=["bell\a", "b", "c"])
    Report("", table, []).to_excel(tmp_path / "table.xlsx")
    rows = list(openpyxl.load_workbook(tmp_path / "table.xlsx")["Table"].values)
    assert rows[1:] == [("bell_x0007_", "inf"), ("b", None), ("c", 1.5)]


def test_the_selectivity_tests_still_take_pandas_options(tmp_path):
    tests = bp.selectivity_tests("y ~ x", panel_of(simulate_selection(100)))
    tests.to_excel(tmp_path / "own.xlsx")
    tests.to_excel(tmp_path / "pandas.xlsx", sheet_name="Mine")
    assert openpyxl.load_workbook(tmp_path / "own.xlsx").sheetnames == ["Table", "Notes"]
    assert openpyxl.load_workbook(tmp_path / "pandas.xlsx").sheetnames == ["Mine"]
