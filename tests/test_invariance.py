"""What must not change a fit, or anything that follows from it, in any class of model."""

from functools import cache

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayespanel as bp
from tests.panels import panel_of

quick = settings(max_examples=3, derandomize=True, deadline=None, database=None)
SEEDS = st.integers(0, 2**32 - 1)
# Each search ends within 0.005 standard errors of the maximum.
SEARCHES = 0.01


def make_frame(n_units=150, n_waves=4):
    rng, size = np.random.default_rng(11), n_units * n_waves
    unit, wave = np.divmod(np.arange(size), n_waves)
    frame = pd.DataFrame({"id": unit, "t": wave})
    frame["x"] = rng.integers(0, 9, size) + rng.integers(0, 4, n_units)[unit]
    frame["b"] = rng.integers(0, 2, size)
    frame["k"] = rng.choice([1, 2, 4], size)
    frame["z"] = rng.integers(-2, 3, size)
    mean = 0.15 * (frame.x - 5) - 0.02 * (frame.x - 5) ** 2 + 0.5 * frame.b + 0.3 * (frame.k == 2)
    for name in "v", "u":
        frame[name] = mean + rng.standard_normal(n_units)[unit] + rng.standard_normal(size)
    answers = 0.8 + 0.5 * frame.z + rng.standard_normal(n_units)[unit] + rng.standard_normal(size)
    frame["s"] = 1 * ((answers > 0) | (wave == 0))
    return frame.assign(
        y=1 * (frame.v > 0.3),
        o=np.digitize(frame.v, [-0.5, 1]),
        h=frame.v.clip(-1),
        seen=frame.v.where(frame.s == 1),
    )


FRAME = make_frame()
TERMS = "x + I(x**2) + b + x:b + C(k)"


class Poisson(bp.CustomModel):
    def logp(self, y, index, params):
        return y * index - pt.exp(index)

    def draw(self, index, params, rng):
        return rng.poisson(np.exp(index))


MODELS = {
    "mundlak": lambda p: bp.ThresholdModel(f"o ~ {TERMS}", p, "ordered_logit", mundlak="x + b"),
    "heckman": lambda p: bp.ThresholdModel(f"y ~ lag(y) + {TERMS}", p, initial=bp.Heckman("x")),
    "wooldridge": lambda p: bp.ThresholdModel(
        f"y ~ lag(y) + lag(z) + {TERMS}", p, initial=bp.Wooldridge("z")
    ),
    "system": lambda p: bp.SystemModel(
        [f"v ~ lag(latent(v)) + {TERMS}", "u ~ x + b"], p, initial=bp.Heckman("x")
    ),
    "selection": lambda p: bp.SelectionModel(
        f"seen ~ mean(x) + {TERMS}", "s ~ z + b + lag(s, 2)", p, rho_shocks=0
    ),
    "autoregression": lambda p: bp.CensoredVAR("v", p, exogenous=TERMS),
    "custom": lambda p: Poisson(f"o ~ {TERMS}", p),
}
CLASSICAL = {
    "gee": lambda p: bp.gee(f"y ~ lag(y) + {TERMS}", p, working="independence"),
    "linear": lambda p: bp.LinearModel(f"v ~ {TERMS}", p).fit_re(),
}
EVERY = [*MODELS, *CLASSICAL]
PREDICTING = [name for name in EVERY if name not in ("custom", "linear")]


def fit(name, frame):
    if name in CLASSICAL:
        return CLASSICAL[name](panel_of(frame))
    return MODELS[name](panel_of(frame)).fit_map()


@cache
def fitted(name):
    return fit(name, FRAME)


def answers(result):
    """Tables that do not depend on the coding."""
    return [
        bp.predict(result).sort_index(),
        bp.effects(result, {"x": (3, 7), "k": (1, 4)}).table,
        bp.effects(result, ["x", "b"]).table,
    ]


@cache
def usual_answers(name):
    return answers(fitted(name))


def assert_same_answers(name, result):
    for one, other in zip(answers(result), usual_answers(name), strict=True):
        if one.columns.nlevels == 2:
            one, other = one.stack(0), other.stack(0)
        gaps = (one.estimate.to_numpy() - other.estimate) / other.std_error
        np.testing.assert_array_equal(one.estimate.isna(), other.estimate.isna())
        assert gaps.abs().max() < SEARCHES
        np.testing.assert_allclose(one.std_error, other.std_error, rtol=0.01)


def stored_otherwise(frame, rng):
    whole = ["int8", "uint8", "Int16", "float32", "float64", "object"]
    types = {name: rng.choice(whole) for name in ("x", "o", "t")}
    types["id"] = rng.choice(whole[1:])
    types["z"] = rng.choice(["int8", "float32", "Float64"])
    types["k"] = rng.choice([*whole, "category"])
    types |= {name: rng.choice([*whole, "bool", "boolean"]) for name in ("b", "y", "s")}
    return frame.astype(types)


