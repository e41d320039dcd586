"""A linear index: its columns, its coefficients and cuts, and their default priors."""

import numpy as np

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.components.parameters import Block, Values
from bayespanel.components.prior import Prior
from bayespanel.data.matrix import INTERCEPT, redundant_columns
from bayespanel.exceptions import warn
from bayespanel.ops.base import as_data


class LinearIndex:
    """The columns of a matrix that are not redundant. By default cuts replace the intercept.

    `prefix` leads the names in its labels. With `waves`, each row's wave and the waves' names, each
    wave has cuts of its own.
    """

    # Where its coefficients and its cuts begin, if their blocks hold others too.
    offsets, shares_block = (0, 0), False

    def __init__(
        self,
        name: str,
        title: str,
        names: list[str],
        matrix: Floats,
        n_cuts: int = 0,
        *,
        prefix: str = "",
        intercept: bool | None = None,
        waves: tuple[Ints, list[str]] | None = None,
    ) -> None:
        self.name, self.title, self.n_cuts, self.prefix = name, title, n_cuts, prefix
        self.cut_name = "cut" if name == "beta" else f"{name}_cut"
        self.cut_waves = [""] if waves is None else waves[1]
        redundant = redundant_columns(matrix, names)
        if waves is not None:
            redundant = _taken_by_waves(matrix, names, waves[0]) | redundant
        self.dropped = {f"{name}[{prefix}{names[at]}]": reason for at, reason in redundant.items()}
        if redundant:
            reasons = "; ".join(f"{names[at]} is {reason}" for at, reason in redundant.items())
            warn(f"Columns were dropped from the {title}: {reasons}.")
        wanted = not n_cuts if intercept is None else intercept
        unwanted = {*redundant, *([] if wanted else [names.index(INTERCEPT)])}
        self.kept: Ints = np.array([k for k in range(len(names)) if k not in unwanted], dtype=int)
        self.names = [names[at] for at in self.kept]
        self.matrix: Floats = np.ascontiguousarray(matrix[:, self.kept])

    def blocks(self, scale: float, centre: float = 0.0) -> list[Block]:
        """The coefficients and cuts, with priors that follow the data's scales."""
        location = Prior("Normal", mu=centre, sigma=5 * scale, centred=True)
        means, spreads = self.matrix.mean(axis=0), self.matrix.std(axis=0)
        # Without an intercept a column may be constant; its size then sets its scale.
        spreads = np.where(spreads > 1e-12 * np.abs(means), spreads, np.abs(means))
        if INTERCEPT not in self.names:
            scale = float(np.hypot(scale, centre))
        priors = tuple(
            location if name == INTERCEPT else Prior("Normal", sigma=2.5 * scale / spread)
            for name, spread in zip(self.names, spreads, strict=True)
        )
        entries = tuple(self.prefix + name for name in self.names)
        at_means = {f"{self.name}[{e}]": float(m) for e, m in zip(entries, means, strict=True)}
        intercept = f"{self.name}[{self.prefix}{INTERCEPT}]"
        centring = {intercept: at_means} if at_means.pop(intercept, None) else {}
        suffixes = [wave and f"@{wave}" for wave in self.cut_waves]
        cuts = tuple(f"{self.prefix}{k + 1}{at}" for at in suffixes for k in range(self.n_cuts))
        # Beside an intercept, that takes up the regressors' means.
        against_means = {} if centring else {label: -mean for label, mean in at_means.items()}
        return [
            Block(self.name, priors, entries, centring=centring),
            Block(
                self.cut_name,
                (location,) * len(cuts),
                cuts,
                increasing=True,
                restarts=tuple(self.n_cuts * at for at in range(1, len(suffixes))),
                centring={f"{self.cut_name}[{cut}]": against_means for cut in cuts},
            ),
        ]

    def coefficients(self, values: Values) -> Tensor:
        return self._share(values, self.name, self.offsets[0], len(self.names))

    def cuts(self, values: Values) -> Tensor:
        """If they differ by wave, the waves' end to end."""
        count = self.n_cuts * len(self.cut_waves)
        return self._share(values, self.cut_name, self.offsets[1], count)

    def _share(self, values: Values, block: str, first: int, count: int) -> Tensor:
        if not count:
            return np.empty(0)
        return values[block][first : first + count] if self.shares_block else values[block]

    def times(self, matrix: Floats, values: Values) -> Tensor:
        """The index as a tensor, in rows with these values of its columns."""
        if not self.names:
            return as_data(np.zeros(len(matrix)))
        return as_data(matrix) @ self.coefficients(values)


def _taken_by_waves(matrix: Floats, names: list[str], wave: Ints) -> dict[int, str]:
    """The columns that add nothing to a level for each wave and the columns before them."""
    extra = int(wave.max())
    both = np.hstack([wave[:, None] == 1 + np.arange(extra), matrix])
    found = redundant_columns(both, [""] * extra + names)
    return {at - extra: "taken up by the waves' cuts" for at in found}
