"""The multinomial logit: categories without an order, each with an index but the base."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import special

from bayespanel._types import Bools, Floats, Ints, Tensor, internal
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError
from bayespanel.families.base import Family
from bayespanel.families.expectations import event
from bayespanel.families.observation import Observation
from bayespanel.families.shocks import LOGISTIC
from bayespanel.formula.outcome import coded_without_order
from bayespanel.ops.base import as_data
from bayespanel.parameters.space import Values

AGAINST_THE_BASE = " against the base "
# Of rows times nodes, in one product of matrices.
_MOST_CELLS = 250_000
# Beyond this spread of the effects at one node, a row's denominator could underflow.
_WIDEST = 600.0


@dataclass(frozen=True)
class Multinomial(Family):
    """The family "multinomial_logit", with a base category of your choice.

        P(y_it = k) = exp(index_itk) / sum_j exp(index_itj),    index_itk = x_it' beta_k + alpha_ik

    The base's index is 0. The unit effects of the other categories are jointly normal.

    Parameters
    ----------
    base
        A value of the outcome. By default the first: the lowest number, the first word in the
        alphabet, or a pandas Categorical's first category.

    Examples
    --------
    >>> jobs = bp.Panel(df.assign(sector=df["manuf"] + 2 * df["trad"]), "nr", "year")
    >>> bp.Model("sector ~ 1", jobs, bp.Multinomial(base=1)).labels[1:]
    ['beta[2, Intercept]', 'sigma_alpha[0]', 'sigma_alpha[2]', 'rho_effects[2, 0]']
    """

    base: Any = None

    unordered = True
    is_stable = True

    def __post_init__(self) -> None:
        if not pd.api.types.is_scalar(self.base):
            raise BayespanelError(f"base must be one value of the outcome, not {self.base!r}.")

    @internal
    def encode(self, expression: str, panel: Panel, among: Bools | None = None) -> "Choices":
        return Choices(self, expression, panel, among)

    @property
    @internal
    def index_size(self) -> float:
        """With two categories it is the logit, and has its priors."""
        return LOGISTIC.sd

    def __str__(self) -> str:
        return "multinomial_logit"


class EffectNodes(NamedTuple):
    """A rule for averages over the categories' effects."""

    # By node, and category but the base.
    effects: Floats
    masses: Floats


class Choices(Observation):
    """Its methods take indices whose last axis is the categories but the base, in their order.

    Attributes
    ----------
    base
        The base category's code.
    """

    family: Multinomial
    base: int

    @property
    def others(self) -> list[Any]:
        """The categories that have an index."""
        return [level for code, level in enumerate(self.states) if code != self.base]

    @property
    def has_spells(self) -> bool:
        return False

    def chosen(self, codes: Ints) -> Ints:
        """Each category's position among the indices, where the base's follows them all."""
        return np.where(codes == self.base, self.n_levels - 1, codes - (codes > self.base))

    def drawn(
        self, latent: Floats, cuts: Floats, params: Values, rng: np.random.Generator
    ) -> Floats:
        ends = np.cumsum(self.category_probabilities(latent, cuts, params), axis=0)
        codes = np.sum(rng.random(len(latent)) > ends[:-1], axis=0)
        return np.where(np.isnan(ends[-1]), np.nan, codes)

    def category_probabilities(self, index: Floats, cuts: Floats, params: Values) -> Floats:
        return np.asarray(special.softmax(self._with_base(index), axis=0))

    def averaged(self, index: Floats, nodes: EffectNodes) -> dict[str, Floats]:
        """By name, each category's probability in each row, averaged over the effects."""
        effects = self._with_base(nodes.effects)
        if np.ptp(effects, axis=0).max() > _WIDEST:
            raise BayespanelError(
                "At these parameters the unit effects are too wide to average over. Check "
                "sigma_alpha, which may be heading for infinity."
            )
        # exp(index + effect) is a product, so no row needs an exponential at each node.
        odds = special.softmax(self._with_base(index), axis=0).T
        factors = special.softmax(effects, axis=0)
        weighted = (factors * nodes.masses).T
        parts = np.array_split(odds, 1 + len(odds) * nodes.masses.size // _MOST_CELLS)
        table = np.vstack([part * ((1 / (part @ factors)) @ weighted) for part in parts])
        names = [event(self.name, level) for level in self.states]
        return dict(zip(names, table.T, strict=True))

    def describe(self, score: Floats) -> str:
        others = ", ".join(map(str, self.others))
        return f"{self.name}; {others}{AGAINST_THE_BASE}{self.states[self.base]}"

    def outline(self, name: str) -> dict[str, Any]:
        return {f"family or link for {name}": str(self.family), "base category": self.base}

    @property
    def _in_categories(self) -> bool:
        return True

    def _categories(self, values: pd.Series) -> Floats:
        self.categories = coded_without_order(self.name, values, self.inputs)
        base = self.family.base
        # A command line gives a number as text.
        by_text = {str(level): level for level in self.categories.levels}
        self.base = 0 if base is None else self.categories.position(by_text.get(str(base), base))
        return np.where(self.categories.codes < 0, np.nan, self.categories.codes)

    def _with_base(self, index: Floats) -> Floats:
        """With the categories as the first axis."""
        return np.insert(np.moveaxis(index, -1, 0), self.base, 0.0, axis=0)


def log_probability(index: Tensor, chosen: Ints) -> Tensor:
    """By row, given indices that have the effects in them. `chosen` is as `Choices` gives it."""
    with_base = pt.concatenate([index, pt.zeros_like(index[:, :1])], axis=1)
    shifted = with_base - with_base.max(axis=1, keepdims=True)
    own = shifted[as_data(np.arange(chosen.size)), as_data(chosen)]
    return own - pt.log(pt.exp(shifted).sum(axis=1))


LOGIT = Multinomial()
