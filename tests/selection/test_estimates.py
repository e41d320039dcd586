import numpy as np
import pytest

import bayespanel as bp
from bayespanel.postfit.comparison.scales import common_scale
from tests.checks import Z_LIMIT, assert_recovers, assert_same_posterior, assert_within
from tests.panels import FAMILIES, panel_of, selection_model, selection_truth, simulate_selection

NO_EXCLUSION = "ignore:No regressor of the response equation"


@pytest.fixture(scope="module")
def mroz(reference_data):
    data = reference_data("mroz.csv").assign(id=range(753), t=1)
    return bp.SelectionModel(
        "np.log(wage) ~ educ + exper + I(exper**2)",
        "lfp ~ nwifeinc + educ + exper + I(exper**2) + age + kids5 + kids618",
        panel_of(data),
        errors="iid",
    )


def test_mroz_matches_stata_by_ml(mroz):
    fit = mroz.fit_ml()
    assert fit.loglik == pytest.approx(-832.8851, abs=1e-4)
    expected = {"beta[educ]": 0.1083502, "rho_shocks": 0.0266078, "sigma_eps": 0.6633975}
    assert_within(fit.params, expected, fit.std_errors, 0.005)
    assert fit.std_errors["beta[educ]"] == pytest.approx(0.0148607, rel=1e-4)


def test_mroz_matches_stata_by_two_steps(mroz):
    fit = mroz.fit_two_step()
    expected = {"beta[educ]": 0.1090655, "sigma_eps_eta": 0.0322619}
    assert_within(fit.params, expected, fit.std_errors, 0.005)
    assert fit.std_errors["beta[educ]"] == pytest.approx(0.015523, rel=1e-4)


@pytest.mark.filterwarnings(NO_EXCLUSION)
@pytest.mark.slow
def test_sim_panelselect_matches_its_vignette(reference_data):
    panel = panel_of(reference_data("sim_panelselect.csv"))
    fit = bp.SelectionModel("y ~ x + w", "d ~ x + w", panel).fit_ml()
    estimates = [
        0.0354,
        0.9444,
        0.9217,
        -0.0168,
        0.9614,
        1.0489,
        1.0139,
        0.9783,
        1.0209,
        -0.4625,
        0.4474,
    ]
    errors = [0.155, 0.064, 0.070, 0.056, 0.051, 0.053, 0.055, 0.070, 0.036, 0.079, 0.160]
    # The vignette's own quadrature is coarse.
    assert_within(
        fit.params, dict(zip(fit.params.index, estimates, strict=True)), fit.std_errors, 0.2
    )
    assert fit.std_errors.values == pytest.approx(errors, rel=0.2)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_ml_recovers_the_parameters(family):
    size = 1500 if family == "gaussian" else 250
    model = selection_model(simulate_selection(size, 4, family), family)
    fit = model.fit_ml()
    assert fit.converged
    assert fit.integration.accurate
    assert_recovers(fit, selection_truth(model))


@pytest.mark.parametrize(
    ("terms", "design", "truth"),
    [
        ("lag(s) + duration(s)", {"past": (0.6, -0.2)}, {"lag(s)": 0.6, "duration(s)": -0.2}),
        (
            "y + lag(y)",
            {"on_outcome": (0.7, -0.3), "rho_shocks": 0, "absorbing": True},
            {"y": 0.7, "lag(y)": -0.3},
        ),
    ],
)
@pytest.mark.slow
def test_ml_recovers_a_dynamic_response_equation(terms, design, truth):
    frame = simulate_selection(1200, 5, first_wave=True, **design)
    model = selection_model(
        frame, selection=f"s ~ x + z + {terms}", absorbing="absorbing" in design
    )
    truth = selection_truth(model, **{f"selection[{name}]": v for name, v in truth.items()})
    fit = model.fit_ml()
    assert_recovers(fit, truth)
    assert fit.lr_test().df == 2
    assert fit.lr_test().pvalue < 1e-3


@pytest.mark.slow
def test_rescaling_the_outcome_rescales_the_estimates_and_the_priors():
    frame = simulate_selection(200)
    fits = [selection_model(frame.assign(y=frame.y * k + 5 * k)).fit_map() for k in (1, 1e4)]
    scale = np.where(fits[0].params.index.str.match("beta|sigma_alpha|sigma_eps"), 1e4, 1)
    assert_within(fits[1].params / scale, fits[0].params, fits[0].std_errors, 0.01)


