"""A posterior with everything that ArviZ's functions look for."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayespanel._types import Floats
from bayespanel.data.sample import Sample
from bayespanel.data.size import require_room
from bayespanel.exceptions import require_count, warn
from bayespanel.inference.protocol import Estimable
from bayespanel.inference.results.explained import label_keys
from bayespanel.inference.results.loo import unit_logliks
from bayespanel.inference.results.without_data import with_data
from bayespanel.latents.errors import CannotSimulate
from bayespanel.parameters.prior_draws import prior_draws

if TYPE_CHECKING:
    from bayespanel.inference.results.posterior import Posterior

# The coordinates that say whose each row is. `bp.ppc` reads them.
ROW_UNIT = "row_unit"
ROW_TIME = "row_time"
_SAMPLE = ("chain", "draw")
_PRIOR_DRAWS = 500
_MOST_TRIES_EACH = 20


def to_arviz(posterior: "Posterior", thin: int, rng: np.random.Generator) -> xr.DataTree:
    require_count("thin", thin)
    model = with_data(posterior.model)
    chains = posterior.chain_array[:, ::thin]
    outcomes = _Outcomes(model)
    vectors = chains.reshape(-1, chains.shape[-1])
    count = 2 * len(vectors) * outcomes.size
    require_room(count, "The replicated outcomes", "Keep one draw in so many with thin=.")
    terms = unit_logliks(posterior, thin) if model.has_likelihood else None

    groups = {name: group.to_dataset() for name, group in posterior.idata.children.items()}
    for name in "posterior", "sample_stats":
        groups[name] = groups[name].isel(draw=slice(None, None, thin))
    draws = {dim: groups["posterior"][dim].to_numpy() for dim in _SAMPLE}
    replications = (model.replicate(model.space.split(own), rng)[0] for own in vectors)
    groups["posterior_predictive"] = outcomes.replicated(replications, draws)
    groups["observed_data"] = outcomes.observed()
    if terms is not None:
        groups["log_likelihood"] = terms.to_dataset()
    # The priors behind adopted draws are not the model's.
    if not posterior.is_adopted:
        density = np.apply_along_axis(model.likelihood.log_prior_of_draw, -1, chains)
        groups["log_prior"] = xr.Dataset({"parameters": (_SAMPLE, density)}, draws)
        groups |= _from_the_prior(model, outcomes, min(_PRIOR_DRAWS, len(vectors)), rng)
    return xr.DataTree.from_dict(groups).copy(deep=True)


def observed_outcomes(model: Estimable) -> xr.Dataset:
    return _Outcomes(model).observed()


class _Outcomes:
    """One variable for each outcome and any response, in the rows that the model explains."""

    def __init__(self, model: Estimable) -> None:
        self._rows = model.rows.index
        grid = model.grid
        self._observed = model.observed.table()[self._rows]
        self._names = [name.replace("/", "_") for name in model.sample_names()]
        self._coords = {"row": np.arange(self._rows.size)} | {
            name: ("row", label_keys(grid.sorted_column(key).iloc[self._rows]).to_numpy(str))
            for name, key in {ROW_UNIT: grid.unit, ROW_TIME: grid.time}.items()
        }
        self.size = self._observed.size

    def observed(self) -> xr.Dataset:
        return self._dataset(self._observed, {})

    def replicated(self, samples: Iterable[Sample], draws: dict[str, np.ndarray]) -> xr.Dataset:
        shape = [len(labels) for labels in draws.values()]
        values = np.empty((*shape, *self._observed.shape))
        for at, sample in zip(np.ndindex(*shape), samples, strict=True):
            values[at] = sample.table()[self._rows]
        return self._dataset(values, draws)

    def _dataset(self, values: Floats, draws: dict[str, np.ndarray]) -> xr.Dataset:
        variables = {}
        for at, name in enumerate(self._names):
            own = values[..., at]
            observed = self._observed[:, at]
            # ArviZ tells a discrete outcome by its type.
            if all(
                np.all(each == np.round(each)) and np.all(abs(each) < 2**31)
                for each in (observed, own)
            ):
                own = own.astype(np.int32)
            variables[name] = (*draws, "row"), own
        return xr.Dataset(variables, self._coords | draws)


def _from_the_prior(
    model: Estimable, outcomes: _Outcomes, count: int, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    space = model.space
    vectors: list[Floats] = []
    samples: list[Sample] = []
    for tries, vector in enumerate(prior_draws(model.priors, rng)):
        if len(vectors) == count:
            break
        if tries > _MOST_TRIES_EACH * count:
            warn("Few draws from the priors give a valid covariance, so there is no prior group.")
            return {}
        try:
            with np.errstate(invalid="raise", over="ignore"):
                samples.append(model.replicate(space.split(vector), rng)[0])
        except (CannotSimulate, FloatingPointError):
            continue
        vectors.append(vector)
    draws = {"chain": np.zeros(1, int), "draw": np.arange(count)}
    values = space.split(np.array([vectors]))
    prior = {
        block.name: ((*_SAMPLE, *([block.dimension] if block.entries else [])), values[block.name])
        for block in space.blocks
    }
    return {
        "prior": xr.Dataset(prior, draws | {dim: list(own) for dim, own in space.coords.items()}),
        "prior_predictive": outcomes.replicated(samples, draws),
    }
