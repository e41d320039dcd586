"""PyMC distributions for outcomes that plain PyMC cannot sample well.

Each has a log density and draws, so it serves NUTS and predictive checks alike. They are written in
PyTensor alone, and share no code with the Ops that integrate latent variables out.
"""

from bayespanel.distributions.censored import CensoredAR1
from bayespanel.distributions.ordered import OrderedNormal
from bayespanel.distributions.probit import DynamicProbit, Probit
from bayespanel.distributions.selected import SelectedNormal

__all__ = ["CensoredAR1", "DynamicProbit", "OrderedNormal", "Probit", "SelectedNormal"]
