"""Drawing a known unit's later outcomes, given all that has been seen of it."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayespanel._types import Bools, Floats
from bayespanel.components.algebra import by_layout
from bayespanel.components.errors import CellErrors, ErrorStructure
from bayespanel.components.expectations import indicators
from bayespanel.components.marginal import NormalIntegrator
from bayespanel.components.parameters import ParameterSpace, Values
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError
from bayespanel.models.prediction import require_estimable
from bayespanel.models.threshold.design import Design
from bayespanel.models.threshold.simulate import Simulator
from bayespanel.ops.compiling import interpreted


class ThresholdForecaster:
    """The past's errors are drawn given the data, and the future's given those."""

    def __init__(
        self,
        fitted: Design,
        errors: CellErrors,
        integrator: NormalIntegrator,
        space: ParameterSpace,
        panel: Panel,
        pending: Bools,
    ) -> None:
        self._design = design = fitted.on(panel, pending=pending)
        self._errors, self._space, self._pending = errors.on(design.cells), space, pending
        lost = pending & ~np.isin(np.arange(panel.n_rows), design.rows.index)
        if (lost := lost & ~(design.absorption.after if design.absorption else ~lost)).any():
            raise BayespanelError(
                f"{panel._name_rows(np.flatnonzero(lost))} cannot be forecast: a regressor or a "
                "lag is unknown. Give every wave since the unit's last, with all its regressors."
            )
        for main in (variable.equations[0] for variable in design.variables):
            rows = design.rows.index[main.positions]
            refused = rows[main.inestimable_rows(main.terms.values, design.rows) & pending[rows]]
            require_estimable(panel, refused)
        self._simulator, self._independent = Simulator(design, self._errors), integrator.by_terms
        vector = pt.dvector("parameters")
        tensors, self._draw = integrator.past_drawer(space.split(vector))
        self._inputs = interpreted([vector], tensors)

        def keys(own: Design) -> pd.MultiIndex:
            places = own.cells.places
            return pd.MultiIndex.from_arrays(
                [own.rows.units[own.cells.unit], places.clock.round(9), places.variable]
            )

        # The cells of the past that were seen, and where they are in the fitted data.
        source = keys(fitted).get_indexer(keys(design))
        self._known = (
            (source >= 0)
            & fitted.cells.seen[source]
            & ~np.repeat(pending[design.rows.index], design.cells.width)
        )
        self._source, layouts = source[self._known], design.cells.layouts
        known = np.zeros((len(design.rows.units), layouts.size))
        known[design.cells.unit, layouts.position] = self._known
        patterns, self._pattern = np.unique(
            np.column_stack([layouts.of_unit, known]), axis=0, return_inverse=True
        )
        self._layout, self._mask = patterns[:, 0].astype(int), patterns[:, 1:]
        self._vector = np.empty(0)

    def _prepare(self, values: Values) -> None:
        design, layouts = self._design, self._design.cells.layouts
        covariance = self._errors.covariance(values, layouts.pairs)
        if self._independent:
            covariance = covariance - self._errors.shock_covariance(values, layouts.pairs)
        matrices = by_layout(layouts, covariance)
        # Persistent terms alone have a singular covariance.
        strengths, directions = np.linalg.eigh(matrices)
        if np.any(strengths < -1e-9 * strengths.max()):
            raise BayespanelError(
                "Over these waves the errors' covariance is not positive definite."
            )
        self._root = directions * np.sqrt(np.abs(strengths))[:, None]
        self._carry = (
            design.links.carry(values) if design.links else np.eye(layouts.size) + 0 * matrices
        )
        sizes = np.sqrt(np.einsum("lij,ljk,lik->li", self._carry, matrices, self._carry))[
            self._layout
        ]
        weights = self._mask / np.where(sizes > 0, sizes, np.inf)
        reading = weights[:, :, None] * self._carry[self._layout]
        cross = matrices[self._layout] @ reading.mT
        self._gain = (
            cross @ np.linalg.pinv(reading @ cross, 1e-12, hermitian=True) * weights[:, None]
        )

    def __call__(self, vector: Floats, rng: np.random.Generator) -> dict[str, Floats]:
        design, values, cells = self._design, self._space.split(vector), self._design.cells
        if not np.array_equal(vector, self._vector):
            self._vector, self._given = vector, self._inputs(vector)
            self._prepare(values)
        # A draw that ignores the past, moved by its miss there, is one that is given the past.
        layouts, miss = cells.layouts, np.zeros((len(design.rows.units), cells.layouts.size))
        errors = layouts.multiply(self._root, rng.standard_normal(len(cells)))
        past = self._draw(rng, *self._given)[self._source]
        if np.isnan(past).any():
            raise BayespanelError("At these parameters some unit's past is impossible.")
        where = cells.unit, layouts.position
        miss[tuple(side[self._known] for side in where)] = (
            past - layouts.multiply(self._carry, errors)[self._known]
        )
        errors += np.einsum("uij,uj->ui", self._gain[self._pattern], miss)[where]
        if self._independent:
            assert isinstance(self._errors, ErrorStructure)
            errors += self._errors.scales(values, design.rows) * self._errors.family.shocks(
                len(cells), rng
            )
        scores = self._simulator.given(values, errors, self._pending)[self._pending]
        if design.absorption:
            scores = np.nan_to_num(scores, nan=design.absorption.code)
        found: dict[str, Floats] = {}
        for outcome, own in zip(design.outcomes, scores.T, strict=True):
            assert outcome.observation
            found |= indicators(outcome.observation.at(np.flatnonzero(self._pending)), own)
        return found
