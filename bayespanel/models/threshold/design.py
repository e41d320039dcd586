"""From specifications and a panel to equations on rows."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from bayespanel._types import Bools, Floats
from bayespanel.components.initial import BhargavaSargan, Heckman, Initial, Wooldridge
from bayespanel.components.links import Link, Links
from bayespanel.components.parameters import Block, Values, merged
from bayespanel.data.cells import Cells
from bayespanel.data.formula import INTERCEPT, Terms
from bayespanel.data.panel import Panel
from bayespanel.data.parsing import parse
from bayespanel.data.rows import RowChoice
from bayespanel.data.variables import Variables
from bayespanel.exceptions import BayespanelError, unknown_name, warn
from bayespanel.models.threshold.equation import Equation, Role
from bayespanel.models.threshold.sample import choose_sample, outcome_lags
from bayespanel.models.threshold.unit_columns import InitialOutcomes, Summaries, UnitColumns
from bayespanel.models.threshold.variable import Specification, Variable


class Design:
    """The latent variables, the rows that are explained, and the links between the variables.

    With `named`, labels begin with their variable's name. `habit_start` treats the first wave if
    there is a latent lag and no `initial`.
    """

    def __init__(
        self,
        specifications: Sequence[Specification],
        panel: Panel,
        initial: Initial,
        *,
        named: bool = False,
        mundlak: str | bool = False,
        absorbing: object = None,
        varying: str | bool = False,
        cuts_by_wave: bool = False,
        by_wave: bool = False,
        habit_start: Initial = None,
    ) -> None:
        self.panel, self._named = panel, named
        self._varying = (
            varying if isinstance(varying, bool) else [*map(str, parse(f"0 + {varying or 0}"))]
        )
        self.variables = [Variable(each, panel, absorbing) for each in specifications]
        self._cuts_by_wave = cuts_by_wave
        if cuts_by_wave and not any(variable.n_cuts for variable in self.variables):
            raise BayespanelError(
                "cuts_by_wave needs an ordered outcome. Give any other an intercept for each wave, "
                f"with C({panel.time}) in its formula."
            )
        self._read_outcomes()
        self._read_terms()
        self.lags = sorted({depth for v in self.variables for depth in self._lags_in(v.terms)})
        habits = sorted({link.depth for v in self.variables for link in v.terms.links} - {0})
        self.initial = initial = _treatment(initial, habits, self.lags, habit_start)
        # A treated initial condition implies a lag, even one that is given as a column.
        self.dynamic = bool(self.lags) or initial is not None

        text: object = getattr(initial, "formula", getattr(initial, "variables", False))
        starting = {v: self._other_terms(text, v) for v in self.variables if self._starts(v)}
        for reader in self.variables:
            for link in reader.terms.links:
                # A link that reads an initial value fixes that value's scale.
                if (
                    link.depth
                    or reader not in starting
                    or link.column in reader.specification.measures
                ):
                    next(v for v in self.variables if v.name == link.column).anchored = True
        mean_terms = self._other_terms(mundlak, self.variables[0])
        self._starting = [starting.get(variable) for variable in self.variables]
        self._mean_terms, self._habits, self._by_wave = mean_terms, habits, by_wave
        self._choose_rows()
        self._warn_of_lost_absorptions()
        means = Summaries(mean_terms, mundlak is True, "mean", self.data, self.sample)
        for variable in self.variables:
            variable.require_variation(self.sample.left_out)
            self._add_equations(variable, starting.get(variable), means)
            variable.measure()
        known = {name for variable in self.variables for name in variable.equations[0].term_names}
        for name in [] if isinstance(self._varying, bool) else self._varying:
            if name not in known:
                raise unknown_name("term in varying", name, sorted(known - {"1"}))
        used = [*(v.terms for v in self.variables), *starting.values(), mean_terms]
        self.columns = {panel.unit, panel.time} | {
            s.column for t in used for s in t.sources.values()
        }
        self.columns |= self.outcome_columns
        self.columns |= {
            c for v in self.outcomes if v.observation for c in v.observation.limit_columns
        }
        self.blocks = self._lay_out_blocks()
        links = [link for variable in self.variables for link in self._links_of(variable)]
        self.links = Links(links, self.cells) if links else None

    def on(self, panel: Panel, *, asked: Bools | None = None, pending: Bools | None = None) -> Self:
        """The same model in other data. Its own units keep their summaries there.

        Rows that are `asked` for need no outcome. Those that are `pending` continue its own
        units, and have an outcome that is yet to be drawn.
        """
        other = copy.copy(self)
        nothing = np.zeros(panel.n_rows, dtype=bool)
        other.panel = panel
        other.variables = [
            v.on(panel, nothing if pending is None else pending) for v in self.variables
        ]
        other._read_outcomes()
        other._choose_rows(False if asked is None else asked & ~self._before_start(panel))
        if self._by_wave or any(variable.equations[0].by_wave for variable in self.variables):
            other.rows.adopt_waves(self.rows)
        units = self.rows.units.get_indexer(other.rows.units)
        for variable in other.variables:
            variable.equations = [
                equation.on(
                    other.data, other.sample, np.flatnonzero(variable.initial == first), units
                )
                for first, equation in enumerate(variable.equations)
            ]
        other.links = self.links and Links(self.links.each, other.cells)
        return other

    def _before_start(self, panel: Panel) -> Bools:
        """The rows of other data that come before their unit's initial row in these."""
        rows, firsts = self.rows, self.rows.starts[:-1]
        start = np.append(np.where(rows.initial[firsts], rows.clock[firsts], -np.inf), -np.inf)
        unit = rows.units.get_indexer(panel.units)[panel._unit_code]
        return np.asarray(panel._clock < start[unit] - 1e-9)

    @property
    def reads_other_rows(self) -> bool:
        """Whether a row's expectation depends on more of its unit than the row itself."""
        used = [*(v.terms for v in self.variables), *filter(None, self._starting)]
        lagged = any(source.depth for terms in used for source in terms.sources.values())
        return lagged or self.dynamic or self.absorption is not None

    @property
    def outcome_columns(self) -> set[str]:
        return {
            column
            for each in self.outcomes
            if each.observation
            for column in each.observation.inputs or [each.name]
        }

    @property
    def doubtful_levels(self) -> dict[str, Equation]:
        """By label, the initial intercepts that the waves' cuts may take up."""
        initial = [e for v in self.variables if _has_no_level(v) for e in v.equations[1:]]
        own = [e for e in initial if e.role.intercept and self._cuts_by_wave]
        return {f"initial[{equation.prefix}{INTERCEPT}]": equation for equation in own}

    def drop_level(self, equation: Equation) -> None:
        equation.drop_intercept()
        self.blocks = self._lay_out_blocks()

    def _read_outcomes(self) -> None:
        self.outcomes = [each for each in self.variables if each.observation]
        self.absorption = self.variables[0].absorption
        spells = {
            v.name: v.observation.in_spell(np.nan_to_num(v.score)) & ~np.isnan(v.score)
            for v in self.outcomes
            if v.observation and v.observation.family != "gaussian"
        }
        recoded = {v.name: v.as_regressor(v.score) for v in self.outcomes}
        codings = {
            v.name: v.categories.levels for v in self.outcomes if v.categories and not v.dummies
        }
        self.data = Variables(self.panel, recoded, spells, codings)

    def _choose_rows(self, without_outcome: Bools | bool = False) -> None:
        variables, choice = self.variables, RowChoice(self.panel)
        if self.absorption:
            choice.drop(self.absorption.after, "after absorption")
        starting = {v: terms for v, terms in zip(variables, self._starting, strict=True) if terms}
        rules = self.initial, starting, self._mean_terms, self.lags, self._habits
        self.sample = choose_sample(choice, self.data, variables, *rules, without_outcome)
        self.rows = rows = self.sample.rows
        for variable in variables:
            variable.place(rows, rows.initial & (variable in starting))
        flags = zip(*((v.initial, v.seen, v.exact) for v in variables), strict=True)
        first, seen, exact = map(np.column_stack, flags)
        self.cells = Cells(rows, first, seen, exact, self._by_wave)

    def _read_terms(self) -> None:
        names = [variable.name for variable in self.variables]
        for variable in self.variables:
            text = variable.specification.terms
            variable.terms = self.data.terms(text, _has_no_level(variable), names)
            for link in variable.terms.links:
                if (link.column, link.depth) == (variable.name, 0):
                    raise BayespanelError(
                        f"latent({link.column}) cannot explain itself in the same wave: write "
                        f"lag(latent({link.column}))."
                    )

    def _lags_in(self, terms: Terms) -> list[int]:
        return outcome_lags(terms, self.outcomes, self._named)

    def _starts(self, variable: Variable) -> bool:
        """Whether the initial condition concerns it. A system's static equations always hold."""
        lagged = self._lags_in(variable.terms) or any(link.depth for link in variable.terms.links)
        return not isinstance(self.initial, str | None) and bool(lagged or not self._named)

    def _other_terms(self, text: object, variable: Variable) -> Terms:
        """Terms from text; the main equation's current ones for None or True; none for False."""
        if text is None or text is True:
            return variable.terms.without_lags()
        terms = self.data.terms(str(text or "1"), _has_no_level(variable))
        if self._lags_in(terms):
            raise BayespanelError(
                f"The lagged outcome belongs in the main formula only: remove it from {text!r}."
            )
        return terms

    def _add_equations(self, variable: Variable, starting: Terms | None, means: Summaries) -> None:
        initial, source = self.initial, (self.data, self.sample)
        summaries: list[UnitColumns] = []

        def balanced() -> bool:
            return len(self.rows) == len(self.rows.units) * np.unique(self.rows.clock).size

        if isinstance(initial, Wooldridge) and starting:
            method = initial.method.replace("auto", "history" if balanced() else "means")
            summaries = [
                InitialOutcomes(variable.name, max(self.lags, default=1), *source),
                Summaries(starting, initial.variables is None, method, *source),
            ]

        def equation(terms: Terms, columns: list[UnitColumns], first: bool) -> Equation:
            by_wave = self._cuts_by_wave and variable.n_cuts > 0
            anchored = first and variable.anchored
            n_cuts = variable.n_cuts * (by_wave or not anchored)
            intercept = anchored or not _has_no_level(variable)
            role = Role(
                first, variable.name * self._named, n_cuts, intercept, by_wave and not first
            )
            positions, varying = (
                np.flatnonzero(variable.initial == first),
                not first and self._varying,
            )
            return Equation(terms, [*columns, means], *source, positions, role, varying)

        variable.equations = [equation(variable.terms, summaries, False)]
        held = [(name, 0) for name in variable.specification.marks]
        variable.equations[0].links = [
            s for s in variable.terms.links if (s.column, s.depth) not in held
        ]
        if isinstance(initial, Heckman | BhargavaSargan) and starting:
            if isinstance(initial, BhargavaSargan) and initial.formula is None:
                summaries = [Summaries(starting, True, "later" if balanced() else "mean", *source)]
            variable.equations.append(equation(starting, summaries, True))

    def _lay_out_blocks(self) -> list[Block]:
        """The coefficients and cuts. Each equation learns where its own are."""
        for marker in self.variables:
            for factor in (v for v in self.variables if v.name in marker.specification.marks):
                factor.size = marker.size
        sources = {variable.name: (variable.centre, variable.size) for variable in self.variables}
        blocks: list[Block] = []
        for first in False, True:
            for variable in (v for v in self.variables if len(v.equations) > first):
                equation = variable.equations[first]
                slopes, cuts = equation.blocks(variable.size, variable.centre)
                equation.own_blocks = [equation.with_links(slopes, variable.size, sources), cuts]
                before = [block.name for block in blocks for _ in block.labels]
                equation.block_starts = before.count(slopes.name), before.count(cuts.name)
                equation.shares_block = self._named or bool(equation.links)
                blocks += equation.own_blocks
        return merged(blocks)

    def _links_of(self, variable: Variable) -> list[Link]:
        names, main = [each.name for each in self.variables], variable.equations[0]
        first = main.block_starts[0] + len(main.names)
        return [
            Link(
                names.index(variable.name),
                names.index(link.column),
                link.depth,
                first + main.links.index(link) if link in main.links else None,
                not link.depth and link.column in variable.specification.measures,
            )
            for link in variable.terms.links
        ]

    def index_values(self, values: Values) -> Floats:
        """Each variable's linear index as a column of numbers, without the latent regressors."""
        index = np.empty((len(self.rows), len(self.variables)))
        for at, variable in enumerate(self.variables):
            for equation in variable.equations:
                index[equation.positions, at] = equation.columns @ equation.slopes(values)
        return index

    @property
    def scores(self) -> Floats:
        """The outcomes on the panel's sorted rows, a column for each."""
        return np.column_stack([variable.score for variable in self.outcomes])

    @property
    def explained(self) -> Bools:
        """Which rows have an outcome; the others only carry a latent variable on."""
        return np.asarray(self.cells.seen.reshape(len(self.rows), -1).any(axis=1))

    @property
    def involved(self) -> Bools:
        """The panel rows whose outcome is explained or conditioned on."""
        involved = np.zeros(self.panel.n_rows, dtype=bool)
        involved[self.rows.index[self.explained]] = True
        involved[self.sample.anchors[self.sample.anchors >= 0]] = True
        for depth in self.lags:
            involved[self.data.earlier(depth)[self.rows.index[~self.rows.initial]]] = True
        return involved

    def _warn_of_lost_absorptions(self) -> None:
        if not self.absorption:
            return
        lost = self.variables[0].score == self.absorption.code
        lost &= np.isin(self.panel._unit_code, self.panel._unit_code[self.rows.index])
        lost[self.rows.index] = False
        if lost.any():
            warn(
                f"{lost.sum():,} rows in which a unit is absorbed are left out, such as "
                f"{self.panel._name_rows(np.flatnonzero(lost))}, so the risk is understated. Fill "
                "in their regressors, or use lag(x) for those that are not measured then."
            )


def _has_no_level(variable: Variable) -> bool:
    """Whether cuts, or the intercepts of a factor's indicators, take its intercept's place."""
    return variable.family.ordered or variable.observation is None


def _treatment(initial: Initial, habits: list[int], lags: list[int], default: Initial) -> Initial:
    if isinstance(initial, BhargavaSargan) and (habits != [1] or lags or default is None):
        raise BayespanelError(
            "BhargavaSargan needs one outcome with just one lag(latent(y)), and no lag or duration "
            "of the outcome itself. Use bp.Heckman()."
        )
    if habits and isinstance(initial, Wooldridge | str):
        raise BayespanelError(
            "A latent lag is not seen, so the first wave cannot be conditioned on. Use "
            "bp.Heckman() or bp.BhargavaSargan(), or leave initial out."
        )
    if initial is None and habits:
        return default if default and habits == [1] and not lags else Heckman()
    return initial
