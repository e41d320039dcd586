"""Systems whose variables have latent states and factors of their own."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import bayespanel as bp
from bayespanel.ops.compiling import interpreted
from tests import oracles, posteriors
from tests.checks import Z_LIMIT, assert_recovers, assert_same_posterior
from tests.latent_integral import assert_agrees
from tests.panels import panel_of

pytestmark = pytest.mark.filterwarnings("ignore:.*follow a wave that has no row")

# Waves before the first, after which the recursions have forgotten their start.
BURN_IN = 120


class Case(NamedTuple):
    """Errors of the variables y and s, with their parameters over four waves."""

    errors: dict
    truth: dict

    def loadings(self, n_waves=4):
        """By wave, variable and independent standard normal: the errors' recursions, run."""
        p = self.truth
        parts = [
            self._recursion("state", p.get("rho_states[s, y]", 0), n_waves),
            self._recursion("eps", p["rho_shocks[s, y]"], n_waves),
            self._unit_terms(n_waves),
        ]
        return np.concatenate(parts, axis=2)

    def _recursion(self, term, correlation, n_waves):
        is_serial = [{"state": "state", "eps": "ar1"}[term] in self.errors[v] for v in "ys"]
        rho = np.array([self.truth.get(f"rho[{v}]", 0) for v in "ys"]) * is_serial
        scales = np.array([self.truth.get(f"sigma_{term}[{v}]", term == "eps") for v in "ys"])
        step = np.sqrt(1 - rho**2)[:, None] * linalg.cholesky(_pair(correlation), lower=True)
        path = np.zeros((BURN_IN + n_waves, 2, 2 * (BURN_IN + n_waves)))
        for wave in range(1, len(path)):
            path[wave] = rho[:, None] * path[wave - 1]
            path[wave, :, 2 * wave : 2 * wave + 2] = step
        return scales[:, None] * path[BURN_IN:]

    def _unit_terms(self, n_waves):
        """Each variable has an effect, one factor, or neither."""
        p = self.truth
        weights = np.zeros((n_waves, 2))
        for column, v in enumerate("ys"):
            by_wave = [p.get(f"loading[{v}, {wave}]", 1) for wave in range(n_waves)]
            scale = p.get(f"sigma_alpha[{v}]", 0) + p.get(f"sigma_factor[{v}]", 0)
            weights[:, column] = scale * np.array(by_wave)
        correlation = sum(p[label] for label in p if label.startswith(("rho_eff", "rho_fac")))
        return weights[:, :, None] * linalg.cholesky(_pair(correlation), lower=True)

    def frame(self, n_units, n_waves=4, seed=1, hidden=True):
        rng = np.random.default_rng(seed)
        loadings = self.loadings(n_waves)
        errors = (loadings @ rng.standard_normal((loadings.shape[2], n_units))).transpose(1, 2, 0)
        x, z = rng.standard_normal((2, n_units, n_waves))
        y = 0.3 + 0.6 * x + errors[0]
        s = 0.5 + 0.9 * z + errors[1] > 0
        unit, wave = np.indices(x.shape)
        columns = {"id": unit, "t": wave, "x": x, "z": z, "s": 1 * s}
        columns["y"] = np.where(s | (not hidden), y, np.nan)
        return pd.DataFrame({name: column.ravel() for name, column in columns.items()})

    def model(self, frame, **options):
        equations = [bp.Equation("y ~ x", "gaussian", seen_if="s"), bp.Equation("s ~ z", "probit")]
        return bp.Model(equations, panel_of(frame), errors=self.errors, **options)


def _pair(correlation):
    return np.array([[1, correlation], [correlation, 1]])


COMMON = {"beta[y, Intercept]": 0.3, "beta[y, x]": 0.6, "beta[s, Intercept]": 0.5}
COMMON |= {"beta[s, z]": 0.9, "sigma_eps[y]": 0.7, "rho_shocks[s, y]": 0.4}
STATES = Case(
    {"y": "state", "s": "state"},
    COMMON
    | {"sigma_state[y]": 0.9, "sigma_state[s]": 1.1, "rho[y]": 0.8, "rho[s]": 0.6}
    | {"rho_states[s, y]": 0.6},
)
MIXED = Case(
    {"y": "re+ar1", "s": "re+state"},
    COMMON
    | {"sigma_alpha[y]": 0.5, "sigma_alpha[s]": 0.6, "rho_effects[s, y]": -0.5}
    | {"sigma_state[s]": 0.9, "rho[y]": 0.3, "rho[s]": -0.6},
)
FACTOR = Case(
    {"y": "factor(1)", "s": "re"},
    COMMON
    | {"sigma_factor[y]": 0.8, "loading[y, 1]": 1.3, "loading[y, 2]": 0.6, "loading[y, 3]": -0.5}
    | {"sigma_alpha[s]": 0.8, "rho_factors[y:1, s]": 0.6},
)
CASES = {"states": STATES, "mixed": MIXED, "factor": FACTOR}
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def with_gaps(frame):
    """Units enter late, leave early, and miss waves between."""
    return frame[np.random.default_rng(2).random(len(frame)) > 0.25]


