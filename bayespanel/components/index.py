"""A linear index: its columns, its coefficients and cuts, and their default priors."""

import numpy as np

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.components.parameters import Block, Values
from bayespanel.components.prior import Prior
from bayespanel.data.matrix import INTERCEPT, redundant_columns
from bayespanel.exceptions import warn
from bayespanel.ops.base import as_data


class LinearIndex:
    """The columns of a matrix that are not redundant. Any cuts take the intercept's place."""

    def __init__(
        self, name: str, title: str, names: list[str], matrix: Floats, n_cuts: int = 0
    ) -> None:
        self.name, self.title, self.n_cuts = name, title, n_cuts
        self.cut_name = "cut" if name == "beta" else f"{name}_cut"
        redundant = redundant_columns(matrix, names)
        self.dropped = {f"{name}[{names[at]}]": reason for at, reason in redundant.items()}
        if redundant:
            reasons = "; ".join(f"{names[at]} is {reason}" for at, reason in redundant.items())
            warn(f"Columns were dropped from the {title}: {reasons}.")
        unwanted = {*redundant, *([names.index(INTERCEPT)] if n_cuts else [])}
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
        at_means = {f"{self.name}[{n}]": float(m) for n, m in zip(self.names, means, strict=True)}
        intercept = f"{self.name}[{INTERCEPT}]"
        centring = {intercept: at_means} if at_means.pop(intercept, None) else {}
        cuts = tuple(str(k + 1) for k in range(self.n_cuts))
        against_means = {label: -mean for label, mean in at_means.items()}
        return [
            Block(self.name, priors, tuple(self.names), centring=centring),
            Block(
                self.cut_name,
                (location,) * len(cuts),
                cuts,
                increasing=True,
                centring={f"{self.cut_name}[{cut}]": against_means for cut in cuts},
            ),
        ]

    def coefficients(self, values: Values) -> Tensor:
        return values[self.name] if self.names else np.empty(0)

    def times(self, matrix: Floats, values: Values) -> Tensor:
        """The index as a tensor, in rows with these values of its columns."""
        return as_data(matrix) @ values[self.name] if self.names else as_data(np.zeros(len(matrix)))
