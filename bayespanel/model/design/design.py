"""A specification laid on a panel: its rows, its equations' columns, and their lags."""

import copy
from typing import Self

import numpy as np

from bayespanel._types import Bools, Floats
from bayespanel.data.cells import Cells
from bayespanel.data.panel import Panel
from bayespanel.data.rows import RowChoice
from bayespanel.exceptions import BayespanelError, unknown_name, warn
from bayespanel.families.registry import nearest_normal
from bayespanel.formula.parsing import parse
from bayespanel.formula.terms import INTERCEPT, Terms
from bayespanel.formula.variables import Variables
from bayespanel.latents.initial import BhargavaSargan, Heckman, Initial, Wooldridge
from bayespanel.latents.links import Link, Links
from bayespanel.model.design import joint_checks
from bayespanel.model.design.equation_index import EquationIndex, Role
from bayespanel.model.design.joint_sample import choose_joint_sample
from bayespanel.model.design.sample import Needs, choose_sample, outcome_lags
from bayespanel.model.design.unit_columns import InitialOutcomes, Summaries, UnitColumns
from bayespanel.model.design.variable import Variable
from bayespanel.model.design.visibility import Visibility
from bayespanel.model.specification import Specification
from bayespanel.parameters.prior_scales import LatentScale
from bayespanel.parameters.space import Block, Values, merged


