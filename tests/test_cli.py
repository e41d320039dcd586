import inspect
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import bayespanel as bp
from bayespanel.cli import main
from bayespanel.cli.arguments import parse
from tests.panels import simulate, simulate_selection

TABLES = {f"estimates.{ending}" for ending in ("txt", "html", "md", "tex", "csv", "xlsx")}
KEYS = "--unit id --time t"
FIT = f"fit a.csv {KEYS} --formula 'y ~ x' --out out"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The status, output and errors of a command, in a folder with two panels."""
    monkeypatch.chdir(tmp_path)
    simulate(80, 4, lag=0.5).assign(region=lambda d: d.id % 9).to_csv("a.csv", index=False)
    simulate_selection(80).to_csv("s.csv", index=False, sep=";", decimal=",")

    def command(text):
        try:
            status = main(shlex.split(text))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command


def files():
    return {path.name for path in Path("out").iterdir()}


@pytest.mark.manual
def test_the_demo_prints_its_tables_and_writes_its_plots(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path), "--draws", "400"]) == 0
    printed = capsys.readouterr().out
    for text in "Vella and Verbeek", "beta[lag(union)]", "The chains agree", "Lag alone, 200":
        assert text in printed
    assert sorted(path.stem for path in tmp_path.glob("*.png")) == [
        "comparison",
        "correlation_by_lag",
        "transition_matrix",
    ]


def test_a_users_error_is_one_line(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["demo", "--out", str(tmp_path / "file")]) == 1
    assert capsys.readouterr().err.count("\n") == 1


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "bayespanel", "fit", "--help"]
    done = subprocess.run(command, check=True, capture_output=True, text=True)
    assert "--formula" in done.stdout
    assert "numpy" not in done.stderr


def test_every_public_name_exists():
    assert all(getattr(bp, name) is not None for name in bp.__all__)


def test_fit_writes_results_tables_and_a_report(run):
    status, printed, _ = run(f"{FIT} --method ml,gee --cluster region --checks")
    assert (status, files()) == (0, TABLES | {"ml.nc", "gee.nc", "report.html"})
    panel = bp.Panel(pd.read_csv("a.csv"), "id", "t")
    expected = bp.ThresholdModel("y ~ x", panel).fit_ml(cluster="region")
    pd.testing.assert_series_equal(bp.load("out/ml.nc").std_errors, expected.std_errors)
    assert Path("out/estimates.txt").read_text() in printed


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("a.csv --formula 'y ~ lag(y)' --initial heckman --initial-formula z", "initial[z]"),
        ("a.csv --formula 'x ~ z' --lower -1.5 --errors iid --method map", "lower=-1.5"),
        ("s.csv --formula 'y ~ x' --selection 's ~ x + z' --errors iid", "selection[z]"),
    ],
)
@pytest.mark.filterwarnings("ignore:.* lie beyond the limits")
@pytest.mark.slow
def test_options_reach_the_model(run, options, expected):
    status, printed, _ = run(f"fit {options} {KEYS} --out out --checks")
    assert status == 0
    assert expected in printed


def test_a_failed_method_costs_no_other(run):
    status, _, errors = run(f"{FIT} --method gee,ml --working nonsense --checks")
    assert (status, files()) == (1, TABLES | {"ml.nc", "report.html"})
    assert "gee failed: Unknown working" in errors


def test_the_folder_is_checked_before_fitting(run, monkeypatch):
    monkeypatch.setattr(bp.ThresholdModel, "fit_ml", lambda *_, **__: pytest.fail("fitted"))
    status, _, errors = run(FIT.replace("--out out", "--out a.csv/out"))
    assert status == 1
    assert "Cannot write to the folder 'a.csv/out'" in errors


@pytest.mark.slow
def test_no_stale_result_stays_beside_a_new_one(run):
    run(f"{FIT} --method ml,gee --checks")
    run(f"{FIT} --method map --checks")
    assert files() == TABLES | {"ml.nc", "map.nc", "report.html", "earlier"}
    _, _, errors = run(f"{FIT.replace('~ x', '~ z')} --method map --checks")
    assert files() == TABLES | {"map.nc", "report.html", "earlier"}
    assert "moved out/ml.nc" in errors
    assert "beta[x]" in bp.load("out/earlier/ml.nc").params


def test_data_that_an_earlier_run_left_are_pointed_out(run):
    run(f"{FIT} --method map --checks")
    assert "earlier/map.nc, from an earlier run, holds" in run(f"{FIT} --no-data --checks")[2]


def test_stars_reach_the_report(run):
    run(f"{FIT} --stars --checks")
    assert "***" in Path("out/report.html").read_text(encoding="utf-8")


def test_ctrl_c_keeps_what_finished(run, monkeypatch):
    def interrupt(self, draws, *, chains, form, random_seed, progressbar):
        assert (draws, chains, random_seed) == (50, 2, 7)
        raise KeyboardInterrupt

    monkeypatch.setattr(bp.Model, "sample", interrupt)
    status, _, _ = run(f"{FIT} --method ml,nuts --draws 50 --chains 2 --seed 7")
    assert (status, files()) == (130, TABLES | {"ml.nc"})


@pytest.mark.filterwarnings("default::bayespanel.BayespanelWarning")
def test_a_warning_is_a_plain_line(run):
    _, _, errors = run(f"{FIT} --formula 'y ~ lag(y) + x' --checks")
    assert "bayespanel: warning: With a lagged outcome" in errors
    assert all(line.startswith("bayespanel: ") for line in errors.splitlines())


@pytest.mark.parametrize(
    ("command", "expected", "cause"),
    [
        (f"describe none.csv {KEYS}", 1, "none.csv"),
        ("describe a.csv --unit di --time t", 1, "di"),
        (f"describe a.csv {KEYS} --out a.csv", 1, "overwrite the data"),
        (f"describe a.csv {KEYS} --out a.pdf", 2, "must end in"),
        (f"describe a.csv {KEYS} --categories y", 1, "then its values"),
        (f"{FIT} --formula 'y ~ w'", 1, "'w'"),
        (f"{FIT} --method nut", 2, "Did you mean 'nuts'"),
        (f"{FIT} --seed -1", 2, "whole number"),
        (f"{FIT} --family logit --lower 0", 1, "for --family tobit"),
        (f"{FIT} --family interval", 1, "--limits"),
        (f"{FIT} --method nuts --cluster region", 1, "ml or map"),
        (f"{FIT} --method gee --selection 's ~ z'", 1, "--selection works"),
        (f"{FIT} --checks nothing", 1, "Unknown check"),
        (f"{FIT} --out s.csv", 1, "is a file"),
        ("replicate ar", 1, "arminger1992"),
        ("fit", 2, "required"),
    ],
)
def test_a_mistake_is_one_message_and_writes_nothing(run, command, expected, cause):
    status, printed, errors = run(command)
    assert (status, printed, errors.count("\n")) == (expected, "", 1)
    assert cause in errors
    assert not Path("out").exists()


def test_every_reading_option_is_a_flag():
    names = set(inspect.signature(bp.read_panel).parameters) - {"path"}
    assert names <= set(vars(parse(shlex.split(f"describe a.csv {KEYS}"))))


def test_describe_reads_as_told(run):
    Path("w.txt").write_bytes("id\ty1\ty2\tâge\n1\t2\t-9\t3\n2\t1\t2\t4\n".encode("cp1252"))
    options = r"--wide --sep '\t' --encoding cp1252 --missing -9 --categories y 2 1 --out d.csv"
    status, printed, _ = run(f"describe w.txt {KEYS} {options}")
    assert status == 0
    assert "âge" in printed
    assert list(pd.read_csv("d.csv", index_col=0).loc["y", ["kind", "count"]]) == ["ordered", 3]


def test_selectivity_prints_and_writes_its_tests(run):
    status, printed, _ = run(f"selectivity s.csv {KEYS} --formula 'y ~ x' --out tests.tex")
    assert status == 0
    assert "RE(B~U)" in printed
    assert r"\toprule" in Path("tests.tex").read_text()


def test_a_replication_runs_from_any_folder_with_its_own_options(run):
    status, printed, _ = run("replicate verbeek table1 --units 100")
    assert status == 0
    assert "Table 1: relative bias" in printed
    for paper in "arellano", "arminger", "heiss", "plum":
        assert f"usage: bayespanel replicate {paper}" in run(f"replicate {paper} --help")[1]
