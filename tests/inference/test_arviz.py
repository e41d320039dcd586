"""A posterior in PyMC's and ArviZ's own functions, and their traces in ours."""

import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import bayespanel as bp
from tests import posteriors
from tests.model_classes import CLASSES, plain_values, small_model
from tests.panels import panel_of, simulate

PYTHON = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False, "random_seed": 1}
QUIET = {"progressbar": False, "random_seed": 1}
FRAME = simulate(100, 4).assign(x=lambda own: own.x + 30).sample(frac=1, random_state=1)
unconverged = pytest.mark.filterwarnings("ignore::bayespanel.BayespanelWarning")


@pytest.fixture(scope="module")
def post():
    return bp.ThresholdModel("y ~ x + z", panel_of(FRAME)).sample(500, **QUIET)


@pytest.fixture(scope="module")
def tree(post):
    return post.to_arviz(thin=2, random_seed=1)


@pytest.mark.slow
def test_pymcs_predictive_draws_use_the_posterior(post):
    graph, thinned = post.model.to_pymc(), post.idata.isel(draw=slice(None, None, 10))
    names = ["outcome", "beta", "sigma_alpha"]
    drawn = pm.sample_posterior_predictive(thinned, graph, var_names=names, **PYTHON)
    drawn = drawn["posterior_predictive"]
    np.testing.assert_array_equal(drawn["beta"], thinned["posterior"]["beta"])
    shares = drawn["outcome"].to_numpy().mean(axis=-1).ravel()
    expected = bp.margins(post).table["estimate"].item()
    assert abs(shares.mean() - expected) < 4 * shares.std() / np.sqrt(shares.size)


def test_and_the_units_own_effects_once_those_are_drawn(post):
    own = post.model.adopt(post.idata)
    alpha = own.draw_effects(random_seed=1)[:, ::10]
    thinned = own.idata.isel(draw=slice(None, None, 10))
    drawn = pm.sample_posterior_predictive(thinned, own.model.to_pymc(), **PYTHON)
    by_unit = drawn["posterior_predictive"]["outcome"].to_numpy().reshape(-1, 100, 4).mean((0, 2))
    # With new units, the correlation would be zero, give or take 0.1.
    assert np.corrcoef(by_unit, alpha.mean(("chain", "draw")))[0, 1] > 0.6


def test_a_posterior_of_format_1_has_every_parameter_of_the_graph():
    post = bp.load(Path(__file__).parent / "saved" / "format_1_posterior.nc")
    free = {variable.name for variable in post.model.to_pymc().free_RVs}
    assert free - set(post.idata["posterior"]) <= {"alpha_standard", "outcome_position"}


