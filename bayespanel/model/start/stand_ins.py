"""Rough values of the latent variables, for regressions that cannot see them."""

import math
from collections.abc import Mapping

import numpy as np

from bayespanel._types import Floats
from bayespanel.model.design.design import Design
from bayespanel.model.design.variable import Variable
from bayespanel.parameters.space import ParameterSpace

# The blocks that hold the standard deviations of the errors that persist within a unit.
PERSISTENT_SCALES = ("sigma_alpha", "sigma_state", "sigma_factor")


class StandIns:
    """Each latent variable's rough values and scale, given the parameters that are `held`."""

    def __init__(self, design: Design, space: ParameterSpace, held: Mapping[str, float]) -> None:
        self._design = design
        self._held = held
        self._persistent_labels = {
            variable: _persistent_labels(variable, space) for variable in design.variables
        }
        if design.specification.shared:
            # The search begins with the other outcomes' loadings at zero.
            shared = [label for label in space.labels if label in PERSISTENT_SCALES]
            self._persistent_labels[design.variables[0]] = shared

    def n_persistent(self, variable: Variable) -> int:
        """How many persistent terms the variable's error has."""
        return len(self._persistent_labels[variable])

    def stretch(self, variable: Variable) -> float:
        """The factor by which a pooled fit understates a discrete outcome's coefficients.

        It is sqrt(1 + sum_k sigma_k^2 / sigma_shock^2), over the persistent terms k. One whose
        scale is not held is taken to be as large as the shock.
        """
        shock = variable.family.index_size
        scales = [self._held.get(label, shock) for label in self._persistent_labels[variable]]
        return math.hypot(1, *(scale / shock for scale in scales))

    def values(self, variable: Variable) -> Floats:
        """A rough latent value in each of the model's rows."""
        if variable.observation is None:
            return self._factor_values(variable)
        seen = variable.seen
        rough = np.full(seen.size, variable.centre)
        rough[seen] = variable.thresholds_at(seen).stand_in(variable.own[seen])
        if variable.categories and self._design.links:
            # Spread within a class keeps a latent lag apart from the observed one.
            rough += 0.4 * variable.size * np.random.default_rng(0).standard_normal(rough.size)
        if not variable.family.scaled:
            return rough * self.stretch(variable)
        # With nearly all rows in an open class, the stand-ins have little of the latent spread.
        if variable.categories and variable.size > 10 * rough.std():
            return variable.centre + (rough - rough.mean()) * variable.size / rough.std()
        return rough

    def _factor_values(self, factor: Variable) -> Floats:
        """The indicator with loading 1, centred, and shrunk since some of it is noise."""
        variables = self._design.variables
        marker = next(each for each in variables if factor.name in each.declaration.marks)
        rough = self.values(marker)
        return 0.8 * (rough - rough.mean())


def _persistent_labels(variable: Variable, space: ParameterSpace) -> list[str]:
    """The labels of the standard deviations of the variable's persistent terms."""
    in_system = bool(variable.main.prefix)
    # One of several factors has its number after the name.
    own_entries = f"[{variable.name}]", f"[{variable.name}, "
    return [
        label
        for label, block in zip(space.labels, space.owners, strict=True)
        if block.name in PERSISTENT_SCALES
        and (not in_system or label.removeprefix(block.name).startswith(own_entries))
    ]