def oracle(unit, loadings, means=None):
    """Of a unit's y and s, whose latent values have these loadings by wave."""
    chosen = loadings[unit.t].reshape(2 * len(unit), -1)
    if means is None:
        means = np.column_stack([0.3 + 0.6 * unit.x, 0.5 + 0.9 * unit.z])
    lower = np.column_stack([unit.y, np.where(unit.s, 0, -np.inf)]).ravel()
    upper = np.column_stack([unit.y, np.where(unit.s, np.inf, 0)]).ravel()
    seen = ~np.isnan(lower)
    covariance = chosen[seen] @ chosen[seen].T
    return oracles.mixed_normal_loglik(lower[seen], upper[seen], means.ravel()[seen], covariance)


@each_case
def test_the_likelihood_is_that_of_the_recursions(case):
    frame = with_gaps(case.frame(40))
    model = case.model(frame, integration=bp.GHK(4096))
    assert set(model.labels) == set(case.truth)
    loadings = case.loadings()
    expected = [oracle(unit, loadings) for _, unit in frame.groupby("id")]
    np.testing.assert_allclose(model.loglik(case.truth, by_unit=True), expected, atol=2e-3)


HECKMAN = STATES.truth | {"beta[y, lag(latent(y))]": 0.4, "initial[y, Intercept]": -0.2}
HECKMAN |= {"theta[y, y]": 1.4, "theta[y, s]": -0.5}
HECKMAN |= {"sigma_initial[y]": 0.7, "rho_initial[s, y]": 0.4}


def dynamic(frame, **options):
    equations = [
        bp.Equation("y ~ lag(latent(y)) + x", "gaussian", seen_if="s"),
        bp.Equation("s ~ z", "probit"),
    ]
    options = {"errors": "state", "initial": bp.Heckman("1")} | options
    return bp.Model(equations, panel_of(frame), **options)


def test_an_initial_equation_loads_on_every_state():
    frame = STATES.frame(30)
    loadings = STATES.loadings()
    states = slice(2 * (BURN_IN + 4))
    loadings[0, 0, states] = 1.4 * loadings[0, 0, states] - 0.5 * loadings[0, 1, states]
    for wave in 1, 2, 3:
        loadings[wave, 0] += 0.4 * loadings[wave - 1, 0]

    def means(unit):
        y = [-0.2]
        for x in unit.x.iloc[1:]:
            y.append(0.3 + 0.4 * y[-1] + 0.6 * x)
        return np.column_stack([y, 0.5 + 0.9 * unit.z])

    expected = [oracle(unit, loadings, means(unit)) for _, unit in frame.groupby("id")]
    model = dynamic(frame, integration=bp.GHK(4096))
    np.testing.assert_allclose(model.loglik(HECKMAN, by_unit=True), expected, atol=2e-3)


def test_all_histories_with_dropout_have_the_probability_one():
    from tests.model.test_joint import all_histories

    equations = [
        bp.Equation("y ~ lag(y) + x", "probit", seen_if="not leaves"),
        bp.Equation("leaves ~ z", "probit", ends_unit=True),
    ]
    panel = panel_of(all_histories(4, "y", range(2), "leaves"))
    model = bp.Model(equations, panel, errors="state", initial=bp.Heckman("1"))
    values = dict(zip(model.labels, np.linspace(0.2, 0.7, len(model.labels)), strict=True))
    assert np.exp(model.loglik(values, by_unit=True)).sum() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("errors", "initial"),
    [
        ("re+state", bp.Heckman("1")),
        ("state", bp.Heckman("1", correlation="free")),
        ("re+factor(2)", bp.Heckman("1")),
    ],
)
def test_a_list_of_one_equation_is_the_model_of_that_formula(errors, initial):
    panel = panel_of(STATES.frame(30, 8, hidden=False))
    alone = bp.Model("y ~ lag(y) + x", panel, "gaussian", errors, initial)
    system = bp.Model(["y ~ lag(y) + x"], panel, "gaussian", errors, initial)
    values = dict(zip(alone.labels, np.linspace(0.6, 0.05, len(alone.labels)), strict=True))

    def without_names(label):
        return label.replace("y, ", "").replace("[y]", "")

    renamed = {label: values[without_names(label)] for label in system.labels}
    assert len(renamed) == len(values)
    assert system.loglik(renamed) == pytest.approx(alone.loglik(values), abs=1e-8)


