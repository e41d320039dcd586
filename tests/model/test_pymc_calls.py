"""PyMC's own functions on `to_pymc()`, for every family and error structure in both forms."""

import numpy as np
import pymc as pm
import pytest

import bayespanel as bp
from bayespanel.ops.compiling import interpreted
from tests import every_model, posteriors
from tests.checks import Z_LIMIT, assert_same_posterior
from tests.latent_integral import assert_agrees

# Both sides use one rule, so its accuracy plays no part.
pytestmark = pytest.mark.filterwarnings("ignore::bayespanel.IntegrationWarning")

PYTHON = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
DRAWS = 120
# One for each path through the builder. The study has them all.
USUAL = [
    ("probit", "lag"),
    ("ordered_logit", "state"),
    ("tobit", "re+ar1"),
    ("poisson", "re"),
    ("bounds", "re"),
    ("system", "lag"),
    ("system", "shared"),
    ("system", "seen_if"),
]
CASES = [
    pytest.param(
        *case,
        marks=() if case in USUAL[:2] else pytest.mark.slow if case in USUAL else pytest.mark.study,
    )
    for case in every_model.CASES
]
# Other outcomes of the rest would be seen in other rows.
IN_THE_SAME_ROWS = [case for case in CASES if case.values[1] not in ("absorbing", "seen_if")]


def by_row(model, outcome):
    """Draws of either form's outcome, by draw, row and outcome."""
    values = outcome.to_numpy().reshape(-1, *outcome.shape[2:])
    if "unit" in outcome.dims:
        values = values[:, model.rows.unit, model.rows.wave]
    return values.reshape(len(values), len(model.rows), -1)


def statistics(model, draws):
    """Of each draw: means, and products with a regressor and with all outcomes some rows back."""
    draws = np.nan_to_num(np.arcsinh(draws))
    x = model.panel.sorted_column("x").to_numpy()[model.rows.index]
    columns = [draws.mean(axis=1), (draws * x[:, None]).mean(axis=1)]
    for back in 0, 1, 3:
        later = np.flatnonzero(model.rows.rank >= back)
        products = draws[:, later, :, None] * draws[:, later - back, None, :]
        columns.append(products.mean(axis=1).reshape(len(draws), -1))
    return np.hstack(columns)


def assert_follows_the_simulator(model, params, outcome):
    values = model.space.split(model.space.vector(params))
    rng = np.random.default_rng(1)
    own = [model.replicate(values, rng)[0].table()[model.rows.index] for _ in range(DRAWS)]
    ours = statistics(model, np.array(own))
    theirs = statistics(model, by_row(model, outcome))
    error = np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / DRAWS)
    assert np.all(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) <= Z_LIMIT * error)


def outcome_logp(graph, model, params, latent=None):
    """At these parameters and latent values; by default, the same in any graph of this shape."""
    fixed = pm.do(graph, model.space.split(model.space.vector(params)))
    rng = np.random.default_rng(2)
    by_name = sorted(fixed.value_vars, key=lambda each: each.name)
    latent = latent or {each.name: rng.standard_normal(each.type.shape) for each in by_name}
    point = [latent[each.name] for each in fixed.value_vars]
    (logp,) = fixed.logp(fixed.observed_RVs, sum=False)
    return interpreted(fixed.value_vars, [logp], zero_absorbs=True)(*point)[0]


@pytest.mark.parametrize("form", ["latent", "marginal"])
@pytest.mark.parametrize(("family", "structure"), CASES)
def test_pymc_gives_the_models_answers(family, structure, form):
    model = every_model.build(family, structure)
    params = every_model.parameters(model)
    graph = model.to_pymc(form)
    assert [variable.name for variable in graph.observed_RVs] == ["outcome"]

    fixed = pm.do(graph.copy(), model.space.split(model.space.vector(params)))
    prior = pm.sample_prior_predictive(DRAWS, fixed, random_seed=1, **PYTHON)
    assert_follows_the_simulator(model, params, prior["prior_predictive"]["outcome"])

    chains = np.tile(model.space.vector(params), (1, DRAWS, 1))
    idata = posteriors.as_trace(model, chains)
    options = {"progressbar": False, **PYTHON}
    drawn = pm.sample_posterior_predictive(idata, graph, random_seed=1, **options)
    assert_follows_the_simulator(model, params, drawn["posterior_predictive"]["outcome"])

    # A few draws from the priors, as a posterior that has the latent variables too.
    few = prior["prior"].to_dataset().isel(draw=[0]) if form == "latent" else {}
    idata = idata.isel(draw=[0])
    idata["posterior"] = idata["posterior"].to_dataset().assign(few)
    terms = pm.compute_log_likelihood(idata, model=graph, extend_inferencedata=False, **options)
    terms = terms["outcome"][0, 0]
    if form == "marginal":
        assert terms.dims == ("unit",)
        np.testing.assert_allclose(terms, model.loglik(params, by_unit=True), rtol=1e-9)
    else:
        assert terms.dims == ("row",)
        latent = {name: values.to_numpy()[0, 0] for name, values in few.items()}
        expected = outcome_logp(graph, model, params, latent)
        # A user's family may round a far tail to 0.
        assert np.isfinite(expected).mean() > (0.9 if family == "own" else 0.999)
        np.testing.assert_allclose(terms, expected, rtol=1e-9, equal_nan=False)


