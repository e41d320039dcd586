"""A threshold model's expected outcomes, given the regressors alone."""

import numpy as np

from bayespanel._types import Bools, Floats
from bayespanel.components.algebra import by_layout
from bayespanel.components.errors import CellErrors, ErrorStructure
from bayespanel.components.expectations import Spread, expectations
from bayespanel.components.parameters import ParameterSpace, Values
from bayespanel.data.new_data import Extended, NewData
from bayespanel.models.prediction import Changes, Expected, Surface
from bayespanel.models.threshold.design import Design


class ThresholdSurface(Surface):
    """A change acts in each row's own wave, with the past and the units' summaries as they are."""

    def __init__(
        self, design: Design, errors: CellErrors, space: ParameterSpace, new: NewData | None
    ) -> None:
        place = Extended.plain(design.panel)
        if new is not None:
            place = Extended.plain(new.panel)
            if design.reads_other_rows:
                place = new.with_history()
            design = design.on(place.panel, asked=place.asked)
        self._design, self._errors, self._space = design, errors.on(design.cells), space
        self._mains = [variable.equations[0] for variable in design.variables]
        matrices = [main.terms for main in self._mains]
        super().__init__(place, design.rows.index, matrices, ~design.rows.initial)
        for rule in (each.observation for each in design.outcomes if each.observation):
            rule.require_limits(np.isin(np.arange(self.grid.n_rows), self.grid_rows))
        self._cells = np.arange(len(design.cells))
        self._pairs, self._kind = design.cells.distinct_pairs(self._cells, self._cells)

    def inestimable(self, changes: Changes) -> Bools:
        found = np.zeros(self.rows.size, dtype=bool)
        for equation in (each for v in self._design.variables for each in v.equations):
            if equation.dropped:
                terms = equation.terms.with_constants({} if equation.role.initial else changes)
                found[equation.positions] |= equation.inestimable_rows(terms, self._design.rows)
        return found

    def has_parameters_by_wave(self, vector: Floats) -> bool:
        if any(main.by_wave for main in self._mains):
            return True
        variances = self._errors.covariance(self._space.split(vector), self._pairs)[self._kind]
        variances = variances.reshape(self.rows.size, -1)[~self._design.rows.initial]
        return self._errors.by_wave and not np.allclose(variances, variances[:1])

    def expected(self, changes: Changes) -> Expected:
        design, shifts = self._design, {}
        for at, main in enumerate(self._mains):
            if changes.keys() & main.terms.known.keys():
                terms = main.terms.with_constants(changes)
                shifts[at, main] = main.completed(terms, design.rows, main.positions) - main.columns

        def evaluate(vector: Floats) -> dict[str, Floats]:
            values = self._space.split(vector)
            found: dict[str, Floats] = {}
            mean, variance = self._moments(values)
            shift = np.zeros_like(mean)
            for (at, main), matrix in shifts.items():
                shift[main.positions, at] = matrix @ main.slopes(values)
            if design.links:
                shift = shift @ design.links.within_row(values, np.zeros(mean.shape[1])).T
            for at, variable in enumerate(design.variables):
                for equation in variable.equations if variable.observation else []:
                    own = equation.positions
                    given = (mean + shift)[own, at], self._spread(values, variance[own, at], own)
                    cuts = variable.cuts(values, equation, own)
                    for name, each in expectations(variable.rule(own), *given, cuts).items():
                        found.setdefault(name, np.empty(len(mean)))[own] = each
            return found

        return evaluate

    def _moments(self, values: Values) -> tuple[Floats, Floats]:
        design, index = self._design, self._design.index_values(values)
        if not design.links:
            return index, self._errors.covariance(values, self._pairs)[self._kind].reshape(
                index.shape
            )
        layouts, carry = design.cells.layouts, design.links.carry(values)
        reduced = (
            carry @ by_layout(layouts, self._errors.covariance(values, layouts.pairs)) @ carry.mT
        )
        variance = reduced.ravel()[layouts.flat(self._cells, self._cells)]
        return layouts.multiply(carry, index.ravel()).reshape(index.shape), variance.reshape(
            index.shape
        )

    def _spread(self, values: Values, variance: Floats, positions: np.ndarray) -> Spread:
        errors = self._errors
        if not (isinstance(errors, ErrorStructure) and errors.family.logistic):
            return Spread(variance)
        shock = errors.shock_covariance(values, self._pairs)[self._kind[positions]]
        return Spread(variance - shock, np.sqrt(shock) / errors.family.shock_sd)
