"""A panel with non-response: every eligible wave, who responded, and the regressors there."""

import copy
import difflib
import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats, Ints
from bayespanel.data.attendance import Attendance, read_attendance, read_indicator
from bayespanel.data.completion import completed, taken
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError, unknown_name
from bayespanel.formula.new_data import NewData
from bayespanel.formula.parsing import outcome_term, split_formula
from bayespanel.formula.shorthand import Derived, Shorthand
from bayespanel.formula.terms import Terms
from bayespanel.formula.variables import Variables


def split_selection(selection: str | None) -> tuple[str | None, str]:
    """The response indicator's name as written, and the right-hand side."""
    if selection is None:
        return None, "1"
    left, right = split_formula(selection)
    if not re.fullmatch(r"`[^`]+`|[^\W\d]\w*", left):
        raise BayespanelError(
            f"The selection formula's left-hand side must be a name, not {left!r}: the column that "
            "says who responded, or any new name to mean that the outcome is not missing."
        )
    return left, right


def evaluated_text(formula: str, selection: str | None, initial: Collection[str]) -> list[str]:
    """All that a `Survey` will evaluate, as it will read it. `initial` has any start's terms."""
    outcome, regressors = split_formula(formula)
    indicator, others = split_selection(selection)
    shorthand = Shorthand(outcome, indicator, [0])
    return [
        f"0 + {outcome_term(outcome)}",
        *(shorthand.expand(text, but_outcome_lags=True) for text in [regressors, *initial] if text),
        shorthand.without_outcome(others)[0],
    ]


def read_responses(panel: Panel, outcome: str, indicator: str | None) -> tuple[Ints, bool]:
    """1, 0 or -1 (not eligible) in each sorted row, and whether that is from a column."""
    columns = [name for name in panel.sorted_data.columns if isinstance(name, str)]
    if indicator in columns:
        return read_indicator(panel, str(indicator)), True
    for near in difflib.get_close_matches(indicator or "", columns, cutoff=0.8):
        if panel.sorted_column(near).nunique() == 2:
            raise unknown_name("response indicator", indicator, [near])
    variables = Variables(panel)
    terms = variables.terms(f"0 + {outcome_term(outcome)}")
    return variables.all_known(terms).astype(np.int64), False


