"""How much a posterior depends on its prior, by power-scaling."""

import numpy as np
import pandas as pd

from bayespanel._types import Floats
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.inference.posterior import Posterior
from bayespanel.inference.tabular import Report

# ArviZ's defaults.
_THRESHOLD, _POWERS = 0.05, (0.99, 1.01)
_FEWEST_DRAWS = 100
_DATA, _BOTH, _PRIOR, _NEITHER = "data decide", "prior matters", "prior decides", "bounds decide"
_ADVICE = {
    _BOTH: "Both the priors and the data move {}: they may conflict, or the data may be few. Refit "
    "with other priors that you could defend, and report both.",
    _PRIOR: "The priors move {} and the data hardly do. Report that as an assumption, or simplify "
    "the model.",
    _NEITHER: "Neither moves {}: the data say little within the range that a flat prior allows.",
}


class PriorSensitivity(Report):
    """How each parameter's posterior responds when the prior, or the likelihood, gains weight.

    Attributes
    ----------
    table
        `prior` and `likelihood` are ArviZ's sensitivities, which matter from 0.05. `shift` is how
        far the mean would move, in posterior standard deviations and to first order, if the priors
        counted twice. `verdict` puts the first two into words.
    notes
        The verdicts as sentences.
    """


def prior_sensitivity(posterior: Posterior) -> PriorSensitivity:
    """Which parameters depend on the priors, found by reweighting the draws, without a refit.

    The priors of all parameters are scaled together. The latent variables' distribution belongs to
    the model, and stays as it is.
    """
    from bayespanel.inference.loo import total_logliks

    if not isinstance(posterior, Posterior):
        raise BayespanelError(
            "Prior sensitivity needs a result of sample(). Before fitting, use bp.ppc(model)."
        )
    if posterior.is_adopted:
        raise BayespanelError(
            "The priors of adopted draws are not known. Use az.psense on your own trace."
        )
    chains, draws, likelihood = posterior._chains, posterior._draws, posterior.model._likelihood
    if len(draws) < _FEWEST_DRAWS:
        raise BayespanelError(f"Reweighting needs {_FEWEST_DRAWS} draws or more. Raise draws.")
    log_prior = np.apply_along_axis(lambda vector: likelihood.log_prior(vector)[0], -1, chains)
    if not np.ptp(draws, axis=0).all():
        raise BayespanelError("The chains never moved. Raise tune and target_accept.")
    standard = (draws - draws.mean(axis=0)) / posterior.std_errors.to_numpy()
    table = pd.DataFrame(
        {
            "prior": _sensitivity(chains, log_prior),
            "likelihood": _sensitivity(chains, total_logliks(posterior)),
            "shift": (log_prior.ravel() - log_prior.mean()) @ standard / len(draws),
        },
        posterior.params.index,
    )
    prior, data = table["prior"] >= _THRESHOLD, table["likelihood"] >= _THRESHOLD
    table["verdict"] = np.select([prior & data, prior, data], [_BOTH, _PRIOR, _DATA], _NEITHER)
    notes = [
        advice.format(listing(labels, 8))
        for verdict, advice in _ADVICE.items()
        if len(labels := table.index[table["verdict"] == verdict])
    ] or ["No parameter is sensitive to the priors."]
    if not posterior.converged:
        notes.append("The chains have not converged, so these figures may change with more draws.")
    return PriorSensitivity("Sensitivity to power-scaling", table, notes)


def _sensitivity(chains: Floats, log_density: Floats) -> Floats:
    from arviz_stats.base import array_stats

    # No power changes a flat density, and ArviZ cannot smooth its equal weights.
    if np.ptp(log_density) < 1e-10:
        return np.zeros(chains.shape[-1])
    centred = log_density - log_density.mean()
    less, more = (np.exp(array_stats.power_scale_lw(centred, p, axis=(0, 1))) for p in _POWERS)
    return np.array(
        [
            array_stats.power_scale_sense(own, less, more, *_POWERS)
            for own in np.moveaxis(chains, 2, 0)
        ]
    )
