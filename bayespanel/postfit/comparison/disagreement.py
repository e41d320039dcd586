"""Where a maximum and a posterior of one model differ, and why.

Refits lead from one to the other, changing one thing each: the maximum's integration, then the
prior, then the posterior's integration. The step from that mode to the mean is what remains.
"""

import copy
import itertools
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespanel.exceptions import BayespanelError, collecting_warnings
from bayespanel.inference.maximum.point_estimate import estimate
from bayespanel.inference.protocol import Estimable
from bayespanel.inference.results.fit import Fit
from bayespanel.inference.results.posterior import Posterior
from bayespanel.inference.results.result import Result
from bayespanel.inference.results.without_data import lacks_data, with_data

# In posterior standard deviations. With enough draws any gap exceeds the Monte Carlo error.
_GAP = 0.25
_RATIO = 1.5
# The Monte Carlo error of a mean at an ESS of 400. Poor chains must not excuse their own gaps.
_MOST_NOISE = 0.05
_COLUMNS = ["fit", "posterior", "difference", "sd_ratio", "reason", "evidence"]
_STATUS = {
    "boundary": "The maximum is on the boundary {value:g}, and all draws lie to one side of it.",
    "perfect predictor": "The likelihood has no finite maximum, so the prior sets the size.",
    "not identified": "The likelihood is flat along it at the maximum.",
}


def flags(results: dict[str, Result]) -> pd.DataFrame:
    rows = []
    labels = []
    for (name, fit), (other, posterior) in itertools.permutations(results.items(), 2):
        if isinstance(fit, Fit) and isinstance(posterior, Posterior) and _alike(fit, posterior):
            # Chains that never moved have no spread to divide by.
            with np.errstate(divide="ignore", invalid="ignore"):
                findings = _Pair(fit, posterior).findings()
            for label, row in findings.items():
                labels.append(label)
                rows.append((name, other, *row))
    return pd.DataFrame(rows, pd.Index(labels, name="parameter"), _COLUMNS)


def _alike(fit: Fit, posterior: Posterior) -> bool:
    """Whether they have one likelihood, whatever their priors and integration."""
    if lacks_data(fit) or lacks_data(posterior):
        return False
    if fit.weighting.kind or "fixed" in fit.status.values():
        return False
    one = with_data(fit.model)
    other = with_data(posterior.model)
    if one is other:
        return True

    def settings(model: Estimable) -> tuple[Any, ...]:
        text = "".join(model.heading()).replace(" ", "")
        recipe = model.recipe()
        initial = recipe.arguments.get("initial") or "exogenous"
        return type(model), model.labels, text, initial, recipe.columns

    def values(model: Estimable) -> pd.DataFrame:
        used = model.panel.sorted_data.filter(sorted(model.recipe().columns)).astype(object)
        return used.where(used.notna(), None)

    return settings(one) == settings(other) and values(one).equals(values(other))