@pytest.mark.slow
def test_arviz_leaves_out_units_and_agrees_with_ours(post, tree):
    found = az.loo(tree, pointwise=True)
    assert found.n_data_points == 100
    assert found.elpd == pytest.approx(post.loo().elpd, abs=0.01)
    narrow = bp.ThresholdModel("y ~ z + I(z**2)", panel_of(FRAME)).sample(500, **QUIET)
    assert az.compare({"narrow": narrow.to_arviz(), "wide": tree}).index[0] == "wide"


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")
@pytest.mark.study
def test_arviz_finds_our_sensitivity_to_the_priors(post):
    found = az.psense(post.to_arviz(), var_names=["beta", "sigma_alpha"])
    expected = bp.prior_sensitivity(post).table["prior"]
    np.testing.assert_allclose([*found["beta"], found["sigma_alpha"]], expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("plot", ["pava", "rootogram", "tstat", "dist", "interval", "pit"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_arviz_plots_the_checks(plot, tree):
    if plot in ("dist", "interval", "pit"):
        tree = bp.ThresholdModel("z ~ x", panel_of(FRAME), "gaussian", "iid").sample(500, **QUIET)
        tree = tree.to_arviz(thin=5, random_seed=1)
    figure = getattr(az, f"plot_ppc_{plot}")(tree).viz["figure"].item()
    assert any(axes.has_data() for axes in figure.axes)


def synthetic(model, count=30):
    """A trace that lies close around one point."""
    space, rng = model.space, np.random.default_rng(1)
    vectors = space.vector(plain_values(model)) + 1e-4 * rng.standard_normal((2, count, len(space)))
    values = space.split(vectors)
    dims = {block.name: [block.dimension] for block in space.blocks if block.entries}
    return az.from_dict({"posterior": dict(values)}, coords=space.coords, dims=dims)


@unconverged
@pytest.mark.parametrize("kind", CLASSES)
@pytest.mark.slow
def test_every_class_adopts_exports_and_saves(kind, tmp_path):
    model = small_model(kind)
    own = model.adopt(synthetic(model, 60))
    assert own.params.to_dict() == pytest.approx(plain_values(model), abs=1e-4)
    tree = own.to_arviz(random_seed=1)
    assert "log_prior" not in tree.children
    name = next(iter(tree["observed_data"]))
    column = model.observed.table()[model.rows.index, 0]
    np.testing.assert_array_equal(tree["observed_data"][name], column)
    assert tree["posterior_predictive"][name].shape == (2, 60, column.size)
    expected = model.loglik(own.draws.iloc[0])
    assert tree["log_likelihood"]["loglik"][0, 0].sum() == pytest.approx(expected, abs=0.1)
    tree.to_netcdf(tmp_path / "tree.nc")
    own.save(tmp_path / "own.nc")
    assert "adopted" in str(bp.load(tmp_path / "own.nc"))


@pytest.mark.slow
def test_adopted_draws_give_the_same_effects_with_or_without_labels(post):
    shuffled = post.idata.isel(beta_dim=[2, 0, 1], missing_dims="ignore")
    plain = az.from_dict(
        {"posterior": {n: own.values for n, own in post.idata["posterior"].items()}}
    )
    for trace in shuffled, plain:
        own = post.model.adopt(trace)
        pd.testing.assert_frame_equal(bp.effects(own).table, bp.effects(post).table)
    assert bp.compare(post.model.fit_ml(), own).table.shape[0] >= 4
    with pytest.raises(bp.BayespanelError, match="priors of adopted draws"):
        bp.prior_sensitivity(own)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda own: own.drop_vars("sigma_alpha"), "no sigma_alpha"),
        (lambda own: own.isel(beta_dim=[0, 1]), r"none for beta\[z\]"),
        (lambda own: own.assign_coords(beta_dim=["Intercept", "x", "w"]), r"none for beta\[z\]"),
        (lambda own: own.reindex(beta_dim=["Intercept", "x", "z", "w"]), r"has beta\[w\], which"),
        (lambda own: own.assign(rho=own.sigma_alpha), "has rho, which this model lacks"),
        (lambda own: own.assign(sigma_alpha=-own.sigma_alpha), "outside the parameter's range"),
        (lambda own: own.where(own.draw > 0), "are missing"),
        (lambda own: own.assign_coords(unit=["a", "b"]), "its 2 units are not the model's 100"),
        (lambda own: own.isel(chain=0), "dimensions chain and draw"),
        (lambda own: own.to_dataframe(), "needs a DataTree"),
    ],
)
def test_a_trace_that_does_not_fit_is_refused(post, change, message):
    with pytest.raises(bp.BayespanelError, match=message):
        post.model.adopt(change(post.idata["posterior"].to_dataset()))


def test_so_is_one_of_other_outcomes_and_one_in_other_units_warns(post):
    posterior = post.idata["posterior"].to_dataset()
    observed = xr.Dataset({"outcome": ("row", np.ones(400))})
    with pytest.raises(bp.BayespanelError, match="outcome has other values"):
        post.model.adopt(xr.DataTree.from_dict({"posterior": posterior, "observed_data": observed}))
    with pytest.warns(bp.BayespanelWarning, match="regressors in other units"):
        post.model.adopt(posterior.assign(beta=posterior["beta"] * [1, 1.1, 1]))


@pytest.mark.study
def test_pymcs_own_draws_of_the_graph_are_adopted(post):
    trace = pm.sample(1500, model=post.model.to_pymc(), chains=4, quiet=True, **QUIET)
    own = post.model.adopt(trace)
    errors = np.hypot(own.diagnostics["mcse_mean"], post.diagnostics["mcse_mean"])
    assert ((own.params - post.params) / errors).abs().max() < 4


