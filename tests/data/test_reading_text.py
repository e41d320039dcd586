import gzip
import unicodedata

import numpy as np
import pandas as pd
import pytest

import bayespanel as bp

CLEAN = """id,t,wage,y
Zoë,2001,1250.5,1
Zoë,2002,,0
José,2001,-3.25,0
José,2002,7.0,1
"""
EXPECTED = pd.DataFrame(
    {
        "id": ["Zoë", "Zoë", "José", "José"],
        "t": [2001, 2002] * 2,
        "wage": [1250.5, np.nan, -3.25, 7.0],
        "y": [1, 0, 0, 1],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "panel.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return bp.read_panel(path, unit="id", time="t", **options)

    return read


def column(*cells, sep=";"):
    rows = [f"{number}{sep}1{sep}{cell}" for number, cell in enumerate(cells)]
    return "\n".join([sep.join(["id", "t", "x"]), *rows])


def times(*cells):
    return "\n".join(["id;t;x", *(f"a;{cell};{k}" for k, cell in enumerate(cells, 1))])


SAVED = {
    "clean": (CLEAN, ""),
    "gzip": (gzip.compress(CLEAN.encode()), ""),
    "mark": (CLEAN.encode("utf-8-sig"), "UTF-8"),
    "utf-16 tabs": (CLEAN.replace(",", "\t").encode("utf-16"), "UTF-16"),
    "utf-16 unmarked": (CLEAN.encode("utf-16-be"), "UTF-16-BE"),
    "code page": (CLEAN.encode("cp1252"), "cp1252, which gives 'Zoë' on line 2"),
    "decomposed": (unicodedata.normalize("NFD", CLEAN), ""),
    "old mac": (CLEAN.replace("\n", "\r"), ""),
    "decimal comma": (EUROPEAN, "Decimal mark: ','"),
    "thousands": (EUROPEAN.replace("1250", "1.250"), "Thousands mark: '.'"),
    "accounts": (CLEAN.replace("-3.25", "($3.25)").replace("1250.5", '"$1,250.5"'), "$ sign"),
    "sep line": ("sep=;\n" + EUROPEAN, "Separator: ';'"),
    "title": ("Wages, 2001, 2002\n\n" + CLEAN, "1 above the header: line 1"),
    "units": (CLEAN.replace("y\n", "y\n,year,EUR,\n"), "second line of the header: line 2"),
    "blank": (CLEAN.replace("0\nJ", "0\n\n,,,\nJ"), "4 as blank: lines 4, 5, 7, 8"),
    "footer": (CLEAN + "Total,,1254.25,2\nSource: BLS, 2020\n", "2 as a footer: lines 6, 7"),
    "joined": (CLEAN.replace("0\nJosé,2001", "0\nid,t,wage,y\nJosé,2001"), "repeat of the header"),
    "padded": (CLEAN.replace(",", " ,\xa0"), ""),
    "trailing": (CLEAN.replace("\n", ",\n"), ""),
    "stop": (CLEAN.replace(",,", ",.,"), "'.' 1 time in 'wage'"),
    "NA": (CLEAN.replace(",,", ",NA,"), "'NA' 1 time in 'wage'"),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them_equal_the_clean_one(read, name):
    content, note = SAVED[name]
    panel = read(content)
    pd.testing.assert_frame_equal(panel.data, EXPECTED)
    assert note in repr(panel) if note else panel.notes == ()


def test_ids_stay_distinct(read):
    assert read("id,t\n007,1\n07,1\n7,1\n").units.tolist() == ["007", "07", "7"]
    assert read("id,t\nNA,1\nDE,1\n").units.tolist() == ["DE", "NA"]
    assert read(f"id,t\n{2**53},1\n{2**53 + 1},1\n").units.tolist() == [2**53, 2**53 + 1]
    assert read(column("01", "1", "2")).data.x.tolist() == ["01", "1", "2"]


@pytest.mark.parametrize(
    "cells",
    [
        ["2020-01-31", "2020-02-29", "2020-04-30"],
        ["31/01/2020", "29/02/2020", "30/04/2020"],
        ["1/31/20", "2/29/20", "4/30/20"],
        ["01.01.2020", "01.02.2020", "01.04.2020"],
        ["01jan2020", "01feb2020", "01apr2020"],
        ["2020-03-28 00:00+01:00", "2020-03-29 00:00+01:00", "2020-03-31 00:00+02:00"],
        ["2019q4", "2020q1", "2020q3"],
        ["2019-12", "2020-01", "2020-03"],
        ["2009/10", "2010/11", "2012/13"],
        [201912, 202001, 202003],
        [20191231, 20200101, 20200103],
        [43831, 43862, 43922],
    ],
)
def test_dates_give_waves_by_the_calendar(read, cells):
    np.testing.assert_array_equal(read(times(*cells)).lag("x"), [np.nan, 1, np.nan])


def test_an_option_settles_each_ambiguity(read):
    dated = times("01/01/2024", "01/02/2024")
    with pytest.raises(bp.BayespanelError, match=r"'01/02/2024' on line 3.*dayfirst="):
        read(dated)
    assert read(dated, dayfirst=True).data.t[1] == pd.Timestamp("2024-02-01")
    assert read(dated, dayfirst=False).data.t[1] == pd.Timestamp("2024-01-02")

    for cells in ("950", "1.234"), ("1,5", "1.234"):
        with pytest.raises(bp.BayespanelError, match=r"'1.234' on line 3.*decimal="):
            read(column(*cells)).lag("x")
        assert read(column(*cells), decimal=",").data.x[1] == 1234
    assert read(column("950", "1.234"), decimal=".").data.x[1] == 1.234
    assert read(column("950", "1.234", sep=",")).data.x[1] == 1.234

    cyrillic = CLEAN.replace("Zoë", "Ольга").replace("é", "e").encode("cp1251")
    with pytest.raises(bp.BayespanelError, match=r"on line 2\. Pass encoding="):
        read(cyrillic)
    assert read(cyrillic, encoding="cp1251").units[1] == "Ольга"


def test_a_stray_word_is_an_error_only_when_its_column_is_used(read):
    content = "Title\n" + CLEAN.replace("-3.25", "refused")
    panel = read(content)
    assert panel.describe().table.kind.tolist() == ["unreadable", "binary"]
    for formula in "y ~ wage", "wage ~ y", "y ~ lag(np.exp(wage))":
        with pytest.raises(bp.BayespanelError, match="'wage' has 'refused' on line 5"):
            bp.LinearModel(formula, panel)
    assert read(content, missing=["refused"]).data.wage.sum() == 1257.5
    assert read(content, text=["wage"]).data.wage.dtype == "category"


def test_missing_codes_spare_the_keys(read):
    content = "id,t,x,z\n99,1,99.0,99\n1,1,2,3\n"
    assert read(content, missing=[99]).data.count().tolist() == [2, 2, 1, 1]
    assert read(content, missing={"z": 99}).data.count().tolist() == [2, 2, 2, 1]


def test_spellings_of_a_word_are_one_category_but_short_codes_are_not_merged(read):
    panel = read(column("Yes", "no", "YES", "yes", "Yes", "No"))
    assert panel.data.x.tolist() == ["Yes", "no", "Yes", "Yes", "Yes", "no"]
    assert "'YES' as 'Yes'" in repr(panel)
    with pytest.raises(bp.BayespanelError, match="'Aa' on line 4, but elsewhere 'AA'"):
        read(column("AA", "AA", "Aa")).lag("x")
    content = column("low", "high", "low", "Low")
    assert read(content).data.x.nunique() == 2
    assert read(content, text=["x"]).data.x.nunique() == 3
    assert read(content, categories={"x": ["low", "high"]}).data.x.cat.codes.tolist() == [
        0,
        1,
        0,
        0,
    ]


def test_a_repeated_name_stops_only_its_use(read):
    panel = read(CLEAN.replace("wage", "y"))
    with pytest.raises(bp.BayespanelError, match="more than once: y"):
        panel.lag("y")


def test_short_lines_are_filled_with_a_warning(read):
    with pytest.warns(bp.BayespanelWarning, match="fewer on line 5"):
        assert read(CLEAN[:-3]).data.y.count() == 3


def test_a_wide_file_equals_the_long_one(read):
    content = "id,wage_2001,wage_2002,y2001,y2002\nZoë,1250.5,.,1,0\nJosé,-3.25,7,0,1\n"
    long = read(content, wide=True).data.iloc[[0, 2, 1, 3]].reset_index(drop=True)
    pd.testing.assert_frame_equal(long, EXPECTED)
    with pytest.raises(bp.BayespanelError, match="'wage_2002' has 'x' on line 3"):
        read(content.replace(",7,", ",x,"), wide=["wage"]).lag("wage")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("id,t\n", {}, "no rows below the header"),
        (CLEAN.replace("id", "ids"), {}, "Did you mean 'ids'"),
        (CLEAN.replace("wage", "t"), {}, "more than once: t"),
        (CLEAN.replace("-3.25", "-3,25"), {}, "more on line 4"),
        (CLEAN.replace("Zoë,2002", '"Zoë,2002'), {}, "quotation mark .* on line 3"),
        (CLEAN.replace("Zoë,2002", ",2002"), {}, "'id' has no value on line 3"),
        (CLEAN.replace("Zoë,2002", "Zoë,2001"), {}, "lines 2, 3"),
        (CLEAN.replace("Zoë,2002", "ZOË,2002"), {}, "'ZOË' on line 3"),
        (CLEAN.replace("Zoë", "1.2E+15"), {}, "rounded"),
        (CLEAN.encode().replace(b"\xc3\xab", b"\xeb", 1), {}, "UTF-8 except.*line 2"),
        (times("spring", "autumn"), {}, "categories="),
        (times("13/01/2020", "01/14/2020", "15/01/2020"), {}, "'01/14/2020' on line 3"),
        (CLEAN, {"categories": {"y": [0, 2]}}, "'1' on line 2"),
        (CLEAN, {"text": ["wages"]}, "Did you mean 'wage'"),
        (CLEAN, {"encoding": "western"}, "Unknown encoding"),
        (CLEAN, {"sheet": 1}, "no meaning"),
        (gzip.compress(CLEAN.encode())[:-9], {}, "Cannot read"),
        (b"PK\x03\x04 cut", {}, "cut short"),
        (b"<stata_dta> cut", {}, "as Stata data"),
        (b"PAR1\x15 cut", {}, "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_faults_are_named(read, content, options, message):
    with pytest.raises(bp.BayespanelError, match=message):
        read(content, **options)


def test_a_space_that_does_not_break_is_a_space(read):
    assert read(column("São Paulo", "São\xa0Paulo")).data.x.nunique() == 1
