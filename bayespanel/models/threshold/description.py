"""The lines of a summary that say which rows and columns a design uses."""

import numpy as np

from bayespanel.models.threshold.design import Design


def describe_design(design: Design) -> list[str]:
    rows, sample = design.rows, design.sample
    sizes = np.bincount(rows.unit[design.explained])
    waves = f"{sizes.min()}" + f" to {sizes.max()}" * bool(sizes.max() > sizes.min())
    lines = [
        *(variable.describe() for variable in design.variables),
        f"Rows: {sizes.sum():,} of {design.panel.n_rows:,}, in {len(rows.units):,} of "
        f"{design.panel.n_units:,} units, with {waves} each",
    ]
    if rows.initial.any():
        restarted = f", {sample.n_restarted:,} of them after a gap" * bool(sample.n_restarted)
        lines.append(f"  {rows.initial.sum():,} in the initial equation{restarted}")
    for variable in design.outcomes:
        if count := np.sum(design.explained & ~variable.seen):
            lines.append(f"  {count:,} of them without {variable.name}")
    lines += [f"  {count:,} left out: {reason}" for reason, count in sample.left_out.items()]
    equations = [equation for variable in design.variables for equation in variable.equations]
    dropped = [f"{label} ({why})" for e in equations for label, why in e.dropped.items()]
    return lines + [f"Dropped: {', '.join(dropped)}"] * bool(dropped)