class Design:
    """The latent variables, the rows that are explained, and the links between the variables.

    Attributes
    ----------
    variables, outcomes
        The latent variables, and those of them that are seen.
    data
        The panel's columns, with the outcomes as they enter formulas.
    lags
        The depths at which outcomes are regressors.
    initial
        The treatment of the first wave, which a latent lag may imply.
    sample, rows, cells
        The rows that the model explains, and their latent variables as one vector.
    visibility
        Which outcomes of a system hide which.
    absorption
        For a model of one outcome, any category that ends a unit.
    blocks
        The coefficients and the cuts.
    """

    def __init__(self, specification: Specification, panel: Panel) -> None:
        self.specification = specification
        self.panel = panel
        self._require_factor_names()
        self.variables = [
            Variable(declaration, panel, specification.absorbing)
            for declaration in specification.declarations
        ]
        if specification.cuts_by_wave and not any(each.n_cuts for each in self.variables):
            raise BayespanelError(
                "cuts_by_wave needs an ordered outcome. Give any other an intercept for each wave, "
                f"with C({panel.time}) in its formula."
            )
        self._read_outcomes()
        if specification.is_joint:
            self.visibility.check(self.scores)
        self._read_terms()
        if specification.is_joint:
            joint_checks.require_known_lags(self.variables, self.visibility)
            joint_checks.require_normal_links(self.variables)
        self._choose_rows()
        self._warn_of_lost_absorptions()
        self._add_equations()
        if specification.is_joint:
            joint_checks.warn_of_certain_entry(self.outcomes, self.visibility, self.rows)
        self.blocks = self._lay_out_blocks()
        links = [link for variable in self.variables for link in self._links_of(variable)]
        self.links = Links(links, self.cells) if links else None
        self.family_blocks = self._lay_out_family_blocks()

    def on(
        self,
        panel: Panel,
        *,
        asked: Bools | None = None,
        pending: Bools | None = None,
        scores: Floats | None = None,
    ) -> Self:
        """The same model in other data. Its own units keep their summaries there.

        Parameters
        ----------
        asked
            Rows that need no outcome.
        pending
            Rows that continue its own units, and have an outcome that is yet to be drawn.
        scores
            A column for each outcome, in place of the panel's.
        """
        nothing = np.zeros(panel.n_rows, dtype=bool)
        given = {} if scores is None else dict(zip(self.outcomes, scores.T, strict=True))
        other = copy.copy(self)
        other.panel = panel
        other.variables = [
            variable.on(panel, nothing if pending is None else pending, given.get(variable))
            for variable in self.variables
        ]
        other._read_outcomes()
        other._choose_rows(nothing if asked is None else asked & ~self._before_start(panel))
        if self.specification.by_wave or any(each.main.by_wave for each in self.variables):
            other.rows.adopt_waves(self.rows)

        units = self.rows.units.get_indexer(other.rows.units)
        for variable in other.variables:
            later = variable.positions_of(initial=False)
            variable.main = variable.main.on(other.data, other.sample, later, units)
            if variable.start:
                first = variable.positions_of(initial=True)
                variable.start = variable.start.on(other.data, other.sample, first, units)
        other.links = self.links and Links(self.links.each, other.cells)
        return other

    def variable(self, name: str) -> Variable:
        return next(each for each in self.variables if each.name == name)

    @property
    def dynamic(self) -> bool:
        """A treated initial condition implies a lag, even one that is given as a column."""
        return bool(self.lags) or self.initial is not None

    @property
    def conditions_on_start(self) -> bool:
        """Whether a formula has initial(y), for an outcome y."""
        return bool(self._needs.conditioned)

    @property
    def reads_other_rows(self) -> bool:
        """Whether a row's expectation depends on more of its unit than the row itself."""
        terms_do = any(terms.reads_other_rows for terms in self._all_terms)
        return terms_do or self.dynamic or any(each.absorption for each in self.variables)

    @property
    def outcome_columns(self) -> set[str]:
        return {
            column
            for outcome in self.outcomes
            if outcome.observation
            for column in outcome.observation.inputs or [outcome.name]
        }

    @property
    def columns(self) -> set[str]:
        """All of the panel's that it uses."""
        columns = {self.panel.unit, self.panel.time} | self.outcome_columns
        for terms in *self._all_terms, self._needs.mean_terms:
            columns |= {source.column for source in terms.sources.values()}
        for outcome in self.outcomes:
            assert outcome.observation
            columns |= outcome.observation.limit_columns
        return columns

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
            earlier = self.data.earlier(depth)[self.rows.index[~self.rows.initial]]
            involved[earlier[earlier >= 0]] = True
        return involved

    @property
    def doubtful_levels(self) -> dict[str, EquationIndex]:
        """By label, the initial intercepts that the waves' cuts may take up."""
        if not self.specification.cuts_by_wave:
            return {}
        starts = [each.start for each in self.variables if each.start and not each.has_level]
        return {
            f"initial[{each.prefix}{INTERCEPT}]": each for each in starts if each.role.intercept
        }

    def drop_level(self, equation: EquationIndex) -> None:
        equation.drop_intercept()
        self.blocks = self._lay_out_blocks()

    def lagged_columns(self, equation: EquationIndex) -> Bools:
        """Which of an equation's columns are computed from past outcomes."""
        return equation.reading([outcome.name for outcome in self.outcomes])

    def index_values(self, values: Values) -> Floats:
        """Each variable's linear index as a column of numbers, without the latent regressors."""
        index = np.zeros((len(self.rows), len(self.variables)))
        for column, variable in enumerate(self.variables):
            for equation in variable.equations:
                index[equation.positions, column] = equation.columns @ equation.slopes(values)
        return index

    @property
    def _all_terms(self) -> list[Terms]:
        return [*(each.terms for each in self.variables), *self._needs.starting.values()]

    def _require_factor_names(self) -> None:
        for name, indicators in self.specification.factors.items():
            if name in self.panel.sorted_data.columns:
                raise BayespanelError(f"The factor {name!r} has a column's name. Give it another.")
            for indicator in indicators:
                self.panel.sorted_column(indicator)

    def _read_outcomes(self) -> None:
        self.outcomes = [each for each in self.variables if each.observation]
        self.absorption = self.variables[0].absorption if len(self.variables) == 1 else None
        self.visibility = Visibility(self.outcomes, self.panel)
        recoded, spells, codings = {}, {}, {}
        for outcome in self.outcomes:
            assert outcome.observation
            recoded[outcome.name] = outcome.as_regressor(outcome.score)
            if outcome.observation.has_spells:
                spells[outcome.name] = outcome.spell_rows(outcome.score)
            if outcome.categories and not outcome.dummies:
                codings[outcome.name] = outcome.categories.levels
        self.data = Variables(self.panel, recoded, spells, codings)

    def _read_terms(self) -> None:
        """The main equations' terms, and from them how the first wave is treated."""
        names = [variable.name for variable in self.variables]
        for variable in self.variables:
            text = variable.declaration.terms
            variable.terms = self.data.terms(text, not variable.has_level, names)
            _require_possible_links(variable)
        self.lags = sorted({lag for each in self.variables for lag in self._lags_in(each.terms)})
        depths = {link.depth for each in self.variables for link in each.terms.links}
        habits = sorted(depths - {0})
        self.initial = _treatment(self.specification, habits, self.lags)
        if self.initial is not None:
            self.panel.require_time("initial=")

        starting = {
            each.name: self._starting_terms(each) for each in self.variables if self._starts(each)
        }
        for reader in self.variables:
            for link in reader.terms.links:
                in_initial_rows = link.column in reader.declaration.measures
                # A link that reads an initial value fixes that value's scale.
                if link.depth or in_initial_rows or reader.name not in starting:
                    self.variable(link.column).anchored = True
        self._needs = Needs(
            initial=self.initial,
            starting=starting,
            mean_terms=self._other_terms(self.specification.mundlak, self.variables[0]),
            lags=self.lags,
            habits=habits,
            conditioned=self._conditioned_outcomes(),
        )

    def _conditioned_outcomes(self) -> list[str]:
        """Those that some formula has in initial()."""
        sources = [source for each in self.variables for source in each.terms.sources.values()]
        read = {source.column for source in sources if source.summary}
        names = [outcome.name for outcome in self.outcomes if outcome.name in read]
        if names and not isinstance(self.initial, str | None):
            raise BayespanelError(
                f"initial({names[0]}) conditions on the first outcome, which "
                f"{type(self.initial).__name__} already treats. Use one or the other."
            )
        return names

    def _lags_in(self, terms: Terms) -> list[int]:
        return outcome_lags(terms, self.outcomes, self.specification.is_system)

    def _starts(self, variable: Variable) -> bool:
        """Whether the initial condition concerns it. A system's static equations always hold."""
        if isinstance(self.initial, str | None):
            return False
        lagged = self._lags_in(variable.terms) or any(link.depth for link in variable.terms.links)
        return bool(lagged) or not self.specification.is_system

    def _starting_terms(self, variable: Variable) -> Terms:
        """The initial equation's regressors, or those that Wooldridge's approach summarises."""
        assert not isinstance(self.initial, str | None)
        if isinstance(self.initial, Wooldridge):
            return self._other_terms(self.initial.variables, variable)
        return self._other_terms(self.initial.formula, variable)

    def _other_terms(self, text: object, variable: Variable) -> Terms:
        """Terms from text; the main equation's current ones for None or True; none for False."""
        if text is None or text is True:
            return variable.terms.without_lags()
        terms = self.data.terms(str(text or "1"), not variable.has_level)
        read = {source.column for source in terms.sources.values()}
        if self._lags_in(terms) or read & {outcome.name for outcome in self.outcomes}:
            raise BayespanelError(
                f"The lagged outcome belongs in the main formula only: remove it from {text!r}."
            )
        return terms

    def _choose_rows(self, without_outcome: Bools | bool = False) -> None:
        choice = RowChoice(self.panel)
        if self.absorption:
            choice.drop(self.absorption.after, "after absorption")
        given = choice, self.data, self.variables, self._needs
        if self.specification.is_joint:
            choice.drop(self.visibility.after_end(self.scores), "after the unit's end")
            gates = self.visibility.gates
            self.sample = choose_joint_sample(*given, gates=gates, without_outcome=without_outcome)
        else:
            self.sample = choose_sample(*given, without_outcome)
        self.rows = self.sample.rows
        self.data.averaged_rows = self.rows.index
        for variable in self.variables:
            initial = self.rows.initial & (variable.name in self._needs.starting)
            variable.place(self.rows, initial, self.sample.coverage.get(variable.name))
        self.cells = Cells(
            self.rows,
            initial=np.column_stack([each.initial for each in self.variables]),
            seen=np.column_stack([each.seen for each in self.variables]),
            exact=np.column_stack([each.exact for each in self.variables]),
            by_wave=self.specification.by_wave,
        )

    def _before_start(self, panel: Panel) -> Bools:
        """The rows of other data that come before their unit's initial row in these."""
        firsts = self.rows.starts[:-1]
        start = np.where(self.rows.initial[firsts], self.rows.clock[firsts], -np.inf)
        unit = self.rows.units.get_indexer(panel.units)[panel.unit_code]
        return np.asarray(panel.clock < np.append(start, -np.inf)[unit] - 1e-9)

    def _add_equations(self) -> None:
        automatic = self.specification.mundlak is True
        means = Summaries(self._needs.mean_terms, automatic, "mean", self.data, self.sample)
        for variable in self.variables:
            variable.require_variation(self.sample.left_out)
            starting = self._needs.starting.get(variable.name)
            summaries = [*self._wooldridge_columns(variable, starting), means]
            variable.main = self._index(variable, variable.terms, summaries, initial=False)
            held = [(name, 0) for name in variable.declaration.marks]
            variable.main.links = [
                link for link in variable.terms.links if (link.column, link.depth) not in held
            ]
            if starting and not isinstance(self.initial, Wooldridge):
                summaries = [*self._later_columns(starting), means]
                variable.start = self._index(variable, starting, summaries, initial=True)
                _warn_of_lost_offset(variable)
            variable.measure()

        known = {name for variable in self.variables for name in variable.main.term_names}
        for name in [] if isinstance(self._varying, bool) else self._varying:
            if name not in known:
                raise unknown_name("term in varying", name, sorted(known - {"1"}))

    @property
    def _varying(self) -> list[str] | bool:
        varying = self.specification.varying
        if isinstance(varying, bool):
            return varying
        return [str(term) for term in parse(f"0 + {varying or 0}")]

    @property
    def _is_balanced(self) -> bool:
        return len(self.rows) == len(self.rows.units) * np.unique(self.rows.clock).size

    def _wooldridge_columns(self, variable: Variable, terms: Terms | None) -> list[UnitColumns]:
        if not isinstance(self.initial, Wooldridge) or terms is None:
            return []
        method = self.initial.method
        if method == "auto":
            method = "history" if self._is_balanced else "means"
        return [
            InitialOutcomes(variable.name, max(self.lags, default=1), self.data, self.sample),
            Summaries(terms, self.initial.variables is None, method, self.data, self.sample),
        ]

    def _later_columns(self, terms: Terms) -> list[UnitColumns]:
        """What a stationary start takes from the later waves by default."""
        if not isinstance(self.initial, BhargavaSargan) or self.initial.formula is not None:
            return []
        method = "later" if self._is_balanced else "mean"
        return [Summaries(terms, True, method, self.data, self.sample)]

    def _index(
        self, variable: Variable, terms: Terms, summaries: list[UnitColumns], *, initial: bool
    ) -> EquationIndex:
        cuts_by_wave = self.specification.cuts_by_wave and variable.n_cuts > 0
        # An anchored start shares the later cuts, and has an intercept in place of its own.
        anchored = initial and variable.anchored
        role = Role(
            initial=initial,
            variable=variable.name if self.specification.is_system else "",
            n_cuts=variable.n_cuts if cuts_by_wave or not anchored else 0,
            intercept=anchored or variable.has_level,
            cuts_by_wave=cuts_by_wave and not initial,
        )
        positions = variable.positions_of(initial=initial)
        varying = False if initial else self._varying
        return EquationIndex(
            terms,
            summaries=summaries,
            variables=self.data,
            sample=self.sample,
            positions=positions,
            role=role,
            varying=varying,
        )

    def _lay_out_blocks(self) -> list[Block]:
        """The coefficients and cuts. Each equation learns where its own are."""
        for marker in self.variables:
            for factor in marker.declaration.marks:
                self.variable(factor).size = marker.size
        sources = {each.name: LatentScale(each.centre, each.size) for each in self.variables}
        mains = [(variable, variable.main) for variable in self.variables]
        starts = [(variable, variable.start) for variable in self.variables if variable.start]
        blocks: list[Block] = []
        for variable, equation in mains + starts:
            slopes, cuts = equation.blocks(variable.size, variable.centre)
            equation.own_blocks = [equation.with_links(slopes, variable.size, sources), cuts]
            before = [block.name for block in blocks for _ in block.labels]
            equation.block_starts = before.count(slopes.name), before.count(cuts.name)
            equation.shares_block = self.specification.is_system or bool(equation.links)
            blocks += equation.own_blocks
        return merged(blocks)

    def _lay_out_family_blocks(self) -> list[Block]:
        """The families' own parameters. In a system, those of one name are one vector."""
        blocks = [block for outcome in self.outcomes for block in outcome.family_blocks()]
        if not self.specification.is_system:
            return blocks
        blocks = merged(blocks)
        for block in blocks:
            for entry, name in enumerate(block.entries or ()):
                self.variable(name).family_entries[block.name] = entry
        return blocks

    def _links_of(self, variable: Variable) -> list[Link]:
        names = [each.name for each in self.variables]
        main = variable.main
        first = main.block_starts[0] + len(main.names)
        return [
            Link(
                target=names.index(variable.name),
                source=names.index(link.column),
                depth=link.depth,
                position=first + main.links.index(link) if link in main.links else None,
                always=not link.depth and link.column in variable.declaration.measures,
            )
            for link in variable.terms.links
        ]

    def _warn_of_lost_absorptions(self) -> None:
        has_rows = np.isin(self.panel.unit_code, self.panel.unit_code[self.rows.index])
        for outcome in self.outcomes:
            if not outcome.absorption:
                continue
            lost = has_rows & (outcome.score == outcome.absorption.code)
            lost[self.rows.index[outcome.seen]] = False
            if lost.any():
                warn(
                    f"{lost.sum():,} rows in which a unit is absorbed are left out, such as "
                    f"{self.panel.name_rows(np.flatnonzero(lost))}, so the risk is understated. "
                    "Fill in their regressors, or use lag(x) for those that are not measured then."
                )


