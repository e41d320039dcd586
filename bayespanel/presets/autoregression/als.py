"""Asymptotic least squares on the restrictions that the autoregression puts on the projections."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg

from bayespanel._types import Bools, Floats
from bayespanel.exceptions import BayespanelError, listing, require_count, unknown_name
from bayespanel.formula.collinearity import redundant_columns
from bayespanel.presets.autoregression.data import WideData
from bayespanel.presets.autoregression.projections import Chain


@dataclass(frozen=True)
class Moments:
    """Which restrictions are used. The arguments are those of `CensoredVAR.fit_als`."""

    lags: int
    time_effects: bool
    transform: str
    backdate: int
    window: int | None

    def __post_init__(self) -> None:
        if self.transform not in ("orthogonal", "differences"):
            raise unknown_name("transform", self.transform, ["orthogonal", "differences"])
        require_count("backdate", self.backdate, least=0)
        if self.window is not None:
            require_count("window", self.window, least=max(self.lags + 1, self.backdate + 2))
            if self.transform == "orthogonal":
                raise BayespanelError(
                    'Orthogonal deviations reach the last wave: window= needs "differences".'
                )

    def origin(self, wave: int) -> int:
        """The first wave that this wave's outcomes are conditioned on."""
        return 0 if self.window is None else max(wave - self.window, 0)

    def weights(self, wave: int, n_waves: int) -> dict[int, float]:
        """On the errors of this wave and later ones. They sum to zero, which removes the effect."""
        if self.transform == "differences":
            return {wave: -1.0, wave + 1: 1.0}
        later = n_waves - wave - 1
        scale = (later / (later + 1)) ** 0.5
        return {wave: scale} | dict.fromkeys(range(wave + 1, n_waves), -scale / later)


class Chains:
    """The reduced forms that some restrictions need, each fitted once."""

    def __init__(self, data: WideData, stage: str, moments: Moments) -> None:
        self.data = data
        self.moments = moments
        # Those in which a transformed equation begins.
        self.waves = range(max(moments.lags, moments.backdate + 1), len(data.times) - 1)
        self._from = cache(lambda origin: Chain(data, stage, origin))

    def ending_in(self, wave: int) -> Chain:
        return self._from(self.moments.origin(wave))


class Block:
    """A weighted sum of waves' equations, projected on what precedes the outcomes of wave `base`.

    If the weights remove the unit effect, `left = right @ slopes`.
    """

    def __init__(
        self, chains: Chains, weights: dict[int, float], base: int, with_constant: bool
    ) -> None:
        data = chains.data
        moments = chains.moments
        chain = chains.ending_in(max(weights))
        projections, self._forms, self._carried = chain.project(base, max(weights))
        self._n_units = len(data.y)
        pick = np.eye(len(projections))
        width = (
            moments.lags * len(data.names) + data.predetermined.shape[2] + data.exogenous.shape[2]
        )
        self._left, self._right = (np.zeros((len(pick), k)) for k in (len(data.names), width))
        for at, weight in weights.items():
            lagged = [pick[:, chain.outcomes(at - lag)] for lag in range(1, moments.lags + 1)]
            fixed = chain.exogenous(at)
            exogenous = np.pad(fixed, ((0, len(pick) - len(fixed)), (0, 0)))
            self._left += weight * pick[:, chain.outcomes(at)]
            self._right += weight * np.hstack(
                [*lagged, pick[:, chain.predetermined(at)], exogenous]
            )
        regressors = data.predetermined_names + data.exogenous_names
        is_offset = np.zeros(width, dtype=bool)
        is_offset[width - len(regressors) :] = [name in data.offsets for name in regressors]
        self._left -= self._right[:, is_offset].sum(axis=1, keepdims=True)
        self._right = self._right[:, ~is_offset]
        first = int(not with_constant)
        self._projections = projections[:, first:]
        self.left = self._projections.T @ self._left
        self.right = self._projections.T @ self._right

        # Least squares on the predicted values weighs the restrictions by the instruments' moments.
        instruments = chain.values[chain.subsample(base), : projections.shape[1]]
        self.root = np.linalg.qr(instruments, mode="r")[first:, first:]
        self.means = instruments.mean(axis=0)[first:]

    def influence(self, outcome: int, slopes: Floats) -> Floats:
        """Each unit's part in the error of `left - right @ slopes`, through the reduced forms."""
        pull = (self._left[:, outcome] - self._right @ slopes) @ self._carried
        total = np.zeros((self._n_units, self._projections.shape[1]))
        for form in self._forms:
            pairs = zip(pull[form.positions], form.regressions, strict=True)
            moved = sum(weight * regression.influence for weight, regression in pairs)
            total[form.units] += moved @ self._projections[: form.positions[0]]
        return total

    @property
    def used(self) -> Bools:
        return np.isin(np.arange(self._n_units), self._forms[0].units)


