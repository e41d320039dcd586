"""What is meant for sharing holds no cell, row or label of a unit."""

import re
import zipfile

import h5netcdf
import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib.text import Text

import bayespanel as bp
from bayespanel.cli import main
from bayespanel.exceptions import for_sharing
from bayespanel.reporting import page
from tests.panels import simulate_selection

pytestmark = pytest.mark.filterwarnings("ignore::bayespanel.BayespanelWarning")

MARK = "QZQZ"
NUMERIC = ["x", "z", "y", "h", "w", "income"]


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """A file whose every text cell has a marker, and whose every real number is unique."""
    rng = np.random.default_rng(15)
    frame = simulate_selection(240, 5).drop(columns="whole")
    count = len(frame)
    frame = frame.assign(
        id=[f"{MARK}{unit}" for unit in frame.id],
        b=(frame.x + rng.normal(size=count) + (frame.id % 3 - 1) > 0).astype(int),
        h=np.maximum(frame.z + rng.normal(size=count) + frame.id % 2, 0),
        w=rng.uniform(1, 2, 240)[frame.id - frame.id.min()],
        town=[f"{MARK}town{unit % 30}" for unit in frame.id],
        sector=np.array(["farm", "shop"])[frame.id % 2],
        income=rng.lognormal(10, 1, count),
        phone=[f"7700{row:06d}" if row != 7 else f"{MARK} call late" for row in range(count)],
        remark=[f"{MARK}remark{row}" for row in range(count)],
    )
    # Gaps, missing cells and an outlier give the notes something to say.
    frame.loc[frame.index[[3, 17]], "x"] = np.nan
    frame.loc[frame.index[40], "h"] = 25.123456
    path = tmp_path_factory.mktemp("survey") / "survey.csv"
    frame.drop(frame.index[[8, 21]]).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def results(survey):
    panel = bp.read_panel(survey, "id", "t")
    binary = bp.ThresholdModel("b ~ lag(b) + x + sector", panel, initial="wooldridge")
    static = bp.ThresholdModel("b ~ z", panel)
    autoregression = bp.CensoredVAR("h", panel, lower=0)
    return {
        "weighted": binary.fit_ml(weights="w", cluster="town"),
        "posterior": static.sample(100, tune=100, chains=2, random_seed=1, progressbar=False),
        "stages": static.fit_three_stage(),
        "tobit": bp.ThresholdModel("h ~ z", panel, "tobit").fit_map(),
        "selection": bp.SelectionModel("y ~ z", "s ~ w", panel, errors="iid").fit_ml(),
        "als": autoregression.fit_als(window=2),
        "linear": bp.LinearModel("h ~ z", panel).fit_fe(cluster="town"),
        "gee": bp.gee("b ~ x + sector", panel),
    }


NAMES = ["weighted", "posterior", "stages", "tobit", "selection", "als", "linear", "gee"]


def cells(survey):
    numbers = pd.read_csv(survey)[NUMERIC].to_numpy().ravel()
    return numbers[np.isfinite(numbers) & (numbers != 0)]


def assert_holds_no_cell(text, survey):
    assert MARK not in text
    assert not re.search(r"7700\d{6}", text)
    # Six digits hardly ever agree by chance, and fewer tell nothing about one respondent.
    shown = re.findall(r"\d+\.\d+", text.replace(",", ""))
    long = {float(each) for each in shown if len(each.replace(".", "").lstrip("0")) > 6}
    assert not np.isclose(np.array(list(long))[:, None], abs(cells(survey)), 1e-8, 0).any()
    for extreme in pd.read_csv(survey)[["h", "income"]].max():
        assert f"{extreme:.4g}" not in shown


def every_format(table, folder):
    texts = [
        getattr(table, f"to_{kind}")() for kind in ("text", "html", "latex", "markdown", "csv")
    ]
    table.to_excel(folder / "table.xlsx")
    book = openpyxl.load_workbook(folder / "table.xlsx")
    return " ".join([*texts, repr(table), *(str(list(sheet.values)) for sheet in book)])


def test_the_check_sees_a_marker_and_a_number(survey):
    for text in f"unit {MARK}3", repr(float(cells(survey)[5])), "up to 25.12":
        with pytest.raises(AssertionError):
            assert_holds_no_cell(text, survey)


@pytest.mark.slow
def test_nor_does_a_report_or_the_text_of_its_plots(results, survey, tmp_path, monkeypatch):
    labels, picture = [], page.picture

    def reading(draw, caption):
        def drawn():
            figure = draw()
            figure.canvas.draw()
            labels.extend(text.get_text() for text in figure.findobj(Text))
            return figure

        return picture(drawn, caption)

    monkeypatch.setattr(page, "picture", reading)
    written = bp.report(results, tmp_path / "r.html", draws=5, random_seed=1).read_text("utf-8")
    assert "sector[T.shop]" in written
    assert len(labels) > 100
    assert_holds_no_cell(re.sub(r"base64,[^\"]+", "", written) + " ".join(labels), survey)


