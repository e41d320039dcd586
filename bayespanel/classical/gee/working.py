"""Working correlations, as functions of the times at which a unit's rows were seen."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from bayespanel._types import Floats, Ints
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError

# Units are handled in batches of about this many matrix entries, which bounds the temporaries.
_BATCH = 20_000
# A correlation matrix with an eigenvalue under this is not taken as positive definite.
SINGULAR = 1e-8


class NotPositiveDefinite(BayespanelError):
    """Some unit's working correlation cannot weight its rows."""


@dataclass(frozen=True, eq=False)
class Batch:
    """Units with equally many rows. Each pair of rows has a kind, and the diagonal has -1."""

    units: Ints
    rows: Ints
    kinds: Ints


class Working:
    """A pair's kind settles its correlation. Here all are of one kind: it is exchangeable."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        sizes = np.diff(rows.starts)
        # The distinct times, and each row's position among them.
        self.times, self.wave = np.unique(rows.clock, return_inverse=True)
        groups = []
        for size in np.unique(sizes):
            units = np.flatnonzero(sizes == size)
            groups += np.array_split(units, min(units.size, 1 + units.size * size**2 // _BATCH))
        members = [rows.starts[units, None] + np.arange(sizes[units[0]]) for units in groups]
        self.batches: list[Batch] = []
        keys = [self.key(self.wave[at][:, :, None], self.wave[at][:, None, :]) for at in members]
        apart = [~np.eye(at.shape[1], dtype=bool) for at in members]
        self.keys = np.unique(
            np.concatenate([np.unique(key[:, off]) for key, off in zip(keys, apart, strict=True)])
        )
        for units, at, key, off in zip(groups, members, keys, apart, strict=True):
            kinds = np.where(off, np.searchsorted(self.keys, key), -1)
            self.batches.append(Batch(units, at, kinds))
        self.n_pairs = self._totals(np.ones(len(rows)))

    def key(self, one: Ints, other: Ints) -> np.ndarray:
        """What tells kinds of pairs apart, from the two rows' waves."""
        return 0 * (one + other)

    def correlations(self, alpha: Floats) -> Floats:
        """The correlation of each kind."""
        return alpha

    def slopes(self, alpha: Floats) -> Floats:
        """Its derivatives, by kind and parameter."""
        return np.eye(alpha.size)

    def reported(self, alpha: Floats) -> tuple[Floats, Floats]:
        """The parameters as users see them, and the slope of each in its own alpha."""
        return alpha, np.ones_like(alpha)

    def estimate(self, pearson: Floats) -> Floats:
        """Least squares on the products of a unit's residuals, relative to their mean square."""
        return self._closest(self._totals(pearson) / self.n_pairs / np.mean(pearson**2))

    def inverses(self, alpha: Floats) -> list[Floats]:
        """The inverse of each unit's matrix, by batch."""
        values = np.append(self.correlations(alpha), 1.0)
        if not np.isfinite(values).all():
            raise NotPositiveDefinite('The correlation diverged. Use working="independence".')
        matrices = [values[batch.kinds] for batch in self.batches]
        try:
            for matrix in matrices:
                np.linalg.cholesky(matrix - SINGULAR * np.eye(matrix.shape[1]))
        except np.linalg.LinAlgError:
            lowest = np.concatenate([np.linalg.eigvalsh(matrix)[:, 0] for matrix in matrices])
            raise NotPositiveDefinite(
                f"The estimated working correlation is not positive definite for "
                f"{np.sum(lowest <= SINGULAR):,} of {lowest.size:,} units (lowest eigenvalue "
                f"{lowest.min():.3g}). Few units share some waves, or the outcome hardly changes "
                'within units. Use a simpler structure; working="independence" is always valid.'
            ) from None
        return [np.linalg.inv(matrix) for matrix in matrices]

    def solve(self, inverses: list[Floats], columns: Floats) -> Floats:
        """The block-diagonal inverse correlation times columns that have an entry for each row."""
        solved = np.empty_like(columns)
        for batch, inverse in zip(self.batches, inverses, strict=True):
            solved[batch.rows] = inverse @ columns[batch.rows]
        return solved

    def whole(self, alpha: Floats) -> Floats:
        """The matrix of a unit that has every wave."""
        waves = np.arange(self.times.size)
        values = self._between(self.key(waves[:, None], waves), alpha)
        return np.where(waves[:, None] == waves, 1.0, values)

    def lowest_eigenvalue(self, alpha: Floats) -> float:
        """That of the whole matrix, or NaN if some of its entries are unknown."""
        return float(min(1 - alpha[0], 1 + (self.times.size - 1) * alpha[0]))

    def _between(self, keys: np.ndarray, alpha: Floats) -> Floats:
        at = np.minimum(np.searchsorted(self.keys, keys), self.keys.size - 1)
        return np.where(self.keys[at] == keys, alpha[at], np.nan)

    def _closest(self, means: Floats) -> Floats:
        return means

    def _totals(self, values: Floats) -> Floats:
        """By kind, the sum over pairs of the product of their values."""
        totals = np.zeros(self.keys.size + 1)
        for batch in self.batches:
            own = values[batch.rows]
            products = own[:, :, None] * own[:, None, :]
            totals += np.bincount(batch.kinds.ravel() + 1, products.ravel(), totals.size)
        return totals[1:] / 2


