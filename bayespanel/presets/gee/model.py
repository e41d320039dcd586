"""The public function, and the specification that its result keeps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from bayespanel._types import Floats
from bayespanel.classical.gee.moments import Solution
from bayespanel.classical.gee.second_order import solve_second_order
from bayespanel.classical.gee.working import AR1, SINGULAR, Unstructured, Working
from bayespanel.console import printable
from bayespanel.data.panel import Panel, require_panel
from bayespanel.exceptions import (
    BayespanelError,
    ConvergenceWarning,
    listing,
    require_count,
    unknown_name,
    warn,
)
from bayespanel.families.registry import read_family
from bayespanel.formula.new_data import NewData
from bayespanel.inference.protocol import Recipe
from bayespanel.inference.results.estimates import Record
from bayespanel.model.prediction import Predictive
from bayespanel.presets.gee.result import GEEEstimates
from bayespanel.presets.gee.sample import BinarySample
from bayespanel.presets.gee.surface import GEESurface

_FAMILIES = ("logit", "probit")
_WORKING: dict[str, type[Working] | None] = {
    "independence": None,
    "exchangeable": Working,
    "ar1": AR1,
    "unstructured": Unstructured,
    "identity": None,
}
# An unstructured correlation from fewer units than this is pointed out.
_FEW_UNITS = 10
# So is a z statistic above this, for what feedback does to a coefficient.
_LARGE_SHIFT = 3.5


def gee(
    formula: str,
    panel: Panel,
    family: str = "logit",
    working: str = "exchangeable",
    *,
    order: int = 1,
    feedback: bool = False,
    iterate: bool = True,
    max_iterations: int = 200,
) -> GEEEstimates:
    """Fit P(y_it = 1 | x_i) = F(x_it' beta) by generalised estimating equations.

        sum_i (d mu_i / d beta)' V_i^-1 (y_i - mu_i) = 0

    The coefficients are population-averaged, and their standard errors are a sandwich by unit.

    Parameters
    ----------
    formula
        Such as "resp ~ age + smoke", with a binary outcome.
    panel
        The data. Units may have gaps.
    family
        "logit" or "probit".
    working
        The correlation in V_i: "independence", "exchangeable", "ar1" or "unstructured". With
        "identity", V_i = I, which is nonlinear least squares.
    order
        1 takes the correlation from the residuals' moments. 2 solves Prentice and Zhao's joint
        equations, which give it standard errors.
    feedback
        With order=2, whether the covariances also inform beta, as in the quadratic exponential
        family. Beta is then inconsistent unless the working correlation is the true one.
    iterate
        Whether V_i is updated with beta. If not, it is held at the estimate with "identity".
    max_iterations
        The most steps of each search.

    Returns
    -------
    GEEEstimates
        With sandwich standard errors.

    Examples
    --------
    >>> averaged = bp.gee("union ~ married + educ", panel, working="exchangeable")
    >>> round(float(averaged.params["beta[married]"]), 1)
    0.1
    """
    return GEEModel(formula, panel, family, working, order, feedback, iterate).fit(max_iterations)


class GEEModel(Predictive):
    """What `gee` fits, with the same arguments."""

    family: str

    def __init__(
        self,
        formula: str,
        panel: Panel,
        family: str,
        working: str,
        order: int,
        feedback: bool,
        iterate: bool = True,
    ) -> None:
        require_panel(panel)
        for kind, name, known in ("family", family, _FAMILIES), ("working", working, _WORKING):
            if not isinstance(name, str) or name not in known:
                raise unknown_name(kind, name, known)
        require_count("order", order)
        if working not in ("independence", "exchangeable"):
            panel.require_time(f"working={working!r}")
        structure = _WORKING[working]
        if order > 2 or (order == 2 and structure is None):
            raise BayespanelError(
                f"order={order} is not available with working={working!r}. Use order=1, or "
                'order=2 with "exchangeable", "ar1" or "unstructured".'
            )
        if feedback not in (False, order == 2):
            raise BayespanelError(f"feedback={feedback!r}: it must be False, or True with order=2.")
        if order == 2 and not iterate:
            raise BayespanelError("order=2 solves for beta and V_i together. Leave iterate out.")
        if structure is Unstructured and panel.spacing == "continuous":
            raise BayespanelError(
                'working="unstructured" needs waves that units share, and continuous time has '
                'none. Use "ar1" or "exchangeable", or make the Panel with spacing="waves".'
            )
        self.formula = formula
        self.panel = panel
        self.family = family
        self.working = working
        self.order = int(order)
        self.feedback = bool(feedback)
        self.iterate = bool(iterate)
        self._sample = BinarySample(formula, panel, read_family(family))
        self.rows = rows = self._sample.rows
        if len(rows.units) < 2:
            raise BayespanelError("Standard errors by unit need several units, and there is one.")
        if structure and not rows.rank.any():
            raise BayespanelError(
                'No unit has two usable rows to correlate. Use working="independence".'
            )
        if structure is AR1:
            rows.warn_of_fine_steps()
        self._working = structure(rows) if structure else None
        first = rows.index[np.unique(rows.clock, return_index=True)[1]]
        self._times = pd.Index(panel.sorted_column(panel.time).iloc[first])

    @property
    def labels(self) -> list[str]:
        """The labels of the coefficients that can be estimated, and of any joint correlations."""
        names = np.array(self._sample.names)[self._sample.reported]
        return [f"beta[{name}]" for name in names] + self._correlation_labels * (self.order == 2)

    @property
    def left_out(self) -> dict[str, int]:
        """The number of the panel's rows that cannot be used, by reason."""
        return dict(self._sample.left_out)

    @property
    def outcome_columns(self) -> set[str]:
        return set(self._sample.coding.inputs or [self._sample.coding.name])

    def surface(self, new: NewData | None) -> GEESurface:
        return GEESurface(self._sample, self.family == "logit", self.panel, new)

    def __repr__(self) -> str:
        return printable("\n".join(self.heading()))

    def fit(self, max_iterations: int = 200) -> GEEEstimates:
        """Solve the equations."""
        require_count("max_iterations", max_iterations)
        # With orthonormal columns, one tolerance serves regressors of any scale.
        matrix, triangle = np.linalg.qr(self._sample.matrix)
        first, found = self._solve(matrix, triangle @ self._sample.start, max_iterations)
        axes = linalg.inv(triangle)[self._sample.reported]
        reported = found.alpha
        values = axes @ found.beta
        derived = {}
        if self._working:
            reported, slopes = self._working.reported(found.alpha)
            if self.order == 2:
                values = np.r_[values, reported]
                axes = linalg.block_diag(axes, np.diag(slopes))
            else:
                derived = dict(zip(self._correlation_labels, reported.tolist(), strict=True))
        spread = np.linalg.qr((axes @ found.influence).T, mode="r").T

        notes = self._sample.notes + self._cautions(found.alpha)
        if self.feedback and (shift := _largest_shift(first, found, triangle)) > _LARGE_SHIFT:
            notes.append(
                f"Feedback moves a coefficient by {shift:.1f} standard errors of the change, so "
                "the working correlation is probably wrong and biases beta. Use feedback=False."
            )
        for note in notes:
            warn(note)
        if not found.converged:
            notes.append(
                "The estimating equations were not solved, so the estimates and standard errors "
                f"are not reliable. Raise max_iterations (now {max_iterations}), or use "
                + ("order=1." if self.order == 2 else "fewer regressors or another `working`.")
            )
            warn(notes[-1], ConvergenceWarning)
        n_units = len(self.rows.units)
        n_obs = len(self.rows)
        facts = ["Coefficients: population-averaged", "Standard errors: sandwich, by unit"]
        method = "GEE2" if self.order == 2 else "GEE"
        details = {"alpha": found.alpha.tolist()}
        record = Record(method, facts, n_units, n_obs, found.converged, derived, notes, details)
        return GEEEstimates(self, pd.Series(values, self.labels), spread, record)

    def _solve(
        self, matrix: Floats, start: Floats, max_iterations: int
    ) -> tuple[Solution, Solution]:
        """The first-order solution, and that of the order asked for."""
        # statsmodels is slow to import, and loading or comparing results does not need it.
        from bayespanel.classical.gee.first_order import solve_first_order

        outcome = self._sample.outcome
        working = self._working
        shared: dict[str, Any] = {
            "logistic": self.family == "logit",
            "offset": self._sample.offset,
            "working": working,
            "max_iterations": max_iterations,
        }
        given = (matrix, outcome, self.rows.starts)
        scaled = self.working != "identity"
        if not self.iterate:
            identity: dict[str, Any] = shared | {"working": None, "scaled": False}
            plain = solve_first_order(*given, start, **identity)
            if not plain.converged:
                raise BayespanelError(
                    'The first estimate, with working="identity", was not found. Raise '
                    "max_iterations, or leave iterate out."
                )
            start = plain.beta
        found = solve_first_order(*given, start, scaled=scaled, iterate=self.iterate, **shared)
        if self.order == 1:
            return found, found
        if self.working == "ar1" and found.alpha[0] == 0:
            raise BayespanelError(
                "The AR(1) correlation is at its lower limit of zero, where it has no standard "
                'error. Use order=1, or working="exchangeable".'
            )
        return found, solve_second_order(matrix, outcome, found, feedback=self.feedback, **shared)

    def _cautions(self, alpha: Floats) -> list[str]:
        notes = []
        n_units = len(self.rows.units)
        if self._working and self._sample.has_lagged_outcome:
            notes.append(
                f"With a lagged outcome, working={self.working!r} is inconsistent: it pairs each "
                'residual with later regressors that depend on it. Use working="independence".'
            )
        if n_units <= len(self.labels):
            notes.append(
                f"{n_units} units are too few for the sandwich of {len(self.labels)} parameters: "
                "it is singular, and the standard errors are too small. Use fewer parameters."
            )
        if isinstance(self._working, Unstructured):
            rare = np.array(self._correlation_labels)[self._working.n_pairs < _FEW_UNITS]
            if rare.size:
                notes.append(
                    f"Fewer than {_FEW_UNITS} units inform {listing(rare)}. Consider "
                    'working="exchangeable" or "ar1".'
                )
        if self._working and self.working != "ar1":
            low = self._working.lowest_eigenvalue(alpha)
            if low <= SINGULAR:
                notes.append(
                    f"The working correlation of all waves is not positive definite (lowest "
                    f"eigenvalue {low:.3g}). Each unit's own part is, so the weights are valid, "
                    "but do not read the whole as a correlation matrix."
                )
        return notes

    @property
    def _correlation_labels(self) -> list[str]:
        if not isinstance(self._working, Unstructured):
            return ["corr"] if self._working else []
        times = self._times.astype(str)
        pairs = zip(*np.divmod(self._working.keys, len(times)), strict=True)
        return [f"corr[{times[one]}, {times[other]}]" for one, other in pairs]

    def correlation_table(self, alpha: Sequence[float]) -> pd.DataFrame:
        size = len(self._times)
        values = self._working.whole(np.array(alpha)) if self._working else np.eye(size)
        return pd.DataFrame(values, self._times, self._times)

    def heading(self) -> list[str]:
        rows = self.rows
        feedback = ", with feedback" if self.feedback else ""
        if not self.iterate:
            feedback += ", held"
        coding = self._sample.coding
        return [
            f"Model: {self.formula} ({self.family}, working {self.working}{feedback})",
            f"Outcome: {coding.name}; the event is {coding.levels[1]!r}",
            f"Rows: {len(rows):,} of {self.panel.n_rows:,}, in {len(rows.units):,} units",
            *(f"  {count:,} left out: {reason}" for reason, count in self.left_out.items()),
            *(rows.describe_span("corr") if self.working == "ar1" else []),
        ]

    def recipe(self) -> Recipe:
        names = "formula", "family", "working", "order", "feedback", "iterate"
        return Recipe({name: getattr(self, name) for name in names}, self._sample.columns)


def _largest_shift(first: Solution, second: Solution, triangle: Floats) -> float:
    """The largest z statistic of a coefficient's change. Both are consistent if all is right."""
    change = np.c_[second.beta - first.beta, second.influence[: len(triangle)] - first.influence]
    change = linalg.inv(triangle) @ change
    # The floor is the searches' tolerance, under which a change is only rounding.
    floor = 1e-6 * np.linalg.norm(linalg.inv(triangle), axis=1)
    return float(np.max(np.abs(change[:, 0]) / (np.linalg.norm(change[:, 1:], axis=1) + floor)))
