"""Each paper's hand-written graphs against the library's model, which shares no code with them."""

import importlib
from typing import NamedTuple

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import bayespanel as bp
from tests.panels import panel_of

PYTHON = {"mode": "FAST_COMPILE"}


class Case(NamedTuple):
    """The graph's arguments after the panel, and one point in its notation and the library's."""

    arguments: tuple
    graph: dict
    library: dict
    waves: int = 4


PROBIT = {"gamma": 0.6, "beta": [-0.3, 0.7], "pi": [0.2, -0.5], "theta": 1.2, "sigma_alpha": 0.8}
PROBIT_LABELS = {
    "beta[lag(y)]": 0.6,
    "beta[Intercept]": -0.3,
    "beta[x]": 0.7,
    "initial[Intercept]": 0.2,
    "initial[z]": -0.5,
    "theta": 1.2,
    "sigma_alpha": 0.8,
}
SELECTION = {"sigma_alpha": 0.7, "sigma_xi": 0.9, "sigma_eps": 1.1}
SELECTION |= {"rho_effects": 0.5, "rho_shocks": -0.6}
CASES = {
    "plum2014": Case(("y", ["x"], ["z"]), PROBIT | {"rho": -0.4}, PROBIT_LABELS | {"rho": -0.4}),
    "arminger1992": Case(
        ("y", ["x"], ["z"]),
        PROBIT | {"delta": 0.3, "sigma_0": 1.3},
        PROBIT_LABELS | {"beta[lag(latent(y))]": 0.3, "sigma_initial": 1.3},
    ),
    "heiss2006": Case(
        ("y", ["x"]),
        {"beta": [0.7], "alpha": [-1.0, 1.2], "sigma": 1.8, "rho": 0.7},
        {"beta[x]": 0.7, "cut[1]": -1.0, "cut[2]": 1.2, "sigma_state": 1.8, "rho": 0.7},
    ),
    "verbeek_nijman1990": Case(
        ("y", ["x"], ["z"]),
        SELECTION | {"beta": [0.2, 0.7], "gamma": [0.5, 1.0]},
        SELECTION
        | {
            "beta[Intercept]": 0.2,
            "beta[x]": 0.7,
            "selection[Intercept]": 0.5,
            "selection[z]": 1.0,
        },
    ),
    "arellano_bover_labeaga1997": Case(
        ("y",),
        {"alpha": 0.4, "delta": [0.5, 0.1, 0.4, 0.2], "sigma_eta": 0.7, "sigma_1": 1.4}
        | {"sigma": 0.9, "rho": 0.6},
        {"ar1[y, y]": 0.4, "initial_intercept[y@1]": 0.5, "sigma_alpha[y]": 0.7}
        | {"delta[y@2]": 0.1, "delta[y@3]": 0.4, "delta[y@4]": 0.2, "sigma_initial[y@1]": 1.4}
        | {"sigma_eps[y]": 0.9, "rho_initial[y@1, effect(y)]": 0.6},
    ),
}
# In four waves these two barely tell the persistent error from the lag or the shock, and the latent
# chains then need hours to cover the tails. The study gives them their papers' numbers of waves,
# and Heiss's model his five categories and his estimates.
STUDY_CASES = CASES | {
    "heiss2006": Case(
        ("y", ["x"]),
        {},
        {"beta[x]": 0.7, "sigma_state": 2.88, "rho": 0.944}
        | {f"cut[{number}]": cut for number, cut in enumerate([-4.5, -2.0, 0.5, 3.5], 1)},
        waves=6,
    ),
    "arellano_bover_labeaga1997": Case(
        ("y",),
        {},
        CASES["arellano_bover_labeaga1997"].library
        | {"delta[y@5]": 0.3, "delta[y@6]": 0.1, "delta[y@7]": 0.2},
        waves=7,
    ),
}
each_paper = pytest.mark.parametrize("paper", CASES)


def graph_of(paper):
    return importlib.import_module(f"bayespanel.papers.{paper}.graph")


def simulated(paper, n_units, cases=CASES):
    """On shuffled rows. A fifth of the units leave early, and some have a gap if the model may."""
    rng, case = np.random.default_rng(7), cases[paper]
    unit, wave = np.divmod(np.arange(n_units * case.waves), case.waves)
    n_cuts = sum(label.startswith("cut") for label in case.library)
    x, z, noise = rng.standard_normal((3, unit.size))
    shapes = {
        "heiss2006": np.digitize(noise, np.linspace(-0.5, 0.5, n_cuts)),
        "verbeek_nijman1990": np.where(x * z < 0.3, noise, np.nan),
        "arellano_bover_labeaga1997": noise.clip(0),
    }
    frame = pd.DataFrame(
        {"id": unit, "t": wave + 1, "x": x, "z": z, "y": shapes.get(paper, 1 * (noise > 0))}
    )
    absent = (unit % 5 == 1) & (wave == case.waves - 1)
    absent |= (unit % 5 == 2) & (wave == 1) & (paper in shapes)
    model = graph_of(paper).formula_model(panel_of(frame[~absent]), *case.arguments)
    frame = model.simulate(case.library, random_seed=rng)[list(frame)]
    return frame.sample(frac=1, random_state=1).reset_index(drop=True)