def several_factors(frame):
    errors = {"y": "factor(2)", "x": "re+factor(1)"}
    model = bp.Model(["y ~ 1", "x ~ 1"], panel_of(frame), errors=errors)
    values = dict(zip(model.labels, np.linspace(0.9, 0.3, len(model.labels)), strict=True))
    return model, values


def test_factors_that_correlate_across_variables_leave_each_ones_own_model():
    """With one variable hidden in most units, those have the likelihood of the other alone."""
    frame = FACTOR.frame(30, 6, hidden=False)
    frame.loc[frame.id >= 20, "x"] = np.nan
    model, values = several_factors(frame)
    assert [label for label in model.labels if label.startswith("rho_factors")] == [
        *("rho_factors[y:1, x]", "rho_factors[y:2, x]"),
        *("rho_factors[x:1, y:1]", "rho_factors[x:1, y:2]"),
    ]
    alone = bp.Model("y ~ 1", panel_of(frame), "gaussian", "factor(2)")
    own = {label.replace("y, ", "").replace("[y]", ""): value for label, value in values.items()}
    expected = alone.loglik({label: own[label] for label in alone.labels}, by_unit=True)
    np.testing.assert_allclose(model.loglik(values, by_unit=True)[20:], expected[20:], atol=1e-8)


def models_with_values():
    """Small enough to integrate over all of their latent variables."""
    return {
        "states": lambda: (STATES.model(with_gaps(STATES.frame(9))), STATES.truth),
        "mixed": lambda: (MIXED.model(MIXED.frame(7)), MIXED.truth),
        "factor": lambda: (FACTOR.model(FACTOR.frame(9)), FACTOR.truth),
        "heckman": lambda: (dynamic(STATES.frame(7)), HECKMAN),
        "several factors": lambda: several_factors(FACTOR.frame(8, 6, hidden=False)),
    }


