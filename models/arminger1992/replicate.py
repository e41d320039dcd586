"""Arminger's tables 1 to 3, and four estimators of one model side by side."""

import argparse
import warnings

import bayespanel as bp

from . import absorbing, published, specification, tables


def tables_1_and_2(model: bp.ThresholdModel) -> None:
    with warnings.catch_warnings():
        # The summaries below repeat them.
        warnings.simplefilter("ignore", bp.BayespanelWarning)
        reduced = model.reduced_form()
        results = {"Three-stage": model.fit_three_stage(), "ML": model.fit_ml()}
        print(tables.table_1(reduced), tables.table_2(tables.proportional(reduced)), sep="\n\n")
    print(bp.compare(results), end="\n\n")


def four_estimators(draws: int = 1000) -> dict:
    """Without a lag, all four are consistent."""
    panel = bp.Panel(bp.examples.wagepan().query("year <= 1983"), "nr", "year")
    model = bp.ThresholdModel("union ~ married + educ + black + hisp", panel)
    return {
        "Three-stage": model.fit_three_stage(weights="diagonal"),
        "GEE": bp.gee(model.formula, panel, "probit"),
        "ML": model.fit_ml(),
        "NUTS": model.sample(draws, random_seed=1992, progressbar=False),
    }


def table_3() -> None:
    panel = absorbing.disease_panel(bp.examples.pbcseq())
    model = absorbing.absorbing_model(panel)
    fit = model.fit_ml()
    print(fit.summary(), fit.lr_test(), sep="\n\n", end="\n\n")
    pooled = absorbing.absorbing_model(panel, "iid").fit_ml(cov="robust")
    posterior = model.sample(random_seed=1992, progressbar=False)
    print(bp.compare(pooled=pooled, ML=fit, NUTS=posterior), end="\n\n")
    print(bp.ppc(posterior, "transition_matrix", random_seed=1992))


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print("Tables 1 and 2 on data simulated from the paper's estimates; its own are not public.")
    print(published.TABLE_2.to_frame("published").T.to_string(), end="\n\n")
    tables_1_and_2(specification.unemployment_model(specification.simulated_data()))
    print("The same tables for union membership in wagepan, 1980-83.")
    tables_1_and_2(specification.union_model(bp.examples.wagepan()))
    print(bp.compare(four_estimators()), end="\n\n")
    print("Table 3's layout, for liver disease that ends in death.")
    table_3()


if __name__ == "__main__":
    main()
