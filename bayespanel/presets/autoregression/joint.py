"""The full-information model: its two likelihoods, and its simulator."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.data.sample import Sample
from bayespanel.inference.protocol import Start
from bayespanel.kernels.ghk import draw_effects
from bayespanel.model.start.guess import assembled
from bayespanel.ops.base import as_data
from bayespanel.ops.compiling import interpreted
from bayespanel.ops.ghk import GHKOp, packed_pairs
from bayespanel.ops.ordering import chosen_order
from bayespanel.ops.rules import GHK, Rule
from bayespanel.parameters.space import ParameterSpace, Values
from bayespanel.presets.autoregression.coordinates import Coordinates
from bayespanel.presets.autoregression.covariance import CovarianceStructure
from bayespanel.presets.autoregression.data import WideData
from bayespanel.presets.autoregression.mean import MeanStructure


class JointModel:
    def __init__(
        self, data: WideData, lags: int, time_effects: bool, heteroskedastic: bool
    ) -> None:
        self.coordinates = Coordinates(data, lags, time_effects)
        self.mean = MeanStructure(self.coordinates, time_effects)
        self._covariance = CovarianceStructure(self.coordinates, heteroskedastic)
        self.space = ParameterSpace(self.mean.blocks() + self._covariance.blocks())

    def start(self, fixed: Mapping[str, float]) -> Start:
        return assembled(self.space, [self.mean.guess(), *self._covariance.guesses()], fixed)

    def _reduced_form(self, values: Values) -> tuple[Tensor, Tensor]:
        """The features' coefficients in each unit's mean, and a square root of the covariance."""
        lagged, coefficients = self.mean.matrices(values)
        identity = np.eye(self.coordinates.lower.shape[1])
        carried = pt.linalg.solve_triangular(identity - lagged, identity, lower=False)
        return coefficients @ carried, carried.T @ self._covariance.root(values)

    def loglik(self, values: Values, rule: Rule) -> Tensor:
        """The density of what is seen exactly, times the probability of the rest given that."""
        order = self._chosen_order if isinstance(rule, GHK) and rule.reorders else self._time_order
        exact = self.coordinates.exact.ravel()
        simulator = rule if isinstance(rule, GHK) else GHK(1)
        return GHKOp().with_rule(
            *self._ghk_inputs(values, order), self._starts, exact[order], simulator
        )

    @property
    def _starts(self) -> Ints:
        return np.append(0, np.cumsum(self.coordinates.seen.sum(axis=1)))

    @property
    def _time_order(self) -> Ints:
        """The flat positions of what is seen, unit by unit, with the exact values first."""
        at = self.coordinates
        return np.flatnonzero(at.seen)[np.lexsort((~at.exact[at.seen], np.nonzero(at.seen)[0]))]

    @cached_property
    def _chosen_order(self) -> Ints:
        order = self._time_order
        values = self.space.split(as_data(self.start({}).point))
        inputs = self._ghk_inputs(values, order)
        return chosen_order(order, inputs, self._starts, self.coordinates.exact.ravel())

    def _ghk_inputs(self, values: Values, order: Ints) -> tuple[Tensor, Tensor, Tensor]:
        at = self.coordinates
        slopes, root = self._reduced_form(values)
        mean = as_data(self.mean.features) @ slopes
        size = at.lower.shape[1]
        shift = mean.ravel()[as_data(order)]
        one, other = (order[side] % size for side in packed_pairs(self._starts))
        lower, upper = (as_data(edge.ravel()[order]) - shift for edge in (at.lower, at.upper))
        return lower, upper, (root @ root.T).ravel()[as_data(one * size + other)]

    def add_latent_likelihood(self, values: Values) -> None:
        """The unit effects, the hidden values, and the density of each wave given those before."""
        import pymc as pm

        at = self.coordinates
        lagged, coefficients = self.mean.matrices(values)
        n_units = at.units.size
        width = at.width
        n_initial = at.lags * at.width
        joint = self._covariance.joint_root(values)
        scales, within = self._covariance.shocks(values)
        pm.modelcontext(None).add_coord("variable", at.names)
        standard = pm.Normal("alpha_standard", shape=n_units * width).reshape((n_units, width))
        alpha = pm.Deterministic(
            "alpha", standard @ joint[:width, :width].T, dims=("unit", "variable")
        )

        latent = self._latent_values()
        errors = latent - latent @ lagged - as_data(self.mean.features) @ coefficients
        initial = errors[:, :n_initial] - standard @ joint[width:, :width].T
        pm.Potential("initial_waves", _log_density(initial, joint[width:, width:]).sum())
        shocks = errors[:, n_initial:].reshape((n_units, -1, width)) - alpha[:, None]
        density = _log_density((shocks / scales).reshape((-1, width)), within).reshape(
            (n_units, -1)
        )
        covered = at.covered[:, n_initial::width]
        pm.Potential("later_waves", ((density - pt.log(scales).sum(axis=1)) * covered).sum())

    def _latent_values(self) -> Tensor:
        """Every coordinate: a datum, or a smooth function of a free variable that fits the data."""
        import pymc as pm

        at = self.coordinates
        known = np.where(at.exact, at.upper, 0.0)
        unit, coordinate = np.nonzero(at.covered & ~at.exact)
        if not unit.size:
            return as_data(known)
        lower = at.lower[unit, coordinate]
        upper = at.upper[unit, coordinate]
        variable = coordinate % at.width
        side = 1.0 * np.isfinite(lower) - np.isfinite(upper)
        scale = at.scales[variable]
        anchor = np.select([side > 0, side < 0], [lower, upper], at.centres[variable])
        free = pm.Flat("hidden", shape=unit.size)
        pm.Potential("hidden_volume", (np.log(scale) - np.abs(side) * pt.softplus(-free)).sum())
        value = anchor + scale * (side * pt.softplus(free) + (side == 0) * free)
        return (
            as_data(known.ravel())[unit * known.shape[1] + coordinate]
            .set(value)
            .reshape(known.shape)
        )

    @cached_property
    def reduced_form(self) -> Callable[..., list[Any]]:
        vector = pt.dvector("parameters")
        return interpreted([vector], self._reduced_form(self.space.split(vector)))

    @cached_property
    def _given_data(self) -> Callable[..., list[Any]]:
        values = self.space.split(vector := pt.dvector("parameters"))
        roots = self._covariance.joint_root(values), self._covariance.shocks(values)[1]
        return interpreted([vector], [*roots, *self._ghk_inputs(values, self._chosen_order)])

    def draw_given_data(
        self, vector: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        """A draw of every coordinate and of the unit effects; and the shocks' Cholesky factor."""
        at = self.coordinates
        order = self._chosen_order
        rule = GHK(256)
        slopes, root = self.reduced_form(vector)
        joint, within, *inputs = self._given_data(vector)
        settings = (
            self._starts,
            at.exact.ravel()[order],
            rule.uniforms(self._starts)[0],
            rule.definite_draws,
        )
        # A draw that ignores the data, moved by its miss there, is one that is given them.
        normals = rng.standard_normal((len(at.seen), root.shape[1]))
        miss = -normals @ root.T
        miss.ravel()[order] += draw_effects(*inputs, np.zeros(order.size), *settings, rng)[1]
        patterns, kind = np.unique(at.seen, axis=0, return_inverse=True)
        sizes = np.linalg.norm(root, axis=1)
        gains = np.linalg.pinv(patterns[:, :, None] * (root / sizes[:, None]))
        normals += np.einsum("uij,uj->ui", gains[kind], miss * at.seen / sizes)
        effects = normals[:, : at.width] @ joint[: at.width, : at.width].T
        return self.mean.features @ slopes + normals @ root.T, effects, within

    def __getstate__(self) -> dict[str, Any]:
        return {
            k: value for k, value in vars(self).items() if k not in ("reduced_form", "_given_data")
        }

    @cached_property
    def observed(self) -> Sample:
        data = self.coordinates.data
        return self._on_rows(data.y[self.coordinates.units], data.selected[self.coordinates.units])

    def simulate(self, values: Values, rng: np.random.Generator) -> Sample:
        """New outcomes for the model's rows. What no rule explains stays missing."""
        at = self.coordinates
        data = self.coordinates.data
        slopes, root = self.reduced_form(np.concatenate(list(values.values())))
        mean = self.mean.features @ slopes
        latent = mean + rng.standard_normal((len(mean), root.shape[1])) @ root.T
        latent = latent.reshape(len(mean), at.n_waves, at.width)
        y = np.maximum(latent[:, :, : len(data.names)], data.limits)
        selected = latent[:, :, -1] > 0 if data.indicator else (y > data.limits).all(axis=2)
        was = data.selected[at.units]
        lacking = np.isnan(data.y[at.units]) & ~((was == 0)[:, :, None] & data.covered)
        y[lacking | (~selected[:, :, None] & data.covered)] = np.nan
        return self._on_rows(y, np.where(np.isnan(was), np.nan, selected))

    def _on_rows(self, y: Floats, selected: Floats) -> Sample:
        rows = self.coordinates.rows
        panel = self.coordinates.data.panel
        score = np.full((panel.n_rows, y.shape[2]), np.nan)
        response = np.full(panel.n_rows, np.nan)
        cells = rows.unit, panel.wave[rows.index]
        score[rows.index] = y[cells]
        response[rows.index] = selected[cells]
        return Sample(score, response)


def _log_density(errors: Tensor, root: Tensor) -> Tensor:
    """Of each row, under a normal distribution with this Cholesky factor."""
    standard = pt.linalg.solve_triangular(root, errors.T, lower=True)
    return (
        -(standard * standard + np.log(2 * np.pi)).sum(axis=0) / 2 - pt.log(pt.diagonal(root)).sum()
    )
