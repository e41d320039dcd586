"""A selection model's expectations and forecasts. The outcome is the one before selection."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayespanel._types import Bools, Floats
from bayespanel.components.expectations import Spread, event, expectations, indicators
from bayespanel.data.formula import Source
from bayespanel.data.matrix import TermMatrix, Variables
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError, warn
from bayespanel.models.prediction import Changes, Expected, Surface, changed
from bayespanel.models.selection import graphs
from bayespanel.models.selection.design import SelectionDesign
from bayespanel.models.selection.regressors import Regressors
from bayespanel.models.selection.structure import Structure
from bayespanel.ops.compiling import interpreted


class SelectionSurface(Surface):
    """Every wave that has the regressors counts, whether or not its outcome was seen."""

    def __init__(self, design: SelectionDesign, structure: Structure, panel: Panel | None) -> None:
        self._design, self._structure, survey = design, structure, design.survey
        variables, self.panel = design.data.variables, survey.panel
        self._rule = design.data.rule
        if panel is not None:
            self._rule = self._rule.on(panel)
            self._rule.require_limits(np.ones(panel.n_rows, dtype=bool))
            derived = survey.derived_in(panel, self._rule.score)
            variables, self.panel = Variables(panel, derived), panel
        self._variables = variables
        self._matrices: dict[Regressors, tuple[np.ndarray, TermMatrix]] = {}
        for index in design.outcome.index, design.response.index:
            needed, responds = index.terms.terms.sources.values(), index is design.response.index
            # The outcome can be predicted from data that lack the response's regressors.
            if responds and not all(variables.has(source.column) for source in needed):
                continue
            known = variables.each_known(needed)
            if responds and panel is None:
                known &= np.isin(np.arange(known.size), index.entries)
            rows = np.flatnonzero(known)
            self._matrices[index] = rows, index.terms.on(variables, rows)
        lacking = np.isnan(self._rule.limits).any(axis=-1)
        if np.ndim(lacking) and (count := lacking[self._matrices[design.outcome.index][0]].sum()):
            warn(
                f"The limits are unknown in {count:,} missed waves. Those have no expected outcome "
                "and are left out of its averages, which selection then biases. Fill the limits in."
            )
        self.rows = survey.attendance.source if panel is None else np.arange(panel.n_rows)
        self.main = np.ones(self.rows.size, dtype=bool)

    def inputs(self) -> dict[Source, pd.Series]:
        derived = self._design.survey.derived
        return {
            source: values
            for _, matrix in self._matrices.values()
            for source, values in matrix.inputs().items()
            if source.column not in derived or derived[source.column].role != "regressor"
        }

    @property
    def units(self) -> pd.Index:
        return self._variables.panel.units[self._variables.panel._unit_code]

    def label(self, source: Source) -> str:
        return self._design.survey.labels.get(source.column, str(source))

    def expected(self, changes: Changes) -> Expected:
        design, structure, matrices = self._design, self._structure, []
        for index, (rows, terms) in self._matrices.items():
            matrices.append(matrix := np.full((self.rows.size, len(index.names)), np.nan))
            matrix[rows] = terms.with_constants(changed(terms.inputs(), changes))[:, index.kept]

        def evaluate(vector: Floats) -> dict[str, Floats]:
            values, rule = structure.space.split(vector), self._rule
            errors, mean = (
                structure.errors(values),
                matrices[0] @ design.outcome.index.coefficients(values),
            )
            found = expectations(
                rule, mean, Spread(errors.sigma_alpha**2 + errors.sigma_eps**2), rule.cuts(values)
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
        self._design, self._structure, index = design, structure, design.outcome.index
        if index.dynamic:
            raise BayespanelError(
                "The outcome depends on past responses, which are unknown in the future. Use "
                "bp.predict() with the responses that you assume."
            )
        self._unit = design.rows.units.get_indexer(panel.units)[panel._unit_code]
        explained = pd.MultiIndex.from_arrays([design.rows.unit, design.rows.clock])
        asked = pd.MultiIndex.from_arrays([self._unit, panel._clock])
        if (missed := pending & asked.isin(explained)).any():
            raise BayespanelError(
                f"{panel._name_rows(np.flatnonzero(missed))} is a wave that the unit missed, which "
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
                f"{panel._name_rows(np.flatnonzero(lost))} lacks a regressor. Fill it in."
            )
        self._matrix = index.terms.on(variables, np.flatnonzero(pending)).values[:, index.kept]
        rule = design.data.rule.on(panel, np.full(panel.n_rows, np.nan))
        rule.require_limits(pending)
        self._rule = rule.at(np.flatnonzero(pending))
        self._unit, vector = self._unit[pending], pt.dvector("parameters")
        tensors, self._draw = graphs.effect_drawer(design, structure, structure.space.split(vector))
        self._inputs = interpreted([vector], tensors)

    def __call__(self, vector: Floats, rng: np.random.Generator) -> dict[str, Floats]:
        values, outcome = self._structure.space.split(vector), self._design.outcome
        latent = self._matrix @ outcome.index.coefficients(values)
        latent += self._draw(rng, *self._inputs(vector))[0][self._unit]
        latent += self._structure.errors(values).sigma_eps * rng.standard_normal(latent.size)
        return indicators(self._rule, self._rule.scored(latent, self._rule.cuts(values)))