@dataclass(frozen=True, eq=False)
class Solution:
    # A row for each equation; and for each unit, its influence on all of those laid end to end.
    slopes: Floats
    influence: Floats
    # Each equation's minimised criterion, if the weights are optimal.
    statistics: list[float]
    df: int
    n_units: int


def solve(chains: Chains, names: list[str], optimal: bool) -> Solution:
    """Each equation on its own, as in the paper. `names` are those of its regressors."""
    data = chains.data
    moments = chains.moments
    # A time effect takes up the restriction on the constant.
    blocks = [
        Block(
            chains,
            moments.weights(at, len(data.times)),
            at - moments.backdate,
            not moments.time_effects,
        )
        for at in chains.waves
    ]
    count = sum(len(block.left) for block in blocks)
    if count < len(names):
        raise BayespanelError(
            f"{len(data.times)} waves give {count} restrictions, too few for {len(names)} "
            "coefficients in each equation. Use fewer lags or less backdating, or add waves."
        )
    left, right = (np.vstack([getattr(b, side) for b in blocks]) for side in ("left", "right"))
    first_root = linalg.block_diag(*(block.root for block in blocks))
    _require_identified(first_root @ right, data, names)
    first = _solver(first_root, right)

    slopes = []
    influences = []
    statistics = []
    for outcome, target in enumerate(left.T):
        influence = np.hstack([block.influence(outcome, first @ target) for block in blocks])
        solver = first
        if optimal:
            root = _whitener(influence)
            solver = _solver(root, right)
            statistics.append(float(np.sum((root @ (target - right @ solver @ target)) ** 2)))
        slopes.append(solver @ target)
        influences.append(influence @ solver.T)
    n_units = int(np.logical_or.reduce([block.used for block in blocks]).sum())
    return Solution(
        np.array(slopes), np.hstack(influences), statistics, count - len(names), n_units
    )


def _solver(root: Floats, right: Floats) -> Floats:
    """The matrix that gives the weighted least-squares slopes from the left-hand side."""
    orthonormal, triangle = np.linalg.qr(root @ right)
    return linalg.solve_triangular(triangle, orthonormal.T @ root)


def _whitener(influence: Floats) -> Floats:
    triangle = np.linalg.qr(influence, mode="r")
    singular = (
        np.abs(np.diag(triangle)) <= 1e-8 * np.linalg.norm(influence, axis=0)[: len(triangle)]
    )
    if len(triangle) < influence.shape[1] or singular.any():
        raise BayespanelError(
            f"The {influence.shape[1]} restrictions have a singular covariance, so there is no "
            'optimal weight. Use fewer of them, with window=, or pass weighting="one_step".'
        )
    return linalg.solve_triangular(triangle, np.eye(len(triangle))).T


def _require_identified(predicted: Floats, data: WideData, names: list[str]) -> None:
    sources = [np.nanstd(v, axis=(0, 1)) for v in (data.y, data.predetermined, data.exogenous)]
    regressors = data.predetermined_names + data.exogenous_names
    spreads = np.concatenate(sources[1:])[[name not in data.offsets for name in regressors]]
    lags = (len(names) - spreads.size) // len(data.names)
    sizes = np.concatenate([np.tile(sources[0], lags), spreads])
    # What the transform removes is rounding, against the regressor's own size.
    removed = np.linalg.norm(predicted, axis=0) <= 1e-7 * sizes
    redundant = redundant_columns(predicted * ~removed, [""] * len(names))
    if redundant:
        raise BayespanelError(
            f"The coefficient of {listing(names[at] for at in redundant)} is not identified: the "
            "unit and time effects, or other regressors, take it up. Leave it out."
        )
