"""Drawing outcomes that were not seen, given all that was: for forecasts and imputations."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayespanel._types import Bools, Floats
from bayespanel.exceptions import BayespanelError
from bayespanel.integrate.base import Past
from bayespanel.model.design.design import Design
from bayespanel.model.design.known_lags import with_latent_lags
from bayespanel.model.parts import Parts
from bayespanel.model.simulate import Simulator
from bayespanel.ops.compiling import interpreted
from bayespanel.parameters.algebra import by_layout
from bayespanel.parameters.space import Values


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


class GivenData:
    """The errors behind the fitted data are drawn given those data, and all others given them.

    `design` is the fitted one in more rows. Its `wanted` outcomes, by its row and outcome, are then
    simulated from the errors.
    """

    def __init__(self, fitted: Parts, design: Design, wanted: Bools) -> None:
        self._fitted = fitted
        self._design = design
        self._simulator = Simulator(design, fitted.errors)
        # What the integrator draws is on the scale of a model whose gaussian lags are latent.
        self._linked = with_latent_lags(design, like=fitted.design)
        self._errors = fitted.errors.within.on(self._linked.cells)
        self._outer_terms = fitted.errors.outer_terms
        self._fitted_unit = fitted.design.rows.units.get_indexer(design.rows.units)

        integrator = fitted.plan.drawer
        self._draws_terms = integrator.draws_terms
        vector = pt.dvector("parameters")
        self._drawer = integrator.given_data(fitted.parameterisation.read(vector))
        self._drawer_inputs = interpreted([vector], self._drawer.inputs)

        # For each cell, the same one in the fitted data, or -1.
        self._source = _cell_keys(fitted.design).get_indexer(_cell_keys(design))
        is_fitted = self._source >= 0
        self._is_summed = is_fitted & _summed_cells(fitted.design)[self._source]
        self._known = self._is_summed | (is_fitted & fitted.design.cells.seen[self._source])
        self._wanted = wanted & ~self._of_outcomes(self._is_summed)

        # Units with the same layout and the same known cells share a pattern.
        cells = self._linked.cells
        known = np.zeros((len(design.rows.units), cells.layouts.size))
        known[cells.unit, cells.layouts.position] = self._known
        by_unit = np.column_stack([cells.layouts.of_unit, known])
        patterns, self._pattern = np.unique(by_unit, axis=0, return_inverse=True)
        self._layout_of_pattern = patterns[:, 0].astype(int)
        self._known_in_pattern = patterns[:, 1:]
        self._prepared: _Prepared | None = None

    def __call__(self, vector: Floats, rng: np.random.Generator) -> Floats:
        """Scores on the panel's sorted rows, a column for each outcome, with nothing hidden."""
        values = self._fitted.parameterisation.read(vector)
        if self._prepared is None or not np.array_equal(vector, self._prepared.vector):
            self._prepared = self._prepare(vector, values)
        past: Past = self._drawer.draw(rng, *self._prepared.drawer_inputs)
        errors = self._errors_given(past, self._prepared, rng)
        if self._draws_terms:
            shocks = self._errors.simulate_shocks(values, rng)
            if past.shocks is not None:
                drawn = np.where(self._source >= 0, past.shocks[self._source], np.nan)
                shocks = np.where(np.isnan(drawn), shocks, drawn)
            errors += shocks
        cells = self._linked.cells
        for term, by_unit in zip(self._outer_terms, past.outer, strict=True):
            errors += term.weights(values, cells.places) * by_unit[self._fitted_unit[cells.unit]]
        given = self._with_summed_outcomes(past)
        return self._simulator.draw(values, errors, rng, wanted=self._wanted, given=given)

    def _errors_given(self, past: Past, prepared: _Prepared, rng: np.random.Generator) -> Floats:
        """A draw that ignores the past, moved by its miss there, is one that is given the past."""
        cells = self._linked.cells
        layouts = cells.layouts
        errors = layouts.multiply(prepared.root, rng.standard_normal(len(cells)))
        drawn = past.errors[self._source[self._known]]
        if np.isnan(drawn).any():
            raise BayespanelError("At these parameters some unit's past is impossible.")
        miss = np.zeros((self._pattern.size, layouts.size))
        ignoring = layouts.multiply(prepared.carry, errors)[self._known]
        miss[cells.unit[self._known], layouts.position[self._known]] = drawn - ignoring
        shift = np.einsum("uij,uj->ui", prepared.gain[self._pattern], miss)
        return errors + shift[cells.unit, layouts.position]

    def _with_summed_outcomes(self, past: Past) -> Floats:
        """The data, and the hidden lags in categories that were drawn with the past."""
        design = self._design
        scores = design.scores
        if past.copied_cells is not None:
            copies = self._fitted.known_lags.design
            in_copies = np.column_stack([each.own for each in copies.variables]).ravel()
            drawn = self._of_outcomes(in_copies[past.copied_cells[self._source]])
            is_summed = self._of_outcomes(self._is_summed)
            scores[design.rows.index] = np.where(is_summed, drawn, scores[design.rows.index])
        return scores

    def _of_outcomes(self, by_cell: np.ndarray) -> np.ndarray:
        """By row and outcome, which leaves out any factors."""
        is_outcome = [bool(variable.observation) for variable in self._design.variables]
        return by_cell.reshape(len(self._design.rows), -1)[:, is_outcome]

    def _prepare(self, vector: Floats, values: Values) -> _Prepared:
        links = self._linked.links
        layouts = self._linked.cells.layouts
        covariance = whole = self._errors.covariance(values, layouts.pairs)
        if self._draws_terms:
            covariance = covariance - self._errors.shock_covariance(values, layouts.pairs)
        matrices = by_layout(layouts, covariance)
        root = _square_root(matrices, by_layout(layouts, whole))
        carry = (
            links.carry(values) if links else np.broadcast_to(np.eye(layouts.size), layouts.shape)
        )

        layout = self._layout_of_pattern
        spreads = np.sqrt(np.abs(np.sum((carry @ matrices) * carry, axis=2)))[layout]
        weights = self._known_in_pattern / np.where(spreads > 0, spreads, np.inf)
        reading = weights[:, :, None] * carry[layout]
        cross = matrices[layout] @ reading.mT
        gain = cross @ np.linalg.pinv(reading @ cross, 1e-12, hermitian=True) * weights[:, None]
        return _Prepared(vector, self._drawer_inputs(vector), root, carry, gain)


