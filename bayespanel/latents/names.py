"""Reading the `errors` argument."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError, unknown_name
from bayespanel.latents import shocks
from bayespanel.latents.fixed import FixedEffects
from bayespanel.latents.shocks import Covariance
from bayespanel.latents.terms import ErrorTerm, Factors, LatentState, RandomEffect

type Errors = str | Covariance | Sequence[str | Covariance]

_PERSISTENT = {"re": RandomEffect, "state": LatentState, "factor(k)": Factors}
_SHOCKS = {
    "iid": None,
    "ar1": shocks.AR1Shock,
    "ar(p)": shocks.ARShock,
    "ma1": shocks.MA1Shock,
    "unstructured": shocks.UnstructuredShock,
    "custom": shocks.UserShock,
}
_TERMS: dict = _PERSISTENT | {"fe": FixedEffects} | _SHOCKS
_NEED_WAVES = ("factor(k)", "ar(p)", "ma1", "unstructured")


@dataclass(frozen=True)
class ErrorNames:
    """The normal terms in their usual order, each with its arguments; and any mass points."""

    terms: dict[str, tuple]
    n_points: int = 0

    def __str__(self) -> str:
        written = [f"{n[:-3]}({a[0]})" if n.endswith(")") else n for n, a in self.terms.items()]
        points = [f"mass({self.n_points})"] if self.n_points else []
        return "+".join(points + written) or "iid"

    def with_effect(self) -> "ErrorNames":
        return replace(self, terms={"re": ()} | self.terms)

    @property
    def by_wave(self) -> bool:
        return any(_TERMS[name].by_wave for name in self.terms)

    @property
    def has_serial_shock(self) -> bool:
        return any(name in _SHOCKS for name in self.terms)

    @property
    def setting(self) -> Errors:
        """An argument that gives these terms."""
        if "custom" not in self.terms:
            return str(self)
        return [*str(self).split("+")[:-1], self.terms["custom"][0]]

    def on(self, rows: Rows, size: float) -> list[ErrorTerm]:
        for name in self.terms:
            if name in _NEED_WAVES:
                rows.require_waves(f"errors={str(self)!r}")
        return [_TERMS[name](rows, size, *arguments) for name, arguments in self.terms.items()]


def read_errors(errors: Errors) -> ErrorNames:
    given = list(errors) if isinstance(errors, list | tuple) else [errors]
    if not given or not all(isinstance(each, str | Covariance) for each in given):
        raise BayespanelError(
            f'errors must be text such as "re" or "re+ar1", a bp.Covariance, or a list of those, '
            f"not {errors!r}."
        )
    found: list[tuple[str, tuple]] = []
    for each in given:
        found += map(_term, each.split("+")) if isinstance(each, str) else [("custom", (each,))]
    terms = dict(found)
    if len(terms) < len(found) or len(terms.keys() & _SHOCKS) > 1:
        raise BayespanelError(f"errors={errors!r} gives a term, or the shock, twice.")
    if {"state", "ar1"} <= set(terms):
        raise BayespanelError('Choose "state" or "ar1": each has its own meaning of rho.')
    normal = {name: terms[name] for name in _TERMS if name in terms and name != "iid"}
    return ErrorNames(normal, *terms.get("mass(k)", ()))


def _term(text: str) -> tuple[str, tuple]:
    name = "".join(text.split())
    name = {"ar(1)": "ar1", "ma(1)": "ma1", "factor": "factor(1)"}.get(name, name)
    if match := re.fullmatch(r"(ar|factor)\(([1-9]\d?)\)", name):
        return {"ar": "ar(p)", "factor": "factor(k)"}[match[1]], (int(match[2]),)
    if match := re.fullmatch(r"mass(?:\((.*)\))?", name):
        if not re.fullmatch(r"[2-9]|1\d|20", match[1] or ""):
            raise BayespanelError('Give the number of points, from 2 to 20, as in "mass(3)".')
        return "mass(k)", (int(match[1]),)
    known = [
        {"ar(p)": "ar(2)", "factor(k)": "factor(2)"}.get(n, n) for n in _TERMS if n != "custom"
    ]
    if name not in known:
        raise unknown_name("error term", name, [*known, "mass(2)"])
    return name, ()
