"""Systems with parameters for each wave, a free covariance, or a freely correlated start."""

import numpy as np
import pytest
from scipy import special

import bayespanel as bp
from tests import oracles
from tests.checks import assert_recovers
from tests.latent_integral import assert_agrees
from tests.panels import panel_of
from tests.structures import long

FAMILY = {"a": "probit", "b": "gaussian"}
# A unit's latent variables in order: a and b in each of three waves.
CELLS = [(name, t) for t in (1, 2, 3) for name in "ab"]
EFFECTS = np.kron(np.ones((3, 3)), [[0.64, 0.192], [0.192, 0.36]])
SHOCKS = np.kron(np.eye(3), [[1, -0.3], [-0.3, 1]])
STRUCTURED = {"sigma_alpha[a]": 0.8, "sigma_alpha[b]": 0.6}
STRUCTURED |= {"rho_effects[b, a]": 0.4, "rho_shocks[b, a]": -0.3}
SLOPES = {
    "beta[a, Intercept]": 0.2,
    "beta[a, x]": 0.7,
    "beta[b, Intercept]": 1.0,
    "beta[b, z]": 0.9,
}


def static(x, z, y, p):
    slopes = [p.get(f"beta[b, z@{t}]", 0.9) for t in (1, 2, 3)]
    return np.stack([0.2 + 0.7 * x, 1 + slopes * z], axis=-1).reshape(-1, 6)


def dynamic(x, z, y, p):
    mean = static(x, z, y, p)
    mean[:, :2] = [-0.1, 0.5] + x[:, :1] * [0.4, -0.3]
    mean[:, 2:] += y[:, :4] * [0.5, 0.3, 0.5, 0.3]
    return mean


def by_wave():
    scales = np.array([1, 1.3, 1.4, 0.9, 0.8, 1.1])
    truth = {f"sigma_eps[{n}@{t}]": s for (n, t), s in zip(CELLS[1:], scales[1:], strict=True)}
    truth |= SLOPES | STRUCTURED | {f"beta[b, z@{t}]": 0.3 * t for t in (1, 2, 3)}
    del truth["beta[b, z]"]
    options = {"varying": "z", "heteroskedastic": True}
    return options, truth, static, EFFECTS + SHOCKS * np.outer(scales, scales)


def unstructured():
    correlation = np.corrcoef(np.random.default_rng(3).standard_normal((6, 15)))
    scales = np.array([1, 1.3, 1, 0.9, 1, 1.1])
    truth = SLOPES | {f"sigma_eps[b@{t}]": scales[2 * t - 1] for t in (1, 2, 3)}
    for i, j in zip(*np.tril_indices(6, -1), strict=True):
        truth["correlation[{}@{}, {}@{}]".format(*CELLS[i], *CELLS[j])] = correlation[i, j]
    return {"errors": "unstructured"}, truth, static, correlation * np.outer(scales, scales)


def free_start():
    covariance = EFFECTS + SHOCKS
    covariance[:2, :2] = np.diag([1, 1.5**2])
    truth, sizes = SLOPES | STRUCTURED, np.sqrt(np.diag(covariance))
    pairs = [(i, j) for i in (0, 1) for j in range(i + 1, 6)]
    for (i, j), rho in zip(pairs, np.linspace(0.35, -0.1, len(pairs)), strict=True):
        truth[f"rho_initial[{CELLS[i][0]}, {CELLS[j][0]}, {CELLS[j][1] - 1}]"] = rho
        covariance[i, j] = covariance[j, i] = rho * sizes[i] * sizes[j]
    truth |= {"beta[a, lag(a)]": 0.5, "beta[b, lag(b)]": 0.3, "sigma_eps[b]": 1.0}
    truth |= {"initial[a, Intercept]": -0.1, "initial[a, x]": 0.4, "sigma_initial[b]": 1.5}
    truth |= {"initial[b, Intercept]": 0.5, "initial[b, x]": -0.3}
    return {"initial": bp.Heckman("x", correlation="free")}, truth, dynamic, covariance


DESIGNS = [by_wave, unstructured, free_start]


def build(design, n_units):
    (options, truth, mean, covariance), rng = design(), np.random.default_rng(1)
    x, z = rng.standard_normal((2, n_units, 3))
    errors, y = rng.multivariate_normal(np.zeros(6), covariance, n_units), np.zeros((n_units, 6))
    for _ in range(3):
        y = mean(x, z, y, truth) + errors
        y[:, ::2] = y[:, ::2] > 0
    equations = ["a ~ x + lag(a)", "b ~ z + lag(b)"] if mean is dynamic else ["a ~ x", "b ~ z"]
    panel = panel_of(long(x=x, z=z, a=y[:, ::2], b=y[:, 1::2]))
    model = bp.SystemModel(equations, panel, FAMILY, **options)
    return model, truth, (y, mean(x, z, y, truth), covariance)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.slow