def test_a_check_of_the_tree_is_that_of_the_posterior(post, tree):
    check = bp.ppc({"own": post, "tree": tree}, draws=400, random_seed=1)
    own, other = check.replicated.values()
    assert np.all((own.mean() - other.mean()).abs() < 4 * np.hypot(own.sem(), other.sem()))
    alone = bp.ppc(tree, "transition_matrix", panel=post.model.panel, random_seed=1)
    pd.testing.assert_series_equal(alone.observed, bp.ppc(post, "transition_matrix").observed)


def echo(values, dims, coords=None):
    """A trace whose every predictive draw is the data."""
    observed = xr.Dataset({"obs": (dims, values)}, coords)
    drawn = observed.expand_dims(chain=1, draw=5)
    return xr.DataTree.from_dict({"observed_data": observed, "posterior_predictive": drawn})


WIDE = FRAME.pivot(index="id", columns="t", values="y")


@pytest.mark.parametrize(
    "trace",
    [
        echo(FRAME.y.to_numpy(), ["row"]),
        echo(FRAME.sort_values(["id", "t"]).y.to_numpy(), ["row"]),
        echo(WIDE.to_numpy(), ["a", "b"]),
        echo(
            WIDE.to_numpy().T[:, ::-1],
            ["a", "b"],
            {"a": WIDE.columns.values, "b": WIDE.index.values[::-1]},
        ),
    ],
    ids=["given order", "sorted", "wide", "wide by labels"],
)
def test_a_traces_rows_are_found_in_any_layout(trace, post):
    check = bp.ppc(trace, panel=post.model.panel)
    expected = bp.ppc(post, draws=2).observed
    np.testing.assert_allclose([check.observed, check.table["mean"]], [expected, expected])


@pytest.mark.parametrize(
    ("trace", "message"),
    [
        (echo(FRAME.y.to_numpy()[::-1], ["row"]), "no column of the panel"),
        (echo(FRAME.y.to_numpy()[5:], ["row"]), r"shape \(395,\)"),
        (xr.DataTree.from_dict({"posterior": xr.Dataset()}), "no posterior_predictive"),
    ],
)
def test_rows_that_cannot_be_placed_are_refused(trace, message):
    with pytest.raises(bp.BayespanelError, match=message):
        bp.ppc(trace, panel=panel_of(FRAME))
    with pytest.raises(bp.BayespanelError, match="needs panel="):
        bp.ppc(trace)


@unconverged
def test_the_samplers_options_take_effect(post):
    options = {"save_warmup": True, "idata_kwargs": {"log_likelihood": True}}
    own = post.model.sample(100, tune=30, chains=2, **options, **QUIET)
    assert own.idata["warmup_posterior"]["beta"].shape == (2, 30, 3)
    assert own.idata["warmup_posterior"]["sigma_alpha"].min() > 0
    total = own.idata["log_likelihood"]["loglik"][0, 0].sum()
    assert total == pytest.approx(own.model.loglik(own.draws.iloc[0]), abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 1}, "Use random_seed="),
        ({"max_depth": 3}, "nutpie refuses the options max_depth"),
        ({"nuts_sampler": "pymc", "initvals": {"sigma_alpha": 1}}, "no initvals for sigma_alpha"),
        ({"nuts_sampler": "pymc", "return_inferencedata": False}, "model.adopt"),
        ({"idata_kwargs": {"log_prior": True}}, "only log_likelihood"),
    ],
)
def test_or_are_refused(post, options, message):
    with pytest.raises(bp.BayespanelError, match=message):
        post.model.sample(10, progressbar=False, **options)


def test_an_exported_tree_is_adopted_only_by_a_model_of_its_data():
    frame = simulate(40, 4)
    model = bp.Model("y ~ x", panel_of(frame))
    tree = posteriors.approximated(model, 30).to_arviz(random_seed=1)
    with warnings.catch_warnings(action="ignore", category=bp.ConvergenceWarning):
        assert "Priors" not in str(model.adopt(tree))
    others = {
        "other values": frame.eval("y = y * (t > 1)"),
        "160 values, not 120": frame.query("t < 4"),
    }
    for message, other in others.items():
        with pytest.raises(bp.BayespanelError, match=message):
            bp.Model("y ~ x", panel_of(other)).adopt(tree)
