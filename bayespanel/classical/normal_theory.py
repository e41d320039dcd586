"""The weights of LISREL's GLS: the stages' covariance if the latent variables were seen.

They need only the estimated covariances and the regressors' moments (Arminger 1992, section 3.1).
"""

from collections.abc import Sequence

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.classical.margins import Margin
from bayespanel.classical.polychoric import Stages
from bayespanel.exceptions import BayespanelError


def normal_covariance(margins: Sequence[Margin], stages: Stages, n_units: int) -> Floats:
    """In the order of `stages.estimates`."""
    first = stages.slices[-1].stop
    scaled = np.array([margin.scaled for margin in margins])
    lasts = np.array([own.stop - 1 for own in stages.slices])
    later, earlier = np.array(stages.pairs, dtype=int).reshape(-1, 2).T
    sigma = np.diag(np.where(scaled, stages.estimates[lasts], 1.0))
    sigma[later, earlier] = sigma[earlier, later] = stages.estimates[first:]

    found = np.zeros((stages.estimates.size,) * 2)
    weights = np.zeros((n_units, first))
    owner = np.zeros(first, dtype=int)
    for at, (margin, own) in enumerate(zip(margins, stages.slices, strict=True)):
        n_cuts = margin.n_levels - 1 if margin.limits is None else 0
        matrix = np.column_stack([margin.matrix, -np.ones((margin.units.size, min(n_cuts, 1)))])
        orthonormal, triangle = np.linalg.qr(matrix)
        # The cuts move together as the intercept would, and each a little alone.
        columns = np.minimum(np.arange(len(margin.names) + n_cuts), len(margin.names))
        places = own.start + np.arange(columns.size)
        weights[np.ix_(margin.units, places)] = orthonormal @ np.linalg.inv(triangle)[columns].T
        owner[own] = at
        cuts = places[len(margin.names) :]
        found[cuts, cuts] = 1 / margin.units.size
    found[:first, :first] += weights.T @ weights * sigma[np.ix_(owner, owner)]

    moments = _of_covariances(margins, sigma, later, earlier, n_units)
    # A variance that is 1 by convention is a restriction that holds exactly.
    free = np.append(scaled, np.ones(later.size, dtype=bool))
    sizes = np.sqrt(np.outer(np.diag(moments), np.diag(moments)))
    moments /= sizes
    if np.linalg.eigvalsh(moments)[0] <= 0:
        raise BayespanelError(
            "The estimated covariances are not positive definite together, so they give no GLS "
            'weights. Use weights="diagonal".'
        )
    places = np.append(lasts[scaled], first + np.arange(later.size))
    kept = np.ix_(free, free)
    found[np.ix_(places, places)] = np.linalg.inv(np.linalg.inv(moments)[kept]) * sizes[kept]
    return found


def _of_covariances(
    margins: Sequence[Margin], sigma: Floats, later: Ints, earlier: Ints, n_units: int
) -> Floats:
    """The covariance of the sample variances, and then of the pairs' sample covariances."""
    present = np.zeros((len(margins), n_units))
    for own, margin in zip(present, margins, strict=True):
        own[margin.units] = 1
    i, j = (np.append(np.arange(len(margins)), side) for side in (later, earlier))
    shares = present[i] * present[j]
    shares /= shares.sum(axis=1, keepdims=True)
    products = sigma[np.ix_(i, i)] * sigma[np.ix_(j, j)] + sigma[np.ix_(i, j)] * sigma[np.ix_(j, i)]
    return np.asarray(products * (shares @ shares.T))
