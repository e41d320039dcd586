"""Reading another sampler's draws as those of a model's parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayespanel._types import Floats
from bayespanel.exceptions import (
    BayespanelError,
    BayespanelWarning,
    ConvergenceWarning,
    listing,
    unknown_name,
    warn,
)
from bayespanel.inference.protocol import Estimable
from bayespanel.inference.results.explained import label_keys
from bayespanel.inference.results.export import ROW_UNIT, observed_outcomes
from bayespanel.inference.results.posterior import Posterior
from bayespanel.inference.sampling.interruption import FEWEST_DRAWS
from bayespanel.ops.parallel import working_on
from bayespanel.parameters.space import Block, ParameterSpace

_SAMPLE = ("chain", "draw")
# A trace with one of these is of a richer model than one that lacks it.
_STRUCTURAL = (
    *("cut", "initial", "selection", "theta", "rho", "rho_effects", "rho_shocks", "rho_initial"),
    *("sigma_alpha", "sigma_state", "sigma_eps", "sigma_xi", "sigma_factor", "sigma_initial"),
)
# Priors seldom hold the draws further from the likelihood's peak, in standard deviations.
_MOST_PULL = 6.0


def adopt(model: Estimable, trace: Any, names: Mapping[str, str] | None) -> Posterior:
    groups = _groups(trace)
    source = _Source(groups["posterior"], model.space, names or {})
    chains = np.dstack([source.block(block) for block in model.space.blocks])
    source.require_nothing_left()
    _require_possible(chains, model.space)
    _require_same_data(model, groups)

    posterior = source.with_parameters(chains)
    posterior.attrs["form"] = "adopted"
    with working_on():
        if doubt := _doubt(model, chains.reshape(-1, chains.shape[-1])):
            posterior.attrs["prior_influence"] = doubt
    kept = {"posterior": posterior, "sample_stats": _statistics(groups, posterior)}
    result = Posterior(model, xr.DataTree.from_dict(kept), None)
    for problem in result.notes:
        warn(problem, BayespanelWarning if problem == doubt else ConvergenceWarning)
    return result


def _groups(trace: Any) -> dict[str, xr.Dataset]:
    if isinstance(trace, xr.DataTree) and "posterior" in trace.children:
        groups = {name: group.to_dataset() for name, group in trace.children.items()}
    elif isinstance(trace, xr.Dataset) or (isinstance(trace, xr.DataTree) and trace.data_vars):
        groups = {"posterior": trace if isinstance(trace, xr.Dataset) else trace.to_dataset()}
    else:
        raise BayespanelError(
            "adopt needs a DataTree with a posterior group, as pm.sample returns. ArviZ makes one "
            "from other samplers' draws, as by az.from_numpyro or az.from_dict."
        )
    sizes = groups["posterior"].sizes
    if not set(_SAMPLE) <= set(sizes) or sizes["draw"] < FEWEST_DRAWS:
        raise BayespanelError(
            f"The posterior needs the dimensions chain and draw, and {FEWEST_DRAWS} draws or more."
        )
    return groups


class _Source:
    """A trace's variables, each entry of which may be taken as one parameter."""

    def __init__(
        self, posterior: xr.Dataset, space: ParameterSpace, names: Mapping[str, str]
    ) -> None:
        for key in (key for key in names if key not in space.slices and key not in space.labels):
            raise unknown_name("parameter in names", key, [*space.slices, *space.labels])
        self._posterior = posterior
        self._space = space
        self._names = names
        # The entries that have not been taken, of each variable that has been read.
        self._left: dict[str, dict[str, Floats]] = {}

    def block(self, block: Block) -> Floats:
        """By chain, draw and entry."""
        entries = dict(zip(block.labels, block.entries or [""], strict=True))
        found = {label: self._named(label) for label in entries if label in self._names}
        wanted = {label: entry for label, entry in entries.items() if label not in found}
        if wanted:
            name = self._names.get(block.name, block.name)
            found |= dict(zip(wanted, self._take(name, wanted), strict=True))
        return np.stack([found[label] for label in entries], axis=-1)

    def _named(self, label: str) -> Floats:
        name, _, entry = self._names[label].removesuffix("]").partition("[")
        return self._take(name, {label: entry})[0]

    def _take(self, name: str, wanted: dict[str, str]) -> list[Floats]:
        if name not in self._posterior.data_vars:
            raise BayespanelError(
                f"The trace has no {name}, which the model needs for {listing(wanted)}. It has "
                f"{listing(self._posterior.data_vars, 12)}. If one of those stands for it, say so "
                f"with names={{{name!r}: ...}}."
            )
        variable = self._posterior[name]
        left = self._left.setdefault(name, _entries(variable))
        keys = [entry.replace("@", ", ") for entry in wanted.values()]
        is_alone = len(left) == len(keys) == 1 and "" in (*left, *keys)
        if is_alone or (not _is_labelled(variable) and len(left) == len(keys)):
            keys = list(left)
        if not left:
            raise BayespanelError(
                f"Every entry of the trace's {name} stands for another parameter, so none is left "
                f"for {listing(wanted)}. Check names=."
            )
        if lacking := [label for label, key in zip(wanted, keys, strict=True) if key not in left]:
            raise BayespanelError(
                f"The trace's {name} has the entries {listing(map(repr, left), 12)}, and none for "
                f"{listing(lacking)}. Use the model that was sampled, or say where they are with "
                f"names={{{lacking[0]!r}: ...}}."
            )
        return [left.pop(key) for key in keys]

    def require_nothing_left(self) -> None:
        extra = [f"{name}[{entry}]" for name, left in self._left.items() for entry in left]
        extra += [n for n in _STRUCTURAL if n in self._posterior.data_vars and n not in self._left]
        if extra:
            raise BayespanelError(
                f"The trace has {listing(extra)}, which this model lacks, so its effects and "
                "checks would be wrong. Use the model that was sampled. If that is a parameter of "
                "a prior, give it another name."
            )

    def with_parameters(self, chains: Floats) -> xr.Dataset:
        """The posterior, with the model's blocks in place of the variables that they came from."""
        space = self._space
        posterior = self._posterior.drop_vars(list(self._left)).copy()
        used = {dim for variable in posterior.data_vars.values() for dim in variable.dims}
        posterior = posterior.drop_dims(set(posterior.dims) - used - set(_SAMPLE))
        # Another variable may keep a dimension's name for entries in another order.
        clashes = {dim: f"{dim}_sampled" for dim in space.coords if dim in posterior.dims}
        posterior = posterior.rename(clashes).assign_coords(space.coords)
        for block, values in zip(space.blocks, space.split(chains).values(), strict=True):
            posterior[block.name] = (
                (*_SAMPLE, *([block.dimension] if block.entries else [])),
                values,
            )
        return posterior


