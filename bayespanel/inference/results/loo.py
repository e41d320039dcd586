"""Leaving out one unit at a time, by Pareto-smoothed importance sampling."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import arviz as az
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from arviz_stats.utils import ELPDDataLOO

from bayespanel._types import Floats
from bayespanel.console import printable
from bayespanel.exceptions import BayespanelError, IntegrationWarning, listing, require_count, warn
from bayespanel.inference.accuracy import rule_for_draws
from bayespanel.inference.protocol import Estimable
from bayespanel.inference.results.explained import Explained
from bayespanel.inference.results.without_data import with_data
from bayespanel.ops.compiling import interpreted
from bayespanel.process_settings import filtering_warnings

if TYPE_CHECKING:
    from bayespanel.inference.results.posterior import Posterior

# 400 MB, of which ArviZ makes a few copies.
_MOST_TERMS = 50_000_000
_FEWEST_DRAWS = 100
_SAMPLE = ("chain", "draw")


@dataclass(kw_only=True, repr=False)
class Loo(ELPDDataLOO):
    """ArviZ's result, with `elpd`, `se` and `p`.

    Attributes
    ----------
    table
        For each unit, its `elpd` and its `pareto_k`.
    notes
        What it warned of.

    Examples
    --------
    >>> len(post.loo(thin=10).table) == panel.n_units
    True
    """

    table: pd.DataFrame
    notes: list[str]
    _sample: str
    _level: str = "unit"

    _display_kind = "loo"

    @property
    def kind(self) -> str:
        # az.compare refuses results of different kinds, and checks nothing else but their length.
        return f"loo of {self._sample}"

    def __str__(self) -> str:
        lines = [super().__str__().rstrip(), "", f"Each term is a {self._level}.", *self.notes]
        return printable("\n".join(lines))

    __repr__ = __str__


def loo(posterior: "Posterior", thin: int | None) -> Loo:
    terms = unit_logliks(posterior, thin)
    units = posterior.model.independent_rows.units
    # Thinning leaves the draws that remain less correlated.
    efficiency = posterior.diagnostics["ess_bulk"].mean() / (terms.size / len(units))
    weights, shapes = _smoothed(terms, float(np.fmin(efficiency, 1.0)))
    # Ours names the units.
    with filtering_warnings("Estimated shape parameter of Pareto"):
        found = az.loo(
            xr.DataTree.from_dict({"log_likelihood": terms.to_dataset()}),
            pointwise=True,
            reff=1.0,
            log_weights=weights,
            pareto_k=shapes,
        )
    table = pd.DataFrame({"elpd": found.elpd_i.values, "pareto_k": found.pareto_k.values}, units)

    level = posterior.model.independent_rows.level
    terms_are = "units" if level == "unit" else f"values of {level}"
    notes = []
    high = table["pareto_k"][~(table["pareto_k"] <= found.good_k)].sort_values(ascending=False)
    if len(high):
        notes.append(
            f"Pareto k is above {found.good_k:.2f} for {len(high):,} of {len(units):,} "
            f"{terms_are}. Each moves the posterior too far for its term to be reliable, and elpd "
            "is probably too high. Check their data, take more draws, or refit without each of "
            "them."
        )
        # The notes go into tables for sharing, so only the warning names units.
        named = listing((f"{unit} (k = {k:.2f})" for unit, k in high.items()), 10)
        warn(f"{notes[-1]} They are {named}.")
    if coarse := terms.attrs.get("inaccuracy"):
        notes.append(coarse)
        warn(coarse, IntegrationWarning)
    if not posterior.converged:
        notes.append("The chains have not converged, so these figures may change with more draws.")
    explained = Explained(with_data(posterior.model))
    return Loo(
        **{each.name: getattr(found, each.name) for each in fields(found)},
        table=table,
        notes=notes,
        _level=level,
        _sample=f"{len(explained):,} values in {len(units):,} units (sample {explained.digest})",
    )


def total_logliks(posterior: "Posterior") -> Floats:
    """By chain and draw, without holding the units' terms."""
    stored = _stored(posterior)
    if stored is not None and stored.shape[:2] == posterior.chain_array.shape[:2]:
        return stored.to_numpy().sum(axis=-1)
    evaluate, _ = _evaluator(with_data(posterior.model), posterior.draw_matrix)
    return np.apply_along_axis(lambda vector: evaluate(vector).sum(), -1, posterior.chain_array)


