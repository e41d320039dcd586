"""What must hold for any parameters, patterns of waves and names."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayespanel as bp
from tests.model_classes import CLASSES, small_model
from tests.panels import panel_of

quick = settings(max_examples=8, derandomize=True, deadline=None, database=None)
SEEDS = st.integers(0, 2**32 - 1)
WAVES = st.sampled_from([(1, 2, 3), (1, 2, 4), (1, 3, 4), (1, 2, 5)])
DISCRETE = {
    "probit, re": {"formula": "y ~ x"},
    "ordered logit, state": {"formula": "y ~ x", "family": "ordered_logit", "errors": "state"},
    "interval, ma1": {"formula": "y ~ x", "family": bp.Interval([-0.5, 1]), "errors": "ma1"},
    "logit, lag": {
        "formula": "y ~ lag(y) + x",
        "family": "logit",
        "initial": bp.Heckman("1", theta=1),
    },
    "probit, habit": {"formula": "y ~ lag(latent(y)) + x", "initial": bp.BhargavaSargan("1")},
}


def parameters(model, seed, reach=1.0):
    """Spread over the inside of each range."""
    space, rng = model.space, np.random.default_rng(seed)
    shares = rng.uniform(-0.9, 0.9, len(space))
    vector = np.where(space.low == 0, np.exp(shares * np.log1p(reach)), shares * reach)
    bounded = np.isfinite(space.high) | ["lag(latent" in label for label in space.labels]
    vector = np.where(bounded, shares, vector)
    for at in np.flatnonzero(space.follows):
        vector[at] = vector[at - 1] + 0.1 + abs(vector[at])
    return dict(zip(space.labels, vector, strict=True))


def every_sequence(name, waves, copies=1):
    """A unit for each sequence of outcomes, all with the same regressors."""
    options = DISCRETE[name]
    levels = 2 if options.get("family", "probit") in ("probit", "logit") else 3
    waves = (1, 2, 3) if "lag" in options["formula"] else waves
    y = np.array([*itertools.product(range(levels), repeat=3)] * copies)
    unit, wave = np.indices(y.shape)
    frame = pd.DataFrame({"id": unit.ravel(), "t": np.take(waves, wave).ravel(), "y": y.ravel()})
    return bp.ThresholdModel(panel=panel_of(frame.assign(x=np.sin(frame.t))), **options), levels


def units(model, params):
    rule = bp.GHK(4096) if isinstance(model.rule, bp.GHK) else model.rule.ladder()[-1]
    values = model.likelihood(model.space.vector(params), rule)[0]
    # NumPy's assertions take two NaN for equal.
    assert np.isfinite(values).all()
    return values


@pytest.mark.parametrize("name", DISCRETE)
@quick
@given(SEEDS, WAVES)
@pytest.mark.slow
def test_the_probabilities_of_all_sequences_sum_to_one(name, seed, waves):
    model, _ = every_sequence(name, waves)
    total = np.exp(units(model, parameters(model, seed))).sum()
    assert total == pytest.approx(1, abs=1e-3 if isinstance(model.rule, bp.GHK) else 1e-6)


@pytest.mark.filterwarnings(r"ignore:lag.s. is taken as 0")
@quick
@given(SEEDS)
@pytest.mark.slow
def test_so_do_those_of_all_responses_and_outcomes(seed):
    y = np.array([*itertools.product([np.nan, 0, 1], repeat=3)])
    unit, wave = np.indices(y.shape).reshape(2, -1)
    frame = pd.DataFrame({"id": unit, "t": wave, "y": y.ravel(), "x": wave, "z": wave**2})
    model = bp.SelectionModel("y ~ x", "s ~ z + lag(s)", panel_of(frame), "probit")
    assert np.exp(units(model, parameters(model, seed))).sum() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("name", DISCRETE)
@settings(quick, max_examples=3)
@given(SEEDS, WAVES)
def test_the_simulator_gives_each_sequence_as_often_as_the_likelihood_says(name, seed, waves):
    (model, levels), (many, _) = (every_sequence(name, waves, copies) for copies in (1, 300))
    params = parameters(model, seed)
    drawn = many.simulate(params, random_seed=seed).y.to_numpy(int).reshape(-1, 3)
    counts = np.bincount(drawn @ levels ** np.arange(2, -1, -1), minlength=levels**3)
    law = stats.binom(len(drawn), np.exp(units(model, params)))
    assert np.minimum(law.cdf(counts), law.sf(counts - 1)).min() > 1e-6


@pytest.fixture(scope="module", params=CLASSES)
def model(request):
    return small_model(request.param)


def on(model, frame):
    settings = model.recipe().arguments | {"priors": None}
    return type(model)(panel=panel_of(frame), **settings)


def assert_same_units(model, one, other):
    # GHK's shifts belong to a unit's place, so two orders differ by its error.
    np.testing.assert_allclose(one, other, atol=0.02 if isinstance(model.rule, bp.GHK) else 1e-7)


@settings(quick, max_examples=4)
@given(SEEDS, st.text(max_size=3))
@pytest.mark.study
def test_row_order_and_unit_names_change_nothing(model, seed, prefix):
    frame, params, rng = model.panel.data, parameters(model, seed, 0.5), np.random.default_rng(seed)
    shuffled = on(model, frame.sample(frac=1, random_state=rng))
    np.testing.assert_array_equal(units(shuffled, params), units(model, params))
    names = np.array([f"{prefix}u{number}" for number in rng.permutation(frame.id.max() + 1)])
    renamed = on(model, frame.assign(id=names[frame.id]))
    found = pd.Series(units(renamed, params), renamed.rows.units)[names[model.rows.units]]
    assert_same_units(model, found, units(model, params))


@settings(quick, max_examples=4)
@given(SEEDS, st.integers(-8, 8))
@pytest.mark.slow
def test_a_regressors_scale_changes_only_its_coefficients(model, seed, power):
    frame, params = model.panel.data, parameters(model, seed, 0.5)
    if isinstance(model, bp.CensoredVAR):
        frame = frame[frame.groupby("id").t.transform("size") == 4]
        model = bp.CensoredVAR("h", panel_of(frame), lower=0, exogenous="x")
        params = parameters(model, seed, 0.5)
    scaled = on(model, frame.assign(x=frame.x * 10.0**power))
    moved = {
        at: value / 10.0 ** (power * ("x]" in at or "(x)" in at)) for at, value in params.items()
    }
    np.testing.assert_allclose(units(scaled, moved), units(model, params), atol=1e-7)


@settings(quick, max_examples=4)
@given(SEEDS, st.sampled_from(["re", "state", "re+ar1", "re+ma1"]), st.integers(0, 6))
@pytest.mark.study
def test_a_wave_with_no_outcomes_is_the_same_as_no_wave(seed, errors, wave):
    frame = small_model("system").panel.data.eval("t = t + (t > 2)")
    empty = frame.drop_duplicates("id").assign(t=wave, y=np.nan, h=np.nan)
    both = frame[frame.t != wave], pd.concat([frame[frame.t != wave], empty])
    for make in (
        lambda panel: bp.ThresholdModel(
            "y ~ x", panel, errors="re" if wave in (1, 2, 4, 5) else errors
        ),
        lambda panel: bp.SystemModel(["y ~ x", "h ~ z"], panel, {"y": "probit", "h": "tobit"}),
    ):
        one, other = (make(panel_of(each)) for each in both)
        params = parameters(one, seed)
        np.testing.assert_array_equal(units(one, params), units(other, params))


@settings(quick, max_examples=25)
@given(SEEDS, st.sampled_from([1.0, 10.0, 100.0]))
def test_the_gradient_is_finite_wherever_the_value_is(model, seed, reach):
    assert_finite_together(model, seed, reach)


@pytest.mark.parametrize("name", DISCRETE)
@quick
@given(SEEDS, st.sampled_from([1.0, 10.0, 100.0]))
@pytest.mark.slow
def test_that_holds_for_every_integrator(name, seed, reach):
    model, _ = every_sequence(name, (1, 2, 4))
    assert_finite_together(model, seed, reach)


def assert_finite_together(model, seed, reach):
    params = parameters(model, seed, reach)
    values, gradient = model.likelihood(model.space.vector(params), model.rule.ladder()[0])
    assert np.isfinite(gradient).all() or not np.isfinite(values).all()
    # Only far out may the value itself fail.
    assert np.isfinite(values).all() or reach > 1