def at(graph, values):
    return pm.do(graph, {name: np.asarray(own, float) for name, own in values.items()})


@each_paper
@pytest.mark.slow
def test_the_latent_graph_integrates_to_the_likelihood(paper):
    """Each unit is there many times, with its latent variables drawn anew."""
    case, module, frame = CASES[paper], graph_of(paper), simulated(paper, 60)
    # An exact outcome far out is fitted by few of the draws.
    copies = 20_000 if paper == "arellano_bover_labeaga1997" else 3000
    exact = module.formula_model(panel_of(frame), *case.arguments).loglik(
        case.library, by_unit=True
    )
    few = frame[frame.id < 10]
    copy, row = np.divmod(np.arange(copies * len(few)), len(few))
    many = few.iloc[row].assign(id=few.id.to_numpy()[row] + 10 * copy)
    graph = at(module.latent_model(panel_of(many), *case.arguments), case.graph)

    rng = np.random.default_rng(1)
    point = {
        own.name: rng.standard_normal(
            [len(graph.coords[d]) for d in graph.named_vars_to_dims[own.name]]
        )
        for own in graph.free_RVs
    }
    terms = sum(graph.compile_logp(graph.observed_RVs, sum=False, **PYTHON)(point))
    if terms.size == len(many):
        terms = np.bincount(many.id, terms)
    ratios = np.exp(terms.reshape(copies, 10) - exact.to_numpy()[:10])
    errors = ratios.std(axis=0) / np.sqrt(copies)
    assert errors.max() < 0.08
    assert np.all(np.abs(ratios.mean(axis=0) - 1) < 4 * errors + 0.002)


@each_paper
def test_the_marginal_graph_has_the_likelihood(paper):
    case, module, panel = CASES[paper], graph_of(paper), panel_of(simulated(paper, 60))
    graph = at(module.marginal_model(panel, *case.arguments), case.graph)
    exact = module.formula_model(panel, *case.arguments).loglik(case.library, by_unit=True)
    # The Ops' default GHK, with 128 draws, is the least accurate rule here.
    np.testing.assert_allclose(graph["loglik"].eval(**PYTHON), exact, atol=0.01)


@each_paper
@pytest.mark.parametrize("form", ["latent_model", "marginal_model"])
@pytest.mark.filterwarnings("ignore::bayespanel.BayespanelWarning")
def test_the_priors_are_the_formulas_and_the_names_lead_there(paper, form):
    case, module, panel = CASES[paper], graph_of(paper), panel_of(simulated(paper, 60))
    graph, model = (getattr(module, f)(panel, *case.arguments) for f in (form, "formula_model"))
    # The first draw is the case's own point.
    shrink = np.linspace(1, 0.5, 8)
    draws = {
        name: (
            ("chain", "draw", *graph.named_vars_to_dims.get(name, ())),
            [np.multiply.outer(shrink, own)],
        )
        for name, own in case.graph.items()
    }
    dims = {dim for own in draws.values() for dim in own[0][2:]}
    trace = xr.Dataset(draws, {dim: list(graph.coords[dim]) for dim in dims})
    adopted = model.adopt(trace, names=module.names(panel, "y")).draws
    assert adopted.iloc[0].to_dict() == pytest.approx(case.library)

    def log_prior(factor):
        terms = (pm.logp(graph[name], factor * np.array(own)) for name, own in case.graph.items())
        return sum(term.sum() for term in terms).eval(**PYTHON)

    ours = [model.likelihood.log_prior_of_draw(own) for own in adopted.to_numpy()[[0, -1]]]
    assert log_prior(1.0) - log_prior(0.5) == pytest.approx(ours[0] - ours[1])


def moments(paths):
    """Of each table: the waves' means and shares not seen, and the correlations by lag."""
    found = []
    for table in paths:
        pairs = [
            pd.DataFrame({"a": table[:, k:].ravel(), "b": table[:, :-k].ravel()}) for k in (1, 2, 3)
        ]
        correlations = [own.corr().iloc[0, 1] for own in pairs]
        found.append([*np.nanmean(table, axis=0), *np.isnan(table).mean(axis=0), *correlations])
    return np.array(found)


