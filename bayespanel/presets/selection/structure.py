"""The joint model's parameters, and the reduced form that they imply."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import numpy as np

from bayespanel._types import Floats, Tensor
from bayespanel.exceptions import BayespanelError
from bayespanel.formula.terms import INTERCEPT
from bayespanel.inference.protocol import Start
from bayespanel.model.start.guess import Guess, assembled
from bayespanel.ops.selection import JointErrors
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.space import Block, ParameterSpace, Values
from bayespanel.presets.selection.design import SelectionDesign

_INTERCEPT = f"selection[{INTERCEPT}]"


class Structure:
    """With the outcome in the response equation (Ridder's form), its coefficient g comes last:

        r* = z' gamma + g y* + xi + eta,   eta independent of eps

    Substituting y* and dividing by sqrt(1 + g^2 sigma_eps^2) gives the usual form.
    """

    def __init__(
        self, design: SelectionDesign, rho_effects: float | None, rho_shocks: float | None
    ) -> None:
        self._design = design
        outcome = design.outcome
        response = design.response
        self.ridder = design.survey.outcome_in_response
        self._label = f"selection[{outcome.rule.name}]"
        both = outcome.has_effect and response.has_effect
        if not both and rho_effects not in (None, 0):
            raise BayespanelError('rho_effects needs a unit effect in both equations: use "re".')
        if self.ridder and rho_shocks is not None:
            raise BayespanelError(
                f"{self._label} takes the place of rho_shocks. Leave rho_shocks= out, or remove "
                "the outcome from the selection formula."
            )
        # The correlations that are not estimated.
        self.held = {"rho_effects": rho_effects if both else 0, "rho_shocks": rho_shocks}
        self.held["rho_shocks"] = 0 if self.ridder else rho_shocks
        for name, value in self.held.items():
            if value is not None and not (isinstance(value, Real) and -1 < float(value) < 1):
                raise BayespanelError(f"{name} must be between -1 and 1, or None, not {value!r}.")

        selection = response.index.blocks(1.0)[0]
        uniform = (Prior("Uniform", lower=-1, upper=1),)
        scales = ("sigma_alpha", "sigma_xi")
        ends = (-1.0, 1.0)
        correlations = [
            Block(
                "rho_effects", uniform, None, ends, boundaries=ends, needs=scales, needs_each=True
            ),
            Block("rho_shocks", uniform, None, ends),
        ]
        self.space = ParameterSpace(
            [
                *outcome.coefficient_blocks(),
                self._with_outcome(selection) if self.ridder else selection,
                *outcome.effect_blocks(),
                *response.effect_blocks(),
                *outcome.shock_blocks(),
                *(block for block in correlations if self.held[block.name] is None),
            ]
        )
        # The parameters that are zero when non-response is ignorable.
        self.links = [
            n for n in ("rho_effects", "rho_shocks", self._label) if n in self.space.labels
        ]

    def _with_outcome(self, block: Block) -> Block:
        outcome = self._design.outcome
        centring = {
            key: {**row, self._label: outcome.centre} for key, row in block.centring.items()
        }
        return replace(
            block,
            entries=(*(block.entries or ()), outcome.rule.name),
            priors=(*block.priors, Prior("Normal", sigma=1 / outcome.scale)),
            centring=centring,
        )

    def errors(self, values: Values) -> JointErrors:
        """For numbers and tensors alike."""
        alpha = values.get("sigma_alpha", 0.0)
        eps = values.get("sigma_eps", 1.0)
        between, rho = (values.get(name, held) for name, held in self.held.items())
        xi = values.get("sigma_xi", 0.0)
        shared = xi * between
        own = xi * (1.0 - between**2) ** 0.5
        if not self.ridder:
            return JointErrors(alpha, shared, own, eps, 1.0 * rho)
        slope, shrink = self._slope(values)
        shared = (shared + slope * alpha) * shrink
        return JointErrors(alpha, shared, own * shrink, eps, slope * eps * shrink)

    def response_index(self, values: Values, z: Floats, outcome_index: Tensor) -> Tensor:
        """The reduced form's index, given the response's columns and any outcome's index."""
        count = len(self._design.response.index.names)
        if not count:
            index = z.sum(axis=1)
        elif self._design.response.index.n_offsets:
            index = z[:, :count] @ values["selection"][:count] + z[:, count:].sum(axis=1)
        else:
            index = z @ values["selection"][:count]
        if not self.ridder:
            return index
        slope, shrink = self._slope(values)
        return (index + slope * outcome_index) * shrink

    def _slope(self, values: Values) -> tuple[Tensor, Tensor]:
        slope = values["selection"][..., -1]
        return slope, (1 + (slope * values.get("sigma_eps", 1.0)) ** 2) ** -0.5

    def derived(self, values: Values) -> dict[str, Tensor]:
        errors = self.errors(values)
        table = {}
        # Held correlations are scalars, and the table needs the parameters' shape.
        zero = 0 * next(v if v.ndim == 1 else v[..., 0] for v in values.values())
        if "sigma_alpha" in values:
            variance = errors.sigma_alpha**2
            table = {
                "sigma_alpha^2": variance,
                "lambda": variance / (variance + errors.sigma_eps**2),
            }
        if "sigma_alpha" in values and ("sigma_xi" in values or self.ridder):
            table["sigma_alpha_xi"] = errors.sigma_alpha * errors.shared
        table["sigma_eps_eta"] = errors.sigma_eps * errors.rho + zero
        if "sigma_xi" in values:
            # The papers give the variance 1 to the response's whole error.
            total = 1 + errors.shared**2 + errors.own**2
            table["lambda_xi"] = 1 - 1 / total
            for name in [name for name in ("sigma_alpha_xi", "sigma_eps_eta") if name in table]:
                table[f"standardised {name}"] = table[name] / total**0.5
        return table | ({"implied rho_shocks": errors.rho} if self.ridder else {})

    def start(self, method: str, fixed: Mapping[str, float]) -> Start:
        design = self._design
        space = self.space
        guesses = design.outcome.guesses(fixed, method) + design.response.guesses(fixed, method)
        spread = 3 / math.sqrt(len(design.rows.units) + 100)
        guesses += [Guess.single(name, 0.0, spread) for name in self.links if name != self._label]
        if self.ridder:
            # The intercept moves against the outcome's mean.
            moving = _INTERCEPT in space.labels and _INTERCEPT not in fixed
            labels = [self._label] + ([_INTERCEPT] if moving else [])
            weights = [1, -design.outcome.centre]
            step = np.array(weights[: len(labels)])
            basis = step[:, None] * spread / design.outcome.scale
            guesses.append(Guess(labels, step * fixed.get(self._label, 0.0), basis))
        start = assembled(space, guesses, fixed)
        if "rho_shocks" not in space.labels or "rho_shocks" in fixed:
            return start
        # Heckman's likelihood can have several maxima in this correlation.
        return replace(start, pivot=space.position("rho_shocks"), pivot_values=(0.0, -0.6, 0.6))
