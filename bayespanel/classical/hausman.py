"""Verbeek and Nijman's (1990) contrasts of FE and RE on the balanced and the unbalanced panel."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import linalg

from bayespanel._types import Bools, Floats, Ints
from bayespanel.classical.linear import Components, LinearFit, LinearPanel

CONTRASTS = {
    "FE(B~U)": ("FE(B)", "FE(U)"),
    "RE(B~U)": ("RE(B)", "RE(U)"),
    "B(FE~RE)": ("FE(B)", "RE(B)"),
    "U(FE~RE)": ("FE(U)", "RE(U)"),
    "FE(B)~RE(U)": ("FE(B)", "RE(U)"),
    "FE(U)~RE(B)": ("FE(U)", "RE(B)"),
}
# Every distinct hypothesis: two separate pairs, any three estimators, and all four.
COMBINATIONS = (
    ("FE(B~U)", "RE(B~U)"),
    ("B(FE~RE)", "U(FE~RE)"),
    ("FE(B)~RE(U)", "FE(U)~RE(B)"),
    ("FE(B~U)", "B(FE~RE)"),
    ("FE(B~U)", "U(FE~RE)"),
    ("RE(B~U)", "FE(B)~RE(U)"),
    ("RE(B~U)", "U(FE~RE)"),
    ("FE(B~U)", "RE(B~U)", "U(FE~RE)"),
)
# A contrast with less than this share of its estimators' variance is identically zero.
_DEGENERATE = 1e-9


def score_statistic(scores: Floats, clusters: Ints | None = None) -> tuple[float, int]:
    """The scores' sum against their outer product, and its rank; 0 if they are too few for it."""
    sums = scores if clusters is None else pd.DataFrame(scores).groupby(clusters).sum().to_numpy()
    sizes = np.linalg.norm(sums, axis=0)
    sums = sums[:, sizes > 0] / sizes[sizes > 0]
    if not sums.size:
        return np.nan, 0
    weights, _, rank, _ = np.linalg.lstsq(sums, np.ones(len(sums)), rcond=1e-7)
    if rank >= np.count_nonzero(np.linalg.norm(sums, axis=1) > 1e-9):
        return np.nan, 0
    return float(np.sum((sums @ weights) ** 2)), int(rank)


class Estimator(Protocol):
    """Its covariance is `root @ root.T`, which inverts its `precision` but along `unseen`."""

    @property
    def coefficients(self) -> Floats: ...

    @property
    def precision(self) -> Floats: ...

    @property
    def root(self) -> Floats: ...

    @property
    def unseen(self) -> Floats: ...


class Estimators[Kind: Estimator](ABC):
    """By name, some of FE(B), FE(U), RE(B) and RE(U), in the same coordinates."""

    # How many coordinates come before the slopes.
    n_nuisance = 1

    def __init__(self, fits: dict[str, Kind]) -> None:
        self.fits = fits

    @abstractmethod
    def influence(self, name: str, contrasts: Sequence[str]) -> Floats:
        """Each unit's part in an estimator's distance from the null of these contrasts."""

    def covariance(self, one: str, other: str) -> Floats:
        """A block of eq. 23: two estimators covary through the information that both use."""
        kind = "FE" if "FE" in one + other else "RE"
        sample = "B" if "B" in one + other else "U"
        first = self.fits[one].root
        second = self.fits[other].root
        return first @ (first.T @ self.fits[f"{kind}({sample})"].precision @ second) @ second.T

    def test(
        self, contrasts: Sequence[str], robust: bool, clusters: Ints | None = None
    ) -> tuple[float, int]:
        """The chi-square statistic and its degrees of freedom, which are 0 if there is no test."""
        names = list(self.fits)
        restrictions = np.vstack([*map(self._restrictions, contrasts)])
        full = np.block([[self.covariance(one, other) for other in names] for one in names])
        separate = linalg.block_diag(*(self.covariance(name, name) for name in names))
        if not restrictions.size:
            return np.nan, 0
        sizes, axes = np.linalg.eigh(restrictions @ separate @ restrictions.T)
        restrictions = (axes / np.sqrt(sizes.clip(1e-14 * sizes.max()))).T @ restrictions
        shares, directions = np.linalg.eigh(restrictions @ full @ restrictions.T)
        kept = shares > _DEGENERATE
        whitened = (directions[:, kept] / np.sqrt(shares[kept])).T @ restrictions
        if not robust:
            gaps = whitened @ np.concatenate([fit.coefficients for fit in self.fits.values()])
            return float(gaps @ gaps) if kept.any() else np.nan, int(kept.sum())

        influence = sum(
            self.influence(name, contrasts) @ block.T
            for name, block in zip(names, np.hsplit(whitened, len(names)), strict=True)
            if block.any()
        )
        return score_statistic(np.asarray(influence), clusters) if kept.any() else (np.nan, 0)

    def _restrictions(self, contrast: str) -> Floats:
        """Differences in every combination of slopes that both estimators identify."""
        one, other = CONTRASTS[contrast]
        nuisance = np.eye(len(self.fits[one].coefficients), self.n_nuisance)
        unseen = np.hstack([nuisance, self.fits[one].unseen, self.fits[other].unseen])
        signs = [(name == one) - (name == other) for name in self.fits]
        return np.kron(signs, linalg.null_space(unseen.T, rcond=1e-6).T)


class FourEstimators(Estimators[LinearFit]):
    """All use one pair of variance components, so that no contrast has a negative variance."""

    def __init__(self, panel: LinearPanel, complete: Bools, components: Components) -> None:
        self._panel = panel
        super().__init__(
            {
                f"{kind}({sample})": panel.fit(components, kind == "FE", among)
                for kind in ("FE", "RE")
                for sample, among in (("B", complete), ("U", None))
            }
        )

    def influence(self, name: str, contrasts: Sequence[str]) -> Floats:
        # Residuals of the best estimator that is consistent under the null keep the test's size.
        null = self.fits["FE(U)" if list(contrasts) == ["FE(B~U)"] else "RE(U)"].coefficients
        fit = self.fits[name]
        return self._panel.scores(fit, null) @ fit.root @ fit.root.T
