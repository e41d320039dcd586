"""A model's units, simulated with a regressor or an outcome set from outside in some waves."""

from typing import Any

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats, Ints
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError, collecting_warnings, listing
from bayespanel.latents.errors import CannotSimulate
from bayespanel.model.common_numbers import CommonNumbers
from bayespanel.model.design.design import Design
from bayespanel.model.design.hidden_lags import lag_sources
from bayespanel.model.design.row_choice import up_to_last
from bayespanel.model.parts import Parts
from bayespanel.model.prediction import NOT_ESTIMABLE
from bayespanel.model.simulate import Simulator
from bayespanel.parameters.space import Values


class FollowUp:
    """The rows from the wave of a change on, for as long as each unit has every wave.

    After a gap the model takes a lagged outcome as given, or starts anew, so no change would
    reach those rows. By default a unit's change is in its first wave of the main equations.

    Attributes
    ----------
    rows, horizons
        Their positions among the panel's sorted rows, and their waves since the change.
    """

    def __init__(self, design: Design, wave: Any, horizon: int | None, among: Bools) -> None:
        """`among` marks the units to follow, of the design's."""
        panel = design.panel
        is_main = among[design.rows.unit] & ~design.rows.initial
        is_main &= np.all([variable.applies for variable in design.variables], axis=0)
        is_main &= drawn_outcomes(design).all(axis=1)
        usable = design.rows.index[is_main]
        if not usable.size:
            raise BayespanelError("No row has the regressors of all equations. Fill them in.")
        if wave is None:
            current = usable[np.unique(panel.unit_code[usable], return_index=True)[1]]
        else:
            current = _in_wave(panel, usable, wave)

        earlier = design.data.earlier(1)[usable]
        by_horizon = []
        while current.size:
            by_horizon.append(current)
            current = usable[np.isin(earlier, current)]
        if horizon is not None:
            if horizon >= len(by_horizon):
                raise BayespanelError(
                    f"The data follow no unit beyond the horizon {len(by_horizon) - 1}, and later "
                    "regressors are unknown. Lower horizon=, or choose an earlier wave."
                )
            by_horizon = by_horizon[: horizon + 1]
        self.rows: Ints = np.concatenate(by_horizon)
        self.horizons: Ints = np.repeat(np.arange(len(by_horizon)), list(map(len, by_horizon)))


def drawn_outcomes(design: Design) -> Bools:
    """By row and outcome: all that the model does not take as given, seen or not."""
    applies = np.column_stack([outcome.applies for outcome in design.outcomes])
    return design.redrawn | (applies & np.isnan(design.scores[design.rows.index]))


class Scenario:
    """Each unit's whole history, with new latent terms. Its summaries stay as they are.

    The same seed gives the same random numbers in every scenario and at all parameters.

    Parameters
    ----------
    followed
        The panel's sorted rows whose outcomes are wanted.
    column, rows, setting
        A regressor and its values, or an outcome and its score, in some of those rows.
    """

    def __init__(self, parts: Parts, followed: Ints, column: str, rows: Ints, setting: Any) -> None:
        fitted = parts.design
        names = [outcome.name for outcome in fitted.outcomes]
        panel = fitted.panel if column in names else _changed(fitted.panel, column, rows, setting)
        # The fit has given the warnings about these data.
        with collecting_warnings():
            design = fitted.on(panel)
        assert np.array_equal(design.rows.index, fitted.rows.index)
        is_followed = np.isin(np.arange(panel.n_rows), followed)
        _require_estimable(design, is_followed)

        self._followed = followed
        self._given = design.scores
        self._wanted = drawn_outcomes(design)
        self._wanted &= up_to_last(design.data, is_followed)[design.rows.index, None]
        if column in names:
            self._given[rows, names.index(column)] = setting
            self._wanted[np.isin(design.rows.index, rows), names.index(column)] = False
        self._observations = []
        for outcome in design.outcomes:
            assert outcome.observation
            outcome.observation.prepare_to_draw(is_followed)
            self._observations.append(outcome.observation.at(followed))
        # The errors may depend on the regressors, so they are those of the changed cells.
        self._errors = parts.errors.on(design.cells)
        self._simulator = Simulator(design, parts.errors)

    def __call__(self, values: Values, seed: int) -> dict[str, Floats]:
        """By quantity, one draw in the followed rows of what has that expectation."""
        rng = CommonNumbers(seed)
        with np.errstate(invalid="ignore"):
            errors = self._errors.simulate(values, rng)
        table = self._simulator.draw(values, errors, rng, wanted=self._wanted, given=self._given)
        scores = table[self._followed]
        if not np.isfinite(scores).all():
            raise CannotSimulate(
                "At these parameters, some simulated outcomes are inf or NaN. Check the "
                "parameters, and the size of the change."
            )
        quantities: dict[str, Floats] = {}
        for observation, score in zip(self._observations, scores.T, strict=True):
            quantities |= observation.indicators(score)
        return quantities


def _in_wave(panel: Panel, usable: Ints, wave: Any) -> Ints:
    if panel.spacing == "continuous":
        raise BayespanelError(
            "In continuous time the units share no waves. Leave wave= out, for each unit's first."
        )
    times = panel.sorted_column(panel.time).iloc[usable]
    matches = (times.astype(str) == str(wave)).to_numpy()
    if not np.ndim(wave):
        matches = matches | (times.astype(object) == wave).to_numpy()
    if not matches.any():
        in_order = times.iloc[np.argsort(panel.clock[usable])].astype(str).unique()
        raise BayespanelError(
            f"The main equation explains no row in which {panel.time} is {wave!r}. For wave=, use "
            f"{listing(in_order, 12)}."
        )
    return np.asarray(usable[matches])


def _changed(panel: Panel, column: str, rows: Ints, setting: Any) -> Panel:
    """A missing value stays so, or else the model would gain rows."""
    old = panel.sorted_column(column)
    values = old.to_numpy(object, copy=True)
    values[rows] = setting
    new = pd.Series(values, old.index).where(old.notna())
    is_number = old.dtype.kind in "iuf"
    new = pd.to_numeric(new) if is_number else new.astype(old.dtype)
    changed = panel.with_rows(panel.sorted_data.assign(**{column: new}))
    changed.keep_time(panel.clock)
    return changed


def _require_estimable(design: Design, is_followed: Bools) -> None:
    """A simulation can reach each category of a lagged outcome in any row."""
    names = [outcome.name for outcome in design.outcomes]
    for variable in (each for each in design.variables if each.main.dropped):
        main = variable.main
        pasts: list[dict] = [{}]
        for source in lag_sources(variable, names):
            if design.variable(source.column).categories:
                pasts += [{source: level} for level in main.terms.known[source].levels]
        for past in pasts:
            refused = main.inestimable_rows(main.terms.with_constants(past), design.rows)
            if is_followed[design.rows.index[main.positions[refused]]].any():
                raise BayespanelError(
                    f"The data cannot estimate this path. {NOT_ESTIMABLE} Simplify the formula."
                )
