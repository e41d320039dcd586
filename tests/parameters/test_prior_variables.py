import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayespanel as bp
from bayespanel.parameters.prior_draws import prior_draws
from tests.model_classes import CLASSES, small_model
from tests.panels import panel_of, simulate

PYTHON = {"mode": "FAST_COMPILE"}
FRAME = simulate(60, 4, cuts=(-0.5, 0.5)).assign(year=lambda own: 1980 + own.t + own.id % 7)
MODELS = {
    **{kind: lambda kind=kind: small_model(kind) for kind in CLASSES},
    "raw years": lambda: ordered("y ~ year * x + I(year**2)"),
    "cuts by wave": lambda: ordered("y ~ x", cuts_by_wave=True),
    "unlike cuts": lambda: ordered("y ~ x", priors={"cut[1]": bp.Prior("Laplace", b=3)}),
    "bounded slopes": lambda: ordered(
        "y ~ x + z",
        priors={
            "beta[x]": bp.Prior("Uniform", lower=-1, upper=2),
            "beta[z]": bp.Prior("HalfNormal", sigma=1),
        },
    ),
    "truncated vector": lambda: bp.SystemModel(
        ["x ~ 1", "z ~ 1"],
        panel_of(FRAME),
        "gaussian",
        priors={"sigma_alpha": bp.Prior("Normal", mu=0.5, sigma=1)},
    ),
}


def ordered(formula, **options):
    return bp.ThresholdModel(formula, panel_of(FRAME), "ordered_probit", **options)


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_pymc_draws_the_librarys_own_prior_under_the_blocks_names(make):
    model, count = make(), 300
    graph, blocks = model.to_pymc(), [block.name for block in model.space.blocks]
    assert set(blocks) <= {variable.name for variable in graph.free_RVs}
    theirs = np.column_stack(
        pm.draw([graph[name] for name in blocks], count, random_seed=1, **PYTHON)
    )
    ours = np.array(
        list(itertools.islice(prior_draws(model.priors, np.random.default_rng(1)), 4000))
    )
    assert np.all((theirs >= model.space.low) & (theirs <= model.space.high))
    assert np.all(np.diff(theirs)[:, model.space.follows[1:]] > 0)
    # In the values that are independent, a wrong centring or correlation would show.
    theirs, ours = (own @ model.priors._to_independent.T for own in (theirs, ours))
    assert stats.ks_2samp(theirs, ours).pvalue.min() > 0.001 / len(model.labels)


@pytest.mark.parametrize("name", ["raw years", "cuts by wave", "unlike cuts", "bounded slopes"])
def test_the_transforms_lead_back(name):
    graph = MODELS[name]().to_pymc()
    for variable in (own for own in graph.free_RVs if own.name in ("beta", "cut")):
        transform, size = (
            graph.rvs_to_transforms[variable],
            len(graph.coords[f"{variable.name}_dim"]),
        )
        if transform is not None:
            free, shift = pt.constant(np.linspace(-1, 1, size)), pt.ones(size)
            back = transform.forward(transform.backward(free, shift), shift)
            np.testing.assert_allclose(back.eval(**PYTHON), free.data, atol=1e-6)


@pytest.mark.parametrize("family", ["probit", "ordered_probit"])
@pytest.mark.slow
def test_the_density_is_the_same_once_pytensor_has_rewritten_it(family):
    graph = bp.Model("y ~ x", panel_of(simulate(10, 3)), family).to_pymc()
    rewriting = pytensor.compile.Mode(linker="py", optimizer="fast_run")
    values = [
        graph.compile_logp(mode=mode)(graph.initial_point()) for mode in ("FAST_COMPILE", rewriting)
    ]
    assert np.isfinite(values[0])
    assert values[1] == pytest.approx(values[0])
