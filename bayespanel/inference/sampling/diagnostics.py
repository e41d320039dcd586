"""Whether the chains can be trusted, in numbers and in words."""

import numpy as np
import pandas as pd
import xarray as xr

from bayespanel._types import Floats
from bayespanel.exceptions import listing

_HIGHEST_R_HAT = 1.01
_FEWEST_EFFECTIVE = 400


def diagnose(draws: Floats, labels: list[str]) -> pd.DataFrame:
    """R-hat, effective sample sizes and Monte Carlo error, from (chain, draw, parameter)."""
    import arviz as az

    data = xr.Dataset({"value": (("chain", "draw", "parameter"), draws)})
    # Stuck chains have no variance; the NaN that results is reported as a failure.
    with np.errstate(invalid="ignore", divide="ignore"):
        columns = {
            "mcse_mean": az.mcse(data),
            "ess_bulk": az.ess(data, method="bulk"),
            "ess_tail": az.ess(data, method="tail", prob=(0.05, 0.95)),
            "r_hat": az.rhat(data) if len(draws) > 1 else data.mean(("chain", "draw")) * np.nan,
        }
    return pd.DataFrame({name: found["value"].values for name, found in columns.items()}, labels)


def problems(table: pd.DataFrame, statistics: xr.DataTree) -> list[str]:
    """One sentence on each failed check, with its remedy."""
    found = []
    unmixed = table.index[~(table["r_hat"] < _HIGHEST_R_HAT)]
    if statistics.sizes["chain"] < 2:
        found.append("With one chain, R-hat cannot show whether it has converged. Run four.")
    elif len(unmixed):
        found.append(
            f"The chains disagree about {listing(unmixed)} (R-hat up to {table['r_hat'].max():.3f}"
            f"; it should be under {_HIGHEST_R_HAT}), so these summaries are not yet reliable. "
            "Raise draws and tune."
        )
    effective = table[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False)
    scarce = table.index[~(effective >= _FEWEST_EFFECTIVE)]
    if len(scarce):
        found.append(
            f"The draws of {listing(scarce)} are worth as few as {effective.min():.0f} independent "
            f"ones (ESS); stable intervals need {_FEWEST_EFFECTIVE}. Raise draws."
        )
    if divergences := int(statistics["diverging"].sum() if "diverging" in statistics else 0):
        found.append(
            f"{divergences:,} of {statistics['diverging'].size:,} transitions diverged: the "
            "sampler could not follow the posterior everywhere, so it may have missed a part. "
            "Raise target_accept to 0.95, or tighten the priors of weakly identified parameters."
        )
    return found


def reassurance(table: pd.DataFrame, is_nuts: bool) -> str:
    last = "no transition diverged" if is_nuts else "the importance weights are stable"
    return (
        f"The chains agree (largest R-hat {table['r_hat'].max():.3f}), each parameter's draws are "
        f"worth at least {table[['ess_bulk', 'ess_tail']].min(axis=None):,.0f} independent ones "
        f"(ESS), and {last}."
    )
