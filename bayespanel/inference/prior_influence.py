"""Whether the default priors, which are meant to be weak, have moved an estimate."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats
from bayespanel.exceptions import BayespanelError, collecting_warnings, listing
from bayespanel.inference.protocol import Optimisable
from bayespanel.ops.compiling import interpreted

# Both in standard errors.
_MOST_SHIFT = 0.5
_STEP = 1e-3
# Where the data have less than this share of the precision, a Newton step says little.
_LEAST_SHARE = 0.05


def prior_influence(
    model: Optimisable, vector: Floats, root: Floats, fixed: Mapping[int, float]
) -> list[str]:
    """A sentence, if without them some estimate would be over half a standard error away.

    `root @ root.T` is the posterior's covariance around `vector`. The estimate without the default
    priors is one Newton step away. Under separation they are meant to decide, and pass.
    """
    moving = root.any(axis=1)
    if not (positions := [at for at in model.priors.default_positions() if moving[at]]):
        return []
    symbol = pt.dvector("parameters")
    density = model.priors.log_density(symbol, positions)
    by_parameters = interpreted([symbol], [pt.grad(density, symbol, disconnected_inputs="ignore")])

    def slope(step: Floats) -> Floats:
        return np.asarray(by_parameters(vector + root @ step)[0][moving] @ root[moving])

    steps = _STEP * np.eye(root.shape[1])
    pull = slope(np.zeros(len(steps)))
    of_prior = np.array([pull - slope(step) for step in steps]) / _STEP
    if not np.isfinite(of_prior).all():
        return []
    shares, directions = np.linalg.eigh(np.eye(len(steps)) - (of_prior + of_prior.T) / 2)
    without = directions / np.sqrt(np.maximum(shares, _LEAST_SHARE))
    spread = root[moving] @ without
    shifts = np.zeros(vector.size)
    shifts[moving] = spread @ (pull @ without) / np.linalg.norm(spread, axis=1)
    if np.abs(shifts).max() <= _MOST_SHIFT or _is_separated(model, fixed):
        return []
    order = [at for at in np.argsort(-np.abs(shifts)) if abs(shifts[at]) > _MOST_SHIFT]
    moved = listing(f"{model.space.labels[at]} by {shifts[at]:+.1f}" for at in order)
    return [
        f"The default priors move {moved} standard errors, so they are not weak here. Compare "
        "with fit_ml(), or choose your own with priors=."
    ]


def _is_separated(model: Optimisable, fixed: Mapping[int, float]) -> bool:
    try:
        with collecting_warnings():
            return bool(model.starting_values("ML", fixed).infinite)
    except BayespanelError:
        return True
