import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyreadstat
import pytest
import rdata

import bayespanel as bp
from tests.panels import panel_of, simulate

FRAME = simulate(40, 3, cuts=(-0.5, 0.5))
HEALTH = {0: "poor", 1: "fair", 2: "good"}


def read(path, **options):
    return bp.read_panel(path, unit="id", time="t", **options)


def workbook(path, merge=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if merge:
        sheet.merge_cells(merge)
    book.save(path)
    return path


WRITERS = {
    "a.csv": lambda path: FRAME.to_csv(path, index=False),
    "a.tsv.gz": lambda path: FRAME.to_csv(path, sep="\t", index=False),
    "a.csv.bz2": lambda path: FRAME.to_csv(path, index=False),
    "a.csv.xz": lambda path: FRAME.to_csv(path, index=False),
    "a.csv.zip": lambda path: FRAME.to_csv(path, index=False),
    "a.xlsx": lambda path: FRAME.to_excel(path, index=False),
    "a.parquet": lambda path: FRAME.set_index(["id", "t"]).to_parquet(path),
    "a.feather": lambda path: FRAME.to_feather(path),
    "old.DTA.gz": lambda path: FRAME.to_stata(path, write_index=False, version=114),
    "new.dta": lambda path: FRAME.to_stata(path, write_index=False, version=118),
    "a.sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "a.xpt": lambda path: pyreadstat.write_xport(FRAME, path),
    "a.rds": lambda path: rdata.write_rds(path, FRAME, compression=None),
    "a.RData": lambda path: rdata.write_rda(path, {"other": FRAME[["x"]], "d": FRAME}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_frame(tmp_path, name):
    WRITERS[name](tmp_path / name)
    pd.testing.assert_frame_equal(read(tmp_path / name).data, FRAME, rtol=1e-14)


@pytest.mark.parametrize("name", list(WRITERS)[1:])
def test_a_file_cut_short_is_refused_in_plain_words(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 + 1])
    with pytest.raises(bp.BayespanelError, match="cut short") as caught:
        read(path)
    assert str(caught.value).isprintable()


def test_other_binary_files_are_named_as_such(tmp_path):
    FRAME.to_pickle(path := tmp_path / "a")
    with pytest.raises(bp.BayespanelError, match="pickle"):
        read(path)
    path.write_bytes(np.random.default_rng(0).bytes(2000))
    with pytest.raises(bp.BayespanelError, match="not text"):
        read(path)


def test_an_archive_needs_one_table(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        archive.writestr("README.txt", "About")
        archive.writestr("__MACOSX/._a.csv", "")
        archive.writestr("a.csv", FRAME.to_csv(index=False))
    assert read(path).n_rows == len(FRAME)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("b.csv", "")
    with pytest.raises(bp.BayespanelError, match=r"'a\.csv', 'b\.csv'"):
        read(path)


def test_r_factors_keep_their_order(tmp_path):
    health = pd.Categorical.from_codes(FRAME.y.where(FRAME.id > 0, -1), list(HEALTH.values()))
    rdata.write_rds(path := tmp_path / "a.rds", FRAME.assign(health=health))
    pd.testing.assert_extension_array_equal(read(path).data.health.array, health)


def test_arrow_columns_of_no_use_stop_nothing(tmp_path):
    table = pa.Table.from_pandas(FRAME)
    table = table.append_column("list", pa.array([[1, 2]] * len(FRAME)))
    pd.testing.assert_frame_equal(bp.Panel(table, "id", "t").data[list(FRAME)], FRAME)
    not_utf_8 = pa.array([b"\xff"] * len(FRAME)).view(pa.string())
    pa.feather.write_feather(table.append_column("bad", not_utf_8), path := tmp_path / "a.arrow")
    panel = read(path)
    pd.testing.assert_frame_equal(panel.data[list(FRAME)], FRAME)
    with pytest.raises(bp.BayespanelError, match="'bad' does not hold"):
        panel.lag("bad")


DAYS = pd.to_datetime(["2016-11-01", "2016-12-01", "2017-01-01", "2017-03-01"])
SINCE_1960 = (DAYS - pd.Timestamp("1960")).days.to_numpy(float)


@pytest.mark.parametrize(
    ("display", "stored"),
    [
        *[(own, SINCE_1960) for own in ("%td", "%tdDD/NN/CCYY", "%-tdMon_YY", "%d", "%dD_m_Y")],
        ("%tcCCYY.NN.DD_HH:MM", SINCE_1960 * 86_400_000),
        ("%tC", SINCE_1960 * 86_400_000 + [26_000, 26_000, 27_000, 27_000]),
        ("%tmMon_CCYY", [682, 683, 684, 686]),
        ("%-tq", [226, 227, 228, 230]),
        ("%tw", [2962, 2963, 2964, 2966]),
        ("%th", [112, 113, 114, 116]),
        ("%tyCCYY", [2014, 2015, 2016, 2018]),
    ],
)
def test_stata_dates_in_any_display_format(tmp_path, display, stored):
    frame = pd.DataFrame({"id": 1, "t": stored, "x": [1, 2, 3, 4], "far": [1e15, np.nan, 0, 0]})
    formats = {"t": display, "far": display}
    pyreadstat.write_dta(frame, path := tmp_path / "a.dta", variable_format=formats)
    panel = read(path)
    np.testing.assert_array_equal(panel.lag("x"), [np.nan, 1, 2, np.nan])
    if stored[0] > 10_000:
        assert panel.data.t.tolist() == DAYS.tolist()


def test_sas_and_spss_dates(tmp_path):
    frame = pd.DataFrame({"id": 1, "t": SINCE_1960})
    pyreadstat.write_xport(frame, tmp_path / "a.xpt", variable_format={"t": "MONYY7."})
    frame["t"] = (SINCE_1960 + 137_775) * 86_400
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_format={"t": "MOYR8"})
    for name in "a.xpt", "a.sav":
        assert read(tmp_path / name).data.t.tolist() == DAYS.tolist()


def test_stata_labels_order_an_outcome_and_spare_numbers_and_keys(tmp_path):
    frame = FRAME.assign(age=np.where(FRAME.id == 0, 99, 20 + FRAME.id), b=FRAME.y // 2)
    labels = {
        "y": {-9: "refused", **HEALTH},
        "b": {0: "out", 1: "in", 9: "unknown"},
        "age": {99: "refused"},
        "t": {1: "spring", 2: "autumn", 3: "winter"},
        "id": {0: "Ann"},
    }
    frame.to_stata(path := tmp_path / "a.dta", write_index=False, value_labels=labels)
    panel = read(path)
    pd.testing.assert_frame_equal(panel.data[["id", "t", "age"]], frame[["id", "t", "age"]])
    assert panel.data.b.cat.categories.tolist() == ["out", "in"]
    assert panel.data.y.cat.categories.tolist() == ["poor", "fair", "good"]
    assert "99 = 'refused'" in repr(panel)
    assert read(path, missing=["refused"]).data.age.isna().sum() == 3
    assert read(path, numeric=["y"]).data.y.equals(FRAME.y)
    for formula, family in ("y ~ x", "ordered_probit"), ("b ~ x", "probit"):
        models = [bp.ThresholdModel(formula, p, family, "iid") for p in (panel, panel_of(frame))]
        samples = [model.design.outcomes[0].score for model in models]
        np.testing.assert_array_equal(*samples)


def test_stata_extended_missing_values_and_quarters(tmp_path):
    frame = pd.DataFrame({"id": 1, "t": [239, 240, 241, 242], "y": [1.0, "a", 0.0, "z"]})
    pyreadstat.write_dta(
        frame,
        path := tmp_path / "a.dta",
        missing_user_values={"y": ["a", "z"]},
        variable_value_labels={"y": {0: "no", 1: "yes", "a": "refused"}},
        variable_format={"t": "%tq"},
    )
    panel = read(path)
    assert panel.data.y.cat.codes.tolist() == [1, -1, 0, -1]
    assert panel.data.t[0] == pd.Period("2019Q4")
    assert "2 in 'y'" in panel.notes[0]


def test_spss_user_missing_values_are_no_categories(tmp_path):
    frame = pd.DataFrame({"id": 1, "t": range(5), "y": [2, 9, 0, 1, 8], "x": [1.5, -1, 2, 3, 4]})
    pyreadstat.write_sav(
        frame,
        path := tmp_path / "a.sav",
        variable_value_labels={"y": HEALTH | {9: "refused"}},
        missing_ranges={"y": [{"lo": 8, "hi": 9}], "x": [-1]},
    )
    panel = read(path)
    assert panel.data.y.cat.codes.tolist() == [2, -1, 0, 1, -1]
    assert panel.data.x.sum() == 10.5
    assert "2 in 'y', 1 in 'x'" in panel.notes[0]


def test_a_spreadsheet_laid_out_by_hand(tmp_path):
    days = [datetime.date(2020, month, 1) for month in (1, 2, 3)]
    rows = [
        ["Wages"],
        [None, " id", "t", "x", "z"],
        [None, "007", days[0], 1.234, 1],
        [None, None, days[1], "2,5", "two"],
        [None, None, days[2], "#DIV/0!", 3],
        [None, "Total", None, 3.734],
    ]
    panel = read(workbook(tmp_path / "a.xlsx", "B3:B5", about=[["Read me"]], data=rows))
    assert panel.data.id.tolist() == ["007"] * 3
    np.testing.assert_array_equal(panel.lag("x"), [np.nan, 1.234, 2.5])
    for note in "Sheet: 'data'", "#DIV/0!, which reads as missing: 1", "footer: row 6":
        assert note in repr(panel)
    with pytest.raises(bp.BayespanelError, match="'z' has 'two' on row 4"):
        panel.lag("z")


def test_two_sheets_that_fit_need_a_choice(tmp_path):
    path = workbook(tmp_path / "a.xlsx", men=[["id", "t"], [1, 1]], women=[["id", "t"], [2, 1]])
    with pytest.raises(bp.BayespanelError, match="sheet=, from: 'men', 'women'"):
        read(path)
    assert read(path, sheet="women").units[0] == read(path, sheet=2).units[0] == 2


def test_a_sas_transport_file_that_is_cut_between_records_is_refused(tmp_path):
    frame = pd.DataFrame({"id": np.arange(600) // 4, "t": np.arange(600) % 4, "x": 1.5})
    pyreadstat.write_xport(frame, path := tmp_path / "cut.xpt")
    assert bp.read_panel(path, "id", "t").n_rows == 600
    path.write_bytes(path.read_bytes()[:-80])
    with pytest.raises(bp.BayespanelError, match="SAS transport"):
        bp.read_panel(path, "id", "t")