class Survey:
    """Arrays are by entry of `attendance`, which are the rows of the panel `grid`.

    `limits` names the columns, beside the regressors, that missed waves should have too. `initial`
    has the regressors of any initial equation.

    The lags of the outcome in its own formula are left to the engine, and make it `is_dynamic`.
    """

    def __init__(
        self,
        formula: str,
        selection: str | None,
        panel: Panel,
        absent: str,
        complete_first_wave: bool | None,
        limits: Collection[str] = (),
        initial: str | None = None,
    ) -> None:
        self.panel = panel
        self._absent = absent
        self.outcome_text, regressors = split_formula(formula)
        written, others = split_selection(selection)
        self.indicator = written and written.strip("`")
        response, self.has_indicator = read_responses(panel, self.outcome_text, self.indicator)
        self.responding_rows: Bools = response == 1
        self.attendance = read_attendance(panel, response, absent, complete_first_wave)

        shorthand = Shorthand(self.outcome_text, written, self.attendance.times)
        expanded, self.outcome_in_response = shorthand.without_outcome(others)
        texts = {"outcome": (regressors, shorthand.expand(regressors, but_outcome_lags=True))}
        texts["response"] = others, expanded
        self.has_initial_formula = initial is not None
        if initial is not None:
            texts["initial"] = initial, shorthand.expand(initial or "1", but_outcome_lags=True)
        self.derived = shorthand.derived
        self._texts = texts
        self.labels = {name: derived.label for name, derived in self.derived.items()}

        outcome = Variables(panel).terms(f"0 + {outcome_term(self.outcome_text)}")
        own = {source.column for source in outcome.sources.values()}
        main = self.terms("outcome")
        lags = [each for each in main.sources.values() if each.column in own and each.depth > 0]
        self.is_dynamic = bool(lags or main.links)

        used = [source.column for source in main.sources.values() if source not in lags]
        used += [s.column for which in list(texts)[1:] for s in self.terms(which).sources.values()]
        summarised = [d.column for d in self.derived.values() if d.role == "regressor"]
        plain = [name for name in dict.fromkeys(used + summarised) if name not in self.derived]
        self._refuse_endogenous(plain, own)
        plain += [name for name in sorted(limits) if name not in plain]
        # The responses are a column of the grid, whether or not the panel has one for them.
        responses = {self.indicator: 1 * self.attendance.responded} if self.indicator else {}
        self.completion = completed(self.attendance, plain, responses)
        self.grid = self.completion.grid
        self.outcome_columns = own | ({str(self.indicator)} if self.has_indicator else set())
        self.columns = {panel.unit, panel.time, *plain, *self.outcome_columns}

    def terms(self, which: str, force_intercept: bool = False) -> Terms:
        """Those of the "outcome", the "response" or the "initial" equation."""
        original, expanded = self._texts[which]
        columns = [*self.panel.sorted_data.columns, *self.derived]
        latent = [self.outcome_text.strip("`")] if which == "outcome" else []
        terms = Terms(expanded, columns, force_intercept, latent)
        terms.text = original
        terms.aliases = self.labels
        if any(s.depth and s.column in self.derived for s in terms.sources.values()):
            raise BayespanelError(
                f"In {original!r}, lag() cannot wrap mean(), initial(), history(), duration() or "
                "another lag of the response. Write lag(s, 2) for two waves back."
            )
        return terms

    def on_grid(self, values: Floats) -> Floats:
        """Values for the panel's sorted rows, with NaN where it has no row."""
        return np.where(self.attendance.source < 0, np.nan, values[self.attendance.source])

    def derived_columns(self, score: Floats) -> dict[str, pd.Series]:
        """On the grid, given the outcome's score in each entry."""
        response = self.attendance.response
        recoded = {}
        for name, derived in self.derived.items():
            if derived.role == "regressor":
                recoded[name] = self._summary(derived)
            else:
                past = pd.Series(derived.of_past(self.attendance, response, score))
                recoded[name] = past.astype("Int64") if derived.role == "response" else past
        return recoded

    def derived_in(
        self, new: NewData, panel: Panel, score: Floats, fitted: Mapping[str, pd.Series]
    ) -> dict[str, pd.Series]:
        """The derived columns that other data have the makings of.

        A unit of the survey keeps the summaries of its regressors, which `fitted` holds.
        """
        past = [name for name, own in self.derived.items() if own.role != "regressor"]
        recoded = self._derived_in(panel, score, past)
        if not self.outcome_columns & set(new.panel.sorted_data):
            # Only the survey's own rows then have a known past.
            unknown = new.rows_in(self.panel, panel) < 0
            recoded = {name: values.mask(unknown) for name, values in recoded.items()}
        summaries = [name for name in self.derived if name not in past]
        unit = self.grid.units.get_indexer(panel.units)[panel.unit_code]
        entry = np.where(unit < 0, -1, np.searchsorted(self.grid.unit_code, unit))
        known = {name: taken(fitted[name], entry) for name in summaries}
        strangers = (unit < 0) & (new.rows_in(new.panel, panel) >= 0)
        if not (summaries and strangers.any()):
            return recoded | known
        own = new.aligned(panel.sorted_data[strangers])
        positions = np.flatnonzero(strangers)[own.given_position]
        for name, values in self._derived_in(own, score[positions], summaries).items():
            merged = known[name].astype(object)
            merged.iloc[positions] = values.to_numpy(object)
            recoded[name] = merged.infer_objects()
        return recoded

    def _derived_in(self, panel: Panel, score: Floats, names: list[str]) -> dict[str, pd.Series]:
        if not names:
            return {}
        columns = panel.sorted_data.columns
        other = copy.copy(self)
        answers = np.where(np.isnan(score), 0, 1)
        if self.has_indicator and self.indicator in columns:
            answers = read_indicator(panel, str(self.indicator))
        informed = self.indicator in columns if self.has_indicator else answers.any()
        rows = np.arange(panel.n_rows)
        other.attendance = (
            read_attendance(panel, answers, self._absent, self.attendance.by_design)
            if informed and np.any(answers == 1)
            else Attendance(panel, rows, rows, rows, answers == 1, False, {})
        )
        other.derived = {
            name: derived
            for name, derived in self.derived.items()
            if name in names
            if (derived.column in columns if derived.role == "regressor" else informed)
        }
        if not other.attendance.times.equals(self.attendance.times):
            for derived in (d for d in other.derived.values() if d.function == "history"):
                raise BayespanelError(
                    f"history({derived.column}) needs the same waves as the fitted data."
                )
        summarised = [d.column for d in other.derived.values() if d.role == "regressor"]
        other.grid = completed(other.attendance, summarised).grid
        source = other.attendance.source
        derived_columns = other.derived_columns(other.on_grid(score))
        entry = np.full(panel.n_rows, -1)
        entry[source[source >= 0]] = np.flatnonzero(source >= 0)
        return {name: taken(column, entry) for name, column in derived_columns.items()}

    def _summary(self, derived: Derived) -> pd.Series:
        attendance = self.attendance
        column = self.grid.sorted_column(derived.column)
        if derived.function == "mean":
            if column.infer_objects().dtype.kind not in "iufb":
                raise BayespanelError(f"{derived.label} needs a numeric column: make dummies.")
            return column.astype(float).groupby(attendance.unit).transform("mean")
        chosen = attendance.first
        if derived.function == "history":
            chosen = attendance.wave == derived.number
        entry = np.full(attendance.unit[-1] + 1, -1)
        entry[attendance.unit[chosen]] = np.flatnonzero(chosen)
        values = taken(column, entry[attendance.unit])
        if derived.function == "history" and values.isna().any():
            raise BayespanelError(
                f"history({derived.column}) needs that column for every unit in every wave, but "
                f"{derived.label} is unknown for {attendance.name(np.flatnonzero(values.isna()))}. "
                f"Use initial({derived.column}) or mean({derived.column})."
            )
        return values

    def _refuse_endogenous(self, regressors: list[str], outcome_columns: set[str]) -> None:
        outcome = self.outcome_text
        indicator = self.indicator
        in_outcome = [self.derived.get(s.column) for s in self.terms("outcome").sources.values()]
        if indicator in regressors:
            raise BayespanelError(
                f"The response {indicator!r} can be a regressor only as lag({indicator}), "
                f"lag({indicator}, 2) or duration({indicator})."
            )
        starts = not self.is_dynamic and any(d and d.role == "outcome" for d in in_outcome)
        if outcome_columns & set(regressors) or starts:
            raise BayespanelError(
                f"The outcome {outcome} can be a regressor in its own formula only as a lag, and "
                f"then also as initial({outcome}). The selection formula can have it as the term "
                f"{outcome}, as lag({outcome}), or as initial({outcome})."
            )
