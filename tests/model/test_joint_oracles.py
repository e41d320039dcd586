"""Dynamics with dropout or returns, against integrals written from the models' equations."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayespanel as bp
from tests.checks import Z_LIMIT
from tests.joint_panels import DROPOUT, RETURNS
from tests.panels import panel_of

# Unlike the designs', these values tell every parameter from the others and from zero.
LEAVING = DROPOUT.truth | {"theta[y, leaves]": 0.35, "rho_initial[leaves, y]": 0.25}
RETURNING = RETURNS.truth | {"theta[w, s]": -0.4, "rho_initial[s, w]": -0.3}


def normal_rule(count):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def effects(p, outcome, event):
    """The two unit effects at the nodes of a product rule, and the nodes' weights."""
    nodes, weights = normal_rule(24)
    one, other = (each.ravel() for each in np.meshgrid(nodes, nodes))
    rho = p[f"rho_effects[{event}, {outcome}]"]
    alpha = p[f"sigma_alpha[{outcome}]"] * one
    xi = p[f"sigma_alpha[{event}]"] * (rho * one + np.sqrt(1 - rho**2) * other)
    return alpha, xi, np.outer(weights, weights).ravel()


def both_below(a, b, rho):
    """For two standard normals. The derivative of this by their correlation is their density."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    r = rho * (nodes[:, None] + 1) / 2
    density = np.exp(-(a**2 - 2 * r * a * b + b**2) / (2 - 2 * r**2)) / np.sqrt(1 - r**2)
    return special.ndtr(a) * special.ndtr(b) + rho * weights @ density / (4 * np.pi)


def with_dropout(unit, p):
    alpha, xi, mass = effects(p, "y", "leaves")
    lag = None
    for row in unit.itertuples():
        leaving = p["beta[leaves, Intercept]"] + p["beta[leaves, z]"] * row.z + xi
        if row.leaves:
            mass = mass * special.ndtr(leaving)
            break
        if lag is None:
            index = p["initial[y, Intercept]"] + p["theta[y, y]"] * alpha
            index += p["theta[y, leaves]"] * xi
            rho = p["rho_initial[leaves, y]"]
        else:
            index = p["beta[y, Intercept]"] + p["beta[y, x]"] * row.x + alpha
            index += p["beta[y, lag(y)]"] * lag
            rho = p["rho_shocks[leaves, y]"]
        stays_with_zero = both_below(-leaving, -index, rho)
        mass = mass * (special.ndtr(-leaving) - stays_with_zero if row.y else stays_with_zero)
        lag = row.y
    return np.log(mass.sum())


def with_returns(unit, p):
    """Each wave that is missed adds an axis in front, for the nodes of its unseen shock."""
    alpha, xi, mass = effects(p, "w", "s")
    nodes, weights = normal_rule(14)
    lag = None
    for row in unit.itertuples():
        if lag is None:
            index = p["initial[w, Intercept]"] + p["theta[w, w]"] * alpha + p["theta[w, s]"] * xi
            scale = p["sigma_initial[w]"]
            rho = p["rho_initial[s, w]"]
        else:
            index = p["beta[w, Intercept]"] + p["beta[w, x]"] * row.x + alpha
            index = index + p["beta[w, lag(latent(w))]"] * lag
            scale = p["sigma_eps[w]"]
            rho = p["rho_shocks[s, w]"]
        if row.s:
            shock = (row.w - index) / scale
            mass = mass * stats.norm.pdf(shock) / scale
            lag = row.w
        else:
            shock = nodes.reshape(-1, *[1] * mass.ndim)
            mass = mass * weights.reshape(shock.shape)
            lag = index + scale * shock
        working = p["beta[s, Intercept]"] + p["beta[s, z]"] * row.z + xi + rho * shock
        mass = mass * special.ndtr((1 if row.s else -1) * working / np.sqrt(1 - rho**2))
    return np.log(mass.sum())


def panel_of_histories(histories, outcome, event):
    """A unit for each history, which has a pair of the outcome and the event for each wave."""
    rows = [(unit, t, *pair) for unit, own in enumerate(histories) for t, pair in enumerate(own)]
    return pd.DataFrame(rows, columns=["id", "t", outcome, event])


def assert_matches(oracle, case, frame, p):
    frame[["x", "z"]] = np.random.default_rng(1).standard_normal((len(frame), 2))
    # Every third unit enters a wave late.
    frame["t"] += frame["id"] % 3 == 0
    model = bp.Model(case.equations, panel_of(frame), integration=bp.GHK(4096), **case.options)
    expected = [oracle(unit, p) for _, unit in frame.groupby("id")]
    # GHK's standard error is about 0.0001 at most, but far more for one very unlikely history.
    point = model.space.vector(p)
    others = [model.likelihood(point, bp.GHK(4096, seed=seed))[0] for seed in range(1, 5)]
    tolerance = 1e-4 + Z_LIMIT * np.std(others, axis=0, ddof=1)
    np.testing.assert_array_less(np.abs(model.loglik(p, by_unit=True) - expected), tolerance)
    assert np.median(tolerance) < 2e-4


def test_a_dynamic_probit_with_dropout_has_its_integral():
    """Every history of up to four waves, that of leaving in the first included."""
    stays = [own for n in range(5) for own in itertools.product([(0, 0), (1, 0)], repeat=n)]
    leaves = [(*own, (np.nan, 1)) for own in stays if len(own) < 4]
    frame = panel_of_histories(stays[1:] + leaves, "y", "leaves")
    assert_matches(with_dropout, DROPOUT, frame, LEAVING)


@pytest.mark.slow
def test_a_dynamic_wage_with_returns_has_its_integral():
    """Every pattern of up to four waves, with up to three missed at the start or anywhere else."""
    rng = np.random.default_rng(2)
    patterns = [own for n in range(1, 5) for own in itertools.product([0, 1], repeat=n)]
    patterns.remove((0, 0, 0, 0))
    histories = [[(rng.normal(0.4) if s else np.nan, s) for s in own] for own in patterns]
    frame = panel_of_histories(histories, "w", "s")
    assert_matches(with_returns, RETURNS, frame, RETURNING)


@pytest.mark.slow
def test_all_histories_of_a_wage_with_returns_have_the_probability_one():
    """A sum over the waves that are missed, and the trapezoid rule over the wages that are seen."""
    step = 0.75
    waves = [(np.nan, 0)] + [(0.4 + step * k, 1) for k in range(-9, 10)]
    frame = panel_of_histories(itertools.product(waves, repeat=3), "w", "s")
    frame = frame.assign(x=np.sin(1 + 2 * frame.t), z=np.cos(frame.t))
    # Three waves tell the lag from the intercept only if x varies over units. This is not counted.
    other = frame[frame.id == frame.id.max()].assign(id=lambda own: own.id + 1, x=0.0)
    model = bp.Model(RETURNS.equations, panel_of(pd.concat([frame, other])), **RETURNS.options)
    # loglik() would refine its rule for the wildest histories, which add nothing to the sum.
    logliks, _ = model.likelihood(model.space.vector(RETURNING), bp.GHK(256))
    densities = np.exp(logliks[:-1])
    volumes = step ** frame.groupby("id")["s"].sum().to_numpy()
    assert densities @ volumes == pytest.approx(1, abs=2e-4)
