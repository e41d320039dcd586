"""What state dependence implies: moves between categories, and where they lead in the long run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayespanel._types import Floats, Seed
from bayespanel.analysis.long_run import ExactLongRun, SimulatedLongRun
from bayespanel.analysis.quantities import Quantities
from bayespanel.analysis.row_weights import row_weights
from bayespanel.analysis.uncertainty import Uncertainty
from bayespanel.data.formula import Source
from bayespanel.exceptions import BayespanelError
from bayespanel.models.prediction import NOT_ESTIMABLE
from bayespanel.models.threshold.model import ThresholdModel


def transitions(
    result: Any,
    *,
    params: Mapping[str, float] | None = None,
    level: float = 0.95,
    draws: int = 200,
    random_seed: Seed = 0,
) -> Quantities:
    """Entry, exit and persistence probabilities, long-run shares and expected spells.

    For a `ThresholdModel` with lag(y) and an outcome in categories. The probabilities are those if
    everyone were put in a category, whatever their unit effects. In the long run each row's
    regressors stay as they are, and each unit has its own effect.

    Parameters
    ----------
    result
        A result; or a model, with `params`.
    draws
        How many draws of a posterior to use.
    random_seed
        For the long run under serial correlation, which is simulated.
    """
    known = Uncertainty(result, params, level, draws)
    model = known.model
    if (
        not isinstance(model, ThresholdModel)
        or not model._categories
        or 1 not in model._design.lags
    ):
        raise BayespanelError(
            "Transitions need a ThresholdModel with lag(y) and an outcome in categories."
        )
    surface, (outcome,), levels = (
        model._surface(None),
        model._design.outcomes,
        model._categories.levels,
    )
    lag, weights = Source(outcome.name, 1), row_weights(result, surface).values[surface.main]
    if lag not in surface.inputs() or Source(outcome.name, 1, spell=True) in surface.inputs():
        raise BayespanelError(
            "With duration(y) a move depends on the spell. Use bp.margins(at=...)."
        )
    origins = [
        k for k in range(len(levels)) if not outcome.absorption or k != outcome.absorption.code
    ]
    pasts = [levels[k] if outcome.dummies else k for k in origins]
    if any(surface.inestimable({lag: past})[surface.main].any() for past in pasts):
        raise BayespanelError(
            f"The data cannot estimate a move from every category. {NOT_ESTIMABLE}"
        )
    given = [surface.expected({lag: past}) for past in pasts]
    names = [("Probability", f"{levels[k]} → {level}") for k in origins for level in levels]
    binary = len(levels) == 2 and not outcome.dummies and len(origins) == 2
    if binary:
        names = [("Probability", name) for name in ("entry", "exit", "persistence")]

    def moves(vector: Floats) -> Floats:
        rows = [
            list(each(vector).values())[: len(levels) if outcome.dummies else 1] for each in given
        ]
        table = np.average(np.array(rows)[:, :, surface.main], axis=2, weights=weights)
        if binary:
            return np.array([table[0, 0], 1 - table[1, 0], table[1, 0]])
        return np.asarray(table if outcome.dummies else np.hstack([1 - table, table])).ravel()

    table, notes = known.of(moves, shares=True), known.notes
    reason = _why_no_long_run(model)
    if not reason:
        main = outcome.equations[0]
        columns = np.array(
            [
                main.completed(main.terms.with_constants({lag: past}), model._rows, main.positions)
                for past in pasts
            ]
        )
        run: ExactLongRun | SimulatedLongRun
        if model._errors.name in ("re", "iid"):
            run = ExactLongRun(model, columns, weights)
        else:
            run = SimulatedLongRun(model, columns, weights, random_seed)
            reason = run.settle(known.vectors.mean(axis=0))
    if reason:
        notes.append(f"There is no long run to report: {reason}.")
    else:
        shown = slice(int(binary), None)

        def long_run(vector: Floats) -> Floats:
            found = run(vector)
            spells = found.shares / np.where(found.leaving > 0, found.leaving, np.nan)
            return np.concatenate([found.shares[shown], spells[shown]])

        kinds = [
            (kind, f"{outcome.name} = {k}")
            for kind in ("Long-run share", "Expected spell, in waves")
            for k in levels[shown]
        ]
        is_share = np.arange(len(kinds)) < len(kinds) / 2
        table = pd.concat([table, known.of(long_run, is_share, run.step)])
        names += kinds
        notes += run.notes
    index = pd.MultiIndex.from_tuples(names, names=["quantity", "of"])
    return Quantities(f"The dynamics of {outcome.name}", table.set_axis(index), notes, level)


def _why_no_long_run(model: ThresholdModel) -> str:
    design = model._design
    reasons = {
        "every unit is absorbed in the end": design.absorption,
        "the outcome has more lags than lag(y)": design.lags != [1] or design.links,
        "the errors differ by wave": model._errors.by_wave,
        "the cuts differ by wave": model.cuts_by_wave,
        "time is continuous": design.rows.continuous,
    }
    return next((reason for reason, holds in reasons.items() if holds), "")
