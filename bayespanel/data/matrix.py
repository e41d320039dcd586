"""Evaluating formula terms on the rows of a panel."""

import copy
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError

from bayespanel._types import Bools, Floats, Ints
from bayespanel.data.formula import Source, Terms
from bayespanel.data.panel import Panel
from bayespanel.data.rows import RowChoice, spell_lengths, waves_since_first
from bayespanel.data.safe_formula import unknown_code
from bayespanel.data.size import refuse_oversized
from bayespanel.exceptions import BayespanelError

INTERCEPT = "Intercept"
MISSING_REGRESSOR = "missing regressor"

# A column is collinear when less than this share of its variation is its own.
_COLLINEAR = 1e-7


class Variables:
    """A panel's sorted columns at any lag. `recoded` columns replace the panel's own.

    `spells` says, for the columns that have a duration, which rows are inside a spell.
    """

    def __init__(
        self,
        panel: Panel,
        recoded: Mapping[str, pd.Series] | None = None,
        spells: Mapping[str, Bools] | None = None,
    ) -> None:
        self.panel = panel
        self._recoded, self._spells = dict(recoded or {}), dict(spells or {})
        self._earlier: dict[int, Ints] = {}

    def terms(
        self, text: str, force_intercept: bool = False, latent: Collection[str] = ()
    ) -> Terms:
        terms = Terms(text, [*self.panel._rows.columns, *self._recoded], force_intercept, latent)
        for source in terms.sources.values():
            if source.spell and source.column not in self._spells:
                raise BayespanelError(
                    f"{source} needs {source.column!r} to be a binary, ordered or censored outcome "
                    "of a ThresholdModel or a SystemModel. Otherwise make it a column first."
                )
        return terms

    def has(self, name: str) -> bool:
        return name in self._recoded or name in self.panel._rows.columns

    def column(self, name: str) -> pd.Series:
        return self._recoded[name] if name in self._recoded else self.panel._column(name)

    def earlier(self, depth: int) -> Ints:
        if depth not in self._earlier:
            self._earlier[depth] = self.panel._earlier(depth)
        return self._earlier[depth]

    def known(self, source: Source) -> Bools:
        rows = self.earlier(source.depth)
        return (rows >= 0) & self.column(source.column).notna().to_numpy()[rows]

    def all_known(self, terms: Terms) -> Bools:
        return self.each_known(terms.sources.values())

    def each_known(self, sources: Iterable[Source]) -> Bools:
        known = np.ones(self.panel.n_rows, dtype=bool)
        for source in sources:
            known &= self.known(source)
        return known

    def values(self, source: Source, rows: Ints) -> Any:
        """A source on rows where it is known, as NumPy numbers or as a Categorical."""
        origins = self.earlier(source.depth)[rows]
        if source.spell:
            return spell_lengths(self.panel, self._spells[source.column])[origins]
        values = self.column(source.column).iloc[origins].infer_objects()
        if values.dtype == "category" and source.column in self._recoded:
            return values.array
        if values.dtype.kind in "mM":
            return values.array
        if values.dtype.kind not in "iufb":
            self.panel._refuse_numbers_as_text(source.column)
            return pd.Categorical(values).remove_unused_categories()
        numbers = values.to_numpy(getattr(values.dtype, "numpy_dtype", values.dtype))
        if np.isinf(numbers).any():
            raise BayespanelError(
                f"Column {source.column!r} holds inf in "
                f"{self.panel._name_rows(origins[np.isinf(numbers)])}. "
                "Correct those values, or set them to NaN to leave the rows out."
            )
        # Small integer types, as Stata files have, would overflow in a square.
        return numbers.astype({"b": bool, "f": float}.get(numbers.dtype.kind, np.int64))


def drop_unknown(
    choice: RowChoice,
    variables: Variables,
    outcomes: list[str],
    seen: Bools,
    sources: list[Source],
    among: Bools | bool = True,
) -> None:
    """Leave out the rows that lack a source, each for its reason. `seen` rows have an outcome."""
    age = waves_since_first(variables.panel, seen)
    for source in sorted(sources, key=lambda source: -source.depth):
        unknown = among & ~variables.known(source)
        if source.depth > 0:
            choice.drop(unknown & (age < source.depth), "lag unknown at the start of a unit")
            absent = variables.earlier(source.depth) < 0
            choice.drop(unknown & (absent | (source.column in outcomes)), "lag unknown after a gap")
    choice.drop(among & ~variables.each_known(sources), MISSING_REGRESSOR)


