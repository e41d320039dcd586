"""Data replicated from a result, or from a model's priors."""

from collections.abc import Iterator

import numpy as np

from bayespanel.data.sample import Sample
from bayespanel.exceptions import BayespanelError, warn
from bayespanel.inference.results.result import Result
from bayespanel.latents.errors import CannotSimulate
from bayespanel.model.base import PanelModel
from bayespanel.parameters.prior_draws import prior_draws
from bayespanel.postfit.sources import panel_model_of

# A replication; and where it cannot cover the data's rows, the data cut down to match.
type Replication = tuple[Sample, Sample | None]

_MOST_REDRAWS_EACH = 5000


class Replications:
    """`redrawn` counts the draws from the priors that gave the errors no valid covariance."""

    def __init__(self, source: Result | PanelModel, count: int, rng: np.random.Generator) -> None:
        self._count = count
        self._rng = rng
        self.redrawn = 0
        self._vectors = source.parameter_draws(count, rng) if isinstance(source, Result) else None
        self.model = panel_model_of(source)
        for doubt in self.model.doubts_about_checks():
            warn(doubt)

    def __iter__(self) -> Iterator[Replication]:
        if self._vectors is None:
            return self._from_priors()
        return (self.model.replicate(self.model.space.split(v), self._rng) for v in self._vectors)

    def _from_priors(self) -> Iterator[Replication]:
        model = self.model
        kept = 0
        vectors = prior_draws(model.priors, self._rng)
        while kept < self._count:
            values = model.space.split(next(vectors))
            # NUTS finds no density at such values, so they are no part of its prior either.
            try:
                with np.errstate(invalid="raise", over="ignore"):
                    replication = model.replicate(values, self._rng)
            except (CannotSimulate, FloatingPointError):
                self.redrawn += 1
                if self.redrawn > _MOST_REDRAWS_EACH * (kept + 1):
                    raise BayespanelError(
                        f"Only {kept:,} of {kept + self.redrawn:,} draws from the priors give the "
                        "errors a valid covariance. Narrow the correlations' priors, such as to "
                        'bp.Prior("Normal", sigma=0.2), or use errors with fewer of them.'
                    ) from None
            else:
                kept += 1
                yield replication