pytestmark = pytest.mark.filterwarnings("ignore:.* is at the boundary")


@pytest.mark.parametrize("name", EVERY)
@settings(quick, max_examples=2)
@given(SEEDS)
@pytest.mark.slow
def test_storage_types_and_row_order_change_nothing(name, seed):
    rng = np.random.default_rng(seed)
    found = fit(name, stored_otherwise(FRAME, rng).sample(frac=1, random_state=rng))
    np.testing.assert_allclose(found.params, fitted(name).params, rtol=1e-9)
    np.testing.assert_allclose(found.std_errors, fitted(name).std_errors, rtol=1e-6)
    if name in PREDICTING:
        assert_same_answers(name, found)


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.slow
def test_the_order_of_levels_changes_nothing(name):
    found = fit(name, FRAME.assign(k=pd.Categorical(FRAME.k, [4, 1, 2])))
    usual = fitted(name)
    own = usual.params.index[~usual.params.index.str.contains(r"C\(k|ntercept|cut|delta")]
    assert ((found.params - usual.params) / usual.std_errors)[own].abs().max() < SEARCHES
    if name in PREDICTING:
        assert_same_answers(name, found)


@pytest.mark.parametrize("name", PREDICTING)
@quick
@given(SEEDS, st.sampled_from(["t == 3", "b == 1 and k == 2", "id < 5", "t >= 0"]))
@pytest.mark.slow
def test_any_subset_of_the_rows_has_the_predictions_that_it_had(name, seed, query):
    rng, whole = np.random.default_rng(seed), usual_answers(name)[0]
    rows = FRAME[whole.notna().any(axis=1)].query(query).sample(frac=0.6, random_state=rng)
    found = bp.predict(fitted(name), stored_otherwise(rows, rng))
    pd.testing.assert_frame_equal(found, whole.loc[rows.index], rtol=1e-7)


@pytest.mark.parametrize("name", PREDICTING)
@pytest.mark.slow
def test_the_effects_in_parts_of_the_rows_average_to_the_whole(name):
    result = fitted(name)
    whole = bp.effects(result).table
    pd.testing.assert_frame_equal(bp.effects(result, data=FRAME).table, whole, rtol=1e-6)
    parts = [bp.effects(result, data=rows) for _, rows in FRAME.groupby("b")]
    sizes = [int(part.notes[0].split()[2].replace(",", "")) for part in parts]
    # A response has fewer rows than its outcome, and so other shares.
    quantity = whole.index[0][0]
    mean = np.average([part.table.estimate[quantity] for part in parts], axis=0, weights=sizes)
    np.testing.assert_allclose(mean, whole.estimate[quantity], rtol=1e-6)


def highest_order(result):
    labels = result.params.index
    return labels[labels.str.contains(r"^beta.*(?:\*\* 2|x:b)")]


@pytest.mark.parametrize("name", MODELS)
@settings(quick, max_examples=2)
@given(st.sampled_from([1985, -300]), st.sampled_from([1e-3, 1e3]))
@pytest.mark.slow
def test_the_mode_of_the_highest_terms_follows_a_shift_and_a_scale(name, shift, scale):
    found, usual = fit(name, FRAME.assign(x=scale * (FRAME.x + shift))), fitted(name)
    square, product = highest_order(usual)
    for label, factor in (square, scale**2), (product, scale):
        error = usual.std_errors[label]
        assert abs(factor * found.params[label] - usual.params[label]) < SEARCHES * error
        assert factor * found.std_errors[label] == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("name", MODELS)
def test_so_does_the_whole_posterior(name):
    """At parameters that give the same indices, the two log posteriors differ by a constant."""
    usual, other = fitted(name), fit(name, FRAME.assign(x=(FRAME.x + 1985) / 10))
    regular = usual.std_errors.notna().to_numpy()
    chosen = usual.params.index.get_indexer(highest_order(usual))
    heights = []
    for result, factors in (usual, [1, 1]), (other, [100, 10]):
        # Along the regression of all parameters on each highest term, which a recoding preserves.
        cov, model, vector = np.nan_to_num(result.cov), result.model, result.params.to_numpy()
        own = []
        for at, factor in zip(chosen, factors, strict=True):
            for steps in -2, 0, 2:
                move = steps * factor * usual.std_errors.iloc[at]
                point = vector + regular * cov[at] / cov[at, at] * move
                loglik = model.likelihood(point, model.rule)[0].sum()
                own.append(loglik + model.likelihood.log_prior(point)[0])
        heights.append(own)
    # Two standard errors out, the slope is 2 and the modes may be SEARCHES apart.
    assert np.ptp(np.subtract(*heights)) < 4 * SEARCHES
