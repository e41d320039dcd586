"""A model's units, simulated with a regressor or an outcome set from outside in some waves."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats, Ints
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError, collecting_warnings, listing
from bayespanel.families.threshold import Thresholds
from bayespanel.latents.errors import CannotSimulate
from bayespanel.model.common_numbers import CommonNumbers
from bayespanel.model.design.design import Design
from bayespanel.model.design.hidden_lags import lag_sources
from bayespanel.model.design.row_choice import up_to_last
from bayespanel.model.design.variable import Variable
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


class Intervention(NamedTuple):
    """A regressor's values, or an outcome's score, in some of the panel's sorted rows."""

    column: str
    rows: Ints
    setting: Any


class Scenario:
    """Each unit's whole history, with new latent terms. Its summaries stay as they are.

    The same seed gives the same random numbers in every scenario and at all parameters.

    Parameters
    ----------
    followed
        The panel's sorted rows whose outcomes are wanted.
    copies
        How many times each unit is simulated in one call, which is far quicker than many calls.
    """

    def __init__(
        self, parts: Parts, followed: Ints, intervention: Intervention, copies: int
    ) -> None:
        fitted = parts.design
        names = [outcome.name for outcome in fitted.outcomes]
        column = intervention.column
        frame = fitted.panel.sorted_data.filter(items=sorted(fitted.columns))
        if column not in names:
            frame = frame.assign(**{column: _changed(frame[column], intervention)})
        panel = _copied(fitted.panel, frame, copies)
        # The fit has given the warnings about these data.
        with collecting_warnings():
            design = fitted.on(panel)

        def in_all_copies(rows: Ints) -> Ints:
            return np.ravel(fitted.panel.n_rows * np.arange(copies)[:, None] + rows)

        assert np.array_equal(design.rows.index, in_all_copies(fitted.rows.index))
        self._copies = copies
        self._followed = in_all_copies(followed)
        is_followed = np.isin(np.arange(panel.n_rows), self._followed)
        _require_estimable(design, is_followed)

        self._given = design.scores
        self._wanted = drawn_outcomes(design)
        self._wanted &= up_to_last(design.data, is_followed)[design.rows.index, None]
        if column in names:
            rows = in_all_copies(intervention.rows)
            self._given[rows, names.index(column)] = intervention.setting
            _require_possible(design.variable(column), rows, intervention.setting)
            self._wanted[np.isin(design.rows.index, rows), names.index(column)] = False
        self._observations = []
        for outcome in design.outcomes:
            assert outcome.observation
            outcome.observation.prepare_to_draw(is_followed)
            self._observations.append(outcome.observation.at(self._followed))
        # The errors may depend on the regressors, so they are those of the changed cells.
        self._errors = parts.errors.on(design.cells)
        self._simulator = Simulator(design, parts.errors)

    def __call__(self, values: Values, seed: int) -> dict[str, Floats]:
        """By quantity, each followed row's mean over its copies."""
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
        return {
            name: own.reshape(self._copies, -1).mean(axis=0) for name, own in quantities.items()
        }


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


def _changed(old: pd.Series, intervention: Intervention) -> pd.Series:
    """A missing value stays so, or else the model would gain rows."""
    values = old.to_numpy(object, copy=True)
    values[intervention.rows] = intervention.setting
    new = pd.Series(values, old.index).where(old.notna())
    return pd.to_numeric(new) if old.dtype.kind in "iuf" else new.astype(old.dtype)


def _copied(panel: Panel, frame: pd.DataFrame, copies: int) -> Panel:
    """The frame, which has the panel's sorted rows, so many times over.

    Each copy of a unit is a unit of its own. It has the original's label, by which a design knows
    its summaries.
    """
    copy, row = np.indices((copies, panel.n_rows)).reshape(2, -1)
    frame = frame.iloc[row].reset_index(drop=True)
    numbers = copy * panel.n_units + panel.unit_code[row]
    other = panel.with_rows(frame.assign(**{panel.unit: numbers}))
    other.keep_time(panel.clock[row])
    other.units = panel.units[np.tile(np.arange(panel.n_units), copies)]
    other.sorted_data = other.sorted_data.assign(**{panel.unit: frame[panel.unit].array})
    return other


def _require_possible(outcome: Variable, rows: Ints, score: float) -> None:
    """A threshold family can give just the scores that it would record as they are."""
    assert outcome.observation
    observation = outcome.observation.at(rows)
    if outcome.categories or not isinstance(observation, Thresholds):
        return
    if np.any(observation.scored(np.full(rows.size, float(score)), observation.limits) != score):
        raise BayespanelError(f"{outcome.name} cannot be {score!r}. Use a value within its limits.")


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
