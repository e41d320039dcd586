"""The base for a model class whose outcome has a distribution that the user writes."""

from abc import abstractmethod
from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from bayespanel._types import Floats, Tensor
from bayespanel.data.panel import Panel
from bayespanel.families.base import Family
from bayespanel.inference.protocol import Recipe
from bayespanel.latents.initial import Initial
from bayespanel.model.equation import Equation
from bayespanel.model.model import Model
from bayespanel.ops.rules import Quadrature
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.space import Values


class CustomModel(Model):
    """A `Model` that is its own family. A `Family` does the same, and its fits can be saved.

    Subclass it with `logp` and `draw`, and with `parameters` if the outcome has any of its own.

    Parameters
    ----------
    formula, panel, errors, mundlak, priors, integration, initial
        As in `Model`.

    Examples
    --------
    >>> import numpy as np, pytensor.tensor as pt
    >>> class Exponential(bp.CustomModel):
    ...     def logp(self, y, index, params):
    ...         return -index - y * pt.exp(-index)
    ...
    ...     def draw(self, index, params, rng):
    ...         return rng.exponential(np.exp(index))
    >>> Exponential("hours ~ married", panel).labels
    ['beta[Intercept]', 'beta[married]', 'sigma_alpha']
    """

    # By name, the prior of each further parameter. Its support is the parameter's range.
    parameters: Mapping[str, Prior] = MappingProxyType({})

    @abstractmethod
    def logp(self, y: Tensor, index: Tensor, params: Values) -> Tensor:
        """The outcomes' log probability or density, in PyTensor, element by element.

        Parameters
        ----------
        y, index, params
            As in `Family.logp`.

        Returns
        -------
        Tensor
            Of the same shape as `index`.
        """

    @abstractmethod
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

    def __init__(
        self,
        formula: str,
        panel: Panel,
        errors: str = "re",
        *,
        mundlak: str | bool = False,
        priors: Mapping[str, Prior] | None = None,
        integration: Quadrature | None = None,
        initial: Initial = None,
    ) -> None:
        super().__init__(
            Equation(formula, _OfModel(self)),
            panel,
            errors=errors,
            initial=initial,
            mundlak=mundlak,
            priors=priors,
            integration=integration,
        )
        if errors == "state":
            self.null_hypothesis = {"sigma_state": 0.0}

    def recipe(self) -> Recipe:
        arguments, columns = super().recipe()
        kept = {name: arguments[name] for name in ("errors", "mundlak", "priors", "integration")}
        # A subclass with a constructor of its own need not take `initial`.
        if self.initial is not None:
            kept["initial"] = self.initial
        return Recipe({"formula": self.formula, **kept}, columns)


class _OfModel(Family):
    latent_size = 0.5

    def __init__(self, model: CustomModel) -> None:
        self._model = model
        self.parameters = dict(model.parameters)

    def logp(self, y: Tensor, index: Tensor, params: Values) -> Tensor:
        return self._model.logp(y, index, params)

    def draw(self, index: Floats, params: Values, rng: np.random.Generator) -> Floats:
        return self._model.draw(index, params, rng)

    def expected(self, index: Floats, params: Values) -> Floats:
        own = getattr(self._model, "expected", super().expected)
        return np.asarray(own(index, params))

    def __str__(self) -> str:
        return type(self._model).__name__
