"""What predictions, effects and forecasts need to know about a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats, Ints
from bayespanel.data.formula import Source
from bayespanel.data.panel import Panel

# New values of some regressors: one for all rows, or a function of each row's own.
type Changes = Mapping[Source, Any]
# From a parameter vector to values by name, each for some sorted rows of a panel.
type Expected = Callable[[Floats], dict[str, Floats]]
# From a parameter vector to one draw of the same, for the rows that are asked for.
type Forecaster = Callable[[Floats, np.random.Generator], dict[str, Floats]]


class Surface(ABC):
    """The outcomes' expectations in the `rows` of a `panel`, over all latent variables."""

    panel: Panel
    rows: Ints
    # Which of them follow the main equations, and so count in an average effect.
    main: Bools

    @abstractmethod
    def inputs(self) -> dict[Source, pd.Series]:
        """The regressors that can be changed, with their values."""

    @abstractmethod
    def expected(self, changes: Changes) -> Expected:
        """NaN in a row that a quantity has no value for."""

    @property
    def units(self) -> pd.Index:
        """Each row's unit."""
        return self.panel.units[self.panel._unit_code[self.rows]]

    def label(self, source: Source) -> str:
        return str(source)


def changed(inputs: Mapping[Source, pd.Series], changes: Changes) -> dict[Source, Any]:
    """The new values of those that are among these inputs."""
    return {
        source: change(inputs[source].to_numpy(float)) if callable(change) else change
        for source, change in changes.items()
        if source in inputs
    }
