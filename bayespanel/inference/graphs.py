"""A model as a PyMC graph."""

from typing import TYPE_CHECKING

from bayespanel.components.parameters import Values
from bayespanel.exceptions import BayespanelError, unknown_name
from bayespanel.inference.protocol import Estimable
from bayespanel.ops.rules import Rule

if TYPE_CHECKING:
    import pymc as pm


def require_form(form: str, rule: Rule) -> None:
    if form not in ("marginal", "latent"):
        raise unknown_name("form", form, ["marginal", "latent"])
    if form == "marginal" and not rule.smooth:
        raise BayespanelError(
            f"NUTS needs a gradient, which the {rule} does not have. Leave integration= out."
        )


def empty_graph(model: Estimable) -> "pm.Model":
    import pymc as pm

    return pm.Model(coords=model._space.coords | {"unit": model._rows.units}, model=None)


def add_likelihood(model: Estimable, values: Values, form: str, rule: Rule) -> None:
    import pymc as pm

    if form == "latent":
        model._add_latent_likelihood(values)
    else:
        pm.Potential("loglik", model._unit_loglik(values, rule), dims="unit")


def build(model: Estimable, form: str, rule: Rule) -> "pm.Model":
    """The graph that users get, with each prior as a random variable."""
    from bayespanel.components.prior_variables import add_priors

    with empty_graph(model) as graph:
        add_likelihood(model, add_priors(model.priors, model._space), form, rule)
    return graph
