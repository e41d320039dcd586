"""The base for a model whose outcome has a distribution that the user writes."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats, Ints, Seed, Tensor
from bayespanel.components.error_terms import LatentState, RandomEffect
from bayespanel.components.observation import Observation
from bayespanel.components.parameters import Block, ParameterSpace, Values
from bayespanel.components.prior import Prior
from bayespanel.components.prior_draws import prior_draws
from bayespanel.components.priors import Priors
from bayespanel.components.shocks import inside_range
from bayespanel.data.panel import Panel, require_panel
from bayespanel.data.parsing import split_formula
from bayespanel.data.sample import Sample
from bayespanel.exceptions import BayespanelError, unknown_name
from bayespanel.inference.nesting import Outline
from bayespanel.inference.protocol import Start
from bayespanel.models.base import PanelModel
from bayespanel.models.starting import Guess, assembled
from bayespanel.models.threshold.description import describe_design
from bayespanel.models.threshold.design import Design
from bayespanel.models.threshold.outline import variable_outline
from bayespanel.models.threshold.variable import Specification
from bayespanel.ops.base import as_data
from bayespanel.ops.compiling import interpreted
from bayespanel.ops.measured import CommonLattice, effect_loglik, state_loglik
from bayespanel.ops.rules import Quadrature, Rule

_TERMS = {"re": RandomEffect, "state": LatentState}


class CustomModel(PanelModel):
    """Rows that are independent given `index = x'beta + a normal effect or AR(1) state`.

    Subclass it with `logp` and `draw`, and with `parameters` if the outcome has any of its own.

    Parameters
    ----------
    errors
        "re" or "state".
    formula, panel, mundlak, priors, integration
        As in `ThresholdModel`. The outcome is a number, and cannot be lagged.
    """

    # By name, the prior of each further parameter. Its support is the parameter's range.
    parameters: Mapping[str, Prior] = MappingProxyType({})

    _is_users_graph = True

    @abstractmethod
    def logp(self, y: Tensor, index: Tensor, params: Values) -> Tensor:
        """The outcomes' log probability or density, in PyTensor, element by element."""

    @abstractmethod
    def draw(self, index: Floats, params: Values, rng: np.random.Generator) -> Floats:
        """An outcome for each index, in NumPy."""

    def __init__(
        self,
        formula: str,
        panel: Panel,
        errors: str = "re",
        *,
        mundlak: str | bool = False,
        priors: Mapping[str, Prior] | None = None,
        integration: Quadrature | None = None,
    ) -> None:
        require_panel(panel)
        if errors not in _TERMS:
            raise unknown_name("errors", errors, _TERMS)
        if not isinstance(integration, Quadrature | None):
            raise BayespanelError("A custom model takes integration=bp.Quadrature(...) only.")
        outcome, self._regressors = split_formula(formula)
        self.formula, self.panel, self.errors, self._mundlak = formula, panel, errors, mundlak
        specification = Specification(outcome, self._regressors, "gaussian")
        self._design = design = Design([specification], panel, None, mundlak=mundlak)
        if design.lags or design.links:
            raise BayespanelError("A custom model cannot have a lag of its outcome. Leave it out.")
        (self._outcome,), self._rows, self._grid = design.variables, design.rows, panel
        self._observed, self._involved = Sample(self._outcome.score), design.involved
        self._categories, self._rule = None, CommonLattice((integration or Quadrature()).step)
        (self._equation,), self._term = self._outcome.equations, _TERMS[errors](design.rows, 0.5)
        own = [
            Block(name, (prior,), None, prior.support) for name, prior in self.parameters.items()
        ]
        self._space = ParameterSpace([*self._equation.blocks(1.0), *self._term.blocks(), *own])
        self.priors, self._null = Priors(self._space, priors), {self._term.scale: 0.0}

    def simulate(self, params: Mapping[str, float], *, random_seed: Seed = None) -> pd.DataFrame:
        """The panel's data frame with new outcomes in the rows that the model explains."""
        values = self._space.split(self._space.vector(params))
        drawn = self._replicate(values, np.random.default_rng(random_seed))[0].score
        return self.panel.data.assign(**{self._outcome.name: self.panel._as_given(drawn).array})

    def _replicate(self, values: Values, rng: np.random.Generator) -> tuple[Sample, None]:
        index = self._equation.columns @ self._equation.slopes(values)
        index += self._term.simulate(values, self._rows, rng)
        score = self._outcome.score.copy()
        score[self._rows.index] = self.draw(index, values, rng)
        return Sample(score), None

    def _observations(self) -> list[Observation]:
        assert self._outcome.observation is not None
        return [self._outcome.observation]

    def _unit_loglik(self, values: Values, rule: Rule) -> Tensor:
        assert isinstance(rule, Quadrature)

        def measurement(z: Tensor) -> Tensor:
            index = self._equation.index(values) + values[self._term.scale] * z
            return self.logp(as_data(self._outcome.own), index, values)

        if self.errors == "state":
            return state_loglik(measurement, values["rho"], self._rows, rule)
        return effect_loglik(measurement, self._rows, rule)

    def _why_not_finite(self, vector: Floats) -> str:
        return (
            f"near these values, {type(self).__name__}.logp or its derivative is NaN or infinite "
            "for an index that matters. Check that every outcome is possible, and that logp gives "
            "a value for each row. Write it on the log scale, with pm.logcdf, pt.log1mexp or "
            "pt.softplus, so that no probability rounds to 0 or 1."
        )

    def _add_latent_likelihood(self, values: Values) -> None:
        import pymc as pm

        index = self._equation.index(values) + self._term.latent(values)
        pm.Potential("outcome", self.logp(as_data(self._outcome.own), index, values).sum())

    def _start(self, method: str, fixed: Mapping[int, float]) -> Start:
        space, noise = self._space, 1.5 / math.sqrt(self.n_units + 20)
        guesses = [Guess.single(b.name, b.start, noise * b.room) for b in self._term.blocks()]
        typical = [*itertools.islice(prior_draws(self.priors, np.random.default_rng(0)), 200)]
        for name in self.parameters:
            low, middle, high = np.quantile(
                np.array(typical)[:, space.position(name)], [0.25, 0.5, 0.75]
            )
            guesses.append(Guess.single(name, middle, noise * (high - low)))
        if "beta" in space.slices:
            basis = np.linalg.inv(np.linalg.qr(self._equation.matrix, mode="r"))
            # Begin where the regressors cancel as much of any offset as they can.
            point = -basis @ (basis.T @ (self._equation.matrix.T @ self._equation.offset))
            guesses.append(Guess(space.labels[space.slices["beta"]], point, basis))
        start = assembled(space, guesses, {space.labels[at]: value for at, value in fixed.items()})
        # The index may be on the outcome's scale, or on that of a link.
        return replace(start, roughness=max(1.0, float(np.std(self._outcome.own))))

    def _explained(self) -> dict[str, tuple[Floats, Bools]]:
        score = self._outcome.score
        # Whole numbers are taken to have a probability, and others a density.
        return {self._outcome.name: (score, np.full(score.size, np.any(self._outcome.own % 1)))}

    def _outline(self) -> Outline:
        def moments(values: Values, later: Ints, earlier: Ints) -> Floats:
            pairs, kind = self._design.cells.distinct_pairs(later, earlier)
            return np.asarray(self._term.covariance(values, pairs))[kind]

        # Two classes have one distribution if they give the data the same probabilities.
        own = {name: as_data(inside_range(prior)) for name, prior in self.parameters.items()}
        index = as_data(np.linspace(-1, 1, len(self._rows)))
        (distribution,) = interpreted([], [self.logp(as_data(self._outcome.own), index, own)])()
        indices = {"": variable_outline(self._design, self._outcome)}
        return Outline({"logp": np.nan_to_num(distribution).round(8)}, indices, errors=moments)

    def _effect_drawer(self, values: Values) -> NoReturn:
        raise BayespanelError('For a custom model\'s unit effects, sample with form="latent".')

    def _derived(self, values: Values) -> dict[str, Tensor]:
        return self._term.derived(values)

    def _describe(self) -> list[str]:
        settings = f"{type(self).__name__}, errors {self.errors}"
        span = self._rows.describe_span("rho") if self.errors == "state" else []
        return [f"Model: {self.formula} ({settings})", *describe_design(self._design), *span]

    def _specification(self) -> tuple[dict[str, Any], set[str]]:
        arguments = {"formula": self.formula, "errors": self.errors, "mundlak": self._mundlak}
        return arguments | {
            "priors": dict(self.priors),
            "integration": self._rule,
        }, self._design.columns
