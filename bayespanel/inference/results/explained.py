"""The data that a likelihood is the probability of. Two are comparable only if these agree."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayespanel.exceptions import BayespanelError, listing
from bayespanel.families.multinomial import AGAINST_THE_BASE
from bayespanel.inference.protocol import Estimable, FittedModel

NOT_COMPARABLE = (
    'With errors="fe" the likelihood is conditional on each unit\'s number of events, so its log L '
    "and LOO cannot be compared with those of other models."
)


def mixes_likelihoods(models: Iterable[FittedModel]) -> bool:
    """Whether some are conditional, and some are not."""
    return len({model.is_conditional for model in models}) > 1


def notes_on_bases(models: Mapping[str, FittedModel]) -> list[str]:
    """For a table: what any multinomial logits' coefficients are measured against."""
    # The heading is all that a result saved without its data has.
    bases = {
        name: line.partition(AGAINST_THE_BASE)[2]
        for name, model in models.items()
        for line in model.heading()
        if AGAINST_THE_BASE in line
    }
    distinct = set(bases.values())
    if len(distinct) < 2:
        return [f"The base category is {base}." for base in distinct]
    each = "; ".join(f"{name}: {base}" for name, base in bases.items())
    return [f"THE BASE CATEGORIES DIFFER ({each}), so the rows do not compare like with like."]


def require_one_kind_of_likelihood(models: Iterable[FittedModel]) -> None:
    if mixes_likelihoods(models):
        raise BayespanelError(
            f"{NOT_COMPARABLE} To test fixed against random effects, use bp.selectivity_tests(..., "
            'family="logit"), or test the terms that mundlak= adds.'
        )


class Explained:
    """Names and the order of rows and outcomes play no part, nor do the regressors."""

    def __init__(self, model: Estimable) -> None:
        self._is_conditional = model.is_conditional
        grid = model.grid
        rows = model.rows.index
        keys = pd.MultiIndex.from_arrays(
            [label_keys(grid.sorted_column(name).iloc[rows]) for name in (grid.unit, grid.time)]
        )
        self._outcomes: dict[str, pd.DataFrame] = {}
        for name, (values, exact) in model.explained_outcomes().items():
            own = pd.DataFrame({"value": values[rows] + 0.0, "exact": exact[rows]}, keys).dropna()
            if not own["exact"].any():
                # A declared category that never occurs shifts the codes, and changes no event.
                own["value"] = own["value"].rank(method="dense")
            self._outcomes[name] = own.sort_index()
        self._digests = {name: _digest(own) for name, own in self._outcomes.items()}

    @property
    def digest(self) -> str:
        text = "".join(sorted(self._digests.values()))
        if self._is_conditional:
            text += " given the counts"
        return hashlib.sha256(text.encode()).hexdigest()[:12]

    def __len__(self) -> int:
        return sum(map(len, self._outcomes.values()))

    def difference(self, other: "Explained", names: tuple[str, str]) -> str | None:
        """How they differ, and the remedy; None if they do not."""
        if self.digest == other.digest:
            return None
        if self._is_conditional != other._is_conditional:
            return NOT_COMPARABLE
        if len(self._outcomes) != len(other._outcomes):
            return (
                f"{names[0]} explains {listing(self._outcomes)}, and {names[1]} explains "
                f"{listing(other._outcomes)}. Give both the same outcomes. The rival of a "
                "selection model is one with rho_effects=0 and rho_shocks=0, and that of a system "
                "is one with correlated=False."
            )
        own = self._unmatched(other)
        theirs = other._unmatched(self)
        name = own[0]
        rival = name if name in theirs else theirs[0]
        one = self._outcomes[name]
        two = other._outcomes[rival]
        if not one.index.equals(two.index):
            alone = one.index.difference(two.index), two.index.difference(one.index)
            only = "; ".join(
                f"only {who} has the unit and time {listing(map(_row_name, rows[:3]))}"
                + (f" and {len(rows) - 3:,} more" if len(rows) > 3 else "")
                for who, rows in zip(names, alone, strict=True)
                if len(rows)
            )
            return (
                f"they explain different rows of {name} ({len(one):,} and {len(two):,}): {only}. "
                "Fit both to the same rows. With a lagged outcome, bp.Heckman explains a unit's "
                'first wave, as a static model does; bp.Wooldridge and "exogenous" condition on '
                "it, so their static rival is fitted without that wave."
            )
        if count := int((one["exact"] != two["exact"]).sum()):
            return (
                f"in {count:,} rows of {name}, one has a density and the other a probability. "
                "Use families that see the outcome alike, with the same limits."
            )
        return (
            f"their outcomes ({name} and {rival}) differ in "
            f"{(one['value'] != two['value']).sum():,} rows. Use one outcome, with the same "
            "transform and categories."
        )

    def _unmatched(self, other: "Explained") -> list[str]:
        shared = other._digests.values()
        return [n for n, digest in self._digests.items() if digest not in shared] or [
            *self._digests
        ]


def label_keys(labels: Any) -> pd.Index:
    """Labels as text that does not depend on how whole numbers are stored."""
    codes, distinct = pd.factorize(labels)
    text = [str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in distinct]
    return pd.Index(np.array(text, dtype=object)[codes])


def _digest(outcome: pd.DataFrame) -> str:
    return hashlib.sha256(pd.util.hash_pandas_object(outcome).to_numpy().tobytes()).hexdigest()


def _row_name(key: tuple[str, str]) -> str:
    return f"({key[0]}, {key[1]})"