def _warn_of_lost_offset(variable: Variable) -> None:
    """Without a shock it is as a rule an exposure, which the first wave has too."""
    assert variable.start
    if variable.family.shock:
        return
    current = variable.terms.without_lags()
    if any(map(current.is_offset, current.formula)) and not variable.start.n_offsets:
        warn(
            f"The main equation of {variable.name} has an offset, and its initial equation has "
            "none. If it applies in the first wave too, add it to the initial formula."
        )


def _require_possible_links(variable: Variable) -> None:
    for link in variable.terms.links:
        if (link.column, link.depth) == (variable.name, 0):
            raise BayespanelError(
                f"latent({link.column}) cannot explain itself in the same wave: write "
                f"lag(latent({link.column}))."
            )
        if not variable.family.normal:
            remedy = nearest_normal(variable.family)
            if not variable.family.shock:
                remedy = f'. Use lag({link.column}), or errors="state".'
            raise BayespanelError(f"With a latent lag the errors must be normal{remedy}")


def _treatment(specification: Specification, habits: list[int], lags: list[int]) -> Initial:
    initial = specification.initial
    default = specification.habit_start
    is_plain_habit = habits == [1] and not lags and default is not None
    if isinstance(initial, BhargavaSargan) and not is_plain_habit:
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
        return default if is_plain_habit else Heckman()
    return initial
