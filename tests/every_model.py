"""A small model for each family and error structure, with parameters to evaluate it at."""

import warnings

import numpy as np
import pytensor.tensor as pt

import bayespanel as bp
from bayespanel.families.registry import FAMILIES
from tests.released import models as released


class Exponential(bp.Family):
    """As a user would write it."""

    parameters = {"power": bp.Prior("LogNormal", sigma=0.3)}  # noqa: RUF012

    def logp(self, y, index, params):
        rate = pt.exp(-index) / params["power"]
        return pt.log(rate * pt.exp(-rate * y))

    def draw(self, index, params, rng):
        return rng.exponential(np.exp(index) * params["power"])

    def expected(self, index, params):
        return np.exp(index) * params["power"]


def _outcome(family):
    if family.binary or family.ordered or family.unordered:
        return "b" if family.binary else "o"
    return {"gaussian": "m", "poisson": "n", "negative_binomial": "n"}.get(str(family), "c")


# By name, the family's setting and a column that suits it.
OUTCOMES = {name: (name, _outcome(family)) for name, family in FAMILIES.items()} | {
    "multinomial_logit": (bp.Multinomial(base=1), "o"),
    "interval": (bp.Interval([-0.7, 0.7]), "o"),
    "bounds": ("gaussian", "interval(low, high)"),
    "own": (Exponential(), "e"),
}
_NORMAL = ["probit", "ordered_probit", "gaussian", "tobit", "interval", "bounds"]
_UNORDERED = "multinomial_logit"
ONE_INDEX = [name for name in OUTCOMES if name != _UNORDERED]
_INDEPENDENT = ["iid", "re", "state", "re+state", "factor(1)"]
_CORRELATED = ["re+ar1", "ar(2)", "re+ma1", "unstructured", "habit"]
CASES = [
    *((name, errors) for name in ONE_INDEX for errors in _INDEPENDENT),
    *((_UNORDERED, errors) for errors in ("iid", "re")),
    *((name, errors) for name in _NORMAL for errors in _CORRELATED),
    *((name, "lag") for name in OUTCOMES if name != "bounds"),
    *(("system", kind) for kind in ("re", "re+ar1", "lag", "factor", "shared", "seen_if")),
    ("probit", "free start"),
    ("logit", "absorbing"),
]


def frame():
    data = released.panel().data
    low = np.floor(2 * data["m"]) / 2
    return data.assign(
        hidden=data["m"].where(data["b"] == 1),
        e=np.exp(data["m"]),
        low=low.mask(low < -1).mask(data.index % 7 == 0, data["m"]),
        high=(low + 0.5).clip(lower=-1).mask(low > 1).mask(data.index % 7 == 0, data["m"]),
    ).sample(frac=1, random_state=1)


def build(name, structure, data=None):
    """With a definite rule, so that no graph needs a search."""
    panel = bp.Panel(frame() if data is None else data, "id", "t")
    with warnings.catch_warnings(action="ignore", category=bp.BayespanelWarning):
        model = bp.Model(panel=panel, **_arguments(name, structure))
        rule = model.recipe().arguments["integration"]
        definite = {bp.GHK: bp.GHK(256, "halton"), bp.Quadrature: bp.Quadrature(0.7)}.get(
            type(rule)
        )
        return bp.Model(panel=panel, **_arguments(name, structure), integration=definite)


def parameters(model):
    values = released.parameters(model.labels)
    return {label: 2.0 if label == "shape" else value for label, value in values.items()}


def _arguments(name, structure):
    if name == "system":
        return _system(structure)
    family, y = OUTCOMES[name]
    lag = f"np.log1p(lag({y}))" if y in "ne" else f"lag({y}) * z"
    start = bp.Wooldridge("") if name == _UNORDERED else bp.Heckman("x")
    special = {
        "lag": {"formula": f"{y} ~ {lag} + x", "initial": start},
        "habit": {"formula": f"{y} ~ lag(latent(`{y}`)) + x", "initial": bp.Heckman("x")},
        "free start": {"formula": "b ~ lag(b) + x", "initial": bp.Heckman(correlation="free")},
        "absorbing": {"formula": "d ~ x", "absorbing": 1},
    }
    offset = "" if name == _UNORDERED else " + offset(z / 5)"
    plain = {"formula": f"{y} ~ x{offset}", "errors": structure}
    return special.get(structure, plain) | {"family": family}


def _system(structure):
    families = {"b": "probit", "c": "tobit"}
    if structure == "lag":
        formulas = ["b ~ lag(b) + x", "c ~ lag(latent(c)) + latent(b) + z"]
        return {"formula": formulas, "family": families, "initial": bp.Heckman("x + z")}
    if structure == "shared":
        families = {"n": "poisson", "o": "ordered_logit"}
        options = {"errors": "state", "shared": True, "initial": bp.Heckman("x")}
        return {"formula": ["n ~ x", "o ~ lag(o) + z"], "family": families} | options
    if structure == "seen_if":
        hidden = bp.Equation("hidden ~ x", seen_if="b")
        return {"formula": [hidden, bp.Equation("b ~ z", "probit")]}
    if structure == "factor":
        families = {"m": "gaussian", "b": "probit", "o": "ordered_probit"}
        return {"formula": ["f ~ x"], "family": families, "factors": {"f": list(families)}}
    return {"formula": ["b ~ x", "c ~ z"], "family": families, "errors": structure}