def test_the_likelihood_equals_the_oracle(design):
    model, truth, (y, mean, covariance) = build(design, 12)
    lower, upper = y.copy(), y.copy()
    lower[:, ::2], upper[:, ::2] = np.where(y[:, ::2], 0, -np.inf), np.where(y[:, ::2], np.inf, 0)
    units = zip(lower, upper, mean, strict=True)
    expected = [oracles.mixed_normal_loglik(*unit, covariance) for unit in units]
    point, rule = model.space.vector(truth), bp.GHK(16)
    np.testing.assert_allclose(model.likelihood(point, bp.GHK(8192))[0], expected, atol=1e-3)
    slopes = oracles.central_differences(lambda at: model.likelihood(at, rule)[0].sum(), point)
    np.testing.assert_allclose(model.likelihood(point, rule)[1], slopes, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.study
def test_the_latent_graph_integrates_to_the_likelihood(design):
    assert_agrees(*build(design, 7)[:2])


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.slow
def test_ml_recovers_what_was_simulated_and_is_saved(design, tmp_path):
    model, truth, _ = build(design, 800)
    drawn = panel_of(model.simulate(truth, random_seed=1))
    fit = bp.SystemModel(panel=drawn, **model.recipe().arguments).fit_ml()
    assert_recovers(fit, truth)
    fit.save(tmp_path / "fit.nc")
    assert bp.load(tmp_path / "fit.nc").model.labels == model.labels


@pytest.mark.parametrize("design", [by_wave, unstructured])
def test_the_three_stages_recover_the_parameters(design):
    model, truth, _ = build(design, 4000)
    assert_recovers(fit := model.fit_three_stage(), truth)
    assert fit.test.pvalue > 1e-4


def test_predictions_for_one_wave_take_that_waves_scale():
    model, truth, (_, mean, covariance) = build(by_wave, 30)
    found = bp.predict(model, model.panel.data.query("t == 2"), params=truth)["P(a = 1.0)"]
    expected = special.ndtr(mean[:, 2] / np.sqrt(covariance[2, 2]))
    np.testing.assert_allclose(found["estimate"], expected)


def test_uncorrelated_variables_may_differ_in_kind():
    panel, errors = build(by_wave, 50)[0].panel, {"a": "re", "b": "unstructured"}
    with pytest.raises(bp.BayespanelError, match="or none"):
        bp.SystemModel(["a ~ x", "b ~ z"], panel, FAMILY, errors)
    system = bp.SystemModel(["a ~ x", "b ~ z"], panel, FAMILY, errors, correlated=False)
    parts = [bp.ThresholdModel(f"{y} ~ {x}", panel, FAMILY[y], errors[y]) for y, x in ("ax", "bz")]
    separate = sum(part.fit_ml().loglik for part in parts)
    fit = system.fit_ml()
    assert fit.loglik == pytest.approx(separate, abs=2 * fit.integration.tolerance)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"varying": "w"}, "term in varying"),
        ({"heteroskedastic": ["c"]}, "variable in heteroskedastic"),
        ({"errors": "re+unstructured"}, "cannot be identified"),
        ({"initial": bp.Heckman(theta=1)}, "without theta"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(bp.BayespanelError, match=message):
        bp.SystemModel(["a ~ x", "b ~ z"], build(by_wave, 30)[0].panel, FAMILY, **options)


def test_an_outcome_that_lacks_a_wave_can_have_no_parameters_there():
    frame = build(by_wave, 30)[0].panel.data
    panel = panel_of(frame.assign(a=frame.a.mask(frame.t == 2)))
    with pytest.raises(bp.BayespanelError, match="a is never seen in 2"):
        bp.SystemModel(["a ~ x", "b ~ z"], panel, FAMILY, heteroskedastic=True)
    assert (
        "sigma_eps[b@2]"
        in bp.SystemModel(["a ~ x", "b ~ z"], panel, FAMILY, heteroskedastic=["b"]).labels
    )


def test_gls_is_free_of_an_outcomes_units():
    frame = build(by_wave, 300)[0].panel.data
    panels = (panel_of(frame.assign(b=size * frame.b)) for size in (1, 1e5))
    models = (bp.SystemModel(["a ~ x", "b ~ z"], panel, FAMILY) for panel in panels)
    one, other = (model.fit_three_stage(weights="gls").test.statistic for model in models)
    assert one == pytest.approx(other, rel=1e-4)
