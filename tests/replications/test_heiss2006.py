import numpy as np
import pytest
from scipy import optimize

from models.heiss2006 import algorithms, mortality, published, replicate, specification
from tests import oracles
from tests.checks import Z_LIMIT, assert_recovers


@pytest.mark.study
def test_the_tables_at_the_papers_size():
    data, truth = specification.simulated_data()
    fit = specification.state_model(data).fit_ml(cov="robust")
    assert (fit.n_units, fit.n_obs, len(fit.params)) == (25_353, 102_233, 16)
    assert_recovers(fit, truth)
    # A share's standard error is at most 0.32 points, even if each person counted once.
    shares = replicate.table_1(fit.model.panel).loc["all"]
    assert shares.values == pytest.approx(published.TABLE_1.loc["all"].values, abs=Z_LIMIT * 0.32)
    lags = replicate.tables_2_and_4(fit, 1).table["mean"].iloc[:5]
    assert lags.between(
        published.TABLE_4["lower"].iloc[:5], published.TABLE_4["upper"].iloc[:5]
    ).all()


@pytest.mark.study
def test_the_figures_show_simulation_biased_downwards():
    data, truth = specification.simulated_data(300)
    values, fits = algorithms.likelihoods(data, truth, most=100), algorithms.estimates(data, 20, 0)
    errors = values.set_index(["algorithm", "R"])["error"]
    assert errors["Random simulation", 10] < errors["Random simulation", 100] < 0
    assert (fits["LR"].dropna() >= 0).all()
    assert list(algorithms.figures(values, fits)) == [f"figure_{k}" for k in (1, 2, 3, 4)]


@pytest.mark.study
def test_on_the_hrs_only_the_latent_state_follows_the_earlier_lags(reference_data):
    table, check = replicate.contest(specification.hrs_models(reference_data("hrs_srhs.csv.gz")), 1)
    assert table["log L"].idxmin() == "Random effect"
    assert check.test.pvalue < 0.001
    misfit = (check.table["observed"] - check.table["mean"]).unstack().filter(regex=r"^lag [2-5]")
    assert (misfit**2).sum(axis=1).idxmin() == "Latent state"


@pytest.mark.study
def test_modelling_death_removes_the_bias_of_selective_mortality():
    data = mortality.simulated_data(1200)
    model = mortality.joint_model(data)
    evaluate = model.compile_fn(
        [-model.logp(), -model.dlogp()], inputs=model.value_vars, point_fn=False
    )

    def cost(point):
        return evaluate(*(np.squeeze(piece) for piece in np.split(point, [1, 4, 5, 6])))

    # On PyMC's scales: the cuts' log gaps, log sigma, and the logit of (1 + rho) / 2.
    truth = np.array([-1, -2.5, *np.log([2.5, 2.5, 2.9, 1.94 / 0.06]), -2.8, 1, -1.3])
    covariance = np.linalg.inv(oracles.central_differences(lambda p: cost(p)[1], truth))
    options = {"hess_inv0": (covariance + covariance.T) / 2, "gtol": 1e-2}
    mode = optimize.minimize(cost, truth, jac=True, options=options).x
    assert np.abs((mode - truth) / np.sqrt(np.diag(covariance))).max() < Z_LIMIT
    alone = mortality.health_alone(data).fit_ml()
    assert alone.conf_int().loc["beta[decades]", "lower"] > -1