class TermMatrix:
    """The columns that terms give on chosen rows, all of whose sources must be known."""

    def __init__(self, terms: Terms, variables: Variables, rows: Ints) -> None:
        self.terms, self._variables = terms, variables
        self._frame = self._read(rows)
        refuse_oversized(terms, self._frame)
        unfitted = formulaic.ModelSpec(formula=terms.formula, output="numpy", na_action="ignore")
        matrix = self._evaluate(unfitted, self._frame)
        self._spec = matrix.model_spec
        self.names = [terms.restore(name) for name in self._spec.column_names]
        try:
            self.values: Floats = np.array(matrix, dtype=float).reshape(rows.size, len(self.names))
        except (TypeError, ValueError):
            raise BayespanelError(
                f"{terms.text!r} gives values that are not numbers. Wrap categories in C()."
            ) from None
        if unknown_code(terms.formula):
            self._require_own_rows()
        self._require_finite(rows)

    def on(self, variables: Variables, rows: Ints) -> "TermMatrix":
        """The same columns, with the same coding, in other data."""
        other = copy.copy(self)
        other._variables = variables
        other._frame = other._read(rows)
        other.values = other.with_constants({}).reshape(rows.size, len(self.names))
        other._require_finite(rows)
        return other

    def _read(self, rows: Ints) -> pd.DataFrame:
        columns = {name: self._variables.values(s, rows) for name, s in self.terms.sources.items()}
        return pd.DataFrame(columns, index=pd.RangeIndex(rows.size))

    def inputs(self) -> dict[Source, pd.Series]:
        """Each source's values in its rows."""
        return {source: self._frame[name] for name, source in self.terms.sources.items()}

    def _require_finite(self, rows: Ints) -> None:
        for name, finite in zip(self.names, np.isfinite(self.values).T, strict=True):
            if not finite.all():
                raise BayespanelError(
                    f"{name} is inf or NaN in {self._variables.panel._name_rows(rows[~finite])}. "
                    "Change the transform, or set its input to NaN to leave those rows out."
                )

    def _require_own_rows(self) -> None:
        """formulaic remembers center(x)'s mean, but finds x.mean() anew in every frame."""
        for row in np.union1d(self.values.argmin(axis=0), self.values.argmax(axis=0)):
            alone = np.array(self._evaluate(self._spec, self._frame.iloc[[row]]), dtype=float)
            same = np.isclose(alone.ravel(), self.values[row], rtol=1e-9, atol=0, equal_nan=True)
            if not same.all():
                raise BayespanelError(
                    f"{self.term_of_columns()[same.argmin()]} depends on other rows than its own, "
                    "so it would change its meaning in effects, predictions and simulations. "
                    "Write center(x), scale(x) or lag(x), or make it a column first."
                )

    def reading(self, column: str) -> Bools:
        """Which matrix columns depend on a data column."""
        reads = np.zeros(len(self.names), dtype=bool)
        names = [name for name, source in self.terms.sources.items() if source.column == column]
        for term, indices in self._spec.term_indices.items():
            reads[indices] = any(name in str(term) for name in names)
        return reads

    def term_of_columns(self) -> list[str]:
        """The term that each matrix column comes from, as the user wrote it."""
        found = [""] * len(self.names)
        for term, indices in self._spec.term_indices.items():
            for at in indices:
                found[at] = self.terms.restore(str(term))
        return found

    def with_constants(self, constants: Mapping[Source, Any], rows: Ints | None = None) -> Floats:
        """The matrix with the same coding if some sources had one value, here or in other rows."""
        frame = self._frame.copy() if rows is None else pd.DataFrame(index=pd.RangeIndex(rows.size))
        for name, source in self.terms.sources.items():
            if source in constants:
                given, kind = constants[source], self._frame[name].dtype
                fractional = kind.kind == "i" and np.any(np.asarray(given, float) % 1)
                frame[name] = pd.Series(given, frame.index, float if fractional else kind)
            elif rows is not None:
                frame[name] = self._variables.values(source, rows)
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            return np.array(self._evaluate(self._spec, frame), dtype=float)

    def _evaluate(self, spec: formulaic.ModelSpec, frame: pd.DataFrame) -> Any:
        try:
            with np.errstate(all="ignore"):
                return spec.get_model_matrix(frame, context={})
        except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
            problem = self.terms.restore(str(error))
            raise BayespanelError(f"Cannot evaluate {self.terms.text!r}: {problem}") from error


def redundant_columns(values: Floats, names: list[str]) -> dict[int, str]:
    """The columns that add nothing to those before them, each with the reason."""
    size = np.abs(values).max(axis=0, initial=0.0)
    if INTERCEPT in names:
        # Centring lets a raw year keep its square and its cube.
        values = values - np.where(np.array(names) == INTERCEPT, 0.0, values.mean(axis=0))
    flat = np.abs(values).max(axis=0, initial=0.0) <= 1e-12 * size
    triangle = np.linalg.qr(values, mode="r")
    basis, redundant = np.empty((len(triangle), 0)), {}
    for position, column in enumerate(triangle.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if flat[position]:
            redundant[position] = "constant"
        elif np.linalg.norm(rest) <= _COLLINEAR * np.linalg.norm(column):
            redundant[position] = "collinear with earlier columns"
        else:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return redundant
