"""The paper's three tables, the size of each test, and the corrections in its reference design."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

import bayespanel as bp
from bayespanel.classical.hausman import FourEstimators
from bayespanel.classical.linear import Components
from bayespanel.families.gaussian import Gaussian
from bayespanel.formula.survey import Survey
from bayespanel.inference.weighting import Weighting
from bayespanel.postfit.checks.simple_tests import SimpleTests
from bayespanel.presets.selection.outcome import SurveyOutcome

from . import published
from .specification import Design


def _each_design(measure: Callable[[Design], pd.Series], like: pd.DataFrame) -> pd.DataFrame:
    columns = {
        column: pd.concat(
            {name: measure(Design(**base, **change)) for name, base in published.PANELS.items()}
        )
        for column, change in published.COLUMNS.items()
    }
    return pd.DataFrame(columns).loc[like.index]


def _true_components(design: Design) -> Components:
    return Components(design.share_alpha, 1 - design.share_alpha)


def _as_in_the_paper(design: Design, panel: bp.Panel) -> SimpleTests:
    """With the true variance components, which users do not have."""
    data = SurveyOutcome(Survey("y ~ x", None, panel, "missed", False), Gaussian())
    weighting = Weighting("hessian", np.ones(1), None, None)
    return SimpleTests(data, True, weighting, _true_components(design))


def biases(design: Design, n_units: int, seed: int) -> pd.Series:
    """Each linear estimator's relative bias, in per cent."""
    tests = _as_in_the_paper(design, design.panel(n_units, seed))
    data = tests.linear_panel()
    fits = FourEstimators(data, tests.complete, _true_components(design)).fits
    slopes = pd.Series({name: data.axes[1] @ fit.coefficients for name, fit in fits.items()})
    return 100 * (slopes / design.slope - 1)


def table_1(n_units: int = 1_000_000, seed: int = 1990) -> pd.DataFrame:
    return _each_design(lambda design: biases(design, n_units, seed), published.TABLE_1)


def decentralities(design: Design, n_units: int, seed: int) -> pd.Series:
    """Each statistic of one large sample, scaled to the paper's 500 units (eq. 26, 28 and 30)."""
    panel = design.panel(n_units, seed)
    tests = _as_in_the_paper(design, panel)
    found = {name: each[0] for name, each in (tests.hausman() | tests.added_variables()).items()}
    full = bp.selectivity_tests("y ~ x", panel, design.selection, cov="classical")
    return pd.Series(found | {"LM": full.statistic["LM"]}) * published.N_UNITS / n_units


def table_2(n_units: int = 100_000, seed: int = 1990) -> pd.DataFrame:
    return _each_design(lambda design: decentralities(design, n_units, seed), published.TABLE_2)


def distances(ours: pd.DataFrame, n_units: int) -> pd.DataFrame:
    """From the paper's table 2, in standard errors of the two simulations together.

    The square root of a chi-square statistic has a standard deviation of at most 1.
    """
    error = np.sqrt(published.N_UNITS / published.N_SIMULATED + published.N_UNITS / n_units)
    return (np.sqrt(ours) - np.sqrt(published.TABLE_2)) / error


def table_3(draws: int = 1_000_000, seed: int = 1990) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    like = published.TABLE_3
    shares = [
        [
            np.mean(rng.noncentral_chisquare(df, shift, draws) > stats.chi2.isf(0.05, df))
            for shift in like
        ]
        for df in like.index
    ]
    return pd.DataFrame(shares, like.index, like.columns)


def pvalues_without_selection(
    seeds: Iterable[int], n_units: int = published.N_UNITS
) -> pd.DataFrame:
    """A row for each panel of the reference design with both correlations at zero."""
    design = replace(Design(), rho_effects=0.0, rho_shocks=0.0)
    rows = []
    for seed in seeds:
        panel = design.panel(n_units, seed)
        with warnings.catch_warnings():
            # A test whose fit fails is missing from its row.
            warnings.simplefilter("ignore", bp.ConvergenceWarning)
            forms = {
                cov: bp.selectivity_tests("y ~ x", panel, design.selection, cov=cov).pvalue
                for cov in ("robust", "classical")
            }
        rows.append(pd.concat(forms))
    return pd.DataFrame(rows)


def sizes(pvalues: pd.DataFrame) -> pd.DataFrame:
    """The per cent of panels in which each test rejects at the 5% level."""
    return (100 * (pvalues < 0.05).sum() / pvalues.count()).unstack(0, sort=False)


def reference_model(n_units: int, seed: int = 1990) -> bp.SelectionModel:
    with warnings.catch_warnings():
        # The design excludes no regressor, and its errors are normal.
        warnings.filterwarnings("ignore", "No regressor of the response equation")
        return bp.SelectionModel("y ~ x", "r ~ x", Design().panel(n_units, seed))
