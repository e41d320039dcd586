"""What every family offers."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import MappingProxyType
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayespanel._types import Bools, Floats, Tensor, internal
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError
from bayespanel.families.observation import Observation
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.space import Block, Values

if TYPE_CHECKING:
    from bayespanel.families.shocks import Shock


class Family:
    """How an index becomes an outcome. Subclass it for a distribution of your own.

        y_it ~ f(index_it, params),    index_it = x_it' beta + unit effect + state

    Write `logp` and `draw`. With `expected` too, the model has effects and predictions.

    Attributes
    ----------
    parameters
        By name, the `Prior` of each further parameter. Its support is the parameter's range.
    binary
        Whether the outcome has two categories, which `logp` and `draw` know as 0 and 1.

    Examples
    --------
    >>> import numpy as np, pytensor.tensor as pt
    >>> class Exponential(bp.Family):
    ...     def logp(self, y, index, params):
    ...         return -index - y * pt.exp(-index)
    ...
    ...     def draw(self, index, params, rng):
    ...         return rng.exponential(np.exp(index))
    ...
    ...     def expected(self, index, params):
    ...         return np.exp(index)
    >>> bp.Model("hours ~ married", panel, Exponential()).labels
    ['beta[Intercept]', 'beta[married]', 'sigma_alpha']
    """

    parameters: Mapping[str, Prior] = MappingProxyType({})
    binary: ClassVar[bool] = False

    # Whether it has estimated cuts in place of an intercept.
    ordered: ClassVar[bool] = False
    # Whether its categories have no order, and each but one has an index.
    unordered: ClassVar[bool] = False
    # Whether it has a scale of its own, so that sigma_eps is a parameter.
    scaled: ClassVar[bool] = False
    # What a threshold family adds to its index. Other families have none.
    shock: "Shock | None" = None
    # Whether `logp` is known to be concave in the index, and finite wherever that matters.
    is_stable: ClassVar[bool] = False
    # The default prior of a latent term's scale is as wide as a slope's, times this.
    latent_size: ClassVar[float] = 1.0

    def logp(self, y: Tensor, index: Tensor, params: Values) -> Tensor:
        """The outcomes' log probability or density, in PyTensor, element by element.

        Parameters
        ----------
        y
            A value for each row.
        index
            The same, or a matrix with a column for each row.
        params
            By name, each of `parameters`.

        Returns
        -------
        Tensor
            Of the same shape as `index`.
        """
        raise self._lacks("logp(self, y, index, params)", "its likelihood")

    def draw(self, index: Floats, params: Values, rng: np.random.Generator) -> Floats:
        """An outcome for each index, in NumPy.

        Parameters
        ----------
        index
            The linear index, with the latent terms in it.
        params
            By name, each of `parameters`.
        rng
            The NumPy generator to draw from.

        Returns
        -------
        ndarray
            Of the same shape as `index`.
        """
        raise self._lacks("draw(self, index, params, rng)", "simulations and checks")

    def expected(self, index: Floats, params: Values) -> Floats:
        """The outcome's mean at each index, in NumPy.

        Parameters
        ----------
        index, params
            As in `draw`.

        Returns
        -------
        ndarray
            Of the same shape as `index`.
        """
        raise self._lacks("expected(self, index, params)", "effects and predictions")

    def possible(self, y: Floats) -> Bools:
        """Which outcomes it can give. Data with any other are refused. By default, all.

        Parameters
        ----------
        y
            The outcomes in the data.

        Returns
        -------
        ndarray
            True for each that is possible.
        """
        return np.ones(y.shape, dtype=bool)

    def rough_index(self, y: Floats) -> Floats | None:
        """For each outcome, an index that could have given it, such as a count's logarithm.

        The search for a maximum starts from these, and the intercept's prior is centred on their
        mean. By default there are none, and both are at zero.

        Parameters
        ----------
        y
            The outcomes in the data.

        Returns
        -------
        ndarray or None
            An index for each, if the family has a guess.
        """
        return None

    def __str__(self) -> str:
        return type(self).__name__

    @internal
    def encode(self, expression: str, panel: Panel, among: Bools | None = None) -> Observation:
        """The outcome that a formula's left-hand side gives, in all rows or `among` some."""
        return Observation(self, expression, panel, among)

    @internal
    def blocks(self) -> list[Block]:
        """Its `parameters`."""
        return [
            Block(name, (prior,), support=prior.support) for name, prior in self.parameters.items()
        ]

    @internal
    def why_impossible(self) -> str:
        """The end of the message for outcomes that are not `possible`."""
        return "Correct those values, or set them to NaN."

    @internal
    def on_boundary(self, y: Floats) -> Bools:
        """Which outcomes become certain as the index falls, such as a count of zero."""
        return np.zeros(y.shape, dtype=bool)

    @internal
    def checked_logp(self, y: Tensor, index: Tensor, params: Values) -> Tensor:
        with self._explaining("logp", "PyTensor"):
            logp = pt.as_tensor_variable(self.logp(y, index, params))
        if logp.ndim != index.ndim or (logp.type.shape[-1] == 1 != index.type.shape[-1]):
            raise BayespanelError(
                f"{self}.logp must give a value for each element of the index. Do not sum or "
                "average it."
            )
        return logp

    @internal
    def checked_expected(self, index: Floats, params: Values) -> Floats:
        with self._explaining("expected", "NumPy"):
            means = np.asarray(self.expected(index, params), dtype=float)
        if means.shape != np.shape(index):
            raise BayespanelError(
                f"{self}.expected must give a value for each element of the index. Do not sum or "
                "average it."
            )
        return means

    @internal
    def averaged(self, mean: Floats, variance: Floats, params: Values) -> Floats:
        """`expected`, averaged over a normal index."""
        spread = np.sqrt(variance)
        widest = float(np.max(spread, initial=0.0))
        if not widest:
            return self.checked_expected(mean, params)
        # A mean that grows exponentially draws its mass from further out as the spread grows.
        reach = 7 + min(widest, 12)
        step = max(min(0.6, 0.4 / widest), 0.01)
        nodes = step * np.arange(-math.ceil(reach / step), math.ceil(reach / step) + 1)
        total = np.zeros(np.shape(mean))
        for node, weight in zip(nodes, special.softmax(-(nodes**2) / 2), strict=True):
            total += weight * self.checked_expected(mean + spread * node, params)
        return total

    @property
    @internal
    def index_size(self) -> float:
        """The spread of an index that matters, for priors and starting values."""
        return self.shock.sd if self.shock else 1.0

    @property
    @internal
    def logistic(self) -> bool:
        return self.shock is not None and self.shock.link == "logit"

    @property
    @internal
    def normal(self) -> bool:
        """Whether it has a normal shock, which can correlate with others."""
        return self.shock is not None and self.shock.link == "probit"

    @contextmanager
    def _explaining(self, method: str, library: str) -> Iterator[None]:
        try:
            yield
        except BayespanelError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise BayespanelError(
                f"{self}.{method} failed with {error!r}. Write it in {library}, and name each of "
                "its own parameters in `parameters`."
            ) from error

    def _lacks(self, method: str, purpose: str) -> BayespanelError:
        return BayespanelError(
            f"{self} needs a method {method} for {purpose}. Add it to its class."
        )