class _Pair:
    def __init__(self, fit: Fit, posterior: Posterior) -> None:
        self._fit = fit
        self._posterior = posterior
        self._sd = posterior.std_errors

    def findings(self) -> dict[str, tuple[float, float, str, str]]:
        fit = self._fit
        posterior = self._posterior
        gaps = (posterior.params - fit.params) / self._sd
        ratios = self._sd / fit.std_errors
        noise = np.fmin(posterior.diagnostics["mcse_mean"] / self._sd, _MOST_NOISE)
        apart = gaps.abs() > _GAP + 2 * noise
        # Other standard errors do not estimate the posterior's spread.
        unlike = ((ratios > _RATIO) | (ratios < 1 / _RATIO)) & (fit.cov_type == "hessian")
        return {
            label: (gaps[label], ratios[label], *self._reason(label, apart[label]))
            for label in gaps.index[apart | unlike | gaps.index.isin(list(fit.status))]
        }

    def _reason(self, label: str, of_centre: bool) -> tuple[str, str]:
        fit = self._fit
        posterior = self._posterior
        if status := fit.status.get(label):
            return status, _STATUS[status].format(value=fit.params[label])
        if not fit.converged:
            return "unconverged search", f"The {fit.method} search did not reach a maximum."
        if posterior.is_adopted:
            return "unknown", "The priors of adopted draws are not known, so the gap is not split."
        if self._path is None:
            return "unknown", "The posterior's mode could not be found, so the gap is not split."

        # The gap in standard deviations, or else the log of the ratio of spreads.
        stops = [
            each.params[label] / self._sd[label] if of_centre else np.log(each.std_errors[label])
            for each in (fit, *self._path, posterior)
        ]
        own_rule, prior, sampled_rule, rest = np.diff(stops)
        total = stops[-1] - stops[0]
        if np.isnan(prior + rest):
            return "boundary", "The posterior's mode is on a boundary, where it has no curvature."
        carried, held = self._carried(label) if of_centre else (0.0, "")
        chains = posterior.diagnostics.loc[label]
        error = chains["mcse_mean"] / self._sd[label]
        parts = {
            "prior": (prior, "Refitting with the posterior's priors accounts for {}."),
            "integration error": (
                own_rule + sampled_rule,
                "Refitting with a finer rule accounts for {}. Pass one as integration=.",
            ),
            "boundary": (
                carried,
                f"Its correlation with {held}, on a boundary, accounts for {{}}.",
            ),
        }
        unmixed = chains["r_hat"] > 1.05 or not chains["ess_bulk"] >= 100
        if unmixed or (error > _MOST_NOISE and abs(rest - carried) < 3 * error):
            state = f"ESS is {chains['ess_bulk']:.0f}"
            if np.isfinite(chains["r_hat"]):
                state += f" and R-hat {chains['r_hat']:.2f}"
            parts["unconverged chains"] = (
                rest - carried,
                f"{state}, and the draws' departure from the mode accounts for {{}}. Sample more.",
            )
        else:
            skewness = posterior.draws[label].skew()
            parts["skew"] = (
                rest - carried,
                "The posterior's departure from a normal around its mode accounts for {}; the "
                f"draws' skewness is {skewness:.2f}.",
            )
        reason = max(parts, key=lambda name: parts[name][0] / total)
        size, sentence = parts[reason]
        what = "the gap" if of_centre else "the difference in spread"
        return reason, sentence.replace("{}", f"{size / total:.0%} of {what}")

    def _carried(self, label: str) -> tuple[float, str]:
        """How far parameters take this one along as they leave a boundary that the mode is on."""
        assert self._path is not None
        mode = self._path[-1]
        draws = self._posterior.draws
        held = [name for name, status in mode.status.items() if status == "boundary"]
        if not held or label in held:
            return 0.0, ""
        centred = draws - draws.mean()
        slopes = np.linalg.lstsq(centred[held], centred[label])[0]
        moved = (self._posterior.params - mode.params)[held] @ slopes
        return float(moved / self._sd[label]), ", ".join(held)

    @cached_property
    def _path(self) -> tuple[Fit, Fit, Fit] | None:
        """The maximum and the mode under accurate integration; the mode under the sampler's."""
        fit = self._fit
        posterior = self._posterior
        # The latent form integrates nothing, so its model's rule played no part.
        coarse = posterior.integration is not None and not posterior.integration.accurate
        finer = coarse or len(posterior.model.rule.ladder()) == 1
        try:
            accurate = fit if fit.integration.accurate else self._refit(fit, fit.method, True)
            mode = self._refit(posterior, "MAP", finer)
            sampled = self._refit(posterior, "MAP", False) if coarse else mode
        except BayespanelError:
            return None
        path = accurate, mode, sampled
        return path if all(each.converged for each in path) else None

    def _refit(self, result: Fit | Posterior, method: str, finer: bool) -> Fit:
        model = with_data(result.model)
        if finer:
            model = copy.copy(model)
            model.rule = model.rule.ladder()[-1].reference()
        # These fits are evidence only; the user's own have warned already.
        with collecting_warnings():
            return estimate(model, method, self._fit.weighting, None)
