import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import arviz as az
import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayespanel as bp
from tests.panels import panel_of, selection_model, simulate, simulate_selection

SAVED = Path(__file__).parent / "saved"


def awkward_model():
    frame = simulate(120, lag=0.5, cuts=(-0.5, 0.8), missing=0.1).sample(frac=1, random_state=1)
    frame = frame.assign(
        id="é" + frame.id.astype(str),
        t=pd.to_datetime((2000 + frame.t).astype(str)),
        y=pd.Categorical.from_codes(frame.y, ["low", "mid", "high"], ordered=True),
        n=pd.array(frame.index % 3, dtype="Int8"),
        region=frame.id % 20,
    )
    return bp.ThresholdModel(
        "y ~ lag(y) + np.tanh(x) + C(n)",
        panel_of(frame.rename(columns={"z": "z score"})),
        "ordered_probit",
        "re+ar1",
        bp.Heckman("`z score`", theta=1, gaps="restart"),
        mundlak="x",
        priors={"sigma_alpha": bp.Prior("TruncatedNormal", mu=1, sigma=1, lower=0)},
        integration=bp.GHK(400, "halton", primes=(2, 3, 5, 7, 11), burn=15),
    )


@pytest.fixture
def saved_fit(tmp_path):
    bp.ThresholdModel("y ~ x", panel_of(simulate(40))).fit_ml().save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def edit(path, change):
    with h5netcdf.File(path, "a") as file:
        description = json.loads(file.attrs["bayespanel"])
        change(description["arguments"])
        file.attrs["bayespanel"] = json.dumps(description)


@pytest.mark.slow
def test_a_fit_comes_back_whole(tmp_path):
    fit = awkward_model().fit_map(cluster="region")
    fit.save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc")
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.cov, fit.cov, check_exact=True)
    assert loaded.model.loglik(fit.params) == fit.loglik
    one, other = (each.model.simulate(fit.params, random_seed=1).y for each in (fit, loaded))
    pd.testing.assert_series_equal(one, other)


@pytest.mark.slow
def test_a_posterior_comes_back_whole_and_opens_in_arviz(tmp_path):
    model = bp.ThresholdModel("y ~ x", panel_of(simulate(60)))
    posterior = model.sample(random_seed=1, progressbar=False)
    posterior.draw_effects(random_seed=1)
    posterior.save(tmp_path / "posterior.nc")
    loaded = bp.load(tmp_path / "posterior.nc")
    assert loaded.summary() == posterior.summary()
    xr.testing.assert_equal(loaded.idata, posterior.idata)
    assert "beta[x]" in az.summary(az.from_netcdf(tmp_path / "posterior.nc"), "beta").index


@pytest.mark.study
def test_ghk_values_are_identical_in_a_spawned_process_and_after_loading(tmp_path):
    model = bp.ThresholdModel("y ~ x", panel_of(simulate(60, rho=0.4)), errors="re+ar1")
    fit = model.fit_map()
    fit.save(tmp_path / "fit.nc")
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        elsewhere = pool.submit(model.loglik, fit.params, by_unit=True).result()
    for units in elsewhere, bp.load(tmp_path / "fit.nc").model.loglik(fit.params, by_unit=True):
        np.testing.assert_array_equal(units, model.loglik(fit.params, by_unit=True))


def test_files_of_format_1_still_open():
    fit, posterior = (bp.load(SAVED / f"format_1_{name}.nc") for name in ("fit", "posterior"))
    assert fit.model.labels == awkward_model().labels
    assert fit.model.loglik(fit.params) == pytest.approx(fit.loglik, abs=1e-8)
    assert fit.cov_type == "cluster"
    assert posterior.draws.shape == (100, 3)
    assert posterior.model.priors["sigma_alpha"] == bp.Prior("HalfNormal", sigma=2.5)


@pytest.mark.parametrize(
    ("name", "prediction"), [("selection", -0.0992105827), ("autoregression", 0.5888430815)]
)
def test_so_do_those_of_the_models_that_are_presets_of_the_engine(name, prediction):
    fit = bp.load(SAVED / f"format_1_{name}.nc")
    tolerance = fit.model.rule.tolerance
    assert fit.model.loglik(fit.params) == pytest.approx(fit.loglik, abs=tolerance)
    # As the release that wrote the file gave it.
    assert bp.predict(fit).iloc[:, 0].mean() == pytest.approx(prediction, abs=1e-9)


def test_a_fit_of_format_1_keeps_its_arithmetic_and_its_priors_also_when_saved_again(tmp_path):
    """It has ^, a square beyond int64, a code for a label, float32 at a limit, and seconds."""
    with pytest.warns(bp.BayespanelWarning, match="was a bitwise operator"):
        first = bp.load(SAVED / "format_1_arithmetic.nc")
    first.save(tmp_path / "again.nc")
    with pytest.warns(bp.BayespanelWarning, match="was a bitwise operator"):
        second = bp.load(tmp_path / "again.nc")
    for fit in first, second:
        assert fit.model.loglik(fit.params) == pytest.approx(fit.loglik, abs=1e-6)
        assert not any(prior.correlated for prior in fit.model.priors.values())
        # As the release that wrote the file gave them.
        expected = [7.582346725855283, 7.926954777624672, 7.530974252042075]
        np.testing.assert_allclose(bp.predict(fit, fit.model.panel).iloc[:3, 0], expected)


@pytest.mark.parametrize("place", ["regressor", "outcome", "initial", "mundlak"])
def test_a_formula_in_a_file_runs_no_code(saved_fit, tmp_path, place):
    marker = tmp_path / "ran.npy"
    code = f"I(np.save({str(marker)!r}, x) or x)"
    changes = {
        "regressor": {"formula": f"y ~ {code}"},
        "outcome": {"formula": f"{code} ~ x"},
        "initial": {"initial": {"class": "Wooldridge", "arguments": {"variables": [code]}}},
        "mundlak": {"mundlak": code},
    }
    edit(saved_fit, lambda arguments: arguments.update(changes[place]))
    with pytest.raises(bp.BayespanelError, match="trusted=True"):
        bp.load(saved_fit)
    assert not marker.exists()


def test_nor_does_the_start_of_a_selection_model(tmp_path):
    marker = tmp_path / "ran.npy"
    model = selection_model(simulate_selection(60), errors="iid")
    model.fit_two_step().save(path := tmp_path / "fit.nc")
    start = {"class": "Heckman", "arguments": {"formula": f"I(np.save({str(marker)!r}, x) or x)"}}
    edit(path, lambda arguments: arguments.update(formula="y ~ lag(y) + x", initial=start))
    with pytest.raises(bp.BayespanelError, match="trusted=True"):
        bp.load(path)
    assert not marker.exists()


def test_a_trusted_file_may_use_any_expression(tmp_path):
    fit = bp.ThresholdModel("y ~ I(x.round(1))", panel_of(simulate(40))).fit_ml()
    fit.save(tmp_path / "fit.nc")
    assert bp.load(tmp_path / "fit.nc", trusted=True).params.equals(fit.params)


def test_foreign_and_newer_files_are_refused(saved_fit, tmp_path):
    with h5netcdf.File(saved_fit, "a") as file:
        file.attrs["bayespanel_format"] = 99
    (tmp_path / "notes.txt").write_text("hello")
    for path, message in [
        (saved_fit, "Upgrade bayespanel"),
        (tmp_path / "notes.txt", "not written by"),
        (tmp_path / "absent.nc", "no file"),
    ]:
        with pytest.raises(bp.BayespanelError, match=message):
            bp.load(path)
