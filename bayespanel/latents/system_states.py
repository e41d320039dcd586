"""The latent AR(1) states of a system's variables."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats, Tensor
from bayespanel.data.rows import Rows
from bayespanel.latents.system_correlations import ar1_correlation, correlation_root
from bayespanel.latents.system_scales import Member, having, scales_block
from bayespanel.latents.terms import accumulated, correlation_block
from bayespanel.ops.state import decay
from bayespanel.parameters.algebra import pair_names
from bayespanel.parameters.space import Block, Values


class SystemStates:
    """state[i, t, h] = rho[h] state[i, t - 1, h] + innovation[i, t, h]

    Each is stationary, with the standard deviation sigma_state[h]. A wave's innovations have the
    partial correlations rho_states.

    Attributes
    ----------
    owners
        The variables that have one. All arrays here are by these, and not by every variable.
    """

    def __init__(self, members: Sequence[Member]) -> None:
        self.owners = having(members, "state")
        self._members = [members[variable] for variable in self.owners]
        self._correlated = np.flatnonzero([member.correlated for member in self._members])
        # The block rho has the AR(1) shocks' entries too.
        self._in_rho = np.searchsorted(having(members, "state", "ar1"), self.owners)

    def scale_block(self) -> Block:
        entries = {member.name: member for member in self._members}
        return scales_block("sigma_state", entries, boundaries=(0.0,))

    def correlation_block(self) -> Block:
        names = [self._members[state].name for state in self._correlated]
        scales = tuple(f"sigma_state[{name}]" for name in names)
        block = correlation_block("rho_states", pair_names(names), 0.0)
        return replace(block, needs=scales, needs_each=len(names) == 2)

    def covariances(self, values: Values, distances: Floats) -> Tensor:
        """By distance in time, the later state, and the earlier one."""
        scales = values["sigma_state"]
        return self._correlations(values, distances) * (scales[:, None] * scales[None, :])

    def paths(self, values: Values, rows: Rows, standard: Tensor) -> Tensor:
        """By row and state, from independent standard normals of that shape."""
        gaps, gap_of_row = np.unique(rows.gap, return_inverse=True)
        # By gap and state. A unit's first row has the gap 0, and carries nothing.
        carried = decay(self._rho(values)[None, :], np.tile(gaps[:, None], self.owners.size))
        stationary = self._correlations(values, np.zeros(1))
        # What is new over a gap restores the stationary covariance.
        roots = pt.linalg.cholesky(stationary * (1 - carried[:, :, None] * carried[:, None, :]))
        innovations = (roots[gap_of_row] * standard[:, None, :]).sum(axis=-1)
        return values["sigma_state"] * accumulated(innovations, carried[gap_of_row], rows)

    def _correlations(self, values: Values, distances: Floats) -> Tensor:
        count = self.owners.size
        root = correlation_root(values, "rho_states", self._correlated, count)
        rho = self._rho(values)
        shape = distances.size, count, count
        distance, later, earlier = np.indices(shape).reshape(3, -1)
        innovations = (root @ root.T).ravel()[later * count + earlier]
        flat = ar1_correlation(innovations, rho[later], rho[earlier], distances[distance])
        return flat.reshape(shape)

    def _rho(self, values: Values) -> Tensor:
        return values["rho"][self._in_rho]
