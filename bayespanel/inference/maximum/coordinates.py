"""Coordinates without bounds for parameters that have them."""

from types import ModuleType

import numpy as np
from scipy import special

from bayespanel._types import Bools, Floats, Tensor
from bayespanel.inference.protocol import Start


class _Bounds:
    """Each parameter is free, `anchor + side * positive`, or `anchor + width * share`."""

    def __init__(self, low: Floats, high: Floats) -> None:
        self.low = low
        self.high = high
        below = np.isfinite(low)
        above = np.isfinite(high)
        self._anchor = np.where(below, low, np.where(above, high, 0.0))
        self._free = 1.0 - (below | above)
        self._side = 1.0 * below - above
        self._two_sided = 1.0 * (below & above)
        self._width = np.where(below & above, high - low, 0.0)

    def inside(self, start: Start) -> Floats:
        """The starting point, with free parameters moved in from any bound that a prior sets."""
        room = np.minimum(np.linalg.norm(start.basis, axis=1), (self.high - self.low) / 4)
        outside = (room > 0) & ((start.point <= self.low) | (start.point >= self.high))
        return np.where(
            outside, np.clip(start.point, self.low + room, self.high - room), start.point
        )

    def _share(self, vector: Floats) -> Floats:
        width = np.where(self._two_sided, self._width, 1.0)
        return np.where(self._two_sided, (vector - self._anchor) / width, 0.5)


class Folded(_Bounds):
    """For optimisers. Bounds are mirrors, so that they can be reached.

    A parameter between 0 and 1 may have a `power`, and then moves on the scale of that power.
    """

    def __init__(self, low: Floats, high: Floats, powers: Floats | float = 1.0) -> None:
        super().__init__(low, high)
        self._powers = np.where((low == 0) & (high == 1), powers, 1.0)

    def share(self, vector: Floats) -> Floats:
        """How far each is along its range; a half if that is unbounded."""
        return np.asarray(np.clip(self._share(vector), 0, 1) ** self._powers)

    def natural(self, point: Floats) -> tuple[Floats, Floats]:
        """The parameters, and their derivatives by the coordinates."""
        raised = (1 + np.sin(point)) / 2
        share = raised ** (1 / self._powers)
        pace = np.where(raised > 0, share, 1.0) / np.where(raised > 0, raised, 1.0) / self._powers
        vector = (
            self._anchor + self._free * point + self._side * np.abs(point) + self._width * share
        )
        slopes = self._free + self._side * np.copysign(1, point)
        slopes = slopes + self._width * pace * np.cos(point) / 2
        # Rounding alone can pass a bound.
        return np.clip(vector, self.low, self.high), slopes

    def point(self, vector: Floats) -> Floats:
        angle = np.arcsin(2 * self.share(vector) - 1)
        return self._free * vector + self._side * (vector - self._anchor) + angle


class Unconstrained(_Bounds):
    """For samplers and intervals: logarithms, logits, and logs of the gaps between cuts."""

    def __init__(self, low: Floats, high: Floats, follows: Bools) -> None:
        super().__init__(np.where(follows, 0.0, low), high)
        self._follows = follows
        self._accumulate = np.eye(low.size)
        for position in np.flatnonzero(follows):
            self._accumulate[:, position] += self._accumulate[:, position - 1]
        self.low = low

    def natural(self, point: Tensor, array: ModuleType = np) -> tuple[Tensor, Tensor]:
        """The parameters and the log Jacobian, by NumPy or `pytensor.tensor`."""
        logarithm = np.abs(self._side) * point
        logit = self._two_sided * point
        share = (special.expit if array is np else array.sigmoid)(logit)
        vector = self._anchor + self._free * point + self._side * array.exp(logarithm)
        vector += self._width * share
        log_slopes = logarithm - abs(logit) - 2 * array.log1p(array.exp(-abs(logit)))
        return vector @ self._accumulate if self._follows.any() else vector, log_slopes.sum(-1)

    def point(self, vector: Floats) -> Floats:
        vector = np.where(self._follows, np.diff(vector, prepend=0.0), vector)
        distance = np.where(self._side, self._side * (vector - self._anchor), 1.0)
        return self._free * vector + np.log(distance) + special.logit(self._share(vector))

    def jacobian(self, vector: Floats) -> Floats:
        """The derivatives of the parameters (rows) by the coordinates (columns)."""
        gaps = np.where(self._follows, np.diff(vector, prepend=0.0), vector)
        share = self._share(gaps)
        slopes = self._free + np.abs(self._side) * (gaps - self._anchor)
        return self._accumulate.T * (slopes + self._width * share * (1 - share))