@pytest.mark.slow
def test_a_response_without_a_unit_effect_is_a_boundary_that_idles_the_correlation():
    frame = simulate_selection(200)
    # Alternating responses are less persistent than chance.
    frame["s"] = np.where(abs(frame.z) > 1.6, frame.z > 0, (frame.id + frame.t) % 2)
    frame["y"] = frame.whole.where(frame.s == 1)
    with pytest.warns(bp.BayespanelWarning, match="at the boundary"):
        fit = selection_model(frame, rho_effects=0).fit_ml()
    assert fit.status == {"sigma_xi": "boundary"}
    held = selection_model(frame).fit_ml(fixed={"sigma_xi": 0})
    assert held.status == {"sigma_xi": "fixed", "rho_effects": "not identified"}
    assert held.converged
    assert held.loglik == pytest.approx(fit.loglik, abs=1e-5)


@pytest.mark.study
def test_duplicated_units_in_one_cluster_give_the_original_standard_errors():
    frame = simulate_selection(150, first_wave=True).assign(old=lambda d: d.id)
    frame = frame.assign(z=frame.groupby("id").z.transform("first"))[frame.s == 1]
    twice = frame.loc[frame.index.repeat(2)].assign(id=lambda d: 2 * d.id + np.arange(len(d)) % 2)
    once, both = (selection_model(each, selection="s ~ z") for each in (frame, twice))
    for method in "fit_ml", "fit_two_step":
        robust, clustered = (
            getattr(once, method)(cov="robust"),
            getattr(both, method)(cluster="old"),
        )
        assert clustered.std_errors.values == pytest.approx(robust.std_errors.values, rel=5e-3)


def test_the_two_step_recovers_the_slopes_and_the_covariances():
    fit = selection_model(simulate_selection(4000, first_wave=True)).fit_two_step()
    truth = {"beta[Intercept]": 0.3, "beta[x]": 0.7, "sigma_xi": 0.8, "selection[z]": 0.8}
    truth |= {"sigma_alpha_xi": 0.4 * 0.9 * 0.8, "sigma_eps_eta": -0.5}
    assert_within(fit.params, truth, fit.std_errors, Z_LIMIT)
    assert fit.wald_test(["sigma_alpha_xi", "sigma_eps_eta"]).pvalue < 1e-10


def test_the_correction_terms_are_those_of_armingers_equations_69_and_71():
    from scipy import special, stats

    from bayespanel.presets.selection.parts import ResponsePart

    frame = simulate_selection(20)
    model = selection_model(frame)
    part = ResponsePart(model.grid, model.parameters.response_equation(), bp.Quadrature())
    xi, expected = 0.8 * np.linspace(-9, 9, 2001)[:, None], []
    for _, unit in frame.groupby("id"):
        sign, index = 2 * unit.s.values - 1, (0.5 + 0.5 * unit.x + 0.8 * unit.z).values + xi
        weights = special.ndtr(sign * index).prod(axis=1) * stats.norm.pdf(xi[:, 0] / 0.8)
        total = weights @ (xi + sign * stats.norm.pdf(index) / special.ndtr(sign * index))
        total /= weights.sum()
        first = total.sum() / (1 + 4 * 0.64)
        expected += [(first, each - 0.64 * first) for each in total]
    assert part.corrections(np.array([0.5, 0.5, 0.8, 0.8])) == pytest.approx(
        np.array(expected), abs=1e-8
    )


@pytest.mark.study
def test_the_two_steps_standard_errors_are_those_of_the_units_influence():
    """Leaving one copy of a unit out moves the estimate by its influence, through both steps."""
    frame = simulate_selection(16, 4, rho_shocks=0.9, seed=3)
    many = frame.loc[frame.index.repeat(60)].assign(id=lambda d: 60 * d.id + np.arange(len(d)) % 60)
    options = {"errors": "iid", "selection_errors": "re", "selection": "s ~ z"}
    fit = selection_model(many, **options).fit_two_step()
    moves = [
        selection_model(many[many.id != 60 * unit], **options).fit_two_step().params - fit.params
        for unit in range(16)
    ]
    jackknife = np.sqrt(60 * np.sum(np.square(moves), axis=0))
    # Leverage is of the order of parameters over units.
    assert fit.std_errors.values == pytest.approx(jackknife, rel=0.02)


