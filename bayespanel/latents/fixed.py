"""Unit effects with no distribution, which a logit's likelihood can condition away."""

from typing import NoReturn

import numpy as np

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.data.cells import Cells, Pairs, Places
from bayespanel.exceptions import BayespanelError
from bayespanel.families.base import Family
from bayespanel.kernels.conditional import draw_given_counts
from bayespanel.latents.errors import CannotSimulate, CellErrors
from bayespanel.parameters.space import Block, Values

USE_MUNDLAK = 'errors="re" with mundlak=, whose effects may correlate with the regressors'


class FixedEffects(CellErrors):
    """Each unit's effect is any number. Its count of events, in `outcome`, is taken as given.

    Nothing is then left to add to the index: the outcomes are drawn from it by `draw_outcomes`.
    """

    name = "fe"
    free_start = None
    independent = False
    n_effects = 0
    has_serial_shocks = False
    standard = True
    by_wave = False
    is_conditional = True

    def __init__(self, family: Family, cells: Cells, outcome: Floats) -> None:
        self.families = (family,)
        self.cells = cells
        self._outcome = outcome

    def blocks(self) -> list[Block]:
        return []

    def term_parameters(self) -> set[str]:
        return set()

    def scales(self, values: Values, places: Places) -> Tensor:
        return np.ones(places.initial.size)

    def simulate(self, values: Values, rng: np.random.Generator) -> Floats:
        return np.zeros(len(self.cells))

    def draw_outcomes(self, index: Floats, rng: np.random.Generator) -> Floats:
        """In all of its rows, with each unit's own number of events."""
        uniform = rng.random(index.size)
        drawn: Floats = draw_given_counts(index, self._outcome, self.cells.rows.starts, uniform)
        if np.isnan(drawn).any():
            raise CannotSimulate("At these parameters the index overflows. Check them.")
        return drawn

    def require_distribution(self, what: str) -> NoReturn:
        raise BayespanelError(
            f'{what} depend on the unit effects, which errors="fe" conditions away and does not '
            "estimate. Report the odds ratios, np.exp(result.params); or use "
            f"{USE_MUNDLAK}."
        )

    def latent(self, values: Values) -> NoReturn:
        raise BayespanelError(
            'With errors="fe" the unit effects have no distribution, so there is no latent graph. '
            f'Use form="marginal", which has the conditional likelihood; or {USE_MUNDLAK}.'
        )

    def effect_loadings(self, values: Values, positions: Ints | slice = slice(None)) -> NoReturn:
        self.require_distribution("The loadings")

    def _structured(self, values: Values, pairs: Pairs) -> NoReturn:
        self.require_distribution("The errors' covariances")

    def _shocks(self, values: Values, pairs: Pairs) -> Tensor:
        return self.family.index_size**2 * pairs.same