@pytest.mark.slow
def test_no_table_holds_a_cell(results, survey, tmp_path):
    binary, posterior = results["weighted"], results["posterior"]
    tables = [
        *results.values(),
        bp.table(results),
        bp.compare(results),
        bp.effects(binary),
        bp.transitions(binary, random_seed=1),
        bp.ppc(posterior, "correlation_by_lag", draws=5, random_seed=1),
        bp.rank(one=posterior, other=posterior),
        bp.response_patterns(binary.model.panel),
    ]
    for table in tables:
        assert_holds_no_cell(every_format(table, tmp_path), survey)


def contents(group):
    """All the text and all the numbers in a netCDF file."""
    texts, numbers = [str(dict(group.attrs))], [np.zeros(0)]
    for variable in group.variables.values():
        values = np.asarray(variable[...])
        texts.append(str(dict(variable.attrs)))
        if values.dtype.kind == "f":
            numbers.append(values.ravel())
        else:
            texts.append(str(values.tobytes() if values.dtype == np.uint8 else values.tolist()))
    for child in group.groups.values():
        text, more = contents(child)
        texts.append(text)
        numbers.append(more)
    return " ".join(texts), np.concatenate(numbers)


@pytest.mark.parametrize("name", NAMES)
def test_a_result_saved_without_data_holds_none_and_prints_alike(results, survey, name, tmp_path):
    result, path = results[name], tmp_path / "result.nc"
    result.save(path)
    assert MARK.encode() in path.read_bytes()
    result.save(path, data=False)
    assert MARK.encode() not in path.read_bytes()
    with h5netcdf.File(path) as file:
        text, numbers = contents(file)
    assert_holds_no_cell(text, survey)
    assert not np.isin(numbers, cells(survey)).any()

    loaded = bp.load(path)
    assert str(loaded.summary()) == str(result.summary())
    assert bp.table(loaded, stars=True).to_text() == bp.table(result, stars=True).to_text()
    pd.testing.assert_frame_equal(
        bp.compare(a=loaded, b=loaded).table, bp.compare(a=result, b=result).table
    )
    loaded.save(tmp_path / "again.nc")
    assert str(bp.load(tmp_path / "again.nc").summary()) == str(result.summary())
    with pytest.raises(bp.BayespanelError, match="saved with data=False"):
        bp.effects(loaded)


def test_results_without_data_are_ranked_tested_and_reported(results, tmp_path):
    panel = results["tobit"].model.panel
    formulas = {"wide": "b ~ z + sector", "narrow": "b ~ z", "other": "s ~ z"}
    fits = {name: bp.ThresholdModel(formula, panel).fit_ml() for name, formula in formulas.items()}
    loaded = {}
    for name, fit in fits.items():
        fit.save(tmp_path / f"{name}.nc", data=False)
        loaded[name] = bp.load(tmp_path / f"{name}.nc")
    pd.testing.assert_frame_equal(
        bp.rank(a=loaded["wide"], b=fits["narrow"]).table,
        bp.rank(a=fits["wide"], b=fits["narrow"]).table,
    )
    with pytest.raises(bp.BayespanelError, match="different rows or outcomes"):
        bp.rank(a=loaded["narrow"], b=loaded["other"])
    assert loaded["wide"].wald_test("beta[z]") == fits["wide"].wald_test("beta[z]")
    assert "data=False" in bp.report(loaded["wide"], tmp_path / "r.html").read_text("utf-8")


def test_the_command_line_can_leave_the_data_out(survey, tmp_path, capsys):
    command = f"fit {survey} --unit id --time t --formula b~z --out {tmp_path} --checks".split()
    assert main(command) == 0
    assert "holds the data's rows" in capsys.readouterr().err
    assert main([*command, "--no-data"]) == 0
    assert_holds_no_cell(capsys.readouterr().out, survey)
    for path in tmp_path.iterdir():
        content = path.read_bytes()
        if path.suffix == ".xlsx":
            with zipfile.ZipFile(path) as book:
                content = b"".join(map(book.read, book.namelist()))
        assert MARK.encode() not in re.sub(rb"base64,[^\"]+", b"", content)


@pytest.mark.parametrize(
    ("message", "shared"),
    [
        ("x is infinite in (id=A 1, t=3), (id=B, t=4) and 12 more.", "x is infinite in some rows."),
        (
            "It varies within units 3, 17, 20 and 4 more. Fix it.",
            "It varies within some units. Fix it.",
        ),
        ("Use Tobit(lower=0) for it.", "Use Tobit(lower=0) for it."),
    ],
)
def test_an_error_that_goes_into_a_report_names_nobody(message, shared):
    assert for_sharing(bp.BayespanelError(message)) == shared
