"""Inputs that trip panel software, for every model class that each can touch."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayespanel as bp
from tests.checks import assert_within
from tests.panels import panel_of, simulate_selection

# Each takes a panel and the regressors, and explains the binary y or the censored h.
MODELS = {
    "probit": lambda p, x: bp.ThresholdModel(f"y ~ {x}", p),
    "tobit": lambda p, x: bp.ThresholdModel(f"h ~ {x}", p, bp.Tobit(0)),
    "system": lambda p, x: bp.SystemModel(
        [f"y ~ {x}", "m ~ x"], p, {"y": "probit", "m": "gaussian"}, integration=bp.GHK(64)
    ),
    "selection": lambda p, x: bp.SelectionModel(f"seen ~ {x}", "s ~ z", p, "probit", rho_shocks=0),
    "autoregression": lambda p, x: bp.CensoredVAR("m", p, exogenous=x),
    "linear": lambda p, x: bp.LinearModel(f"m ~ {x}", p),
    "gee": lambda p, x: bp.gee(f"y ~ {x}", p, "probit"),
}
BINARY, LIKELIHOODS = ["probit", "system", "selection", "gee"], list(MODELS)[:5]


@pytest.fixture(scope="module")
def frame():
    rows = simulate_selection(120, 4, rho_shocks=0)
    rng = np.random.default_rng(2)
    noise = rng.standard_normal(len(rows)) + 0.6 * rng.standard_normal(120)[rows.id]
    rows = rows.assign(y=1 * (rows.whole > 0), h=rows.whole.clip(0), m=rows.whole + 2 * noise)
    return rows.rename(columns={"whole": "latent"})


def made(kind, frame, regressors="x"):
    return MODELS[kind](panel_of(frame.assign(seen=frame.y.where(frame.s == 1))), regressors)


def fitted(kind, frame, regressors="x", **options):
    model = made(kind, frame, regressors)
    if kind in LIKELIHOODS:
        return model.fit_ml(**options)
    return model.fit_re(**options) if kind == "linear" else model


@pytest.fixture(scope="module")
def plain(frame):
    return {kind: fitted(kind, frame) for kind in MODELS}


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.slow
def test_row_order_changes_no_result(kind, frame, plain):
    assert fitted(kind, frame.sample(frac=1, random_state=1)).params.equals(plain[kind].params)


@pytest.mark.parametrize("kind", sorted(set(MODELS) - {"autoregression", "selection"}))
def test_a_lag_across_a_gap_is_missing_and_counted(kind, frame):
    result = fitted(kind, frame.drop(index=range(2, 40, 4)), "lag(x)")
    assert result.n_obs == 3 * 120 - 20
    assert "10 left out: lag unknown after a gap" in result.summary()


@pytest.mark.parametrize("kind", MODELS)
def test_a_collinear_or_constant_column_is_named(kind, frame, plain):
    rows = frame.assign(twice=2 * frame.x, one=1.0)
    if kind == "autoregression":
        with pytest.raises(bp.BayespanelError, match="coefficient of twice is not identified"):
            fitted(kind, rows, "x + twice + one")
        return
    with pytest.warns(bp.BayespanelWarning, match=r"twice is collinear.*one is constant"):
        result = fitted(kind, rows, "x + twice + one")
    assert_within(result.params, plain[kind].params, result.std_errors, 1e-3)


@pytest.mark.parametrize("kind", MODELS)
def test_a_regressor_in_millions_changes_only_its_coefficient(kind, frame, plain):
    result, expected = fitted(kind, frame.assign(x=1e6 * frame.x)), plain[kind]
    factor = np.where(result.params.index.str.contains(r"x\)?\]"), 1e6, 1)
    assert result.converged
    assert_within(result.params * factor, expected.params, expected.std_errors, 0.01)
    assert getattr(result, "loglik", 0) == pytest.approx(getattr(expected, "loglik", 0), abs=1e-6)


@pytest.mark.parametrize("kind", BINARY)
@pytest.mark.parametrize("coding", [{0: 1, 1: 2}, {0: "no", 1: "yes"}, {0: False, 1: True}])
def test_any_binary_coding_works_and_names_its_event(kind, coding, frame, plain):
    result = fitted(kind, frame.assign(y=frame.y.map(coding)))
    np.testing.assert_allclose(result.params, plain[kind].params)
    assert f"the event is {coding[1]!r}" in result.summary().replace("2.0", "2")


ORDERED = {
    "threshold": lambda p, x="x": bp.ThresholdModel(f"k ~ {x}", p, "ordered_probit"),
    "system": lambda p, x="x": bp.SystemModel(
        [f"k ~ {x}", "m ~ x"], p, {"k": "ordered_probit", "m": "gaussian"}
    ),
    "selection": lambda p, x="x": bp.SelectionModel(f"k ~ {x}", "s ~ z", p, "ordered_probit"),
}


@pytest.mark.parametrize("kind", ORDERED)
def test_ordered_outcomes(kind, frame):
    codes, make = np.searchsorted([0.01, 1], frame.h), ORDERED[kind]
    words = np.array(["low", "medium", "high"])[codes]
    with pytest.raises(bp.BayespanelError, match="Categorical"):
        make(panel_of(frame.assign(k=words)))
    gapped = pd.Categorical(np.array([1, 2, 4])[codes], [1, 2, 3, 4], ordered=True)
    model = make(panel_of(frame.assign(k=gapped)))
    with pytest.raises(bp.BayespanelError, match="Level 3"):
        model.fit_ml()
    with pytest.warns(bp.BayespanelWarning, match="Level 3"):
        assert np.isfinite(model.starting_values("NUTS", {}).point).all()
    panel = panel_of(frame.assign(k=codes, g=frame.id % 3))
    assert make(panel, "C(g)").labels == make(panel, "0 + C(g)").labels


@pytest.mark.parametrize("kind", [*BINARY, "tobit"])
def test_a_perfect_predictor_is_named_and_gets_no_standard_error(kind, frame):
    rows = frame.assign(d=1 * ((frame.y == (kind != "tobit")) & (frame.index % 7 == 0)))
    with pytest.warns(bp.BayespanelWarning) as caught:
        result = fitted(kind, rows, "x + d")
    # For a censored outcome the fit finds only that the likelihood is flat.
    cause = "flat along" if kind == "tobit" else "erfect"
    assert any(cause in str(each.message) and "d]" in str(each.message) for each in caught)
    assert result.std_errors.filter(like="d]").isna().all()
    assert result.std_errors.filter(like="x]").notna().all()


@pytest.mark.parametrize("kind", LIKELIHOODS)
def test_an_effect_of_zero_is_a_boundary(kind, frame):
    sign, noise = frame.t % 2 - 0.5, np.random.default_rng(3).standard_normal(len(frame))
    noise -= pd.Series(noise).groupby(frame.id).transform("mean")
    rows = frame.assign(y=1 * (sign > 0), h=(sign + noise).clip(0))
    rows["m"] = noise if kind == "autoregression" else rows.m
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bp.BayespanelWarning)
        # A free correlation would let a tiny effect borrow from another equation.
        held = {"selection": "rho_effects", "autoregression": "rho_initial[m@1, effect(m)]"}
        result = fitted(kind, rows, fixed={held[kind]: 0} if kind in held else None)
    label = next(label for label in result.params.index if label.startswith("sigma_alpha"))
    assert (result.params[label], result.status[label]) == (0, "boundary")
    assert result.converged
    assert result.std_errors.filter(like="beta").notna().all()


@pytest.mark.parametrize("kind", [*LIKELIHOODS, "linear"])
@pytest.mark.slow
def test_duplicates_clustered_on_the_old_id_give_the_robust_errors(kind, frame):
    twice = pd.concat([frame.assign(old=frame.id), frame.assign(old=frame.id, id=frame.id + 1000)])
    robust, clustered = fitted(kind, frame, cov="robust"), fitted(kind, twice, cluster="old")
    # Twins have different GHK points, and Swamy and Arora's components count degrees of freedom.
    tolerance = 0.02 if kind in ("system", "linear") else 1e-3
    np.testing.assert_allclose(clustered.std_errors, robust.std_errors, rtol=tolerance)
    with pytest.raises(bp.BayespanelError, match="changes within units"):
        fitted(kind, twice, cluster="t")


@pytest.mark.parametrize("kind", MODELS)
def test_bad_columns_are_named_before_any_fit(kind, frame):
    with pytest.raises(bp.BayespanelError, match=r"'xx'.*Did you mean 'x'"):
        made(kind, frame, "xx")
    with pytest.raises(bp.BayespanelError, match=r"'x' holds inf in \(id="):
        made(kind, frame.assign(x=frame.x.mask(frame.index == frame.s.idxmax(), np.inf)))
    with pytest.raises(bp.BayespanelError, match=r"'(y|h|m|seen)'.*(always|constant|one value)"):
        fitted(kind, frame.assign(y=1, h=1.0, m=1.0))


@pytest.mark.parametrize("kind", ["probit", "system", "selection", "autoregression"])
def test_one_wave_identifies_no_effect(kind, frame):
    with pytest.raises(
        bp.BayespanelError, match=r"(sigma_alpha|sigma_xi|unit effects).*cannot be identified"
    ):
        made(kind, frame[frame.t == 1])


def test_a_correlation_that_reaches_one_is_a_boundary_too(frame):
    noise = np.random.default_rng(2).standard_normal(len(frame))
    with pytest.warns(bp.BayespanelWarning, match=r"rho_effects\[m, y\] is at the boundary 1"):
        result = fitted("system", frame.assign(m=frame.latent + 2 * noise))
    assert result.std_errors.isna().to_dict() == {at: "effects" in at for at in result.params.index}
