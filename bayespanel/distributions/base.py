"""What the distributions of partly seen outcomes share."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none

from bayespanel._types import Tensor
from bayespanel.components.latent import log_normal_cdf
from bayespanel.exceptions import BayespanelError


class PartlySeen(pm.Distribution):
    """NaN among the observed values means "not seen". PyMC would impute it."""

    # Whether `dist` takes `seen`, which then defaults to the pattern of the observed values.
    takes_seen: ClassVar[bool] = True

    def __new__(cls, name: str, *arguments: Any, observed: Any = None, **options: Any) -> Tensor:
        if observed is not None and not isinstance(observed, pt.TensorVariable):
            values = np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan)
            cls.check_observed(values, *arguments, **options)
            if cls.takes_seen:
                options.setdefault("seen", ~np.isnan(values))
            observed = pt.constant(values)
        return super().__new__(cls, name, *arguments, observed=observed, **options)

    @classmethod
    def check_observed(cls, values: np.ndarray, *arguments: Any, **options: Any) -> None:
        """Refuse values that the distribution cannot give."""


def count_waves(mean: Tensor, position: Tensor) -> int:
    """The recursions are written out wave by wave, so their number is fixed with the graph."""
    if mean.ndim < 1 or position.ndim < 1:
        raise BayespanelError("A path needs arrays whose last axis is the wave.")
    waves = position.type.shape[-1] or int(position.shape[-1].eval(mode="FAST_COMPILE"))
    if mean.type.shape[-1] not in (None, 1, waves):
        raise BayespanelError(
            f"position has {waves} waves, and the path {mean.type.shape[-1]}. Give both the "
            "dimensions (unit, wave)."
        )
    return waves


def standard_normals(like: Tensor, size: Tensor) -> Tensor:
    """One for each wave of each path."""
    shape = like.shape if rv_size_is_none(size) else (*tuple(size), like.shape[-1])
    return pm.Normal.dist(size=shape)


def below(log_probability: Tensor, position: Tensor) -> Tensor:
    """A standard normal value from the lower tail that has this probability.

    It is the tail's quantile at Phi(position). So a standard normal position gives a truncated
    normal value, and a sampler that moves the position meets no wall.
    """
    return pt.ndtri_exp(log_probability + log_normal_cdf(position))
