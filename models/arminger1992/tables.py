"""The layouts of Arminger's tables 1 and 2, for any model of his design."""

import re

import numpy as np
import pandas as pd

from bayespanel.inference.results.distance_results import DistanceEstimates, ReducedForm


def _with_t(result: ReducedForm | DistanceEstimates) -> pd.Series:
    ratios = result.params / result.std_errors
    return result.params.map("{:.3f}".format) + ratios.map(" ({:.2f})".format)


def table_1(reduced: ReducedForm) -> pd.DataFrame:
    """Each wave's probit with t-values, its log-likelihood, and the polychoric correlations."""
    cells: dict[str, dict[str, str]] = {name: {} for name in reduced.logliks.index}
    for label, text in _with_t(reduced).items():
        if match := re.fullmatch(r"beta\[(.+?), (.+)\]", label):
            cells[match[1]][match[2]] = text
    below = reduced.correlations.where(np.tri(len(cells), dtype=bool))
    rest = pd.concat([reduced.logliks.to_frame("log L").T, below]).map(
        "{:.3f}".format, na_action="ignore"
    )
    return pd.concat([pd.DataFrame(cells), rest]).fillna("")


def proportional(reduced: ReducedForm) -> DistanceEstimates:
    """His third stage, in his normalisation: the error's whole variance is 1 in wave 1."""
    _, *waves = reduced.logliks.index
    first = f"beta[{waves[0]}, "
    slopes = {
        label[len(first) : -1]: value
        for label, value in reduced.params.items()
        if label.startswith(first)
    }
    start = (
        dict.fromkeys([f"constant[{t + 1}]" for t in range(len(waves))], slopes.pop("Intercept"))
        | slopes
    )
    start |= {f"lambda[{t + 1}]": 1.0 for t in range(1, len(waves))} | {"sigma_alpha^2": 0.1}

    def restrictions(p: dict[str, float]) -> dict[str, float]:
        scales = [p.get(f"lambda[{t + 1}]", 1.0) for t in range(len(waves))]
        found = {}
        for t, wave in enumerate(waves):
            found[f"beta[{wave}, Intercept]"] = scales[t] * p[f"constant[{t + 1}]"]
            found |= {f"beta[{wave}, {name}]": scales[t] * p[name] for name in slopes}
            for s in range(t):
                found[f"covariance[{wave}, {waves[s]}]"] = (
                    p["sigma_alpha^2"] * scales[t] * scales[s]
                )
        return found

    return reduced.fit(restrictions, start)


def table_2(fit: DistanceEstimates) -> pd.Series:
    test = pd.Series({"chi-square": f"{fit.test.statistic:.2f}", "df": str(fit.test.df)})
    return pd.concat([_with_t(fit), fit.r_squared.map("{:.3f}".format).add_prefix("R^2, "), test])
