"""Simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman 2018).

If parameters come from the prior and data from the model, the true value's rank among correct
posterior draws is uniform.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.polynomial import legendre
from scipy import special

from bayespanel._types import Floats, Seed
from bayespanel.display.files import FilePath
from bayespanel.display.style import literal, new_figure, series_styles
from bayespanel.display.tabular import Report
from bayespanel.exceptions import BayespanelError, collecting_warnings, listing, require_count
from bayespanel.inference.results.posterior import Posterior
from bayespanel.model.base import PanelModel
from bayespanel.model.template import Template
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.prior_draws import prior_draws
from bayespanel.studies.study import REMARKS, name_of, replicate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type Sampler = Callable[[PanelModel, np.random.Generator], Posterior]

# Few enough draws to be nearly independent.
_KEPT = 39
_DEGREES = 4
_LEVEL = 0.01
_LOGLIK = "log L"


class Calibration(Report):
    """Where the true values fell among the posterior draws.

    Attributes
    ----------
    table
        For each parameter, and for the log-likelihood: `mean_rank`, which should be near 0.5;
        `covered`, the share inside the central 90% interval; and the `pvalue` of Neyman's smooth
        test that the ranks are uniform.
    pvalue
        The smallest of those, times their number.
    ranks
        A row for each replication, as from `study`, with ranks between 0 and 1.

    Examples
    --------
    >>> few = bp.Panel(df.head(160), "nr", "year")
    >>> priors = {"beta": bp.Prior("Normal", sigma=0.5)}
    >>> pooled = bp.Model("union ~ married", few, errors="iid", priors=priors)
    >>> figure = bp.calibrate(pooled, 20, random_seed=1, progressbar=False).plot()
    """

    def __init__(self, ranks: pd.DataFrame) -> None:
        self.ranks = ranks
        used = ranks.drop(columns=REMARKS).dropna()
        covered = used.apply(lambda own: own.between(0.05, 0.95).mean())
        pvalues = used.apply(_uniformity)
        table = pd.DataFrame({"mean_rank": used.mean(), "covered": covered, "pvalue": pvalues})
        self.pvalue = min(1.0, float(pvalues.min()) * len(table))
        self._used = used
        verdict = "The ranks are consistent with a correct posterior"
        if self.pvalue < _LEVEL:
            failing = listing(table.index[pvalues * len(table) < _LEVEL])
            verdict = f"NOT CALIBRATED: the ranks of {failing} are not uniform"
        notes = [f"{verdict} (p = {self.pvalue:.2g}, {len(used):,} replications)."]
        if lost := len(ranks) - len(used):
            notes.append(f"{lost:,} more gave data that the model refuses; see .ranks['error'].")
        super().__init__("Simulation-based calibration", table, notes)

    def plot(self) -> "Figure":
        """Each histogram of ranks, with the band that holds a uniform bar 99% of the time.

        Returns
        -------
        Figure
            Matplotlib's, to show, change or save.
        """
        from scipy import stats

        count = len(self._used)
        lines = -(-self._used.shape[1] // 4)
        figure, panels = new_figure(9, 0.6 + 1.6 * lines, lines, 4, sharex=True, sharey=True)
        colour = next(series_styles())["color"]
        for axes, (label, own) in zip(panels, self._used.items(), strict=False):
            axes.axhspan(*stats.binom.interval(0.99, count, 0.1), color="0.88")
            axes.hist(own, np.linspace(0, 1, 11), color=colour, histtype="step", linewidth=1.5)
            axes.set_title(literal(label), fontsize=9)
        for axes in panels[self._used.shape[1] :]:
            axes.set_visible(False)
        figure.supxlabel("Rank of the true value among the draws", fontsize=10)
        figure.supylabel("Replications", fontsize=10)
        return figure


def calibrate(
    model: PanelModel,
    replications: int = 200,
    sampler: Sampler | None = None,
    *,
    form: str = "marginal",
    random_seed: Seed = None,
    executor: Any = None,
    checkpoint: FilePath | None = None,
    progressbar: bool = True,
) -> Calibration:
    """Test that sampling gives the right posterior, on data simulated from the model's priors.

    Use a small panel, and priors narrow enough to give plausible data. With a lagged outcome,
    slopes whose priors are correlated are taken as independent.

    Parameters
    ----------
    model
        A model that has priors.
    replications
        The number of simulated panels, at least 20.
    sampler
        From the model on simulated data, and a generator, to a posterior. By default, one chain of
        400 draws of the given `form`.
    form
        "marginal" or "latent", as in `sample`.
    random_seed, executor, checkpoint, progressbar
        As in `study`.

    Returns
    -------
    Calibration
        The ranks of the true values, and their tests of uniformity.

    Examples
    --------
    >>> few = bp.Panel(df.head(160), "nr", "year")
    >>> priors = {"beta": bp.Prior("Normal", sigma=0.5)}
    >>> priors["sigma_alpha"] = bp.Prior("HalfNormal", sigma=1)
    >>> small = bp.Model("union ~ married", few, priors=priors)
    >>> check = bp.calibrate(small, 20, random_seed=1, progressbar=False)
    >>> check.table.index.tolist()
    ['beta[Intercept]', 'beta[married]', 'sigma_alpha', 'log L']
    """
    require_count("replications", replications, least=20)
    if not isinstance(model, PanelModel):
        raise BayespanelError("Pass a model that has priors. A result has its own as .model.")
    template = _with_fixed_priors(model)
    settings = {
        "model": checkpoint and template.digest(),
        "sampler": name_of(sampler) if sampler else form,
    }
    task = partial(_ranks, template, sampler or partial(_sample, form))
    return Calibration(
        replicate(task, replications, settings, random_seed, executor, checkpoint, progressbar)
    )


def _sample(form: str, model: PanelModel, rng: np.random.Generator) -> Posterior:
    options: dict[str, Any] = {"progressbar": False, "keep_latent": False, "target_accept": 0.9}
    tune = 100 if form == "marginal" else 300
    return model.sample(400, tune=tune, chains=1, form=form, random_seed=rng, **options)


def _simulated(
    template: Template[PanelModel], rng: np.random.Generator
) -> tuple[Floats, PanelModel]:
    source = template.on(template.data)
    truth = next(prior_draws(source.priors, rng))
    # Dropping a replication for what its data are leaves the ranks uniform.
    model = template.on(source.simulate(pd.Series(truth, source.labels), random_seed=rng))
    if model.labels != source.labels:
        raise BayespanelError("The simulated data give the model other parameters.")
    return truth, model


def _with_fixed_priors(model: PanelModel) -> Template[PanelModel]:
    """The model, with priors that are the same for all simulated data."""
    template = Template(model)
    rng = np.random.default_rng(0)
    others = []
    for _ in range(200):
        with suppress(BayespanelError), collecting_warnings():
            others.append(_simulated(template, rng)[1].priors)
        if len(others) == 3:
            break
    if not all(np.allclose(each.centring, model.priors.centring) for each in others):
        raise BayespanelError(
            "A prior is centred on regressors that change with the outcomes, so simulated data "
            'would have another. Give the intercepts and cuts a plain bp.Prior("Normal", sigma=1).'
        )
    if not all(np.allclose(each.mixing, model.priors.mixing) for each in others):
        # A lag's correlation with the other regressors changes with the outcomes.
        template.arguments["priors"] = {
            label: Prior(
                prior.family, centred=prior.centred, **dict(prior.parameters), correlated=False
            )
            for label, prior in model.priors.items()
        }
    return template


def _ranks(template: Template[PanelModel], sampler: Sampler, rng: np.random.Generator) -> pd.Series:
    truth, model = _simulated(template, rng)
    draws = sampler(model, rng).draws[model.labels].to_numpy()
    if len(draws) < _KEPT:
        raise BayespanelError(f"Ranks need at least {_KEPT} draws.")
    vectors = np.vstack([truth, draws[np.linspace(0, len(draws) - 1, _KEPT).astype(int)]])
    # Every parameter's rank would be uniform if the data were ignored; this one's would not.
    logliks = [model.likelihood(vector, model.rule)[0].sum() for vector in vectors]
    values = np.column_stack([vectors, logliks])
    below = np.sum(values[1:] < values[0], axis=0)
    return pd.Series((below + rng.random(below.size)) / (_KEPT + 1), [*model.labels, _LOGLIK])


def _uniformity(ranks: pd.Series) -> float:
    """The first four Legendre moments, which see a shift, a wrong width, skew and tails."""
    moments = legendre.legvander(2 * ranks.to_numpy() - 1, _DEGREES)[:, 1:].mean(axis=0)
    statistic = len(ranks) * np.sum((2 * np.arange(1, _DEGREES + 1) + 1) * moments**2)
    return float(special.chdtrc(_DEGREES, statistic))
