import numpy as np
import pytest

import bayespanel as bp
from tests import oracles
from tests.checks import assert_within
from tests.panels import panel_of, simulate

CUTS = (-4.0, -1.3, 1.3, 4.0)


def params(sigma, rho, **more):
    cuts = {f"cut[{k}]": cut for k, cut in enumerate(CUTS, 1)}
    return {"beta[x]": 0.7, "sigma_state": sigma, "rho": rho} | cuts | more


def model_of(frame, link="logit", errors="state", rule=None):
    return bp.ThresholdModel("y ~ x", panel_of(frame), f"ordered_{link}", errors, integration=rule)


def dense_loglik(frame, sigma, rho, link, nodes):
    edges, shape = np.array([-np.inf, *CUTS, np.inf]), (frame.id.nunique(), -1)
    lower, upper = ((edges[frame.y + k] - 0.7 * frame.x).to_numpy().reshape(shape) for k in (0, 1))
    return oracles.balanced_state_loglik(lower, upper, sigma, rho, link, nodes)


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("rho", [-0.9, 0, 0.5, 0.944, 0.99, 0.999])
@pytest.mark.study
def test_the_coarsest_default_rule_is_accurate_on_25000_rows(rho, link):
    frame = simulate(4167, 6, link=link, sigma_alpha=0, state=(2.88, rho), cuts=CUTS)
    found = model_of(frame, link, rule=bp.Quadrature(1.3)).loglik(params(2.88, rho))
    # The oracle's spacing is at most 0.6 of the innovation's or the shock's standard deviation.
    nodes = int(16 / 0.6 / min(np.sqrt(1 - rho**2), 1 / 2.88))
    assert found == pytest.approx(dense_loglik(frame, 2.88, rho, link, nodes), abs=0.05)


@pytest.mark.parametrize("rho", [0.9, 0.9999])
@pytest.mark.study
def test_long_series_stay_accurate(rho):
    frame = simulate(3, 1500, link="logit", sigma_alpha=0, state=(2.88, rho), cuts=CUTS)
    expected = dense_loglik(frame, 2.88, rho, "logit", 200 if rho < 0.99 else 1600)
    assert model_of(frame).loglik(params(2.88, rho)) == pytest.approx(expected, abs=0.005)


FRAME = simulate(150, 5, link="logit", sigma_alpha=0, state=(1.5, 0.7), cuts=CUTS, missing=0.1)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_it_reduces_to_the_simpler_models(link):
    rest = {label: value for label, value in params(0, 0).items() if "[" in label}
    effect = model_of(FRAME, link, "re").loglik(rest | {"sigma_alpha": 2.88})
    assert model_of(FRAME, link).loglik(params(2.88, 1)) == pytest.approx(effect, abs=1e-5)
    both = model_of(FRAME, link, "re+state")
    assert both.loglik(params(0, 0.5, sigma_alpha=2.88)) == pytest.approx(effect, abs=1e-5)
    pooled = model_of(FRAME, link, "iid").loglik(rest)
    assert model_of(FRAME, link).loglik(params(0, 0.944)) == pytest.approx(pooled, abs=1e-5)


@pytest.mark.parametrize("more", [{}, {"sigma_alpha": 1.0}])
@pytest.mark.slow
def test_for_probit_it_agrees_with_ghk(more):
    errors, values = "re+state" if more else "state", params(2.88, 0.944, **more)
    expected = model_of(FRAME, "probit", errors, bp.GHK(16384)).loglik(values)
    assert model_of(FRAME, "probit", errors).loglik(values) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("more", [{}, {"sigma_alpha": 0.5}])
@pytest.mark.parametrize(
    ("coarse", "fine", "tolerance"),
    [
        # Simulation: four standard errors, for a unit's relative variance of up to 4 per draw.
        (bp.JointSimulation(20), bp.JointSimulation(40_000), 4 * np.sqrt(150 * 4 / 40_000)),
        (
            bp.JointSimulation(20, "mlhs"),
            bp.JointSimulation(40_000, "mlhs"),
            4 * np.sqrt(150 * 4 / 40_000),
        ),
        (bp.ParticleFilter(10), bp.ParticleFilter(10_000), 4 * np.sqrt(150 * 4 / 10_000)),
        (bp.SparseGrid(1), bp.SparseGrid(9), 0.5),
        (bp.SequentialImportance(10), bp.SequentialImportance(1000), 0.5),
        (bp.GaussHermite(3), bp.GaussHermite(60), 1e-4),
    ],
    ids=str,
)
@pytest.mark.study
def test_heiss_algorithms_converge_to_one_value(coarse, fine, tolerance, more):
    errors, values = "re+state" if more else "state", params(1.5, 0.7, **more)
    gaps = [
        model_of(FRAME, "logit", errors, r).check_integration(values).error for r in (coarse, fine)
    ]
    assert gaps[1] < min(tolerance, gaps[0] / 5)


@pytest.mark.filterwarnings("ignore::bayespanel.IntegrationWarning")
@pytest.mark.parametrize(
    "rule",
    [
        bp.JointSimulation(2000),
        bp.JointSimulation(2000, "mlhs"),
        bp.SparseGrid(9),
        bp.ParticleFilter(400),
        bp.SequentialImportance(200),
        bp.GaussHermite(40),
    ],
    ids=str,
)
@pytest.mark.study
def test_each_algorithm_estimates_and_is_saved(rule, tmp_path):
    exact, fit = model_of(FRAME).fit_ml(), model_of(FRAME, rule=rule).fit_ml()
    assert fit.converged
    assert_within(fit.params, exact.params, exact.std_errors, 0.5)
    assert fit.loglik > fit.model.loglik(exact.params)
    fit.save(tmp_path / "fit.nc")
    assert bp.load(tmp_path / "fit.nc").model.loglik(fit.params) == fit.loglik


def test_the_printed_recursion_is_flagged_where_it_breaks_down():
    with pytest.warns(bp.IntegrationWarning):
        printed = model_of(FRAME, rule=bp.GaussHermite(32)).loglik(params(2.88, 0.999))
    assert printed > model_of(FRAME).loglik(params(2.88, 0.999)) + 500


def test_nuts_refuses_the_particle_filter():
    with pytest.raises(bp.BayespanelError, match="NUTS needs a gradient"):
        model_of(FRAME, rule=bp.ParticleFilter()).sample()
