"""Asymptotic least squares beside its own first-stage regressions in statsmodels."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

from benchmarks.harness import median_seconds
from benchmarks.table import Row, duration
from models.arellano_bover_labeaga1997 import specification
from models.arellano_bover_labeaga1997.specification import CHILDREN, OUTCOMES


def regressions(data: pd.DataFrame) -> list[tuple[np.ndarray, np.ndarray]]:
    """The outcome and the matrix of each reduced form that two lags need."""
    wide = data.pivot(index="id", columns="year")
    years = sorted(set(data["year"]))
    x = np.ones((len(wide), 1))
    found = []
    for wave, year in enumerate(years):
        for names, first in (CHILDREN, 3), (OUTCOMES, 2):
            values = wide[[(name, year) for name in names]].to_numpy()
            for y in values.T if wave >= first else []:
                found.append((y[~np.isnan(y)], x[~np.isnan(y)]))
            x = np.hstack([x, values])
        works = wide["hours", year].to_numpy() > 0
        wide = wide[works]
        x = x[works]
    return found


def one_by_one(pairs: list[tuple[np.ndarray, np.ndarray]]) -> None:
    for y, x in pairs:
        sm.OLS(y, x).fit(cov_type="HC0")


def run() -> Iterator[Row]:
    warnings.filterwarnings("ignore", "The smallest subsample")
    data = specification.simulated_data()
    model = specification.hours_and_wages(data)
    pairs = regressions(data)
    with threadpool_limits(1):
        theirs = median_seconds(partial(one_by_one, pairs), 21)
        for stage in "ols", "tobit":
            ours = median_seconds(partial(model.fit_als, stage), 21)
            peer = f"Its {len(pairs)} reduced forms alone, by statsmodels' OLS, {duration(theirs)}"
            yield Row(f'ALS at the paper\'s size, `"{stage}"`', duration(ours), peer, theirs / ours)
