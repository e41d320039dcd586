"""The life-cycle model of labour supply that first-order dynamics imply (eq. 41).

    hours on lagged hours  m = rho + beta b        wage on lagged hours  b
    hours on lagged wage   g = beta (c - rho)      wage on lagged wage   c

Eliminating beta leaves (m - rho)(c - rho) = g b, so rho is an eigenvalue of the lag matrix. The two
eigenvalues give values of beta whose product is -g / b.
"""

import numpy as np
import pandas as pd

from bayespanel.inference.results.result import Result

_LABELS = [f"ar1[{one}, {other}]" for one in ("hours", "lwage") for other in ("hours", "lwage")]


def solutions(slopes: pd.DataFrame) -> pd.DataFrame:
    """For each row, the solution with the larger beta and then the other; NaN if none is real."""
    m, g, b, c = slopes[_LABELS].to_numpy().T
    with np.errstate(invalid="ignore"):
        root = np.sign(b) * np.sqrt((m - c) ** 2 + 4 * g * b)
    rho = (m + c - root) / 2
    other = (m + c + root) / 2
    found = {"rho": rho, "beta": (m - rho) / b, "other rho": other, "other beta": (m - other) / b}
    return pd.DataFrame(found)


def summary(result: Result, draws: int = 10_000, seed: int = 1997) -> pd.DataFrame:
    """The estimates with 95% intervals, from posterior draws or the normal approximation."""
    if hasattr(result, "draws"):
        drawn = result.draws
    else:
        spread = result.std_errors[_LABELS].to_numpy()
        correlation = result.cov.loc[_LABELS, _LABELS] / np.outer(spread, spread)
        noise = np.random.default_rng(seed).multivariate_normal(np.zeros(4), correlation, draws)
        drawn = pd.DataFrame(result.params[_LABELS].to_numpy() + spread * noise, columns=_LABELS)
    found = solutions(drawn)
    return pd.DataFrame(
        {
            "estimate": solutions(result.params.to_frame().T).iloc[0],
            "lower": found.quantile(0.025),
            "upper": found.quantile(0.975),
            "share of draws with a solution": found.notna().mean(),
        }
    )