@each_paper
@pytest.mark.slow
def test_pymcs_predictive_draws_agree_with_the_simulator(paper):
    case, module, frame, count = CASES[paper], graph_of(paper), simulated(paper, 500), 60
    graph = at(module.latent_model(panel_of(frame), *case.arguments), case.graph)
    trace = pm.sample_prior_predictive(count, graph, ["y"], random_seed=1, compile_kwargs=PYTHON)

    def wide(values):
        return frame.assign(y=values).pivot(index="id", columns="t", values="y").to_numpy(float)

    drawn = trace["prior_predictive"]["y"].to_numpy()[0]
    theirs = moments(drawn if drawn.ndim == 3 else map(wide, drawn))
    model = module.formula_model(panel_of(frame), *case.arguments)
    ours = moments(wide(model.simulate(case.library, random_seed=seed).y) for seed in range(count))
    errors = np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / count)
    assert np.all(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) <= 4 * errors + 1e-12)

    # And the check finds the same correlations in the trace as in the model's own data.
    check = bp.ppc(trace, panel=panel_of(frame), random_seed=1)
    np.testing.assert_allclose(check.table["mean"], theirs.mean(axis=0)[-3:])
    np.testing.assert_allclose(check.observed, moments([wide(frame.y)])[0, -3:])


@pytest.mark.study
@each_paper
def test_the_latent_graphs_posterior_is_the_marginal_forms(paper):
    case, module = STUDY_CASES[paper], graph_of(paper)
    panel = panel_of(simulated(paper, 200, STUDY_CASES))
    model = module.formula_model(panel, *case.arguments)
    options = {"draws": 2000, "target_accept": 0.9, "random_seed": 1, "progressbar": False}
    # The latent graphs mix slowly.
    longer = {"arminger1992": 6000, "heiss2006": 6000}
    graph = module.latent_model(panel, *case.arguments)
    trace = pm.sample(model=graph, chains=4, **options | {"draws": longer.get(paper, 2000)})
    latent, marginal = model.adopt(trace, names=module.names(panel, "y")), model.sample(**options)
    errors = np.hypot(latent.diagnostics["mcse_mean"], marginal.diagnostics["mcse_mean"])
    gaps = (latent.params - marginal.params) / errors
    # ArviZ's error of a standard deviation allows for heavy tails, which these posteriors have.
    spread_errors = [
        [float(az.mcse(chains, method="sd")) for chains in np.moveaxis(each.chain_array, -1, 0)]
        for each in (latent, marginal)
    ]
    spreads = (latent.std_errors - marginal.std_errors) / np.hypot(*spread_errors)
    print(
        pd.DataFrame({"latent": latent.std_errors, "marginal": marginal.std_errors, "z": spreads})
    )
    r_hat = max(own.diagnostics["r_hat"].max() for own in (latent, marginal))
    print(f"{paper}: R-hat {r_hat:.4f}, gaps {gaps.abs().max():.2f} and {spreads.abs().max():.2f}")
    assert r_hat < 1.01
    assert gaps.abs().max() < 4
    assert spreads.abs().max() < 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame[(frame.t != 2) | (frame.id != 0)], "return after a gap"),
        (lambda frame: frame[frame.t != 3], "No unit has both"),
        (lambda frame: frame.assign(x=frame.x.where(frame.id > 0)), "'x' is missing in 4 rows"),
        (lambda frame: frame.assign(y=frame.y + 1), "must be 0, 1 or missing"),
    ],
)
def test_data_that_a_graph_cannot_take_are_refused(change, message):
    panel = panel_of(change(simulated("plum2014", 60)))
    with pytest.raises(bp.BayespanelError, match=message):
        graph_of("plum2014").latent_model(panel, "y", ["x"], ["z"])


@pytest.mark.parametrize("form", ["latent_model", "marginal_model"])
@pytest.mark.parametrize(
    ("paper", "recoded", "message"),
    [
        (
            "heiss2006",
            lambda y: y.map(dict(enumerate(["low", "mid", "high"]))).fillna("top"),
            "order of the values",
        ),
        ("plum2014", lambda y: y + 1, "must be 0, 1 or missing"),
        ("arminger1992", lambda y: y + 1, "must be 0, 1 or missing"),
    ],
)
def test_an_outcome_in_another_coding_is_refused(paper, recoded, message, form):
    frame = simulated(paper, 20)
    with pytest.raises(bp.BayespanelError, match=message):
        getattr(graph_of(paper), form)(
            panel_of(frame.assign(y=recoded(frame["y"]))), *CASES[paper].arguments
        )
