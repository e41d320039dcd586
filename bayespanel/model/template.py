"""A model's settings and data, which can be sent to a worker and refitted to other data there."""

import hashlib
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from bayespanel._types import Ints
from bayespanel.exceptions import BayespanelError
from bayespanel.inference.protocol import FittedModel
from bayespanel.inference.results.without_data import with_data


class Template[Kind: FittedModel]:
    def __init__(self, model: Kind) -> None:
        if not isinstance(with_data(model), FittedModel):
            raise BayespanelError(
                f"Pass a model, not a {type(model).__name__}. A result has its own as .model."
            )
        self._kind: Callable[..., Kind] = type(model)
        self.arguments = model.recipe().arguments
        panel = model.panel
        self.unit = panel.unit
        self._panel = panel
        clock = pd.Series(panel.clock, panel.sorted_column(panel.time).array)
        self._clock = clock[~clock.index.duplicated()]
        self.data: pd.DataFrame = panel.sorted_data.drop(columns=list(panel.faults))
        self._description = model.heading()
        # The columns of any groups that have an effect.
        self.groups = list(model.group_columns)

    def on(self, data: pd.DataFrame) -> Kind:
        panel = self._panel.with_rows(data)
        if panel.spacing != "continuous":
            # A wave that these data happen to lack is still a gap.
            panel.keep_time(self._clock.loc[panel.sorted_column(panel.time).array].to_numpy())
        try:
            return self._kind(panel=panel, **self.arguments)
        except BayespanelError as error:
            # The priors name every parameter of the original model.
            if lost := re.match(r"Unknown parameter in priors ('.*?'|\".*?\")", str(error)):
                raise BayespanelError(f"These data cannot estimate {lost[1]}.") from None
            raise

    def with_copies(self, unit: Ints, copies: Ints) -> Kind:
        """On so many copies of each row. Each copy of a `unit` or a group is one of its own."""
        rows = np.repeat(np.arange(copies.size), copies)
        copy = np.arange(rows.size) - np.repeat(np.cumsum(copies) - copies, copies)
        data = self.data.iloc[rows].assign(**{self.unit: unit[rows] * copies.max() + copy})
        for column in self.groups:
            codes = pd.Series(pd.factorize(data[column])[0], data.index)
            data[column] = (codes * copies.max() + copy).where(codes >= 0)
        return self.on(data.reset_index(drop=True))

    def digest(self) -> str:
        """Of the model and its data."""
        rows = pd.util.hash_pandas_object(self.data.astype(str), index=False).to_numpy()
        settings = {name: own for name, own in self.arguments.items() if name != "errors"}
        text = f"{self._description} {settings}".encode()
        return hashlib.sha256(rows.tobytes() + text).hexdigest()[:16]