class Unstructured(Working):
    """One correlation for each pair of waves that some unit has."""

    def key(self, one: Ints, other: Ints) -> Ints:
        return np.minimum(one, other) * self.times.size + np.maximum(one, other)

    def lowest_eigenvalue(self, alpha: Floats) -> float:
        whole = self.whole(alpha)
        return np.nan if np.isnan(whole).any() else float(np.linalg.eigvalsh(whole)[0])


class AR1(Working):
    """alpha ** distance."""

    @property
    def _step(self) -> float:
        # Per typical gap, alpha is of moderate size whatever the unit of continuous time.
        return self.rows.typical_gap if self.rows.continuous else 1.0

    def key(self, one: Ints, other: Ints) -> Floats:
        return np.abs(self.times[one] - self.times[other]) / self._step

    def correlations(self, alpha: Floats) -> Floats:
        if self.rows.continuous and alpha[0] < 0:
            raise NotPositiveDefinite("In continuous time, AR(1) correlations cannot be negative.")
        return alpha[0] ** self.keys

    def slopes(self, alpha: Floats) -> Floats:
        return (self.keys * alpha[0] ** (self.keys - 1))[:, None]

    def reported(self, alpha: Floats) -> tuple[Floats, Floats]:
        power = 1 / self._step
        return alpha**power, power * alpha ** (power - 1) if alpha[0] else np.ones(1)

    def _between(self, keys: np.ndarray, alpha: Floats) -> Floats:
        return alpha[0] ** keys

    def _closest(self, means: Floats) -> Floats:
        def loss(alpha: float) -> float:
            return float(self.n_pairs @ (alpha**self.keys - means) ** 2)

        def slope(alpha: float) -> float:
            return float(
                self.n_pairs * (alpha**self.keys - means) @ self.slopes(np.r_[alpha])[:, 0]
            )

        # The loss can have several minima. Only odd distances tell the sign.
        signed = not self.rows.continuous and np.any(self.keys % 2)
        half = np.r_[1e-12, np.linspace(0.02, 0.98, 49), 1 - np.logspace(-2, -8, 13), 1.0]
        grid = np.r_[-half[::-1], half] if signed else half
        rising = np.array([slope(alpha) > 0 for alpha in grid])
        minima = [
            optimize.brentq(slope, grid[at], grid[at + 1], xtol=1e-15)
            for at in np.flatnonzero(~rising[:-1] & rising[1:])
        ]
        return np.array([min([*minima, -1.0 if signed else 0.0, 1.0], key=loss)])
