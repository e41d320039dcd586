"""Observation rules: how a latent utility becomes an observed category."""

import math
from dataclasses import dataclass

import numpy as np

from bayespanel._types import Floats
from bayespanel.exceptions import unknown_name


@dataclass(frozen=True)
class Family:
    """y = k when cut[k] < utility <= cut[k + 1]. A binary outcome has one cut, at zero."""

    name: str
    link: str
    ordered: bool

    @property
    def logistic(self) -> bool:
        return self.link == "logit"

    @property
    def shock_sd(self) -> float:
        return math.pi / math.sqrt(3) if self.logistic else 1.0

    def shocks(self, size: int, rng: np.random.Generator) -> Floats:
        return rng.logistic(size=size) if self.logistic else rng.standard_normal(size)


_FAMILIES = {
    prefix + link: Family(prefix + link, link, ordered=bool(prefix))
    for prefix in ("", "ordered_")
    for link in ("probit", "logit")
}


def read_family(name: str) -> Family:
    if not isinstance(name, str) or name not in _FAMILIES:
        raise unknown_name("family", name, _FAMILIES)
    return _FAMILIES[name]
