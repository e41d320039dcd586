import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import bayespanel as bp
from tests import oracles
from tests.checks import assert_recovers
from tests.panels import panel_of, simulate


class Poisson(bp.CustomModel):
    def logp(self, y, index, params):
        return y * index - pt.exp(index) - pt.gammaln(y + 1)

    def draw(self, index, params, rng):
        return rng.poisson(np.exp(index))


class Normal(bp.CustomModel):
    parameters = {"sigma_eps": bp.Prior("HalfNormal", sigma=2)}  # noqa: RUF012

    def logp(self, y, index, params):
        size = params["sigma_eps"]
        return -(((y - index) / size) ** 2) / 2 - pt.log(np.sqrt(2 * np.pi) * size)

    def draw(self, index, params, rng):
        return rng.normal(index, params["sigma_eps"])


def test_a_poisson_outcome_matches_its_integral_and_recovers_its_parameters(tmp_path):
    truth = {"beta[Intercept]": 0.3, "beta[x]": 0.5, "sigma_alpha": 0.7}
    shape = Poisson("y ~ x", panel_of(simulate(300, missing=0.2).sample(frac=1, random_state=1)))
    frame = shape.simulate(truth, random_seed=2)
    model, unit, z = (
        Poisson("y ~ x", panel_of(frame)),
        frame[frame.id == 0],
        np.linspace(-9, 9, 999),
    )
    terms = stats.poisson.logpmf(
        unit.y.values, np.exp(0.3 + 0.5 * unit.x.values + 0.7 * z[:, None])
    )
    expected = special.logsumexp(terms.sum(axis=1) + special.log_softmax(-z * z / 2))
    assert model.loglik(truth, by_unit=True)[0] == pytest.approx(expected, abs=1e-6)
    point, rule = np.array([*truth.values()]), bp.Quadrature(0.5)
    slopes = oracles.central_differences(lambda at: model.likelihood(at, rule)[0].sum(), point)
    np.testing.assert_allclose(model.likelihood(point, rule)[1], slopes, rtol=1e-5)
    assert_recovers(fit := model.fit_ml(), truth)
    assert bp.ppc(fit, draws=20, random_seed=1).table["p"].notna().all()
    zeros = bp.ppc(fit, lambda own: (own["y"] == 0).mean(), draws=20, random_seed=1).table
    assert zeros["observed"].item() == (frame.y == 0).mean()
    with pytest.raises(bp.BayespanelError, match="holds no code"):
        fit.save(tmp_path / "fit.nc")


@pytest.mark.parametrize("errors", ["re", "state"])
def test_a_normal_outcome_written_by_hand_equals_the_built_in_one(errors):
    frame = simulate(60, missing=0.2).eval("y = y + x + 0.7 * z")
    frame["y"] += np.random.default_rng(2).standard_normal(len(frame))
    built_in = bp.ThresholdModel("y ~ x", panel_of(frame), "gaussian", errors)
    params = dict.fromkeys(built_in.labels, 0.7)
    found = Normal("y ~ x", panel_of(frame), errors).loglik(params)
    assert found == pytest.approx(built_in.loglik(params), abs=0.005)
