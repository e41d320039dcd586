"""Plum's tables 1 and 2 on fresh simulated data, and table 3 on Stata's union data."""

import argparse
import os
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import pandas as pd

import bayespanel as bp
from bayespanel.ops.rules import Rule

from . import published, specification

_DRAWS = (20, 50, 100)


def estimates(
    model: Callable[[Rule | None], bp.ThresholdModel], rules: Mapping[str, Rule]
) -> pd.DataFrame:
    """A column for each rule, then the default rule's estimates and their standard errors."""
    columns = {}
    for name, rule in {**rules, "default": None}.items():
        with warnings.catch_warnings():
            # The paper's rules are coarse; their measured error is a row of the table.
            warnings.simplefilter("ignore", bp.IntegrationWarning)
            fit = model(rule).fit_ml()
        own = pd.concat([fit.params, fit.std_errors], axis=1)
        table = pd.concat([own, fit.derived]).rename({"beta[ylag]": "beta[lag(y)]"})
        facts = {"log L": fit.loglik, "error in log L": fit.integration.error}
        columns[name] = pd.concat([table["estimate"], pd.Series(facts)])
    return pd.DataFrame(columns).assign(std_error=table["std_error"])


def table_1(unbalanced: pd.DataFrame) -> pd.DataFrame:
    rules = {
        f"({column})": bp.GHK(100, "halton", primes, burn=15)
        for column, primes in enumerate(published.TABLE_1, 1)
    }
    table = estimates(partial(specification.unbalanced_model, unbalanced), rules)
    return table.assign(truth=pd.Series(published.TRUTH))


def table_2(complete: pd.DataFrame) -> pd.DataFrame:
    rules = {
        f"{method} {draws}": bp.GHK(draws, method, burn=15 if method == "halton" else 0)
        for method in ("halton", "random", "sobol")
        for draws in _DRAWS
    }
    table = estimates(partial(specification.balanced_model, complete), rules)
    return table.assign(truth=pd.Series(published.TRUTH))


def table_3(union: pd.DataFrame) -> pd.DataFrame:
    rules = {f"halton {draws}": bp.GHK(draws, "halton", burn=15) for draws in _DRAWS}
    table = estimates(partial(specification.union_model, specification.union_sample(union)), rules)
    return table.join(published.TABLE_3.add_prefix("Plum's "))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2014)
    parser.add_argument(
        "--union", type=Path, help="union.csv or .dta; by default in BAYESPANEL_DATA"
    )
    options = parser.parse_args()

    complete, unbalanced = specification.simulated_data(options.seed)
    print(f"Table 1: ten sets of primes, {len(unbalanced):,} rows")
    print(table_1(unbalanced).round(3).to_string(na_rep=""))
    print(f"Plum's log L has a standard deviation of {pd.Series(published.TABLE_1).std():.2f}.")
    print(f"\nTable 2: kinds and numbers of draws, {len(complete):,} rows")
    print(table_2(complete).round(3).to_string(na_rep=""))

    path = options.union or Path(os.environ.get("BAYESPANEL_DATA", ".")) / "union.csv"
    if not path.is_file():
        print(f"\nTable 3 needs Stata's union data, and there is no {path}. Pass --union.")
        return
    union = (
        pd.read_stata(path, convert_categoricals=False)
        if path.suffix == ".dta"
        else pd.read_csv(path)
    )
    print("\nTable 3: union membership with an AR(1) shock")
    print(table_3(union).round(3).to_string(na_rep=""))


if __name__ == "__main__":
    main()
