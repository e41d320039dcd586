"""Each variable's equations in the chosen rows, and their parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayespanel.exceptions import unknown_name, warn
from bayespanel.formula.parsing import parse
from bayespanel.formula.terms import Terms
from bayespanel.formula.variables import Variables
from bayespanel.latents.initial import BhargavaSargan, Wooldridge
from bayespanel.latents.links import Link
from bayespanel.model.design.equation_index import EquationIndex, Role
from bayespanel.model.design.needs import Needs
from bayespanel.model.design.sample import Sample
from bayespanel.model.design.unit_columns import InitialOutcomes, Summaries, UnitColumns
from bayespanel.model.design.variable import Variable
from bayespanel.model.specification import Specification
from bayespanel.parameters.prior_scales import LatentScale
from bayespanel.parameters.space import Block, merged


def add_equations(
    specification: Specification,
    data: Variables,
    variables: Sequence[Variable],
    needs: Needs,
    sample: Sample,
) -> None:
    """Give each variable its `main` index, and any `start`."""
    maker = _IndexMaker(specification, data, needs, sample)
    means = Summaries(needs.mean_terms, specification.mundlak is True, "mean", data, sample)
    for variable in variables:
        variable.require_variation(sample.left_out)
        starting = needs.starting.get(variable.name)
        summaries = [*maker.wooldridge_columns(variable, starting), means]
        variable.main = maker.index(variable, variable.terms, summaries, initial=False)
        held = [(name, 0) for name in variable.declaration.marks]
        variable.main.links = [
            link for link in variable.terms.links if (link.column, link.depth) not in held
        ]
        if starting and not isinstance(needs.initial, Wooldridge):
            summaries = [*maker.later_columns(starting), means]
            variable.start = maker.index(variable, starting, summaries, initial=True)
            _warn_of_lost_offset(variable)
        variable.measure()

    known = {name for variable in variables for name in variable.main.term_names}
    for name in [] if isinstance(maker.varying, bool) else maker.varying:
        if name not in known:
            raise unknown_name("term in varying", name, sorted(known - {"1"}))


def coefficient_blocks(variables: Sequence[Variable], is_system: bool) -> list[Block]:
    """The coefficients and cuts. Each equation learns where its own are."""
    by_name = {variable.name: variable for variable in variables}
    for marker in variables:
        for factor in marker.declaration.marks:
            by_name[factor].size = marker.size
    sources = {each.name: LatentScale(each.centre, each.size) for each in variables}
    mains = [(variable, variable.main) for variable in variables]
    starts = [(variable, variable.start) for variable in variables if variable.start]
    blocks: list[Block] = []
    for variable, equation in mains + starts:
        slopes, cuts = equation.blocks(variable.size, variable.centre)
        equation.own_blocks = [equation.with_links(slopes, variable.size, sources), cuts]
        before = [block.name for block in blocks for _ in block.labels]
        equation.block_starts = before.count(slopes.name), before.count(cuts.name)
        equation.shares_block = is_system or bool(equation.links)
        blocks += equation.own_blocks
    return merged(blocks)


def family_blocks(outcomes: Sequence[Variable], is_system: bool) -> list[Block]:
    """The families' own parameters. In a system, those of one name are one vector."""
    blocks = [block for outcome in outcomes for block in outcome.family_blocks()]
    if not is_system:
        return blocks
    by_name = {outcome.name: outcome for outcome in outcomes}
    blocks = merged(blocks)
    for block in blocks:
        for entry, name in enumerate(block.entries or ()):
            by_name[name].family_entries[block.name] = entry
    return blocks


def links_between(variables: Sequence[Variable]) -> list[Link]:
    """Their coefficients must have been laid out."""
    names = [each.name for each in variables]
    links = []
    for target, variable in enumerate(variables):
        main = variable.main
        first = main.block_starts[0] + len(main.names)
        links += [
            Link(
                target=target,
                source=names.index(link.column),
                depth=link.depth,
                position=first + main.links.index(link) if link in main.links else None,
                always=not link.depth and link.column in variable.declaration.measures,
            )
            for link in variable.terms.links
        ]
    return links


@dataclass(frozen=True, eq=False)
class _IndexMaker:
    specification: Specification
    data: Variables
    needs: Needs
    sample: Sample

    @property
    def varying(self) -> list[str] | bool:
        varying = self.specification.varying
        if isinstance(varying, bool):
            return varying
        return [str(term) for term in parse(f"0 + {varying or 0}")]

    def wooldridge_columns(self, variable: Variable, terms: Terms | None) -> list[UnitColumns]:
        initial = self.needs.initial
        if not isinstance(initial, Wooldridge) or terms is None:
            return []
        method = initial.method
        if method == "auto":
            method = "history" if self._is_balanced else "means"
        return [
            InitialOutcomes(variable.name, max(self.needs.lags, default=1), self.data, self.sample),
            Summaries(terms, initial.variables is None, method, self.data, self.sample),
        ]

    def later_columns(self, terms: Terms) -> list[UnitColumns]:
        """What a stationary start takes from the later waves by default."""
        initial = self.needs.initial
        if not isinstance(initial, BhargavaSargan) or initial.formula is not None:
            return []
        method = "later" if self._is_balanced else "mean"
        return [Summaries(terms, True, method, self.data, self.sample)]

    def index(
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
            name=variable.declaration.title,
            is_vetted=variable.declaration.is_vetted,
        )
        return EquationIndex(
            terms,
            summaries=summaries,
            variables=self.data,
            sample=self.sample,
            positions=variable.positions_of(initial=initial),
            role=role,
            varying=False if initial else self.varying,
        )

    @property
    def _is_balanced(self) -> bool:
        rows = self.sample.rows
        return len(rows) == len(rows.units) * np.unique(rows.clock).size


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
