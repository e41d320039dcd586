"""A model as a PyMC graph."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

import pandas as pd

from bayespanel._types import Tensor
from bayespanel.exceptions import BayespanelError, unknown_name
from bayespanel.inference.protocol import Estimable
from bayespanel.ops.rules import Rule
from bayespanel.parameters.space import Values

if TYPE_CHECKING:
    import pymc as pm


# The names of a graph's linear index, and of the positions that its rows have in the user's data.
INDEX, DATA_ROW = "index", "data_row"

# From a model's rows of the data to a further term of its index, or one for each of some outcomes.
type FurtherTerm = Callable[[pd.DataFrame], Tensor | Mapping[str, Tensor]]


def require_form(form: str, rule: Rule) -> None:
    if form not in ("marginal", "latent"):
        raise unknown_name("form", form, ["marginal", "latent"])
    if form == "marginal" and not rule.smooth:
        raise BayespanelError(
            f"NUTS needs a gradient, which the {rule} does not have. Leave integration= out."
        )


def empty_graph(model: Estimable) -> "pm.Model":
    import pymc as pm

    return pm.Model(coords=model.space.coords | {"unit": model.rows.units}, model=None)


def add_likelihood(model: Estimable, values: Values, form: str, rule: Rule) -> None:
    import pymc as pm

    if form == "latent":
        model.add_latent_likelihood(values)
    else:
        dimension = "unit" if model.independent_rows is model.rows else None
        pm.Potential("loglik", model.unit_loglik(values, rule), dims=dimension)


@contextmanager
def with_priors(model: Estimable) -> Iterator[tuple["pm.Model", Values]]:
    """The graph that users get, in context, and each prior as a random variable of it."""
    from bayespanel.parameters.prior_variables import add_priors

    with empty_graph(model) as graph:
        yield graph, add_priors(model.priors, model.space)
