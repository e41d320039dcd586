"""Outcomes as they were observed, or as one replication gives them."""

from dataclasses import dataclass

import numpy as np

from bayespanel._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Sample:
    """For a panel's sorted rows, with NaN for what is unknown."""

    # The outcome, or its category's position from 0. An autoregression has a column for each.
    score: Floats
    # 1 or 0, in a model of non-response.
    response: Floats | None = None

    @classmethod
    def from_codes(cls, codes: Ints) -> "Sample":
        return cls(np.where(codes < 0, np.nan, codes))

    def table(self) -> Floats:
        """The outcomes and any response, side by side."""
        return np.column_stack([self.score, *([] if self.response is None else [self.response])])

    @property
    def codes(self) -> Ints:
        return np.nan_to_num(self.score, nan=-1).astype(np.int64)
