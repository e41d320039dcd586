"""An outcome and the response that reveals it: two effects, and shocks that correlate in a wave."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.integrate.base import Drawer, Integrator, Past
from bayespanel.kernels.selection import selection_loglik
from bayespanel.latents.system import SystemErrors
from bayespanel.ops.base import as_data
from bayespanel.ops.rules import Quadrature, Rule
from bayespanel.ops.selection import JointErrors, JointRows
from bayespanel.parameters.algebra import gathered
from bayespanel.parameters.space import Values


class _Inputs(NamedTuple):
    """By row: the interval of the outcome's error, and the index of its being seen."""

    lower: Tensor
    upper: Tensor
    index: Tensor
    errors: JointErrors
    # The second variable's latent value is this multiple of the one that these describe.
    factor: Tensor


class SelectionQuadrature(Integrator):
    """Exact outcomes are conditioned on, and a lattice in two dimensions takes the rest."""

    title = "quadrature over two effects"
    rules: tuple[type[Rule], ...] = (Quadrature,)

    def applies(self) -> bool:
        errors = self._errors
        is_pair = isinstance(errors, SystemErrors) and self._cells.width == 2
        if not is_pair or self._evidence.selecting_code is None:
            return False
        if errors.has_serial_shocks or errors.has_state or errors.has_factors:
            return False
        if errors.by_wave or self._cells.initial.any():
            return False
        links = self._evidence.links.each if self._evidence.links else []
        # The response may hold the outcome's latent value, as in Ridder's form.
        if any((link.target, link.source, link.depth) != (1, 0, 0) for link in links):
            return False
        # The kernel takes an interval only beside a response, which a hidden lag does not have.
        return not np.any(self._joint.bounded & (self._joint.response == 0))

    def loglik(self, values: Values, rule: Rule) -> Tensor:
        inputs = self._inputs(values)
        return self._joint.loglik(inputs.lower, inputs.upper, inputs.index, inputs.errors, rule)

    def given_data(self, values: Values) -> Drawer:
        inputs = self._inputs(values)
        errors = inputs.errors
        effects = self._standard_pairs(inputs)
        scalars = [errors.sigma_alpha, errors.shared, errors.own, errors.sigma_eps, errors.rho]
        joint = self._joint
        # Where the outcome is not seen, the response tells of its shock.
        hidden = np.flatnonzero((joint.response >= 0) & ~joint.exact & ~joint.bounded)
        sign = 2.0 * joint.response[hidden] - 1

        def draw(rng: np.random.Generator, index: Floats, own: Floats, *others: Floats) -> Past:
            sigma_alpha, on_z, on_w, sigma_eps, rho, factor = own
            z, w = effects.draw(rng, *others)[:, joint.unit]
            xi = on_z * z + on_w * w
            log_share = special.log_ndtr(sign * (index + xi)[hidden])
            eta = -sign * special.ndtri_exp(log_share - rng.standard_exponential(hidden.size))
            rest = np.sqrt(1 - rho**2) * rng.standard_normal(hidden.size)
            shocks = np.full(len(self._cells), np.nan)
            shocks[2 * hidden] = sigma_eps * (rho * eta + rest)
            return Past(np.column_stack([sigma_alpha * z, factor * xi]).ravel(), shocks)

        stacked = pt.stack([*scalars, inputs.factor]).astype("float64")
        return Drawer([inputs.index, stacked, *effects.inputs], draw)

    def standard_effects(self, values: Values) -> Drawer:
        both = self._standard_pairs(self._inputs(values))
        return Drawer(both.inputs, lambda rng, *inputs: both.draw(rng, *inputs)[0])

    def _standard_pairs(self, inputs: _Inputs) -> Drawer:
        """Of each unit's z and w, as `JointErrors` defines them."""
        given = self._joint.conditioned(inputs.lower, inputs.upper, inputs.index, inputs.errors)

        def draw(rng: np.random.Generator, *arrays: Floats) -> Floats:
            centre, width, rho, *rows = arrays
            settings = self._rows.starts, Quadrature().definite_step, int(rng.integers(2**62))
            z, w = selection_loglik(np.array(rows), np.array(rho), *settings)[3].T
            return np.array([centre + width * z, w])

        return Drawer([given.centre, given.width, given.rho, *given.rows], draw)

    def _inputs(self, values: Values) -> _Inputs:
        assert isinstance(self._errors, SystemErrors)
        errors = _joint_errors(self._errors, values)
        mean = self._evidence.mean(values)
        index = mean[1::2]
        factor: Tensor = 1.0
        if links := self._evidence.links:
            errors, factor = errors.with_outcome(links.coefficient(links.each[0], values))
            index = index / factor
        if not self._evidence.selecting_code:
            errors = replace(errors, shared=-errors.shared, rho=-errors.rho)
            index = -index
            factor = -factor

        cells = self._nearest_seen_outcome
        outcome_mean = gathered(mean, cells)
        lower, upper = (
            (as_data(end) if isinstance(end, np.ndarray) else end) - outcome_mean
            for end in self._evidence.latent_bounds(values, cells).with_infinities()
        )
        return _Inputs(lower, upper, index, errors, factor)

    @cached_property
    def _nearest_seen_outcome(self) -> Ints:
        """For each row, its outcome's cell; or as a stand-in, one that is seen."""
        seen = np.flatnonzero(self._cells.seen[::2])
        nearest = np.searchsorted(seen, np.arange(len(self._rows)))
        return 2 * seen[np.minimum(nearest, seen.size - 1)]

    @cached_property
    def _joint(self) -> JointRows:
        cells = self._cells
        explained = np.flatnonzero(cells.seen[1::2])
        # A binary outcome's bounds have no parameters, and its event's are open above.
        has_event = self._evidence.latent_bounds({}, 2 * explained + 1).open_above
        response = np.full(len(self._rows), -1)
        response[explained] = has_event == self._evidence.selecting_code
        exact = cells.exact[::2]
        return JointRows(self._rows.starts, response, exact, cells.seen[::2] & ~exact)


def _joint_errors(errors: SystemErrors, values: Values) -> JointErrors:
    """Those of the first row, which all rows share."""
    root = errors.effect_root(values)
    sigma_eps = errors.scales(values, errors.cells.places[:1])[0]
    # With two variables, the partial correlation is the correlation.
    rho = values["rho_shocks"][0] if "rho_shocks" in values else 0.0
    return JointErrors(root[0, 0], root[1, 0], root[1, 1], sigma_eps, rho)
