"""Categories with an AR(1) state and perhaps a unit effect, by the tuned filter."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.exceptions import BayespanelError
from bayespanel.integrate.base import Drawer, Integrand, Integrator
from bayespanel.integrate.effect import standard_rows
from bayespanel.integrate.smoothing import Smoother, StateMoments, Terms
from bayespanel.kernels import state
from bayespanel.ops.ghk import packed_pairs
from bayespanel.ops.rules import Rule
from bayespanel.ops.state import STATE_RULES, apply_state_rule, carried
from bayespanel.parameters.space import Values

# Of the lattice on which states are smoothed and drawn.
_STEP = 0.9


class StateIntegrator(Integrator):
    """Rows that are independent given a state, and at most the effect that "re" gives."""

    title = "a filter"

    def applies(self) -> bool:
        return self.smooths()

    def smooths(self) -> bool:
        """Whether `smoother` serves this structure."""
        errors = self._errors
        has_other_terms = errors.has_factors or errors.has_slopes
        return self.integrand.rows_are_independent and errors.has_state and not has_other_terms

    @abstractmethod
    def smoother(self, values: Values, positions: Ints) -> Smoother:
        """For the units that own these rows."""

    def given_data(self, values: Values) -> Drawer:
        smoother = self.smoother(values, np.arange(len(self._rows)))

        def draw(rng: np.random.Generator, *inputs: Floats) -> Floats:
            state_loadings, effect_loadings, *rest = inputs
            drawn = smoother.draw(rng, *rest)
            return state_loadings * drawn.state + effect_loadings * drawn.effect

        loadings = self._errors.state_loadings(values), self._errors.effect_loadings(values)
        terms = Drawer([*loadings, *smoother.inputs], draw)
        return self._past_of_terms(values, terms)

    def standard_effects(self, values: Values) -> Drawer:
        smoother = self.smoother(values, np.arange(len(self._rows)))

        def draw(rng: np.random.Generator, *inputs: Floats) -> Floats:
            return smoother.draw(rng, *inputs).effect[self._rows.starts[:-1]]

        return Drawer(smoother.inputs, draw)


class StateFilter(StateIntegrator):
    rules = STATE_RULES

    def smooths(self) -> bool:
        has_bounds = self._errors.is_one_threshold and not self._cells.exact.any()
        return super().smooths() and has_bounds

    def loglik(self, values: Values, rule: Rule) -> Tensor:
        link = "logit" if self._errors.family.logistic else "probit"
        inputs = _kernel_inputs(self.integrand, values)
        return apply_state_rule(inputs, self._rows.starts, link, rule, self._errors.n_effects > 0)

    def smoother(self, values: Values, positions: Ints) -> Smoother:
        return _KernelSmoother(self.integrand, values, positions)


def _kernel_inputs(integrand: Integrand, values: Values) -> list[Tensor]:
    """The five values of each row that the state's kernels take."""
    errors = integrand.errors
    rows = standard_rows(integrand, values)
    loading = errors.state_loadings(values)
    if not errors.standard:
        loading = loading / errors.scales(values, errors.cells.places)
    carry = carried(values["rho"], errors.cells.rows.gap)
    return [rows.lower, rows.upper, loading, rows.loading, carry]


class _KernelSmoother(Smoother):
    def __init__(self, integrand: Integrand, values: Values, positions: Ints) -> None:
        super().__init__(integrand.errors.cells.rows, positions)
        self.inputs = [each[positions] for each in _kernel_inputs(integrand, values)]
        self._logistic = integrand.errors.family.logistic

    def moments(self, *inputs: Floats) -> StateMoments:
        # Filtering is smoothing in a unit that ends at that row.
        later, earlier = packed_pairs(self._starts)
        ends = np.cumsum(np.bincount(later))
        so_far = self._run([each[earlier] for each in inputs], np.append(0, ends), state.MOMENTS)
        whole = self._run(inputs, self._starts, state.MOMENTS)
        return StateMoments(*so_far[:2, ends - 1], *whole[:2])

    def draw(self, rng: np.random.Generator, *inputs: Floats) -> Terms:
        return Terms(*self._run(inputs, self._starts, state.DRAW, int(rng.integers(2**62)))[:2])

    def _run(self, inputs: Sequence[Floats], starts: Ints, task: int, seed: int = 0) -> Floats:
        rows = tuple(np.array(values, dtype=float) for values in inputs)
        no_fixed_rule = np.empty((2, 0))
        loglik, results = state.state_loglik(
            rows, starts, self._logistic, _STEP, no_fixed_rule, task, seed
        )
        if np.isnan(loglik).any():
            raise BayespanelError(
                "At these parameters some unit's state lies over 36 standard deviations out, "
                "beyond the filter's reach. Check the parameters and the regressors' scale."
            )
        return results
