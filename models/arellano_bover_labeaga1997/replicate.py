"""The layout of the paper's tables on simulated hours and wages, and a Monte Carlo of the bias."""

import argparse
import warnings
from collections.abc import Mapping

import pandas as pd

import bayespanel as bp
from bayespanel.inference.results.estimates import Estimates

from . import life_cycle, monte_carlo, specification

# The first stage and the backdating of each column.
COLUMNS = {
    "2 and 3": {"OLS": ("ols", 0), "Heckman": ("heckman", 0), "backdated": ("heckman", 1)},
    "A2 and A3": {"Tobit": ("tobit", 0), "SCLS": ("scls", 0), "backdated": ("tobit", 1)},
}


def with_t_ratios(fits: Mapping[str, Estimates]) -> pd.DataFrame:
    """As the paper prints them, with each equation's test S and its degrees of freedom."""
    columns = {}
    for name, fit in fits.items():
        ratios = fit.params / fit.std_errors
        cells = {label: f"{fit.params[label]:.3g} ({t:.1f})" for label, t in ratios.items()}
        for row in fit.overidentification.itertuples() if fit.method == "ALS" else []:
            cells[f"S[{row.Index}]"] = f"{row.statistic:.1f} ({row.df})"
        columns[name] = pd.Series(cells)
    table = pd.concat(columns, axis=1).assign(truth=specification.TRUTH)
    return table.astype(object).fillna("")


def als_table(model: bp.CensoredVAR, tables: str) -> pd.DataFrame:
    with warnings.catch_warnings():
        # The paper's size is small for its restrictions, and it excludes no regressor.
        warnings.filterwarnings("ignore", "The smallest subsample|No regressor moves")
        fits = {name: model.fit_als(s, backdate=k) for name, (s, k) in COLUMNS[tables].items()}
    return with_t_ratios(fits)


def levels_table(data: pd.DataFrame, stage: str) -> pd.DataFrame:
    bare, full = (specification.hours_and_wages(data, children=c) for c in (False, True))
    with_all = full.fit_levels(stage, covariates="education + age")
    return with_t_ratios({"with regressors": with_all, "lags alone": bare.fit_levels(stage)})


def bias_table(n_units: int, n_panels: int) -> pd.DataFrame:
    found = {s: monte_carlo.estimates(s, n_units, range(n_panels)) for s in monte_carlo.STAGES}
    return pd.DataFrame({stage: monte_carlo.summary(each) for stage, each in found.items()}).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1997)
    parser.add_argument("--panels", type=int, default=500, help="for the Monte Carlo; 0 skips it")
    parser.add_argument("--units", type=int, default=monte_carlo.N_UNITS, help="in each of those")
    options = parser.parse_args()
    data = specification.simulated_data(seed=options.seed)
    model = specification.hours_and_wages(data)

    def show(title: str, table: pd.DataFrame) -> None:
        print(f"\n{title}\n{table.round(3).to_string()}", flush=True)

    print("The paper's extract of the PSID is not public. These data are simulated.")
    show("Table 1", model.subsamples())
    for tables in COLUMNS:
        show(f"Tables {tables}", als_table(model, tables))
    show("Table 4", levels_table(data, "ols"))
    show("Table A4", levels_table(data, "tobit"))
    first_order = specification.hours_and_wages(data, lags=1).fit_als(weighting="one_step")
    show("Eq. 41", life_cycle.summary(first_order))
    if options.panels:
        show(
            f"{options.panels} panels of {options.units:,} units",
            bias_table(options.units, options.panels),
        )


if __name__ == "__main__":
    main()