def _square_root(covariances: Floats, whole: Floats) -> Floats:
    """Of a stack that may be singular, each of which is a part of the `whole` covariance.

    The root is symmetric but for the cells' scales. Another could draw a short unit's errors from
    the noise of its padding, which is zero.
    """
    variances = np.diagonal(whole, axis1=1, axis2=2)
    scales = np.sqrt(np.where(variances > 0, variances, 1.0))
    strengths, directions = np.linalg.eigh(covariances / (scales[:, :, None] * scales[:, None]))
    if np.any(strengths < -1e-9 * max(strengths.max(), 1e-3)):
        raise BayespanelError("Over these waves the errors' covariance is not positive definite.")
    return scales[:, :, None] * (directions * np.sqrt(np.abs(strengths))[:, None]) @ directions.mT


def _cell_keys(design: Design) -> pd.MultiIndex:
    places = design.cells.places
    units = design.rows.units[design.cells.unit]
    return pd.MultiIndex.from_arrays([units, places.clock.round(9), places.variable])


def _summed_cells(design: Design) -> Bools:
    """Those of the hidden lags that are in categories."""
    summed = np.zeros((len(design.rows), len(design.variables)), dtype=bool)
    for column, variable in enumerate(design.variables):
        if variable.categories and variable.name in design.hidden_lags.needed:
            summed[:, column] = design.hidden_lags.needed[variable.name][design.rows.index]
    return summed.ravel()