@pytest.mark.parametrize("form", ["latent", "marginal"])
@pytest.mark.parametrize(("family", "structure"), IN_THE_SAME_ROWS)
def test_observing_other_outcomes_gives_their_model(family, structure, form):
    model = every_model.build(family, structure)
    params = every_model.parameters(model)
    other = every_model.build(family, structure, model.simulate(params, random_seed=3))
    theirs = other.to_pymc(form)
    observed = pm.observe(
        model.to_pymc(form),
        {"outcome": theirs.rvs_to_values[theirs["outcome"]].eval(mode="FAST_COMPILE")},
    )
    found = outcome_logp(observed, model, params)
    np.testing.assert_allclose(found, outcome_logp(theirs, other, params), atol=1e-9)
    assert np.abs(found - outcome_logp(model.to_pymc(form), model, params)).max() > 0.1


@pytest.mark.parametrize("family", ["poisson", "bounds", "own"])
@pytest.mark.slow
def test_the_latent_graph_integrates_to_the_likelihood(family):
    data = every_model.frame()
    model = every_model.build(family, "re", data[data["id"] < 12])
    assert_agrees(model, every_model.parameters(model))


def test_a_term_can_be_added_to_the_index():
    model = every_model.build("probit", "lag")
    params = every_model.parameters(model)

    def term(rows):
        return pm.Normal("slope") * rows["x"].to_numpy()

    graph = pm.do(model.to_pymc(add_to_index=term), {"slope": 0.8})
    steeper = params | {label: params[label] + 0.8 for label in ("beta[x]", "initial[x]")}
    expected = outcome_logp(model.to_pymc(), model, steeper)
    np.testing.assert_allclose(outcome_logp(graph, model, params), expected)
    fixed = pm.do(graph, model.space.split(model.space.vector(params)))
    prior = pm.sample_prior_predictive(DRAWS, fixed, random_seed=1, **PYTHON)
    assert_follows_the_simulator(model, steeper, prior["prior_predictive"]["outcome"])
    with pytest.raises(bp.BayespanelError, match="the model has 194 rows"):
        model.to_pymc(add_to_index=lambda rows: np.ones(195))
    with pytest.raises(bp.BayespanelError, match="with NaN in it"):
        model.to_pymc(add_to_index=lambda rows: pm.Normal("slope") * np.full(194, np.nan))


def test_regressors_are_data_that_can_be_set():
    model = every_model.build("poisson", "re")
    params = every_model.parameters(model)
    graph = model.to_pymc("marginal")
    assert graph.named_vars_to_dims["x"] == ("row", "beta_dim")
    pm.set_data({"x": graph["x"].get_value() * [1, 2]}, graph)
    expected = model.loglik(params | {"beta[x]": 2 * params["beta[x]"]}, by_unit=True)
    np.testing.assert_allclose(outcome_logp(graph, model, params), expected)


def test_outcomes_that_cannot_be_are_refused():
    graph = every_model.build("ordered_probit", "re").to_pymc()
    with pytest.raises(bp.BayespanelError, match="numbered from 0 to 2"):
        pm.observe(graph, {"outcome": np.full(195, 3)}).logp()


@pytest.mark.parametrize("form", ["latent", "marginal"])
@pytest.mark.slow
def test_its_replications_can_be_checked_though_it_leaves_rows_out(form):
    model = every_model.build("probit", "lag")
    result = posteriors.around(model, every_model.parameters(model), 1e-6)
    options = {"progressbar": False, "random_seed": 1, **PYTHON}
    drawn = pm.sample_posterior_predictive(result.idata, model.to_pymc(form), **options)
    check = bp.ppc({"trace": drawn, "own": result}, draws=120, random_seed=1).replicated
    error = np.sqrt((check["trace"].var() + check["own"].var()) / 120)
    assert ((check["trace"].mean() - check["own"].mean()).abs() < Z_LIMIT * error).all()


@pytest.mark.slow
def test_the_two_forms_have_one_posterior_under_nuts():
    model = bp.Model("n ~ x", bp.Panel(every_model.frame(), "id", "t"), "poisson")
    marginal, latent = (posteriors.sampled(model, form=form) for form in ("marginal", "latent"))
    assert_same_posterior(marginal, latent)
