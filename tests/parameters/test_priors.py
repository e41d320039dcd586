import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats

import bayespanel as bp
from bayespanel.inference.sampling.mode import pooled_whitening
from bayespanel.inference.sampling.nuts import whitened_graph
from bayespanel.ops.compiling import interpreted
from bayespanel.parameters.densities import LOG_DENSITIES
from bayespanel.parameters.prior import _PARAMETERS
from tests import oracles
from tests.panels import panel_of, simulate

FRAME = simulate(40, cuts=(-0.5, 0.7)).assign(x=lambda f: 10 + 3 * f.x, b=lambda f: f.y > 0)
REPLACED = {
    "beta[x]": bp.Prior("HalfNormal", sigma=0.4),
    "sigma_alpha": bp.Prior("Normal", mu=1, sigma=0.5),
    "rho": bp.Prior("Beta", alpha=2, beta=3),
}


def model_of(formula="b ~ x + z", **options):
    return bp.ThresholdModel(formula, panel_of(FRAME), **options)


def test_defaults_scale_with_the_data_and_are_printed():
    model, shock = model_of(family="logit"), np.pi / np.sqrt(3)
    given_z = FRAME.x.std(ddof=0) * np.sqrt(1 - FRAME.x.corr(FRAME.z) ** 2)
    assert dict(model.priors["beta[x]"].parameters)["sigma"] == pytest.approx(2.5 * shock / given_z)
    assert model.priors["beta[Intercept]"].centred
    for text in repr(model), model.fit_map().summary():
        assert "sigma_alpha     ~ HalfNormal(sigma=4.534)" in text


def test_a_label_overrides_its_block():
    wide, narrow = bp.Prior("Normal", sigma=9), bp.Prior("Laplace", b=0.1)
    priors = model_of(priors={"beta[z]": narrow, "beta": wide}).priors
    assert [priors[f"beta[{name}]"] for name in ("Intercept", "x", "z")] == [wide, wide, narrow]


def test_map_maximises_the_likelihood_times_the_stated_prior():
    model = model_of("b ~ x", priors={"beta[x]": bp.Prior("StudentT", nu=4, sigma=0.05)})

    def cost(point):
        intercept, slope, sigma = point
        prior = stats.norm(0, 5).logpdf(intercept + FRAME.x.mean() * slope)
        prior += stats.t(4, 0, 0.05).logpdf(slope) + stats.halfnorm(0, 2.5).logpdf(sigma)
        return -prior - model.loglik(dict(zip(model.labels, point, strict=True)))

    fit = model.fit_map()
    expected = optimize.minimize(cost, [0, 0, 1], bounds=[(None, None)] * 2 + [(0, 5)], tol=1e-12)
    assert (np.abs(fit.params - expected.x) < 0.005 * fit.std_errors).all()
    assert fit.loglik == pytest.approx(model.loglik(fit.params))


def test_map_stops_at_the_bound_of_a_prior():
    with pytest.warns(bp.BayespanelWarning, match=r"beta\[x\] is at the boundary 0.05"):
        fit = model_of(priors={"beta[x]": bp.Prior("Uniform", lower=-1, upper=0.05)}).fit_map()
    assert fit.params["beta[x]"] == pytest.approx(0.05)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"errors": "re+ar1", "priors": REPLACED, "integration": bp.GHK(32)},
        {"formula": "y ~ x + z", "family": "ordered_logit", "initial": bp.Heckman("x")},
        {
            "formula": "y ~ x",
            "family": "ordered_probit",
            "priors": {"cut": bp.Prior("Normal", sigma=3)},
        },
        {
            "formula": "y ~ x",
            "family": "ordered_probit",
            "priors": {"cut[1]": bp.Prior("Laplace", b=3)},
        },
    ],
)
def test_the_users_graph_has_the_density_that_is_sampled(options):
    """Both are carried to the parameters' own scale, where they may differ by a constant only."""
    model, rng = model_of(**options), np.random.default_rng(1)
    graph, whitening = model.to_pymc("marginal"), pooled_whitening(model)
    blocks = graph.replace_rvs_by_values([graph[block.name] for block in model.space.blocks])
    users = interpreted(graph.value_vars, [graph.logp(), *blocks])
    ours = whitened_graph(model, "marginal", whitening)
    sampled = interpreted(ours.value_vars, [ours.logp()])
    shapes = [rv.shape.eval(mode="FAST_COMPILE") for rv in graph.free_RVs]

    def evaluate(point):
        pieces = np.split(point, np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1])
        return users(*(piece.reshape(s) for piece, s in zip(pieces, shapes, strict=True)))

    def log_volume(function, point):
        return np.linalg.slogdet(oracles.central_differences(function, point))[1]

    gaps = []
    for point in 0.3 * rng.standard_normal((4, len(model.labels))):
        density, *values = evaluate(point)
        density -= log_volume(lambda p: np.hstack(evaluate(p)[1:]), point)
        unconstrained = whitening.coordinates.point(np.hstack(values))
        z = np.linalg.solve(whitening.basis, unconstrained - whitening.centre)
        gaps.append(density - sampled(z)[0] + log_volume(whitening.natural, z))
    assert np.ptp(gaps) < 1e-5


def test_the_latent_graph_is_an_ordinary_model_with_the_usual_names():
    graph = model_of(initial=bp.Heckman("z")).to_pymc("latent")
    assert isinstance(graph, pm.Model)
    assert {"beta", "initial", "sigma_alpha", "theta", "alpha"} <= set(graph.named_vars)
    assert graph.coords["beta_dim"] == ("Intercept", "x", "z")
    assert [rv.name for rv in graph.observed_RVs] == ["outcome"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bp.Prior("Gauss"), "Unknown prior family"),
        (lambda: bp.Prior("Normal", sd=1), "takes mu, sigma"),
        (lambda: bp.Prior("Normal", sigma=-1), "must be a positive number"),
        (lambda: bp.Prior("Uniform", lower=1, upper=0), "lower must be below upper"),
        (lambda: model_of(priors={"beta[q]": REPLACED["rho"]}), "Unknown parameter in priors"),
        (lambda: model_of(priors={"beta": 1.0}), r"must be a bp\.Prior"),
        (
            lambda: model_of(priors={"sigma_alpha": bp.Prior("Uniform", lower=-2, upper=-1)}),
            "excludes",
        ),
    ],
)
def test_bad_priors_are_refused(make, message):
    with pytest.raises(bp.BayespanelError, match=message):
        make()


@pytest.mark.parametrize("family", _PARAMETERS)
def test_each_density_is_pymcs_up_to_a_constant(family):
    values = {"lower": 0.05, "upper": 0.95, "nu": 3.0, "alpha": 2.5, "mu": 0.3}
    settings = {name: values.get(name, 1.4) for name in _PARAMETERS[family]}
    x = pt.as_tensor_variable(np.array([0.1, 0.35, 0.9]))
    given = {name: pt.as_tensor_variable(np.float64(value)) for name, value in settings.items()}
    if family == "LKJ":
        theirs = pm.logp(pm.Beta.dist(given["eta"], given["eta"]), (x + 1) / 2)
    else:
        theirs = pm.logp(getattr(pm, family).dist(**given), x)
    (gaps,) = interpreted([], [LOG_DENSITIES[family](x, **given) - theirs])()
    assert np.ptp(gaps) < 1e-12