def _stored(posterior: "Posterior") -> xr.DataArray | None:
    group = posterior.idata.children.get("log_likelihood")
    return None if group is None else group.data_vars.get("loglik")


def unit_logliks(
    posterior: "Posterior", thin: int | None, fewest: int = _FEWEST_DRAWS
) -> xr.DataArray:
    """By chain, draw and unit. They are kept in `idata.log_likelihood`."""
    if thin is not None:
        require_count("thin", thin)
    stored = _stored(posterior)
    if stored is not None and thin in (None, stored.attrs.get("thin")):
        return stored
    if not with_data(posterior.model).has_likelihood:
        raise BayespanelError(
            "LOO needs the latent variables integrated out, and in this model they cannot be. "
            "Compare models by bp.ppc."
        )
    step = int(thin or 1)
    units = posterior.model.independent_rows.units
    chains = posterior.chain_array[:, ::step]
    _require_size(
        chains.shape[0] * chains.shape[1], len(units), posterior.chain_array.shape, fewest
    )

    evaluate, attrs = _evaluator(with_data(posterior.model), posterior.draw_matrix)
    group = posterior.idata["posterior"]
    terms = xr.DataArray(
        np.apply_along_axis(evaluate, -1, chains),
        {"chain": group["chain"].values, "draw": group["draw"].values[::step], "unit": list(units)},
        (*_SAMPLE, "unit"),
        "loglik",
        attrs | {"thin": step},
    )
    posterior.idata["log_likelihood"] = terms.to_dataset()
    return terms


def _require_size(draws: int, units: int, shape: tuple[int, ...], fewest: int) -> None:
    if draws * units > _MOST_TERMS:
        per_chain = _MOST_TERMS // units // shape[0]
        remedy = "Rank ML fits by AIC instead: with so many units it comes to nearly the same."
        if per_chain * shape[0] >= 2 * _FEWEST_DRAWS:
            step = math.ceil(shape[1] / per_chain)
            remedy = f"Call loo(thin={step}), which keeps one draw in {step}."
        raise BayespanelError(
            f"{draws:,} draws of {units:,} units would take {8e-6 * draws * units:,.0f} MB, and "
            f"the limit is {8e-6 * _MOST_TERMS:,.0f} MB. {remedy}"
        )
    if draws < fewest or units < 2:
        raise BayespanelError(
            f"Leaving units out needs 2 units and {_FEWEST_DRAWS} draws, not {units:,} and "
            f"{draws:,}. Sample more, or thin less."
        )


def _evaluator(
    model: Estimable, draws: Floats
) -> tuple[Callable[[Floats], Floats], dict[str, str]]:
    """The units' log-likelihoods as a function, and what to record of its integration."""
    rule, check = rule_for_draws(model, draws)
    vector = pt.dvector("parameters")
    function = interpreted([vector], [model.unit_loglik(model.space.split(vector), rule)])

    def evaluate(point: Floats) -> Floats:
        (units,) = function(point)
        if not np.isfinite(units).all():
            rows = model.independent_rows
            raise BayespanelError(
                f"By {rule}, the likelihood of {rows.level} "
                f"{listing(rows.units[~np.isfinite(units)])} is not finite at some draws. "
                "Check that the chains converged, or pass a finer rule as integration=."
            )
        return np.asarray(units)

    attrs = {"integration": str(check)}
    if not check.accurate:
        attrs["inaccuracy"] = f"Integration by {check}. Pass a finer rule as integration=."
    return evaluate, attrs


def _smoothed(terms: xr.DataArray, efficiency: float) -> tuple[xr.DataArray, xr.DataArray]:
    """Log weights and Pareto shapes. ArviZ fails on a term that the parameters do not move."""
    weights = xr.full_like(terms, -math.log(terms.size / terms.sizes["unit"]))
    shapes = xr.zeros_like(terms.isel(chain=0, draw=0, drop=True))
    moving = np.flatnonzero(np.ptp(terms.to_numpy(), axis=(0, 1)) > 1e-10)
    found, shape = terms.isel(unit=moving).azstats.psislw(r_eff=efficiency, dim=list(_SAMPLE))
    weights.values[..., moving] = found.transpose(*terms.dims).values
    shapes.values[moving] = shape.values
    return weights, shapes
