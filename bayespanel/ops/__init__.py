"""PyTensor Ops that integrate latent variables out, for use in any PyMC model.

Each function returns one log-likelihood per unit, in the order of the sorted unit labels.
"""

from bayespanel.ops.ghk import GHKOp, ghk_loglik
from bayespanel.ops.quadrature import RandomEffectOp, random_effect_loglik

__all__ = ["GHKOp", "RandomEffectOp", "ghk_loglik", "random_effect_loglik"]
