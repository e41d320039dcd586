"""PyTensor Ops that integrate latent variables out, for use in any PyMC model.

Each function returns one log-likelihood per unit, in the order of the sorted unit labels.
"""

from bayespanel.ops.filter import filter_loglik
from bayespanel.ops.ghk import GHKOp, ghk_loglik
from bayespanel.ops.quadrature import RandomEffectOp, random_effect_loglik
from bayespanel.ops.selection import selection_loglik
from bayespanel.ops.state import state_loglik

__all__ = [
    "GHKOp",
    "RandomEffectOp",
    "filter_loglik",
    "ghk_loglik",
    "random_effect_loglik",
    "selection_loglik",
    "state_loglik",
]
