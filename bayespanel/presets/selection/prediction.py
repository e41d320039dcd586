"""A selection model's expectations and forecasts. The outcome is the one before selection."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayespanel._types import Bools, Floats
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError, warn
from bayespanel.families.expectations import Spread, event
from bayespanel.formula.known_column import KnownColumn
from bayespanel.formula.matrix import TermMatrix
from bayespanel.formula.new_data import Extended, NewData
from bayespanel.formula.terms import Source
from bayespanel.formula.variables import Variables
from bayespanel.model.prediction import Changes, Expected, Surface, require_estimable
from bayespanel.ops.compiling import interpreted
from bayespanel.presets.selection import graphs
from bayespanel.presets.selection.design import SelectionDesign
from bayespanel.presets.selection.regressors import Regressors
from bayespanel.presets.selection.structure import Structure


class SelectionSurface(Surface):
    """Every wave that has the regressors counts, whether or not its outcome was seen."""

    def __init__(self, design: SelectionDesign, structure: Structure, new: NewData | None) -> None:
        self._design = design
        self._structure = structure
        survey = design.survey
        if new is None:
            variables = design.data.variables
            entry = np.arange(survey.grid.n_rows)
            place = Extended(survey.grid, survey.panel, survey.attendance.source, entry >= 0)
            rule = design.data.rule
        else:
            new.fill_from(survey.grid, survey.filled)
            # Who could respond in which waves follows from all the units.
            place = new.with_history(every_unit=True)
            entry = new.rows_in(survey.grid, place.panel)
            rule = design.data.rule.on(place.panel)
            rule.require_limits(place.asked)
            variables = survey.variables_in(new, place.panel, rule.score, design.data.variables)
        asked = np.flatnonzero(place.asked)
        self._rule = rule.at(asked)
        self._terms: dict[Regressors, TermMatrix] = {}
        for index in design.outcome.index, design.response.index:
            needed = index.terms.terms.sources.values()
            responds = index is design.response.index
            # The outcome can be predicted from data that lack the response's regressors.
            if responds and not all(variables.has(source.column) for source in needed):
                continue
            known = variables.each_known(needed) & place.asked
            if responds:
                known &= (entry < 0) | np.isin(entry, index.entries)
                if new is not None and index.dynamic and not known.any():
                    continue
            self._terms[index] = index.terms.on(variables, np.flatnonzero(known))
        super().__init__(place, asked, list(self._terms.values()), main=True)
        lacking = np.isnan(rule.limits).any(axis=-1)
        if np.ndim(lacking) and (count := lacking[self.matrices[0].rows].sum()):
            warn(
                f"The limits are unknown in {count:,} missed waves. Those have no expected outcome "
                "and are left out of its averages, which selection then biases. Fill the limits in."
            )

    def inputs(self) -> dict[Source, KnownColumn]:
        derived = self._design.survey.derived
        return {
            source: known
            for source, known in super().inputs().items()
            if source.column not in derived or derived[source.column].role != "regressor"
        }

    def label(self, source: Source) -> str:
        return self._design.survey.labels.get(source.column, str(source))

    def inestimable(self, changes: Changes) -> Bools:
        found = np.zeros(self.grid.n_rows, dtype=bool)
        for index, terms in self._terms.items():
            if index.dropped:
                found[terms.rows] |= index.inestimable(terms.with_constants(changes))
        return found[self.grid_rows]

    def expected(self, changes: Changes) -> Expected:
        design = self._design
        structure = self._structure
        matrices = []
        for index, terms in self._terms.items():
            matrices.append(matrix := np.full((self.rows.size, index.used.size), np.nan))
            rows = np.searchsorted(self.grid_rows, terms.rows)
            matrix[rows] = terms.with_constants(changes)[:, index.used]

        def evaluate(vector: Floats) -> dict[str, Floats]:
            values = structure.space.split(vector)
            rule = self._rule
            errors = structure.errors(values)
            mean = matrices[0] @ design.outcome.index.slopes(values)
            found = rule.expectations(
                mean, Spread(errors.sigma_alpha**2 + errors.sigma_eps**2), rule.cuts(values), values
            )
            for z in matrices[1:]:
                spread = Spread(1 + errors.shared**2 + errors.own**2)
                found[event(str(design.survey.indicator), 1)] = spread.below(
                    structure.response_index(values, z, mean)
                )
            return found

        return evaluate


class SelectionForecaster:
    """The unit effect is drawn given the unit's outcomes and its responses."""

    def __init__(
        self, design: SelectionDesign, structure: Structure, panel: Panel, pending: Bools
    ) -> None:
        self._design = design
        self._structure = structure
        index = design.outcome.index
        if index.dynamic:
            raise BayespanelError(
                "The outcome depends on past responses, which are unknown in the future. Use "
                "bp.predict() with the responses that you assume."
            )
        self._unit = design.rows.units.get_indexer(panel.units)[panel.unit_code]
        explained = pd.MultiIndex.from_arrays([design.rows.unit, design.rows.clock])
        asked = pd.MultiIndex.from_arrays([self._unit, panel.clock])
        if (missed := pending & asked.isin(explained)).any():
            raise BayespanelError(
                f"{panel.name_rows(np.flatnonzero(missed))} is a wave that the unit missed, which "
                "says something of its outcome. Use bp.unseen_outcomes()."
            )
        own = design.rows.index[design.rows.starts[self._unit]]
        summaries = {
            name: design.data.variables.column(name).iloc[own].reset_index(drop=True)
            for name in design.survey.derived
        }
        variables = Variables(panel, summaries)
        if (lost := pending & ~variables.all_known(index.terms.terms)).any():
            raise BayespanelError(
                f"{panel.name_rows(np.flatnonzero(lost))} lacks a regressor. Fill it in."
            )
        terms = index.terms.on(variables, np.flatnonzero(pending))
        require_estimable(panel, terms.rows[index.inestimable(terms.values)])
        self._matrix = terms.values[:, index.used]
        rule = design.data.rule.on(panel, np.full(panel.n_rows, np.nan))
        rule.require_limits(pending)
        self._rule = rule.at(np.flatnonzero(pending))
        self._unit = self._unit[pending]
        vector = pt.dvector("parameters")
        tensors, self._draw = graphs.effect_drawer(design, structure, structure.space.split(vector))
        self._inputs = interpreted([vector], tensors)

    def __call__(self, vector: Floats, rng: np.random.Generator) -> dict[str, Floats]:
        values = self._structure.space.split(vector)
        outcome = self._design.outcome
        latent = self._matrix @ outcome.index.slopes(values)
        latent += self._draw(rng, *self._inputs(vector))[0][self._unit]
        latent += self._structure.errors(values).sigma_eps * rng.standard_normal(latent.size)
        return self._rule.indicators(self._rule.scored(latent, self._rule.cuts(values)))