def _is_labelled(variable: xr.DataArray) -> bool:
    """ArviZ numbers the entries from 0 if it is given no labels."""
    dims = [dim for dim in variable.dims if dim not in _SAMPLE]
    return not all(
        variable[dim].to_numpy().tolist() == [*range(variable.sizes[dim])] for dim in dims
    )


def _entries(variable: xr.DataArray) -> dict[str, Floats]:
    if not set(_SAMPLE) <= set(variable.dims):
        raise BayespanelError(f"The trace's {variable.name} lacks the dimensions chain and draw.")
    variable = variable.transpose(*_SAMPLE, ...)
    labels = [label_keys(variable[dim].to_numpy()) for dim in variable.dims[2:]]
    keys = map(", ".join, pd.MultiIndex.from_product(labels)) if labels else [""]
    values = variable.to_numpy().astype(float).reshape(*variable.shape[:2], -1)
    # An entry for a wave may be labelled "y@1980", or have a dimension for each part.
    plain = (key.replace("@", ", ") for key in keys)
    return dict(zip(plain, np.moveaxis(values, -1, 0), strict=True))


def _require_possible(chains: Floats, space: ParameterSpace) -> None:
    draws = chains.reshape(-1, len(space))
    possible = np.isfinite(draws) & (draws >= space.low) & (draws <= space.high)
    possible[:, 1:] &= ~space.follows[1:] | (np.diff(draws) > 0)
    if not possible.all():
        labels = np.array(space.labels)[~possible.all(axis=0)]
        raise BayespanelError(
            f"Some draws of {listing(labels)} are missing, out of order or outside the parameter's "
            "range. Give them priors that keep them there, on the model's own scale."
        )


def _require_same_data(model: Estimable, groups: dict[str, xr.Dataset]) -> None:
    problem = "The trace is of other data: {}. Build the model on the data that were sampled."
    if "unit" in groups["posterior"].coords:
        theirs = label_keys(groups["posterior"]["unit"].to_numpy())
        ours = label_keys(model.rows.units)
        is_numbered = theirs.tolist() == [str(at) for at in range(len(ours))]
        if set(theirs) != set(ours) and not is_numbered:
            raise BayespanelError(
                problem.format(f"its {len(theirs):,} units are not the model's {len(ours):,}")
            )
    observed = groups.get("observed_data", xr.Dataset())
    for name, values in _known_outcomes(model, observed).items():
        given, own = (np.sort(each[~np.isnan(each)]) for each in (observed[name].values, values))
        if given.size != own.size:
            raise BayespanelError(
                problem.format(f"its {name} has {given.size:,} values, not {own.size:,}")
            )
        if not np.allclose(given, own):
            raise BayespanelError(problem.format(f"its {name} has other values"))


def _known_outcomes(model: Estimable, observed: xr.Dataset) -> dict[str, Floats]:
    """The model's values of those observed variables that `to_arviz` or `to_pymc` would name so."""
    if ROW_UNIT in observed.coords:
        own = {name: each.values for name, each in observed_outcomes(model).items()}
    elif observed:
        graph = model.to_pymc("marginal" if model.is_conditional else "latent")
        values = {each.name: graph.rvs_to_values[each] for each in graph.observed_RVs}
        own = {name: value.eval(mode="FAST_COMPILE") for name, value in values.items()}
    else:
        own = {}
    return {str(name): values for name, values in own.items() if name in observed}


def _statistics(groups: dict[str, xr.Dataset], posterior: xr.Dataset) -> xr.Dataset:
    statistics = groups.get("sample_stats", xr.Dataset())
    draws = {dim: posterior[dim].to_numpy() for dim in _SAMPLE}
    if not all(
        dim in statistics.coords and np.isin(own, statistics[dim]).all()
        for dim, own in draws.items()
    ):
        return xr.Dataset(coords=draws)
    return statistics.sel(draws)


def _doubt(model: Estimable, draws: Floats) -> str:
    """The likelihood's slope at the draws' centre says how far they are held from its peak."""
    rule = model.rule
    if not (rule.smooth and model.has_likelihood):
        return ""
    centre = draws.mean(axis=0)
    pull = float(np.sqrt(np.mean(((draws - centre) @ model.likelihood(centre, rule)[1]) ** 2)))
    if pull <= _MOST_PULL + np.sqrt(centre.size):
        return ""
    return (
        f"The draws lie about {pull:.0f} standard deviations from where this model's likelihood "
        "would put them. Unless their priors are that strong, they are of other data, of "
        "regressors in other units, or of a model with further terms."
    )
