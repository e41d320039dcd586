"""Heiss's tables and figures on data simulated from his table 3, and his analysis on the HRS."""

import argparse
import os
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

import bayespanel as bp
from bayespanel.inference.results.fit import Fit
from bayespanel.postfit.checks.predictive import PredictiveCheck

from . import algorithms, published, specification


def table_1(panel: bp.Panel) -> pd.DataFrame:
    """The shares of each level in per cent: in all rows, and by the previous level."""
    srhs = panel.data["srhs"]
    overall = srhs.value_counts(normalize=True, sort=False).sort_index().to_frame("all").T
    return 100 * pd.concat([overall, pd.crosstab(panel.lag("srhs"), srhs, normalize="index")])


def table_3(fit: Fit) -> pd.DataFrame:
    return (
        fit.summary()
        .table[["estimate", "std_error"]]
        .join(published.TABLE_3.add_prefix("Heiss's "))
    )


def tables_2_and_4(fit: Fit, seed: int) -> PredictiveCheck:
    covariates = specification.LAG_COVARIATES
    return bp.ppc(fit, "lag_regression", draws=100, random_seed=seed, lags=5, covariates=covariates)


def contest(
    models: Mapping[str, bp.ThresholdModel], seed: int
) -> tuple[pd.DataFrame, PredictiveCheck]:
    """Each model's fit, and whether it reproduces the lag regression."""
    fits = {name: model.fit_ml(cov="robust") for name, model in models.items()}
    sizes = {name: (len(fit.params), fit.loglik) for name, fit in fits.items()}
    table = pd.DataFrame.from_dict(sizes, orient="index", columns=["parameters", "log L"])
    return table, bp.ppc(fits, "lag_regression", draws=100, random_seed=seed)


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    print(f"\n{title}\n{table.round(digits).to_string(na_rep='')}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper-size", action="store_true", help="25,353 people, not a tenth")
    parser.add_argument(
        "--tables-only", action="store_true", help="skip figures 1 to 4, the slow part"
    )
    parser.add_argument("--seed", type=int, default=2006)
    parser.add_argument("--out", type=Path, default=Path("output/heiss2006"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    n_units = published.N_UNITS // (1 if options.paper_size else 10)
    data, truth = specification.simulated_data(n_units, options.seed)
    fit = specification.state_model(data).fit_ml(cov="robust")
    show("Table 1, simulated", table_1(fit.model.panel), 1)
    show("Table 1, Heiss", published.TABLE_1, 1)
    show(
        f"Table 3: {fit.n_units:,} people, {fit.n_obs:,} rows, log L {fit.loglik:.1f}",
        table_3(fit),
        4,
    )
    check = tables_2_and_4(fit, options.seed)
    show(
        f"Tables 2 and 4. {check.test}", check.table.join(published.TABLE_4.add_prefix("Heiss's "))
    )

    figures = {}
    if not options.tables_only:
        values = algorithms.likelihoods(data, truth)
        fits = algorithms.estimates(data)
        show("Figures 1 and 2", values)
        show("Figures 3 and 4", fits)
        figures = algorithms.figures(values, fits)

    path = Path(os.environ.get("BAYESPANEL_DATA", ".")) / "hrs_srhs.csv.gz"
    if path.is_file():
        models = specification.hrs_models(pd.read_csv(path))
        show("HRS: table 1", table_1(models["Latent state"].panel), 1)
        print(f"\n{models['Latent state'].fit_ml(cov='robust').summary()}")
        table, check = contest(models, options.seed)
        show("HRS: three models", table, 1)
        print(f"\n{check}")
        figures["hrs_lag_regression"] = check.plot()
    else:
        print(f"\nThe HRS analysis is skipped: there is no {path}. Set BAYESPANEL_DATA.")
    for name, figure in figures.items():
        figure.savefig(options.out / f"{name}.png", dpi=130)
        print(f"Wrote {options.out / name}.png")


if __name__ == "__main__":
    main()
