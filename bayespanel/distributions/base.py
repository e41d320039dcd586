"""What the distributions of partly seen outcomes share."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.compile import SharedVariable

from bayespanel._types import Tensor
from bayespanel.exceptions import BayespanelError
from bayespanel.families.shocks import log_normal_cdf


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
        elif isinstance(observed, SharedVariable):
            cls.check_observed(observed.get_value().astype(float), *arguments, **options)
            if cls.takes_seen:
                options.setdefault("seen", ~np.isnan(observed.get_value()))
        return super().__new__(cls, name, *arguments, observed=observed, **options)

    @classmethod
    def check_observed(cls, values: np.ndarray, *arguments: Any, **options: Any) -> None:
        """Refuse values that the distribution cannot give."""


def count_waves(index: Tensor, position: Tensor, *, sigma: Tensor, **by_unit: Tensor) -> int:
    """Check the shapes. The recursions are written out wave by wave, so their number is fixed."""
    shape = _shape(position)
    if not shape or index.ndim < 1:
        raise BayespanelError("A path needs arrays whose last axis is the wave.")
    if not _fits(_shape(index), shape):
        raise BayespanelError(
            f"position has the shape {shape}, and the path {_shape(index)}. Give both the "
            "dimensions (unit, wave)."
        )
    if not _fits(_shape(sigma), shape):
        raise BayespanelError(
            f"sigma has the shape {_shape(sigma)}. Give a scalar, or one for each of the "
            f"{shape[-1]} waves; one for each unit needs the shape (units, 1)."
        )
    for name, value in by_unit.items():
        if not _fits(_shape(value), shape[:-1]):
            raise BayespanelError(
                f"{name} has the shape {_shape(value)}. Give a scalar, or a vector with one value "
                "for each unit."
            )
    return shape[-1]


def _shape(value: Tensor) -> tuple[int, ...]:
    tensor = pt.as_tensor_variable(value)
    if None in tensor.type.shape:
        return tuple(tensor.shape.eval(mode="FAST_COMPILE").tolist())
    return tuple(tensor.type.shape)


def _fits(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], whole[::-1], strict=False)
    return len(shape) <= len(whole) and all(own in (1, length) for own, length in pairs)


def seen_in(value: Tensor, seen: Tensor) -> Tensor:
    """Values that PyMC was given later, as by `pm.observe`, may have NaN of their own."""
    return pt.switch(pt.isnan(value), 0.0, seen)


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
