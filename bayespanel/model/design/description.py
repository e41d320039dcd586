"""The lines of a summary that say what a model is, and which rows and columns it uses."""

import numpy as np

from bayespanel.data.panel import Panel
from bayespanel.latents.errors import CellErrors
from bayespanel.model.design.conditional import ConditionalDesign
from bayespanel.model.design.design import Design


def describe_model(design: Design, errors: CellErrors, given: Panel) -> list[str]:
    specification = design.specification
    settings = [f"{'shared ' if specification.shared else ''}errors {errors.name}"]
    if (initial := design.initial) is not None:
        settings.append(
            f"initial {initial if isinstance(initial, str) else type(initial).__name__}"
        )
    if specification.is_system:
        lines = [f"Model: a system ({', '.join(settings)})"]
        lines += [f"  {equation.formula}" for equation in specification.equations]
        for factor, indicators in specification.factors.items():
            lines.append(f"  {factor} is measured by {', '.join(indicators)}")
        lines += _describe_rows(design, given)
        return lines + design.rows.describe_span("rho") if errors.has_state else lines

    if specification.heteroskedastic:
        settings.append("heteroskedastic")
    if specification.cuts_by_wave:
        settings.append("cuts by wave")
    formula = specification.equations[0].formula
    lines = [
        f"Model: {formula} ({errors.family}, {', '.join(settings)})",
        *_describe_rows(design, given),
    ]
    if isinstance(design, ConditionalDesign):
        lines.insert(1, design.describe_conditioning())
    if any(block.name == "rho" for block in errors.blocks()):
        lines += design.rows.describe_span("rho")
    return lines


def _describe_rows(design: Design, given: Panel) -> list[str]:
    rows = design.rows
    sample = design.sample
    sizes = np.bincount(rows.unit[design.explained])
    waves = f"{sizes.min()} to {sizes.max()}" if np.ptp(sizes) else f"{sizes.min()}"
    lines = [variable.describe() for variable in design.declared]
    lines.append(
        f"Rows: {sizes.sum():,} of {given.n_rows:,}, in {len(rows.units):,} of "
        f"{design.panel.n_units:,} units, with {waves} each"
    )
    for name, grouping in design.cells.groupings.items():
        is_nested = grouping.split_units(rows).empty
        how = "each with whole units" if is_nested else "crossed with the units"
        lines.append(f"  {len(grouping.labels):,} values of {name}, {how}")
    if rows.initial.any():
        restarted = f", {sample.n_restarted:,} of them after a gap" if sample.n_restarted else ""
        lines.append(f"  {rows.initial.sum():,} in the initial equation{restarted}")
    for variable in design.outcomes:
        if count := np.sum(design.explained & ~variable.seen & ~variable.unexplained):
            lines.append(f"  {count:,} of them without {variable.name}")
        if count := np.sum(variable.unexplained):
            lines.append(
                f"  {count:,} of them do not explain their {variable.name}: a regressor or a lag "
                "is unknown"
            )
    for name, hidden in design.hidden_lags.needed.items():
        if hidden.any():
            lines.append(f"  {hidden.sum():,} unseen values of {name} are integrated out as lags")
    lines += [f"  {count:,} left out: {reason}" for reason, count in sample.left_out.items()]
    dropped = [
        f"{label} ({reason})"
        for variable in design.variables
        for equation in variable.equations
        for label, reason in equation.dropped.items()
    ]
    if dropped:
        lines.append(f"Dropped: {', '.join(dropped)}")
    return lines
