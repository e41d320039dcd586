"""What state dependence implies: moves between categories, and where they lead in the long run."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayespanel._types import Floats, Seed
from bayespanel.analysis.effects import unit_weights
from bayespanel.analysis.quantities import Quantities
from bayespanel.analysis.uncertainty import Uncertainty
from bayespanel.data.cells import Cells
from bayespanel.data.formula import Source
from bayespanel.data.panel import Panel
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError
from bayespanel.models.threshold.model import ThresholdModel

# The simulated long run: its units, its waves, and how many of those are discarded.
_UNITS, _WAVES, _DISCARDED = 4000, 120, 40

# From parameters to each category's long-run share, and the share that leaves it in a wave.
type LongRun = Callable[[Floats], tuple[Floats, Floats]]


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
        For the long run of ordered outcomes and of serial correlation, which is simulated.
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
    lag, weights = Source(outcome.name, 1), unit_weights(result, surface)[surface.main]
    if lag not in surface.inputs() or Source(outcome.name, 1, spell=True) in surface.inputs():
        raise BayespanelError(
            "With duration(y) a move depends on the spell. Use bp.margins(at=...)."
        )
    origins = [
        k for k in range(len(levels)) if not outcome.absorption or k != outcome.absorption.code
    ]
    pasts = [levels[k] if outcome.dummies else k for k in origins]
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
    if reason := _why_no_long_run(model):
        notes.append(f"There is no long run to report: {reason}.")
    else:
        exact = binary and model._errors.name in ("re", "iid")
        main, shown = outcome.equations[0], slice(int(binary), None)
        matrices = [
            main.completed(main.terms.with_constants({lag: past}), model._rows, main.positions)
            for past in pasts
        ]
        arguments = model, np.array(matrices), weights / weights.sum()
        run = _by_quadrature(*arguments) if exact else _by_simulation(*arguments, random_seed)

        def long_run(vector: Floats) -> Floats:
            shares, leaving = run(vector)
            return np.concatenate(
                [shares[shown], (shares / np.where(leaving > 0, leaving, np.nan))[shown]]
            )

        kinds = [
            (kind, f"{outcome.name} = {k}")
            for kind in ("Long-run share", "Expected spell, in waves")
            for k in levels[shown]
        ]
        is_share = np.arange(len(kinds)) < len(kinds) / 2
        table, names = (
            pd.concat([table, known.of(long_run, is_share, 1e-3 if exact else 0.5)]),
            names + kinds,
        )
        notes += [f"The long run is simulated, for {_UNITS:,} units over {_WAVES} waves."] * (
            not exact
        )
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


def _by_quadrature(model: ThresholdModel, matrices: Floats, weights: Floats) -> LongRun:
    both, kind = np.unique(np.hstack(list(matrices)), axis=0, return_inverse=True)
    (out, inside), weights = np.hsplit(both, 2), np.bincount(kind, weights)
    log_cdf = special.log_expit if model._errors.family.logistic else special.log_ndtr

    def run(vector: Floats) -> tuple[Floats, Floats]:
        values = model._space.split(vector)
        slopes, sigma = (
            model._design.outcomes[0].equations[0].coefficients(values),
            values.get("sigma_alpha", 0),
        )
        z = np.linspace(-6, 6, 1 + 32 * int(np.ceil(1 + abs(sigma)))) if sigma else np.zeros(1)
        entry, leave = (
            log_cdf((out @ slopes)[:, None] + sigma * z),
            log_cdf(-(inside @ slopes)[:, None] - sigma * z),
        )
        own, masses = special.expit(entry - leave), special.softmax(-z * z / 2)
        share, flow = weights @ own @ masses, weights @ (own * np.exp(leave)) @ masses
        return np.array([1 - share, share]), np.full(2, flow)

    return run


def _by_simulation(model: ThresholdModel, matrices: Floats, weights: Floats, seed: Seed) -> LongRun:
    rng, (outcome,) = np.random.default_rng(seed), model._design.outcomes
    spaced = (np.arange(_UNITS) + rng.random()) / _UNITS
    matrices, state = (
        matrices[:, np.searchsorted(np.cumsum(weights)[:-1], spaced)],
        rng.integers(2**62),
    )
    unit, wave = np.indices((_UNITS, _WAVES)).reshape(2, -1)
    rows = Rows(
        Panel(pd.DataFrame({"unit": unit, "wave": wave}), "unit", "wave"), np.ones(unit.size, bool)
    )
    none = np.zeros((unit.size, 1), dtype=bool)
    errors, everyone = model._errors.on(Cells(rows, none, ~none, none, False)), np.arange(_UNITS)

    def run(vector: Floats) -> tuple[Floats, Floats]:
        values, main = model._space.split(vector), outcome.equations[0]
        index, cuts = matrices @ main.coefficients(values), outcome.cuts(values, main, everyone[:1])
        # The same random numbers for all parameters, so that differences between them are real.
        paths = errors.simulate(values, rows, np.random.default_rng(state)).reshape(_UNITS, _WAVES)
        codes = np.zeros((_WAVES + 1, _UNITS), dtype=int)
        for t in range(_WAVES):
            codes[t + 1] = np.searchsorted(cuts, index[codes[t], everyone] + paths[:, t])
        before, after = codes[_DISCARDED:-1].ravel(), codes[_DISCARDED + 1 :].ravel()
        counts = (
            np.bincount(before, own, len(index)) / before.size for own in (None, before != after)
        )
        shares, leaving = counts
        return shares, leaving

    return run