@pytest.mark.parametrize("name", ["heckman", "several factors"])
def test_the_gradient_is_that_of_differences(name):
    model, values = models_with_values()[name]()
    point = model.space.vector(values)
    rule = model.rule.ladder()[0]
    expected = oracles.central_differences(lambda at: model.likelihood(at, rule)[0].sum(), point)
    np.testing.assert_allclose(model.likelihood(point, rule)[1], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.study
@pytest.mark.parametrize("name", models_with_values())
def test_the_latent_graph_integrates_to_the_likelihood(name):
    assert_agrees(*models_with_values()[name](), count=1500)


def test_the_latent_graphs_states_have_the_recursions_covariance_across_gaps():
    frame = STATES.frame(10, 6)
    frame = frame[(frame.id > 0) | frame.t.isin([0, 1, 3, 5])]
    model = STATES.model(frame)
    graph = model.to_pymc()
    assert graph.named_vars_to_dims["state"] == ("row", "state_variable")
    assert graph.coords["state_variable"] == ("y", "s")

    values = model.space.split(model.space.vector(STATES.truth))
    names = ["sigma_state", "rho", "rho_states"]
    states = interpreted([graph[name] for name in [*names, "state_innovation"]], [graph["state"]])
    # The states are linear in the innovations, of which the first unit has eight.
    impulses = np.eye(8, 2 * len(frame)).reshape(8, -1, 2)
    given = [values[name] for name in names]
    root = np.array([states(*given, impulse)[0][:4].ravel() for impulse in impulses]).T
    expected = STATES.loadings(6)[[0, 1, 3, 5], :, : 2 * (BURN_IN + 6)].reshape(8, -1)
    np.testing.assert_allclose(root @ root.T, expected @ expected.T, atol=1e-10)


@pytest.mark.study
@each_case
def test_the_simulator_agrees_with_the_recursions(case):
    written = case.frame(3000, seed=2)
    drawn = case.model(written).simulate(case.truth, random_seed=1)

    def products(frame):
        wide = np.nan_to_num(frame.pivot(index="id", columns="t", values=["y", "s"]).astype(float))
        return (wide[:, :, None] * wide[:, None, :]).reshape(len(wide), -1)

    difference = products(drawn) - products(written)
    error = difference.std(axis=0) / np.sqrt(len(difference))
    assert np.all(np.abs(difference.mean(axis=0)) < Z_LIMIT * error)


@pytest.mark.study
def test_a_forecast_is_the_conditional_mean_given_both_variables():
    frame = STATES.frame(20, hidden=False).assign(s=lambda rows: rows.s + rows.z)
    truth = STATES.truth | {"sigma_eps[s]": 1.0}
    model = bp.Model(["y ~ x", "s ~ z"], panel_of(frame), errors="state")
    unit = frame[frame.id == 0]
    table = bp.forecast(model, unit.tail(1).assign(t=5), params=truth, draws=1000, random_seed=1)

    loadings = STATES.loadings(6)
    past = loadings[:4].reshape(8, -1)
    means = np.column_stack([0.3 + 0.6 * unit.x, 0.5 + 0.9 * unit.z])
    residuals = (unit[["y", "s"]].to_numpy() - means).ravel()
    expected = means[-1] + loadings[5] @ past.T @ np.linalg.solve(past @ past.T, residuals)
    estimates, errors = (table.xs(name, axis=1, level=1).iloc[0] for name in ("estimate", "mcse"))
    assert np.all(np.abs(estimates - expected) < Z_LIMIT * errors)


def test_an_effect_is_averaged_over_the_state():
    frame = STATES.frame(20)
    table = bp.effects(STATES.model(frame), "z", params=STATES.truth).table
    spread = np.hypot(1, 1.1)
    density = np.exp(-(((0.5 + 0.9 * frame.z) / spread) ** 2) / 2) / np.sqrt(2 * np.pi)
    expected = 0.9 / spread * density.mean()
    assert table.loc[("P(s = 1)", "z"), "estimate"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_a_fit_recovers_the_states_and_is_saved(tmp_path):
    model = STATES.model(STATES.frame(300, 5))
    fit = model.fit_ml()
    assert_recovers(fit, STATES.truth)
    fit.save(tmp_path / "states.nc")
    loaded = bp.load(tmp_path / "states.nc")
    assert loaded.model.loglik(loaded.params) == pytest.approx(model.loglik(fit.params), abs=1e-8)
    with pytest.raises(bp.BayespanelError, match="States need"):
        bp.states(fit)


@pytest.mark.study
@each_case
@pytest.mark.parametrize("method", ["fit_ml", "fit_map"])
def test_the_truth_is_recovered(case, method):
    frame = with_gaps(case.frame(2000, 4 if case is FACTOR else 6))
    assert_recovers(getattr(case.model(frame), method)(), case.truth)


@pytest.mark.study
def test_states_have_one_posterior_in_both_forms():
    frame = STATES.frame(30, hidden=False)
    frame["w"] = STATES.frame(30, seed=2, hidden=False)["y"] + 0.5 * frame["y"]
    # The latent form mixes badly where the shocks' covariance is nearly singular.
    priors = {
        "sigma_eps": bp.Prior("Gamma", alpha=60, beta=70),
        "rho_shocks": bp.Prior("Uniform", lower=-0.5, upper=0.5),
    }
    model = bp.Model(["y ~ x", "w ~ 1"], panel_of(frame), errors="state", priors=priors)
    marginal, latent = (
        posteriors.sampled(model, 600, form=form, chains=2, tune=400, cores=1)
        for form in ("marginal", "latent")
    )
    assert_same_posterior(marginal, latent)


@pytest.mark.parametrize(
    ("errors", "n_waves", "options", "message"),
    [
        ("state", 2, {}, r"sigma_state\[y\].* cannot be identified.*more waves"),
        ("re+state", 3, {}, r"sigma_alpha\[y\].* cannot be identified"),
        ("state+unstructured", 4, {}, "cannot be identified"),
        ("factor(3)", 3, {}, "needs more than the 3 waves"),
        ("re+factor(3)", 4, {}, r"sigma_factor\[y, 1\].* cannot be identified"),
        ("factor(1)", 4, {"initial": bp.Heckman(correlation="free")}, "loadings of its own"),
        ("ma1", 4, {}, "A model of one formula has the others"),
    ],
)
def test_what_the_data_cannot_tell_is_refused(errors, n_waves, options, message):
    panel = panel_of(STATES.frame(40, n_waves, hidden=False))
    formula = "y ~ lag(y)" if options else "y ~ 1"
    with pytest.raises(bp.BayespanelError, match=message):
        bp.Model(
            [formula, "x ~ 1"], panel, errors={"y": errors, "x": "iid"}, correlated=False, **options
        )


def test_a_factor_needs_its_outcome_in_every_wave():
    frame = FACTOR.frame(40)
    frame.loc[frame.t == 2, "y"] = np.nan
    with pytest.raises(bp.BayespanelError, match=r'never seen in 2.*errors="factor\(1\)"'):
        FACTOR.model(frame)