def test_the_two_step_for_categories_says_that_it_approximates():
    model = selection_model(simulate_selection(600, 4, "ordered_probit"), "ordered_probit")
    fit = model.fit_two_step()
    assert "approximation" in str(fit.summary())
    assert fit.params["sigma_eps_eta"] < -Z_LIMIT / 2 * fit.std_errors["sigma_eps_eta"]
    with pytest.raises(bp.BayespanelError, match="whole distribution"):
        bp.ppc(fit)
    with pytest.raises(bp.BayespanelError, match="without the outcome"):
        selection_model(simulate_selection(), selection="s ~ z + y").fit_two_step()


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::bayespanel.ConvergenceWarning")
def test_latent_and_marginal_nuts_agree():
    model = selection_model(simulate_selection(120, 4))
    settings = {"chains": 2, "random_seed": 1, "progressbar": False}
    marginal, latent = model.sample(700, **settings), model.sample(1500, form="latent", **settings)
    assert_same_posterior(marginal, latent)
    assert_recovers(marginal, selection_truth(model))
    effects = [each.draw_effects(random_seed=1) for each in (marginal, latent)]
    gaps = effects[0].mean(("chain", "draw")) - effects[1].mean(("chain", "draw"))
    # Each side has over 300 effective draws of each effect.
    assert np.abs(gaps / effects[0].std(("chain", "draw"))).max() < Z_LIMIT * np.sqrt(2 / 300)


@pytest.mark.study
@pytest.mark.parametrize(
    ("family", "selection"),
    [
        ("probit", "s ~ x + z"),
        ("ordered_probit", "s ~ x + z"),
        ("tobit", "s ~ z + y"),
        ("interval", "s ~ x + z"),
    ],
)
@pytest.mark.filterwarnings("ignore::bayespanel.ConvergenceWarning")
def test_latent_and_marginal_nuts_agree_for_every_family(family, selection):
    model = selection_model(simulate_selection(100, 4, family, first_wave=True), family, selection)
    settings = {"chains": 2, "random_seed": 1, "progressbar": False}
    assert_same_posterior(
        model.sample(1000, **settings), model.sample(4000, form="latent", **settings)
    )


@pytest.mark.parametrize("method", ["fit_ml", "fit_two_step"])
@pytest.mark.slow
def test_a_saved_result_opens_whole(tmp_path, method):
    frame = simulate_selection(60, 4, "tobit", first_wave=True)
    model = selection_model(frame, "tobit", "s ~ mean(z) + duration(s) + z", rho_effects=0)
    fit = getattr(model, method)()
    fit.save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc")
    assert str(loaded.summary()) == str(fit.summary())
    assert loaded.model.family == FAMILIES["tobit"]


def test_a_files_selection_formula_is_not_run_as_code(tmp_path):
    model = selection_model(simulate_selection(60), selection="s ~ I(z.round(1))", errors="iid")
    model.fit_ml().save(tmp_path / "fit.nc")
    with pytest.raises(bp.BayespanelError, match="trusted=True"):
        bp.load(tmp_path / "fit.nc")
    assert bp.load(tmp_path / "fit.nc", trusted=True).model.labels == model.labels


@pytest.mark.slow
def test_the_papers_normalisation_is_offered():
    fit = selection_model(simulate_selection(300, 3, "probit"), "probit").fit_ml()
    p, derived = fit.params, fit.derived.estimate
    total = np.hypot(1, p["sigma_xi"])
    assert derived["lambda_xi"] == pytest.approx((p["sigma_xi"] / total) ** 2)
    assert derived["standardised sigma_eps_eta"] == pytest.approx(p["rho_shocks"] / total)
    effects = p["rho_effects"] * p["sigma_alpha"] * p["sigma_xi"]
    assert derived["standardised sigma_alpha_xi"] == pytest.approx(effects / total)
    table = common_scale({"ML": fit}, 0.95, "population")[0]["ML"]
    for label, scale in ("selection[z]", "sigma_xi"), ("beta[x]", "sigma_alpha"):
        size, both = np.hypot(1, p[scale]), [label, scale]
        slopes = np.array([1 / size, -p[label] * p[scale] / size**3])
        expected = p[label] / size, np.sqrt(slopes @ fit.cov.loc[both, both] @ slopes)
        np.testing.assert_allclose(table.loc[label, ["estimate", "std_error"]], expected, rtol=1e-6)
