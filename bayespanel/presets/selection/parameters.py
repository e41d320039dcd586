"""A selection model's parameters, under the papers' names."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import numpy as np

from bayespanel._types import Tensor
from bayespanel.exceptions import BayespanelError
from bayespanel.formula.terms import INTERCEPT
from bayespanel.inference.protocol import Start
from bayespanel.latents.errors import CellErrors
from bayespanel.latents.terms import scale_block, shock_scale_block
from bayespanel.model.design.equation_index import EquationIndex
from bayespanel.model.design.variable import Variable
from bayespanel.model.start.guess import Guess, assembled
from bayespanel.model.start.relabelled import relabelled_start
from bayespanel.ops.selection import JointErrors
from bayespanel.parameters.parameterisation import Relabelled
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.prior_scales import LatentScale
from bayespanel.parameters.space import Block, ParameterSpace, Values
from bayespanel.presets.selection.design import SurveyDesign
from bayespanel.presets.selection.equations import OutcomeEquation, ResponseEquation
from bayespanel.presets.selection.settings import EquationErrors

_INTERCEPT = f"selection[{INTERCEPT}]"
_UNIFORM = (Prior("Uniform", lower=-1, upper=1),)
# The order of the errors' parameters. Any others follow in the engine's.
_ORDER = ("sigma_alpha", "sigma_xi", "sigma_eps", "rho_effects", "rho_shocks")


class SelectionParameters(Relabelled):
    """With the outcome in the response equation (Ridder's form), its coefficient g comes last:

        r* = z' gamma + g y* + xi + eta,   eta independent of eps

    Attributes
    ----------
    held
        For rho_effects and rho_shocks: its value, or None if it is estimated.
    links
        The labels that are zero when non-response is ignorable.
    dropped
        By label, the reason for each coefficient that the model does without.
    """

    def __init__(
        self,
        design: SurveyDesign,
        errors: CellErrors,
        names: EquationErrors,
        *,
        rho_effects: float | None,
        rho_shocks: float | None,
        theta: float | None = None,
    ) -> None:
        self.design = design
        self._errors = errors
        self.names = names
        self._is_ridder = design.survey.outcome_in_response
        self._slope_label = f"selection[{design.outcome.name}]"
        self.held = self._read_held(rho_effects, rho_shocks)
        self.dropped: dict[str, str] = {}

        self._sources: dict[str, str | float] = {}
        blocks = self._coefficient_blocks(design.outcome, design.outcome.main, "beta")
        blocks += self._coefficient_blocks(design.response, design.response.main, "selection")
        if design.outcome.start:
            blocks += self._coefficient_blocks(design.outcome, design.outcome.start, "initial")
        blocks += self._error_blocks(theta)
        self._engine_blocks = design.blocks + errors.blocks()
        super().__init__(ParameterSpace(blocks), self._engine_blocks, self._sources)

        links = ("rho_effects", "rho_shocks", "rho_initial", "rho_states", "theta_xi")
        self.links = [label for label in (*links, self._slope_label) if label in self.space.labels]

    @property
    def is_static(self) -> bool:
        """Whether nothing but the effects links a unit's outcomes."""
        return not (self.design.survey.is_dynamic or self.names.are_serial)

    def outcome_equation(self) -> OutcomeEquation:
        """For a static model."""
        design = self.design
        entries = design.rows.index[design.outcome.main.positions]
        index = design.outcome.main.alone("beta")
        return OutcomeEquation(design.survey_outcome, entries, index, self.names.has_alpha)

    def response_equation(self) -> ResponseEquation:
        design = self.design
        entries = design.rows.index[design.response.main.positions]
        index = design.response.main.alone("selection")
        return ResponseEquation(design.survey_outcome, entries, index, self.names.has_xi)

    def derived(self, values: Values) -> dict[str, Tensor]:
        if self.names.are_serial:
            return {}
        errors = self._reduced_errors(values)
        table = {}
        # Held correlations are scalars, and the table needs the parameters' shape.
        zero = 0 * next(v if v.ndim == 1 else v[..., 0] for v in values.values())
        if "sigma_alpha" in values:
            variance = errors.sigma_alpha**2
            table = {
                "sigma_alpha^2": variance,
                "lambda": variance / (variance + errors.sigma_eps**2),
            }
        if "sigma_alpha" in values and ("sigma_xi" in values or self._is_ridder):
            table["sigma_alpha_xi"] = errors.sigma_alpha * errors.shared
        table["sigma_eps_eta"] = errors.sigma_eps * errors.rho + zero
        if "sigma_xi" in values:
            # The papers give the variance 1 to the response's whole error.
            total = 1 + errors.shared**2 + errors.own**2
            table["lambda_xi"] = 1 - 1 / total
            for name in [name for name in ("sigma_alpha_xi", "sigma_eps_eta") if name in table]:
                table[f"standardised {name}"] = table[name] / total**0.5
        return table | ({"implied rho_shocks": errors.rho} if self._is_ridder else {})

    def start(self, method: str, fixed: Mapping[str, float]) -> Start:
        if self.is_static:
            start = self._static_start(method, fixed)
        else:
            engine = ParameterSpace(self._engine_blocks)
            start = relabelled_start(
                self.design, self._errors, engine, self.space, self._sources, method, fixed
            )
        if "rho_shocks" not in self.space.labels or "rho_shocks" in fixed:
            return start
        # Heckman's likelihood can have several maxima in this correlation.
        return replace(
            start, pivot=self.space.position("rho_shocks"), pivot_values=(0.0, -0.6, 0.6)
        )

    def _static_start(self, method: str, fixed: Mapping[str, float]) -> Start:
        outcome = self.outcome_equation()
        guesses = outcome.guesses(fixed, method) + self.response_equation().guesses(fixed, method)
        spread = 3 / math.sqrt(len(self.design.rows.units) + 100)
        label = self._slope_label
        guesses += [Guess.single(name, 0.0, spread) for name in self.links if name != label]
        if self._is_ridder:
            # The intercept moves against the outcome's mean.
            is_moving = _INTERCEPT in self.space.labels and _INTERCEPT not in fixed
            labels = [label, _INTERCEPT] if is_moving else [label]
            step = np.array([1, -outcome.scale.centre][: len(labels)])
            basis = step[:, None] * spread / outcome.scale.size
            guesses.append(Guess(labels, step * fixed.get(label, 0.0), basis))
        return assembled(self.space, guesses, fixed)

    def _reduced_errors(self, values: Values) -> JointErrors:
        """For numbers and tensors alike."""
        between, rho = (values.get(name, held) for name, held in self.held.items())
        xi = values.get("sigma_xi", 0.0)
        errors = JointErrors(
            sigma_alpha=values.get("sigma_alpha", 0.0),
            shared=xi * between,
            own=xi * (1.0 - between**2) ** 0.5,
            sigma_eps=values.get("sigma_eps", 1.0),
            rho=1.0 * rho,
        )
        return errors.with_outcome(values["selection"][..., -1])[0] if self._is_ridder else errors

    def _read_held(
        self, rho_effects: float | None, rho_shocks: float | None
    ) -> dict[str, float | None]:
        has_both = self.names.has_alpha and self.names.has_xi
        if not has_both and rho_effects not in (None, 0):
            raise BayespanelError('rho_effects needs a unit effect in both equations: use "re".')
        if self._is_ridder and rho_shocks is not None:
            raise BayespanelError(
                f"{self._slope_label} takes the place of rho_shocks. Leave rho_shocks= out, or "
                "remove the outcome from the selection formula."
            )
        held = {
            "rho_effects": rho_effects if has_both else 0,
            "rho_shocks": 0 if self._is_ridder else rho_shocks,
        }
        for name, value in held.items():
            if value is not None and not (isinstance(value, Real) and -1 < float(value) < 1):
                raise BayespanelError(f"{name} must be between -1 and 1, or None, not {value!r}.")
        return held

    def _coefficient_blocks(
        self, variable: Variable, equation: EquationIndex, name: str
    ) -> list[Block]:
        outcome = self.design.outcome
        index = equation.alone(name)
        self.dropped |= index.dropped
        slopes, cuts = index.blocks(variable.size, variable.centre)
        if variable is outcome:
            scales = {outcome.name: LatentScale(outcome.centre, outcome.size)}
            slopes = index.with_links(slopes, outcome.size, scales)
        elif self._is_ridder:
            slopes = self._with_outcome(slopes)
        for engine_block, block in zip(equation.own_blocks, (slopes, cuts), strict=True):
            self._sources |= zip(engine_block.labels, block.labels, strict=True)
        return [slopes, cuts]

    def _with_outcome(self, block: Block) -> Block:
        outcome = self.design.outcome
        centring = {
            key: {**row, self._slope_label: outcome.centre} for key, row in block.centring.items()
        }
        return replace(
            block,
            entries=(*(block.entries or ()), outcome.name),
            priors=(*block.priors, Prior("Normal", sigma=1 / outcome.size)),
            centring=centring,
        )

    def _error_blocks(self, theta: float | None) -> list[Block]:
        """Each entry of the engine's vectors is a scalar, unless it is held."""
        design = self.design
        held = self.held | {"rho_initial": self.held["rho_shocks"]}
        if not np.any(design.outcome.seen & design.outcome.initial & design.response.seen):
            # No response is explained beside an initial outcome, so this has no effect.
            held["rho_initial"] = 0.0
        if theta is not None:
            held |= {"theta": theta, "theta_xi": 0.0}

        blocks = []
        for vector in self._errors.blocks():
            entries = zip(vector.labels, vector.entries or (), vector.priors, strict=True)
            for label, entry, prior in entries:
                name = self._scalar_name(vector.name, entry)
                value = held.get(name)
                self._sources[label] = name if value is None else float(value)
                if value is None:
                    scalar = replace(vector, name=name, priors=(prior,), entries=None)
                    blocks.append(self._as_in_one_formula(scalar))
        order = [*_ORDER, *(block.name for block in blocks)]
        return sorted(blocks, key=lambda block: order.index(block.name))

    def _scalar_name(self, block: str, entry: str) -> str:
        outcome = self.design.outcome.name
        response = self.design.response.name
        if entry == response:
            return "sigma_xi" if block == "sigma_alpha" else f"{block}_selection"
        return f"{block}_xi" if entry == f"{outcome}, {response}" else block

    def _as_in_one_formula(self, block: Block) -> Block:
        """With the boundaries and priors that the same parameter has in a model of one formula."""
        size = self.design.outcome.size
        ends = (-1.0, 1.0)
        scales = ("sigma_alpha", "sigma_xi")
        own = _persistent_scales(self.names.outcome, "sigma_alpha", "sigma_state")
        other = _persistent_scales(self.names.response, "sigma_xi", "sigma_state_selection")
        states = ("sigma_state", "sigma_state_selection")
        return {
            "sigma_alpha": scale_block("sigma_alpha", size),
            "sigma_xi": scale_block("sigma_xi", 1.0),
            "sigma_eps": shock_scale_block("sigma_eps", size),
            "rho_effects": Block(
                "rho_effects", _UNIFORM, None, ends, boundaries=ends, needs=scales, needs_each=True
            ),
            "rho_shocks": Block("rho_shocks", _UNIFORM, None, ends),
            "theta": replace(block, needs=own),
            "theta_xi": replace(block, needs=other),
            "rho": replace(block, needs=tuple(set(own) & set(states))),
            "rho_selection": replace(block, needs=tuple(set(other) & set(states))),
            "rho_states": replace(block, needs=states),
        }.get(block.name, block)


def _persistent_scales(errors: str, effect: str, state: str) -> tuple[str, ...]:
    """The labels of those that one equation has."""
    labels = {"re": effect, "state": state}
    return tuple(labels[term] for term in errors.split("+") if term in labels)
