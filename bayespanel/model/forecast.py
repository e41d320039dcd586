"""Drawing a known unit's later outcomes, given all that has been seen of it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayespanel._types import Bools, Floats
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError
from bayespanel.formula.absorbing import rows_after
from bayespanel.integrate.base import Integrator
from bayespanel.model.design.design import Design
from bayespanel.model.prediction import require_estimable
from bayespanel.model.simulate import Simulator
from bayespanel.ops.compiling import interpreted
from bayespanel.parameters.algebra import by_layout
from bayespanel.parameters.space import ParameterSpace, Values


@dataclass(frozen=True, eq=False)
class _Prepared:
    """All that depends on the parameters alone. The matrices are by layout, or by pattern."""

    vector: Floats
    drawer_inputs: list[Floats]
    # The errors' covariance is root @ root.T, and the latent values are carry @ errors.
    root: Floats
    carry: Floats
    # From the past's latent values to the errors' conditional mean.
    gain: Floats


class Forecaster:
    """The past's errors are drawn given the data, and the future's given those."""

    def __init__(
        self,
        fitted: Design,
        integrator: Integrator,
        space: ParameterSpace,
        panel: Panel,
        pending: Bools,
    ) -> None:
        self._design = design = fitted.on(panel, pending=pending)
        self._errors = integrator.integrand.errors.on(design.cells)
        self._fitted_errors = integrator.integrand.errors
        self._space = space
        self._pending = pending
        self._require_regressors()
        self._simulator = Simulator(design, self._errors)
        self._draws_terms = integrator.draws_terms
        vector = pt.dvector("parameters")
        self._drawer = integrator.past_drawer(space.split(vector))
        self._drawer_inputs = interpreted([vector], self._drawer.inputs)

        # The cells of the past that were seen, and where they are in the fitted data.
        cells = design.cells
        source = _cell_keys(fitted).get_indexer(_cell_keys(design))
        is_future = np.repeat(pending[design.rows.index], cells.width)
        self._known = (source >= 0) & fitted.cells.seen[source] & ~is_future
        self._source = source[self._known]
        # Units with the same layout and the same known cells share a pattern.
        known = np.zeros((len(design.rows.units), cells.layouts.size))
        known[cells.unit, cells.layouts.position] = self._known
        by_unit = np.column_stack([cells.layouts.of_unit, known])
        patterns, self._pattern = np.unique(by_unit, axis=0, return_inverse=True)
        self._layout_of_pattern = patterns[:, 0].astype(int)
        self._known_in_pattern = patterns[:, 1:]
        self._prepared: _Prepared | None = None

    def __call__(self, vector: Floats, rng: np.random.Generator) -> dict[str, Floats]:
        design = self._design
        values = self._space.split(vector)
        if self._prepared is None or not np.array_equal(vector, self._prepared.vector):
            self._prepared = self._prepare(vector, values)
        errors = self._errors_given_past(self._prepared, values, rng)
        if self._draws_terms:
            errors += self._errors.simulate_shocks(values, rng)
        scores = self._simulator.given(values, errors, rng, self._pending)
        pending = np.flatnonzero(self._pending)

        quantities: dict[str, Floats] = {}
        for outcome, score in zip(design.outcomes, scores.T, strict=True):
            assert outcome.observation
            if outcome.absorption:
                score = self._having_ended(score, outcome.absorption.code)
            indicators = outcome.observation.at(pending).indicators(score[pending])
            for name, indicator in indicators.items():
                quantities[name] = np.where(np.isnan(score[pending]), np.nan, indicator)
        return quantities

    def _having_ended(self, score: Floats, code: int) -> Floats:
        """The absorbing code in all rows from its first on. A unit that ends otherwise has 0."""
        after = rows_after(self._design.panel, score, code)
        return np.where(after, code, np.nan_to_num(score))

    def _errors_given_past(
        self, prepared: _Prepared, values: Values, rng: np.random.Generator
    ) -> Floats:
        """A draw that ignores the past, moved by its miss there, is one that is given the past."""
        cells = self._design.cells
        layouts = cells.layouts
        errors = layouts.multiply(prepared.root, rng.standard_normal(len(cells)))
        past = self._drawer.draw(rng, *prepared.drawer_inputs)
        if self._draws_terms:
            past = self._fitted_errors.in_cells(values, past)
        past = past[self._source]
        if np.isnan(past).any():
            raise BayespanelError("At these parameters some unit's past is impossible.")
        miss = np.zeros((self._pattern.size, layouts.size))
        ignoring = layouts.multiply(prepared.carry, errors)[self._known]
        miss[cells.unit[self._known], layouts.position[self._known]] = past - ignoring
        shift = np.einsum("uij,uj->ui", prepared.gain[self._pattern], miss)
        return errors + shift[cells.unit, layouts.position]

    def _prepare(self, vector: Floats, values: Values) -> _Prepared:
        links = self._design.links
        layouts = self._design.cells.layouts
        covariance = self._errors.covariance(values, layouts.pairs)
        if self._draws_terms:
            covariance = covariance - self._errors.shock_covariance(values, layouts.pairs)
        matrices = by_layout(layouts, covariance)
        # Persistent terms alone have a singular covariance.
        strengths, directions = np.linalg.eigh(matrices)
        if np.any(strengths < -1e-9 * strengths.max()):
            raise BayespanelError(
                "Over these waves the errors' covariance is not positive definite."
            )
        root = directions * np.sqrt(np.abs(strengths))[:, None]
        carry = (
            links.carry(values) if links else np.broadcast_to(np.eye(layouts.size), layouts.shape)
        )

        layout = self._layout_of_pattern
        spreads = np.sqrt(np.einsum("lij,ljk,lik->li", carry, matrices, carry))[layout]
        weights = self._known_in_pattern / np.where(spreads > 0, spreads, np.inf)
        reading = weights[:, :, None] * carry[layout]
        cross = matrices[layout] @ reading.mT
        gain = cross @ np.linalg.pinv(reading @ cross, 1e-12, hermitian=True) * weights[:, None]
        return _Prepared(vector, self._drawer_inputs(vector), root, carry, gain)

    def _require_regressors(self) -> None:
        design = self._design
        lost = self._pending.copy()
        is_complete = np.all([variable.applies for variable in design.variables], axis=0)
        lost[design.rows.index[is_complete]] = False
        lost &= ~design.visibility.after_end(design.scores)
        if design.absorption:
            lost &= ~design.absorption.after
        if lost.any():
            raise BayespanelError(
                f"{design.panel.name_rows(np.flatnonzero(lost))} cannot be forecast: a regressor "
                "or a lag is unknown. Give every wave since the unit's last, with all its "
                "regressors."
            )
        for main in (variable.main for variable in design.variables):
            rows = design.rows.index[main.positions]
            refused = main.inestimable_rows(main.terms.values, design.rows) & self._pending[rows]
            require_estimable(design.panel, rows[refused])


def _cell_keys(design: Design) -> pd.MultiIndex:
    places = design.cells.places
    units = design.rows.units[design.cells.unit]
    return pd.MultiIndex.from_arrays([units, places.clock.round(9), places.variable])
