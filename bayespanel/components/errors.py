"""An error structure: persistent terms plus a shock, on given rows."""

from dataclasses import dataclass

import numpy as np

from bayespanel._types import Bools, Floats, Ints, Tensor
from bayespanel.components.error_terms import AR1Shock, LatentState, PersistentTerm, RandomEffect
from bayespanel.components.families import Family
from bayespanel.components.parameters import Block, Values
from bayespanel.components.prior import Prior
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError, listing, unknown_name
from bayespanel.ops.base import as_data

_TERMS = {term.name: term for term in (RandomEffect(), LatentState(), AR1Shock())}


@dataclass(frozen=True, eq=False)
class PairKinds:
    """The distinct kinds among some pairs of rows. A pair's kind settles its covariance."""

    distance: Floats
    later_initial: Bools
    earlier_initial: Bools
    of_pair: Ints

    @classmethod
    def among(cls, rows: Rows, later: Ints, earlier: Ints) -> "PairKinds":
        distances, step = np.unique(rows.clock[later] - rows.clock[earlier], return_inverse=True)
        keys = 4 * step + 2 * rows.initial[later] + rows.initial[earlier]
        kinds, of_pair = np.unique(keys, return_inverse=True)
        return cls(distances[kinds // 4], kinds & 2 > 0, kinds & 1 > 0, of_pair)


class ErrorStructure:
    """error = weight * (sum of persistent terms) + shock; the weight is theta in initial rows.

    `theta` is a number, or None if it is estimated.
    """

    def __init__(self, text: str, family: Family, theta: float | None) -> None:
        if not isinstance(text, str):
            raise BayespanelError(f'errors must be text such as "re" or "re+ar1", not {text!r}.')
        names = [name.strip() for name in text.split("+")]
        for name in names:
            if name != "iid" and name not in _TERMS:
                raise unknown_name("error term", name, ["iid", *_TERMS])
        if len(set(names)) < len(names) or {"iid", "ar1"} <= set(names):
            raise BayespanelError(f"errors={text!r} gives a term, or the shock, twice.")
        if {"state", "ar1"} <= set(names):
            raise BayespanelError('Choose "state" or "ar1": each has its own meaning of rho.')
        terms = [term for name, term in _TERMS.items() if name in names]
        self.name = "+".join(term.name for term in terms) or "iid"
        self.family = family
        self.persistent = [term for term in terms if isinstance(term, PersistentTerm)]
        self.serial = next((term for term in terms if not isinstance(term, PersistentTerm)), None)
        self.has_effect, self.has_state = "re" in names, "state" in names
        self.theta = theta if self.persistent else 1.0
        if self.serial and family.logistic:
            raise BayespanelError(
                "A serially correlated shock must be normal. Use a probit family with "
                f'errors={text!r}, or errors="state" with this one.'
            )

    def blocks(self, rows: Rows) -> list[Block]:
        blocks = [b for term in self.persistent for b in term.blocks(self.family.shock_sd, rows)]
        if self.theta is None:
            scales = tuple(term.scale for term in self.persistent)
            blocks.append(Block("theta", (Prior("Normal", mu=1, sigma=1),), start=1, needs=scales))
        return blocks + (self.serial.blocks(self.family.shock_sd, rows) if self.serial else [])

    def weight(self, values: Values, initial: Tensor) -> Tensor:
        return 1.0 + ((values["theta"] if self.theta is None else self.theta) - 1.0) * initial

    def row_weights(self, values: Values, rows: Rows) -> Tensor:
        if self.theta is not None:
            return as_data(self.weight(values, rows.initial))
        return self.weight(values, as_data(rows.initial.astype(float)))

    def covariance(self, values: Values, pairs: PairKinds) -> Tensor:
        weight = self.weight(values, pairs.later_initial) * self.weight(
            values, pairs.earlier_initial
        )
        total = weight * sum(term.covariance(values, pairs.distance) for term in self.persistent)
        if self.serial:
            return total + self.serial.covariance(values, pairs.distance)
        return total + self.family.shock_sd**2 * (pairs.distance == 0)

    def simulate(self, values: Values, rows: Rows, rng: np.random.Generator) -> Floats:
        total = sum(term.simulate(values, rows, rng) for term in self.persistent)
        total = self.weight(values, rows.initial) * total
        if self.serial:
            return total + self.serial.simulate(values, rows, rng)
        return total + self.family.shocks(len(rows), rng)

    def derived(self, values: Values) -> dict[str, Tensor]:
        """The variance of the unit effect, and its share of the error's variance."""
        if "sigma_alpha" not in values:
            return {}
        variance = self.family.shock_sd**2 + sum(values[t.scale] ** 2 for t in self.persistent)
        effect = values["sigma_alpha"] ** 2
        return {"sigma_alpha^2": effect, "lambda": effect / variance}

    def require_identified(self, rows: Rows) -> None:
        """Refuse parameters that the correlations between a unit's rows cannot tell apart.

        A discrete outcome has no scale, so those correlations are all that informs them.
        """
        blocks = self.blocks(rows)
        if not blocks:
            return
        pairs = PairKinds.among(rows, *rows.nearby_pairs())
        # Complex steps give exact derivatives, here at a point with no coincidences.
        point = np.array([block.start ** (1 + 0.13 * k) for k, block in enumerate(blocks)])
        point[[block.name == "theta" for block in blocks]] = 0.83
        names = [block.name for block in blocks]
        slopes = np.column_stack(
            [
                self._correlation(dict(zip(names, point + 1e-20j * step, strict=True)), pairs).imag
                for step in np.eye(len(blocks))
            ]
        )
        slopes /= np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
        strengths, directions = np.linalg.eigh(slopes.T @ slopes)
        unseen = np.abs(directions[:, strengths < 1e-13]).sum(axis=1) > 1e-6
        if unseen.any():
            longest = int(rows.rank.max()) + 1
            simpler = '"iid"' if len(blocks) == 1 or longest == 1 else '"re"'
            remedy = " or fix Heckman(theta=1)" if self.theta is None and longest > 1 else ""
            raise BayespanelError(
                f"{listing(np.array(names)[unseen])} cannot be identified with "
                f"errors={self.name!r}: the longest unit has {longest} usable "
                f"wave{'s' * (longest > 1)}, which gives too few distinct correlations. "
                f"Add waves, or use simpler errors such as {simpler}{remedy}."
            )

    def _correlation(self, values: Values, pairs: PairKinds) -> Tensor:
        variances = [
            self.covariance(values, PairKinds(0 * pairs.distance, initial, initial, pairs.of_pair))
            for initial in (pairs.later_initial, pairs.earlier_initial)
        ]
        return self.covariance(values, pairs) / np.sqrt(variances[0] * variances[1])
