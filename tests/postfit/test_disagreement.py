import numpy as np
import pytest

import bayespanel as bp
from tests.panels import panel_of, simulate
from tests.posteriors import approximated, from_chains, sampled

FRAME = simulate(600, 4)


def model(frame=FRAME, **options):
    return bp.ThresholdModel("y ~ x", panel_of(frame), **options)


@pytest.fixture(
    scope="module", params=[approximated, pytest.param(sampled, marks=pytest.mark.study)]
)
def draw(request):
    return request.param


@pytest.fixture(scope="module")
def regular(draw):
    return draw(model(), 200)


def reasons(fit, posterior):
    return bp.compare(fit, posterior).flags["reason"].to_dict()


def test_nothing_is_flagged_in_a_large_regular_sample(regular):
    comparison = bp.compare(regular.model.fit_ml(), regular.model.fit_map(), regular)
    assert comparison.flags.empty
    assert "differs" not in repr(comparison)


def test_a_prior(draw, tmp_path):
    frame, prior = simulate(150, 4), bp.Prior("Normal", sigma=0.1)
    draw(model(frame, priors={"beta[x]": prior}), 200).save(tmp_path / "post.nc")
    comparison = bp.compare(bp.load(tmp_path / "post.nc"), model(frame).fit_ml())
    assert comparison.flags.loc["beta[x]", "reason"] == "prior"
    assert comparison.flags.loc["beta[x]", "difference"] < -1
    assert "Where NUTS differs from ML" in repr(comparison)


def test_a_prior_that_changes_only_the_spread(draw):
    frame = simulate(150, 4)
    fit = model(frame).fit_ml()
    priors = {"beta[x]": bp.Prior("Normal", mu=fit.params["beta[x]"], sigma=0.02)}
    flag = bp.compare(fit, draw(model(frame, priors=priors), 200)).flags.loc["beta[x]"]
    assert flag["reason"] == "prior"
    assert "difference in spread" in flag["evidence"]


@pytest.mark.study
def test_a_boundary():
    own = model(simulate(60, 4, sigma_alpha=0, rho=-0.4))
    with pytest.warns(bp.BayespanelWarning, match="boundary"):
        fit = own.fit_ml()
    assert reasons(fit, sampled(own))["sigma_alpha"] == "boundary"


def test_a_perfect_predictor(draw):
    frame = simulate(60, 4)
    own = model(frame.assign(x=1.0 * ((frame.y == 1) & (frame.index % 5 == 0))))
    with pytest.warns(bp.BayespanelWarning):
        fit = own.fit_ml()
    assert reasons(fit, draw(own, 200))["beta[x]"] == "perfect predictor"


@pytest.mark.study
def test_skew():
    flat = {"sigma_alpha": bp.Prior("HalfNormal", sigma=50)}
    own = model(simulate(25, 4, sigma_alpha=1.5), priors=flat)
    assert reasons(own.fit_ml(), sampled(own))["sigma_alpha"] == "skew"


def test_integration_error(draw):
    frame = simulate(150, 8, sigma_alpha=2)
    with pytest.warns(bp.IntegrationWarning):
        fit = model(frame, integration=bp.GaussHermite(3)).fit_ml()
    assert reasons(fit, draw(model(frame), 200))["sigma_alpha"] == "integration error"


@pytest.mark.study
def test_integration_error_in_the_posterior():
    frame = simulate(150, 8, sigma_alpha=2)
    with pytest.warns(bp.IntegrationWarning):
        posterior = sampled(model(frame, integration=bp.GaussHermite(3)))
    assert reasons(model(frame).fit_ml(), posterior)["sigma_alpha"] == "integration error"


def test_unconverged_chains(regular):
    chains = regular.chain_array.copy()
    chains[0, :, 1] += 4 * regular.std_errors["beta[x]"]
    stray = from_chains(regular.model, chains)
    assert reasons(regular.model.fit_ml(), stray) == {"beta[x]": "unconverged chains"}


def test_different_models_are_not_flagged(regular):
    others = model(family="logit"), model(FRAME.assign(x=np.flip(FRAME.x.values)))
    held = regular.model.fit_ml(fixed={"sigma_alpha": 0.1})
    assert bp.compare(regular, held, *(other.fit_ml() for other in others)).flags.empty
