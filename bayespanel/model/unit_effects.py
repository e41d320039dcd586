"""Drawing each unit's intercepts, slopes, group effect and mass point, given the data."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import special

from bayespanel._types import Floats, Ints
from bayespanel.exceptions import BayespanelError
from bayespanel.integrate.base import Past
from bayespanel.integrate.outer import SumOverPoints
from bayespanel.latents.outer import WithGroup, WithMassPoints
from bayespanel.model.design.known_lags import with_latent_lags
from bayespanel.model.parts import Parts
from bayespanel.ops.compiling import interpreted
from bayespanel.parameters.algebra import by_layout
from bayespanel.parameters.space import Values

POINT = "mass point"


class _Regression(NamedTuple):
    """By unit: the effects are `gain @ past + spread @ noise`, for standard normal noise."""

    names: list[str]
    gain: Floats
    spread: Floats


class DrawnEffects(NamedTuple):
    # By name: a value for each unit or group.
    effects: dict[str, pd.Series]
    # With mass points: by unit and point, a probability, or else an indicator of one draw.
    at_points: Floats | None


class EffectDrawer:
    """The integrator draws the errors, and the normal effects are linear in those."""

    def __init__(self, parts: Parts) -> None:
        parts.errors.require_distribution("These draws")
        self._parts = parts
        self._design = with_latent_lags(parts.design)
        self._errors = parts.errors.on(self._design.cells)
        errors = self._errors
        has_effects = errors.intercepts or errors.has_slopes or errors.outer_terms
        if not has_effects or errors.free_start:
            start = " with a freely correlated start" if errors.free_start else ""
            raise BayespanelError(
                f"{errors.as_written}{start} gives no unit effects to draw here. For states use "
                'bp.states(), and for anything else sample(form="latent").'
            )
        integrator = parts.plan.drawer
        vector = pt.dvector("parameters")
        values = parts.parameterisation.read(vector)
        self._drawer = integrator.given_data(values)
        self._drawer_inputs = interpreted([vector], self._drawer.inputs)
        self._point_heights = None
        if isinstance(integrator, SumOverPoints):
            self._point_heights = interpreted([vector], [integrator.heights_for_draws(values)])

    def at(self, vector: Floats, count: int, rng: np.random.Generator) -> list[DrawnEffects]:
        """So many draws at these parameters."""
        values = self._parts.parameterisation.read(vector)
        inputs = self._drawer_inputs(vector)
        regression = self._regression(values)
        exact = None
        if self._point_heights:
            exact = special.softmax(self._point_heights(vector)[0], axis=0).T
        found = []
        for _ in range(count):
            past: Past = self._drawer.draw(rng, *inputs)
            effects = self._normal_effects(regression, past, rng)
            at_points = exact
            for term, by_unit in zip(self._errors.outer_terms, past.outer, strict=True):
                if isinstance(term, WithGroup):
                    effects[term.column] = self._by_group(term, by_unit)
                    continue
                assert isinstance(term, WithMassPoints)
                effects[POINT] = pd.Series(by_unit, self._design.rows.units)
                if exact is None:
                    nearest = np.abs(by_unit[:, None] - term.points(values)).argmin(axis=1)
                    at_points = np.eye(term.count)[nearest]
            found.append(DrawnEffects(effects, at_points))
        return found

    def _normal_effects(
        self, regression: _Regression, past: Past, rng: np.random.Generator
    ) -> dict[str, pd.Series]:
        known = np.where(self._design.cells.seen, past.errors, 0.0)
        if np.isnan(known).any():
            raise BayespanelError("At these parameters some unit's data are impossible.")
        noise = rng.standard_normal(regression.spread.shape[:2])
        drawn = np.einsum("uec,uc->ue", regression.gain, self._padded(known))
        drawn += np.einsum("uef,uf->ue", regression.spread, noise)
        units = self._design.rows.units
        return {
            name: pd.Series(own, units) for name, own in zip(regression.names, drawn.T, strict=True)
        }

    def _regression(self, values: Values) -> _Regression:
        """Of the effects on what the integrator draws in the cells that are seen."""
        errors = self._errors.within
        cells = self._design.cells
        layouts = cells.layouts
        effects = errors.effects(values, cells.places)
        covariance = errors.covariance(values, layouts.pairs)
        if self._parts.plan.drawer.draws_terms:
            covariance = covariance - errors.shock_covariance(values, layouts.pairs)
        covariance = by_layout(layouts, covariance)[layouts.of_unit]
        loadings = self._padded(effects.loadings)
        if links := self._design.links:
            carry = links.carry(values)[layouts.of_unit]
            covariance = carry @ covariance @ carry.mT
            loadings = carry @ loadings

        # In units of each cell's spread, so that one tolerance suits all.
        spreads = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))
        weights = self._padded(cells.seen.astype(float)) / np.where(spreads > 0, spreads, np.inf)
        correlation = weights[:, :, None] * covariance * weights[:, None]
        loadings = loadings * weights[:, :, None]
        gain = loadings.mT @ np.linalg.pinv(correlation, 1e-11, hermitian=True)
        strengths, directions = np.linalg.eigh(np.eye(len(effects.names)) - gain @ loadings)
        spread = directions * np.sqrt(np.maximum(strengths, 0.0))[:, None]
        return _Regression(
            effects.names, effects.root @ gain * weights[:, None], effects.root @ spread
        )

    def _padded(self, by_cell: Floats) -> Floats:
        """By unit and position in it."""
        cells = self._design.cells
        table = np.zeros((len(cells.rows.units), cells.layouts.size, *by_cell.shape[1:]))
        table[cells.unit, cells.layouts.position] = by_cell
        return table

    def _by_group(self, term: WithGroup, by_unit: Floats) -> pd.Series:
        groups: Ints = term.grouping.of_units(self._design.rows)
        return pd.Series(by_unit[np.unique(groups, return_index=True)[1]], term.grouping.labels)
