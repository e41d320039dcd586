"""Asymptotic least squares beside its own first-stage regressions in statsmodels."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

from benchmarks.harness import describe_machine, median_seconds, report
from models.arellano_bover_labeaga1997 import specification
from models.arellano_bover_labeaga1997.specification import CHILDREN, OUTCOMES


def regressions(data: pd.DataFrame) -> list[tuple[np.ndarray, np.ndarray]]:
    """The outcome and the matrix of each reduced form that two lags need."""
    wide, years = data.pivot(index="id", columns="year"), sorted(set(data["year"]))
    x, found = np.ones((len(wide), 1)), []
    for wave, year in enumerate(years):
        for names, first in (CHILDREN, 3), (OUTCOMES, 2):
            values = wide[[(name, year) for name in names]].to_numpy()
            for y in values.T if wave >= first else []:
                found.append((y[~np.isnan(y)], x[~np.isnan(y)]))
            x = np.hstack([x, values])
        works = wide["hours", year].to_numpy() > 0
        wide, x = wide[works], x[works]
    return found


def one_by_one(pairs: list[tuple[np.ndarray, np.ndarray]]) -> None:
    for y, x in pairs:
        sm.OLS(y, x).fit(cov_type="HC0")


def main() -> None:
    describe_machine()
    warnings.filterwarnings("ignore", "The smallest subsample")
    data = specification.simulated_data()
    model, pairs = specification.hours_and_wages(data), regressions(data)
    larger = specification.hours_and_wages(specification.simulated_data(10 * model.panel.n_units))
    with threadpool_limits(1):
        theirs = median_seconds(partial(one_by_one, pairs), 21)
        for stage in "ols", "tobit":
            ours = median_seconds(partial(model.fit_als, stage), 21)
            peer = f"{len(pairs)} OLS fits with robust errors {1000 * theirs:.1f} ms"
            report(
                f"ALS, {stage}",
                f"{1000 * ours:.1f} ms",
                peer,
                theirs / ours,
                1 / 3 if stage == "ols" else None,
            )
            more = median_seconds(partial(larger.fit_als, stage))
            print(f"  Ten times the units take {more / ours:.1f} times as long.")


if __name__ == "__main__":
    main()
