"""Other data, read as the fitted data were: their coding, their waves and their units' past."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Ints
from bayespanel.data.completion import taken
from bayespanel.data.frames import own_copy
from bayespanel.data.panel import Panel
from bayespanel.data.time_codes import PLAIN, converted_like
from bayespanel.exceptions import BayespanelError, listing, warn
from bayespanel.formula.known_column import KnownColumn


@dataclass(frozen=True, eq=False)
class Extended:
    """A `panel` with the rows that the user has `given`, and any that those need beside them."""

    panel: Panel
    given: Panel
    # For each sorted row: where it is among the given ones, or -1; and whether it is wanted.
    given_rows: Ints
    asked: Bools

    @classmethod
    def plain(cls, panel: Panel) -> Self:
        return cls(panel, panel, np.arange(panel.n_rows), np.ones(panel.n_rows, dtype=bool))


class NewData:
    """`columns` are those of the `fitted` panel that a model uses, and `outcomes` some of them.

    In `panel` they are stored as they are there, and a time is the same wave. A unit with a label
    of the fitted data is that unit.
    """

    def __init__(
        self, fitted: Panel, columns: Collection[str], outcomes: Collection[str], data: Any
    ) -> None:
        self._fitted = fitted
        self._outcomes = outcomes
        self._known = {
            name: KnownColumn(
                name, column, column.dropna().infer_objects(), fitted.value_codes(name)
            )
            for name, column in fitted.sorted_data.items()
            if name in columns
        }
        self.panel = self.aligned(data.data if isinstance(data, Panel) else data)
        self._warn_of_other_coding()

    def aligned(self, data: Any) -> Panel:
        fitted = self._fitted
        frame = own_copy(data)
        for name, known in self._known.items():
            if name in frame:
                frame[name] = self._read(known, frame[name]).array
        if not fitted.has_time:
            return fitted.with_rows(frame)
        if fitted.time in frame and frame[fitted.time].notna().all() and fitted.time_code == PLAIN:
            given = frame[fitted.time]
            frame[fitted.time] = converted_like(fitted.sorted_column(fitted.time), given).array
        code = fitted.code_with(fitted.keys_of(frame)[fitted.time])
        other = fitted.with_rows(frame, code)
        times = [code.decoded(own.sorted_column(fitted.time)) for own in (fitted, other)]
        codes, distinct = pd.factorize(pd.concat(times, ignore_index=True))
        line = fitted.with_rows(pd.DataFrame({fitted.unit: 0, fitted.time: distinct}), PLAIN)
        clock = line.in_given_order(line.clock).to_numpy()[codes]
        clock = clock - clock[: fitted.n_rows].min()
        if not np.allclose(clock[: fitted.n_rows], fitted.clock):
            first = np.unique(fitted.clock, return_index=True)[1]
            waves = fitted.sorted_column(fitted.time).iloc[first]
            raise BayespanelError(
                "Some of the new times fall between the model's waves. Use times on the same "
                f"steps as {listing(waves, 4)}."
            )
        other.keep_time(clock[fitted.n_rows :])
        return other

    def _read(self, known: KnownColumn, values: pd.Series) -> pd.Series:
        found = known.read(values)
        is_key = known.label in (self._fitted.unit, self._fitted.time)
        if is_key and known.is_category and found.dtype != known.whole.dtype:
            # Labels and times beyond the declared ones have no place in their order.
            return found.astype(object).infer_objects()
        return found

    def _warn_of_other_coding(self) -> None:
        for name, known in self._known.items():
            values = self.panel.sorted_data.get(name)
            is_key = name in (self._fitted.unit, self._fitted.time)
            if is_key or name in self._outcomes or values is None or values.dtype.kind not in "iuf":
                continue
            odd = values[(values < 0) | (values > 1)]
            if odd.size and known.used.dtype.kind != "b" and known.is_dummy:
                warn(
                    f"{name!r} is 0 or 1 in the fitted data, and here it is also "
                    f"{listing(odd.unique(), 3)}. Check that it is coded alike."
                )

    def relabel_if_another_sample(self) -> bool:
        """Units whose outcomes are unrelated to the fitted ones of their labels are new units."""
        if not self._fitted.has_time:
            return False
        source = self.rows_in(self._fitted)
        for name in (name for name in self._outcomes if name in self.panel.sorted_data):
            own = self.panel.sorted_column(name)
            fitted = taken(self._fitted.sorted_column(name), source)
            both = (own.notna() & fitted.notna()).to_numpy()
            if _unrelated(own[both], fitted[both]):
                self._relabel()
                return True
        return False

    def _relabel(self) -> None:
        given = self.panel
        labels = given.in_given_order(given.sorted_column(given.unit).astype(str).array) + " (new)"
        # A column takes precedence over an index level of its name.
        self.panel = self.aligned(given.data.assign(**{given.unit: labels.array}))

    def rows_in(self, other: Panel, panel: Panel | None = None) -> Ints:
        """For each sorted row, the `other` panel's row of the same unit and time, or -1."""
        in_code = self._fitted.time_code != PLAIN

        def keys(own: Panel) -> pd.MultiIndex:
            # "Wave 2" and "wave 2" are one time.
            times = (
                own.time_code.decoded(own.sorted_column(own.time))
                if in_code
                else own.sorted_column(own.time)
            )
            return pd.MultiIndex.from_arrays(
                [own.sorted_column(own.unit).astype(object), times.astype(object)]
            )

        return np.asarray(keys(other).get_indexer(keys(panel or self.panel)))

    def fill_from(self, other: Panel, columns: Collection[str]) -> None:
        """Take the missing values of these columns from the other panel's rows."""
        frame = self.panel.data.copy()
        rows = self.rows_in(other)
        for name in (name for name in columns if name in frame):
            known = self.panel.in_given_order(taken(other.sorted_column(name), rows).array)
            values = frame[name].astype(object).where(frame[name].notna(), known.to_numpy(object))
            frame[name] = values.infer_objects().array
        self.panel = self.aligned(frame)

    def with_history(self, every_unit: bool = False) -> Extended:
        """With the fitted rows that its units have in other waves, which lags and starts need.

        Data without a column for an outcome get the fitted one.
        """
        fitted = self._fitted
        given = self.panel
        source = self.rows_in(fitted)
        rows = given.sorted_data[[name for name in self._known if name in given.sorted_data]].copy()
        for name in set(self._outcomes) - set(rows):
            rows[name] = taken(fitted.sorted_column(name), source)
        wanted = fitted.units.isin(given.units)[fitted.unit_code] | every_unit
        wanted[source[source >= 0]] = False
        both = self.aligned(_stacked(rows, fitted.sorted_data.loc[wanted, list(rows)]))
        asked = both.given_position < given.n_rows
        return Extended(both, given, np.where(asked, both.given_position, -1), asked)

    def after_history(self, known: pd.Index, seen: Bools) -> tuple[Panel, Bools]:
        """Its units, with their fitted rows up to the last that is `seen`; and which are new."""
        fitted = self._fitted
        future = self.panel
        if (strangers := future.units[~future.units.isin(known)]).size:
            raise BayespanelError(
                f"The model has no history for the units {listing(strangers)}. For new units, use "
                "bp.predict()."
            )
        last = np.full(fitted.n_units, -np.inf)
        last[fitted.unit_code[seen]] = fitted.clock[seen]
        own = fitted.units.get_indexer(future.units)
        if (early := future.clock <= last[own][future.unit_code]).any():
            raise BayespanelError(
                f"{future.name_rows(np.flatnonzero(early))} is not after the unit's last outcome. "
                "Give only later waves; the history is the fitted data's."
            )
        wanted = np.isin(fitted.unit_code, own) & (fitted.clock <= last[fitted.unit_code])
        past = fitted.sorted_data.loc[wanted, list(self._known)]
        both = self.aligned(_stacked(past, future.sorted_data.filter(items=list(self._known))))
        return both, both.given_position >= len(past)


def _unrelated(one: pd.Series, other: pd.Series) -> bool:
    """Whether they vary, and differ at least a quarter as often as they would if shuffled."""
    if one.nunique() < 2:
        return False
    # Rounded or rescaled, an outcome is still the same one.
    in_numbers = {one.dtype.kind, other.dtype.kind} <= set("iuf") and other.nunique() > 1
    if in_numbers and np.corrcoef(one.rank(), other.rank())[0, 1] > 0.75:
        return False
    one = one.to_numpy(object)
    other = other.to_numpy(object)
    shuffled = np.random.default_rng(0).permutation(other)

    def differences(values: np.ndarray) -> int:
        with suppress(TypeError, ValueError):
            # A change of storage type rounds them.
            return int(np.sum(~np.isclose(one.astype(float), values.astype(float), 1e-6, 0)))
        return int(np.sum(one != values))

    return differences(other) > differences(shuffled) / 4


def _stacked(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([first, second] if len(second) else [first], ignore_index=True)
