"""What a fit learnt of one column. New data and chosen values are read through it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayespanel.exceptions import BayespanelError, listing


def is_number(value: object) -> bool:
    return isinstance(value, Real | np.bool_)


@dataclass(frozen=True, eq=False)
class KnownColumn:
    """A column's kind, levels and coding.

    Attributes
    ----------
    label
        What messages call it.
    whole, used
        Its values in all the fitted data, and in the rows that the model uses.
    codes
        The number behind each value label of a Stata or SPSS file.
    coding
        For an outcome that enters as 0, 1, ...: the user's level that each of those stands for.
    counts_time
        Whether it grows with time, so that zeros and ones alone do not make it a dummy.
    """

    label: str
    whole: pd.Series
    used: pd.Series
    codes: Mapping[str, float] = field(default_factory=dict)
    coding: tuple[Any, ...] = ()
    counts_time: bool = False

    @property
    def is_category(self) -> bool:
        return self.used.dtype.kind not in "iufbmM" and not self.used.dtype.name.startswith("per")

    @property
    def is_ordered(self) -> bool:
        return bool(self.whole.dtype == "category" and self.whole.cat.ordered)

    @cached_property
    def declared(self) -> list[Any]:
        """Every level that a category or an outcome can take, used or not."""
        return list(self.coding) or pd.Categorical(self.whole).categories.tolist()

    @cached_property
    def levels(self) -> list[Any]:
        """The distinct values in the rows used, in order, as the formula sees them."""
        return self.used.drop_duplicates().sort_values().tolist()

    @property
    def is_metric(self) -> bool:
        if self.used.dtype.kind not in "iuf":
            return False
        # The first rows usually settle it, without sorting all the values.
        return bool(self.used.iloc[:100].nunique() > 2) or len(self.levels) != 2

    @property
    def is_dummy(self) -> bool:
        if self.used.dtype.kind not in "iuf" or self.counts_time:
            return self.used.dtype.kind == "b"
        known = self.whole.dropna()
        return bool(known.isin([0, 1]).all() and known.nunique() == 2)

    @property
    def spread(self) -> float:
        return float(self.used.std()) if len(self.levels) > 1 else 1.0

    @cached_property
    def numbers(self) -> list[float] | None:
        """The number that each declared level is, or is the label of; None if there are none."""
        if all(map(is_number, self.declared)):
            return [*self.declared]
        if all(level in self.codes for level in self.declared):
            return [self.codes[level] for level in self.declared]
        return None

    @cached_property
    def _spellings(self) -> dict[Any, int]:
        """The position among the declared levels of everything that names one."""
        found: dict[Any, int] = {}
        if self.coding and self.numbers is None:
            found |= {position: position for position in range(len(self.coding))}
        for position, number in enumerate(self.numbers or []):
            found |= {number: position, str(number).removesuffix(".0"): position}
        return found | {level: position for position, level in enumerate(self.declared)}

    def position(self, value: Any) -> int | None:
        """Of the declared level that a value names, by itself, by its code or as text."""
        if value in self._spellings:
            return self._spellings[value]
        return self._spellings.get(str(value).removesuffix(".0")) if is_number(value) else None

    def read(self, values: pd.Series) -> pd.Series:
        """A column of other data, stored as this one is. What does not fit is left as it is."""
        if self.is_category:
            return self._as_category(values)
        if self.used.dtype.kind in "iufb" and values.dtype.kind not in "iufb":
            plain = values.astype(object).infer_objects()
            numbers = plain if plain.dtype.kind == "b" else pd.to_numeric(plain, errors="coerce")
            return numbers if numbers.count() == values.count() else values
        if self.used.dtype.kind == "M" and values.dtype.kind == "O":
            dates = pd.to_datetime(values.astype(object), errors="coerce", format="ISO8601")
            return dates if dates.count() == values.count() else values
        return values

    def _as_category(self, values: pd.Series) -> pd.Series:
        codes, distinct = pd.factorize(values.astype(object))
        levels = [*self.declared]
        positions = []
        for value in distinct:
            position = self.position(value)
            if position is None:
                position = len(levels)
                levels.append(value)
            positions.append(position)
        codes = np.array([*positions, -1])[codes]
        found = pd.Categorical.from_codes(codes, levels, ordered=self.is_ordered)
        return pd.Series(found, values.index, name=values.name)

    def conform(self, values: Any) -> Any:
        """A source's values in other rows, in the type that the formula was fitted with."""
        kind = self.used.dtype.kind
        if self.used.dtype == "category":
            fitted = self.used.cat.categories.tolist()
            plain = pd.Series(values).astype(object)
            others = plain[~plain.isin(fitted)].unique().tolist()
            return pd.Categorical(plain, [*fitted, *others], ordered=self.used.cat.ordered)
        if not len(values):
            return self.used.array[:0]
        if (values.dtype.kind in "iufb") != (kind in "iufb") or values.dtype == "category":
            raise BayespanelError(
                f"{self.label} holds {listing(map(repr, pd.unique(values).tolist()), 3)}, where "
                f"the fitted data hold values such as {self.levels[0]!r}. Code it as they do."
            )
        if kind == "b":
            for value in values[~np.isin(values, [0, 1])][:1].tolist():
                raise self._refusal(value, "True or False")
            return values.astype(bool)
        return values.astype(np.int64) if values.dtype.kind == "b" else self._as_stored(values)

    def chosen(self, value: Any) -> Any:
        """A value that the user sets it to, as the formula sees it."""
        if np.ndim(value) or pd.isna(value):
            raise self._refusal(value, "one value that is not missing")
        if self.coding:
            if (position := self.position(value)) is None:
                raise self._refusal(value, listing(self.coding, 12))
            return position
        if self.used.dtype == "category":
            position = self.position(value)
            if position is None or self.declared[position] not in self.levels:
                raise self._refusal(value, listing(self.levels, 12))
            return self.declared[position]
        if self.used.dtype.kind in "mM":
            return value
        if not is_number(value) or np.isinf(value):
            raise self._refusal(value, "a number")
        if self.used.dtype.kind == "b" and value not in (0, 1):
            raise self._refusal(value, "True or False")
        if not 0 <= value <= 1 and self.is_dummy:
            raise self._refusal(value, "0, 1 or a share between them")
        if value < 0 and self.label.startswith("duration("):
            raise self._refusal(value, "a number of waves")
        return self._as_stored(np.array([value]))[0] if isinstance(value, float) else value

    def _as_stored(self, values: Any) -> Any:
        """In single precision, the level 0.1 is a little above 0.1."""
        if values.dtype.kind != "f" or str(self.whole.dtype).lower() != "float32":
            return values
        with np.errstate(over="ignore"):
            rounded = values.astype(np.float32).astype(float)
        return np.where(np.isin(rounded, self.levels), rounded, values)

    def shown(self, value: Any) -> Any:
        """A value as the formula sees it, in the numbers that the user coded it with."""
        in_numbers = self.coding and all(map(is_number, self.coding))
        if not in_numbers or list(self.coding) == list(range(len(self.coding))):
            return value
        return self.coding[int(value)]

    def _refusal(self, value: Any, choices: str) -> BayespanelError:
        return BayespanelError(f"{self.label} cannot be {value!r}. Use {choices}.")
