"""How much a posterior depends on its prior, by power-scaling."""

import numpy as np
import pandas as pd

from bayespanel._types import Floats
from bayespanel.display.tabular import Report
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.inference.results.posterior import Posterior

# ArviZ's defaults.
_THRESHOLD = 0.05
_POWERS = (0.99, 1.01)
_FEWEST_DRAWS = 100
_DATA = "data decide"
_BOTH = "prior matters"
_PRIOR = "prior decides"
_NEITHER = "bounds decide"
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

    Examples
    --------
    >>> bp.prior_sensitivity(post).table.index[-1]
    'sigma_alpha'
    """


def prior_sensitivity(posterior: Posterior) -> PriorSensitivity:
    """Which parameters depend on the priors, found by reweighting the draws, without a refit.

    The priors of all parameters are scaled together. The latent variables' distribution belongs to
    the model, and stays as it is.

    Parameters
    ----------
    posterior
        From `sample`.

    Returns
    -------
    PriorSensitivity
        A row for each parameter.

    Examples
    --------
    >>> len(bp.prior_sensitivity(post).table) == len(model.labels)
    True
    """
    from bayespanel.inference.results.loo import total_logliks

    if not isinstance(posterior, Posterior):
        raise BayespanelError(
            "Prior sensitivity needs a result of sample(). Before fitting, use bp.ppc(model)."
        )
    if posterior.is_adopted:
        raise BayespanelError(
            "The priors of adopted draws are not known. Use az.psense on your own trace."
        )
    chains = posterior.chain_array
    draws = posterior.draw_matrix
    likelihood = posterior.model.likelihood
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
    prior = table["prior"] >= _THRESHOLD
    data = table["likelihood"] >= _THRESHOLD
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
