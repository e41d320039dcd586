"""The comparison of likelihood algorithms behind Heiss's figures 1 to 4."""

import time
import warnings
from collections.abc import Iterator, Mapping

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bayespanel as bp
from bayespanel.display.style import series_styles
from bayespanel.ops.rules import Rule

from .specification import state_model

_SIZES = (10, 20, 50, 100, 200, 500, 1000, 2000, 5000)
_OURS = "Default filter"


def rules(most: int, most_sequential: int) -> Iterator[tuple[str, int, Rule]]:
    """Each algorithm at each number R of evaluations per row, up to these limits."""
    for size in (size for size in _SIZES if size <= most):
        yield "Random simulation", size, bp.JointSimulation(size)
        yield "MLHS", size, bp.JointSimulation(size, "mlhs")
        if size <= most_sequential:
            yield "Particle filter", size, bp.ParticleFilter(size)
            yield "Sequential importance sampling", size, bp.SequentialImportance(size)
        if size <= min(most_sequential, 100):
            yield "Sequential quadrature, as printed", size, bp.GaussHermite(size)
    for level in range(2, 8):
        size = np.count_nonzero(bp.SparseGrid(level).paths(6)[1])
        if size <= most:
            yield "Sparse grid", size, bp.SparseGrid(level)


def likelihoods(data: pd.DataFrame, params: Mapping[str, float], most: int = 5000) -> pd.DataFrame:
    """For figures 1 and 2: each rule's error at fixed parameters, and its time."""
    exact = state_model(data).loglik(params)
    records = []
    for name, size, rule in [*rules(most, 500), (_OURS, np.nan, bp.Quadrature(1.3))]:
        model = state_model(data, rule)
        # The public loglik would add the time of its accuracy check.
        vector = np.array([params[label] for label in model.labels])
        model.likelihood(vector, rule)
        began = time.perf_counter()
        error = model.likelihood(vector, rule)[0].sum() - exact
        records.append((name, size, time.perf_counter() - began, error))
    return pd.DataFrame(records, columns=["algorithm", "R", "seconds", "error"])


def estimates(data: pd.DataFrame, most: int = 500, most_sequential: int = 50) -> pd.DataFrame:
    """For figures 3 and 4: each rule's ML estimate, and its LR statistic against the exact one."""
    reference = state_model(data)
    exact = reference.fit_ml()
    records = [(_OURS, np.nan, *exact.params[["sigma_state", "rho"]], 0.0)]
    for name, size, rule in rules(most, most_sequential):
        with warnings.catch_warnings():
            # Coarse rules are the subject here. A fit that fails is shown as missing.
            warnings.simplefilter("ignore", bp.BayespanelWarning)
            try:
                fit = state_model(data, rule).fit_ml()
            except bp.BayespanelError:
                fit = None
        found = [np.nan] * 3
        if fit is not None and fit.converged:
            found = [
                *fit.params[["sigma_state", "rho"]],
                2 * (exact.loglik - reference.loglik(fit.params)),
            ]
        records.append((name, size, *found))
    return pd.DataFrame(records, columns=["algorithm", "R", "sigma_state", "rho", "LR"])


def figures(values: pd.DataFrame, fits: pd.DataFrame) -> dict[str, Figure]:
    """Figures 1 to 4."""
    styles = dict(zip(values["algorithm"].unique(), series_styles(), strict=False))
    styles[_OURS] = {"color": "black", "marker": "*", "markersize": 10}
    error = {"error": "Error in log L"}
    layouts = [
        (values, "R", error, "The likelihood at fixed parameters"),
        (values, "seconds", error, "The same, against computing time"),
        (fits, "R", {"sigma_state": "sigma_state", "rho": "rho"}, "ML estimates"),
        (fits, "R", {"LR": "LR statistic"}, "Distance from the exact estimates"),
    ]
    made = {}
    for number, (table, x, ys, title) in enumerate(layouts, 1):
        figure, panels = plt.subplots(
            1, len(ys), figsize=(8.5, 5), layout="constrained", squeeze=False
        )
        for axes, (y, label) in zip(panels[0], ys.items(), strict=True):
            for name, rows in table.groupby("algorithm", sort=False):
                name += " (no result)" * bool(rows[y].isna().all())
                if rows[x].isna().all():
                    axes.axhline(rows[y].iloc[0], color="black", linewidth=1, label=name)
                else:
                    axes.plot(rows[x], rows[y], label=name, **styles[rows["algorithm"].iloc[0]])
            axes.set(xscale="log", ylabel=label)
            axes.set_xlabel("Evaluations per row, R" if x == "R" else "Seconds per evaluation")
            if len(ys) == 1:
                axes.set_yscale("symlog", linthresh=0.1)
        figure.suptitle(f"Figure {number}. {title}")
        figure.legend(
            *panels[0, 0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=3,
            frameon=False,
        )
        made[f"figure_{number}"] = figure
    return made
