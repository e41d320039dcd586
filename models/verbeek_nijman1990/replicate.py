"""Verbeek and Nijman's tables by simulation, and what the corrections do in their design."""

import argparse

import pandas as pd

import bayespanel as bp

from . import published, tables
from .specification import Design

_PARTS = ("table1", "table2", "table3", "corrections", "size")


def show(title: str, table: pd.DataFrame, digits: int) -> None:
    print(f"\n{title}\n{table.round(digits).to_string()}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=_PARTS, help="by default all but size")
    parser.add_argument("--seed", type=int, default=1990)
    parser.add_argument("--units", type=int, default=100_000, help="for table 2; table 1 takes 10x")
    parser.add_argument("--panels", type=int, default=2000, help="for the size of the tests")
    options = parser.parse_args()
    parts = options.parts or _PARTS[:-1]
    seed = options.seed

    if "table1" in parts:
        ours = tables.table_1(10 * options.units, seed)
        show("Table 1: relative bias in per cent", ours, 1)
        print(f"Largest gap to the paper: {(ours - published.TABLE_1).abs().max(axis=None):.1f}")
    if "table2" in parts:
        ours = tables.table_2(options.units, seed)
        show("Table 2: decentrality parameters for 500 units", ours, 2)
        show("Gaps to the paper, in standard errors", tables.distances(ours, options.units), 1)
    if "table3" in parts:
        show("Table 3: probabilities of rejection", tables.table_3(seed=seed), 2)
    if "corrections" in parts:
        model = tables.reference_model(5000, seed)
        linear = bp.LinearModel("y ~ x", model.panel)
        posterior = model.sample(random_seed=seed)
        print(f"\nThe reference design, whose slope is {Design().slope:.4f}")
        print(bp.compare(linear.fit_re(), model.fit_two_step(), model.fit_ml(), posterior))
    if "size" in parts:
        pvalues = tables.pvalues_without_selection(range(seed, seed + options.panels))
        show("Per cent of panels without selection that reject at 5%", tables.sizes(pvalues), 1)
        print(f"Panels in which some test could not be made: {pvalues.isna().any(axis=1).sum()}")


if __name__ == "__main__":
    main()
