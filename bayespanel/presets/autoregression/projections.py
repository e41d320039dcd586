"""Linear projections of the latent variables on their past, chained from the reduced forms.

The variables stand in order of time: a constant, the exogenous regressors of all waves, and then
each wave's predetermined regressors and its outcomes. Each is regressed on all before it, among
the units whose outcomes were seen so far. Iterating gives its projection on any shorter past.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayespanel._types import Bools, Floats, Ints
from bayespanel.classical.limited import Regression, TooThin, least_squares
from bayespanel.exceptions import BayespanelError
from bayespanel.formula.collinearity import redundant_columns
from bayespanel.formula.terms import INTERCEPT
from bayespanel.presets.autoregression.data import WideData
from bayespanel.presets.autoregression.first_stage import regress_outcomes, require_rows


def seen_past(data: WideData, origin: int) -> Bools:
    """By unit and wave: whether all is known, from the origin up to that wave's own outcomes."""
    known = ~np.isnan(data.predetermined).any(axis=2)
    known[:, origin + 1 :] &= data.exact[:, origin:-1]
    known[:, :origin] = True
    known[:, 0] &= ~np.isnan(data.exogenous).any(axis=(1, 2))
    return np.logical_and.accumulate(known, axis=1)


@dataclass(frozen=True, eq=False)
class ReducedForm:
    """The regressions of the variables at some `positions`, among some `units`."""

    positions: Ints
    units: Ints
    regressions: list[Regression]


class Chain:
    """The reduced forms of a history that begins in wave `origin`, fitted when first needed."""

    def __init__(self, data: WideData, stage: str, origin: int) -> None:
        self._data = data
        self._stage = stage
        self.origin = origin
        self._seen = seen_past(data, origin)
        n_units = len(data.y)
        flat = np.column_stack([np.ones(n_units), data.exogenous.reshape(n_units, -1)])
        self._has_exogenous = ~np.isnan(flat).any(axis=1)
        if not self._has_exogenous.any():
            raise BayespanelError(
                "No unit has the exogenous regressors in every wave, which the reduced forms "
                "need. Fill them in, or declare them predetermined."
            )
        # A regressor such as age repeats itself from wave to wave.
        known = flat[self._has_exogenous]
        redundant = redundant_columns(known, [INTERCEPT] + [""] * (flat.shape[1] - 1))
        kept = [at for at in range(flat.shape[1]) if at not in redundant]
        # Standardised, a regressor far from zero is not taken for the constant.
        basis = flat[:, kept]
        self._centres = known[:, kept[1:]].mean(axis=0)
        self._sizes = known[:, kept[1:]].std(axis=0)
        basis[:, 1:] = (basis[:, 1:] - self._centres) / self._sizes
        dated = [INTERCEPT, *(f"{n}@{t}" for t in data.times for n in data.exogenous_names)]
        self.names = [dated[at] for at in kept] + [
            f"{name}@{time}"
            for time in data.times[origin:]
            for name in [*data.predetermined_names, *data.names]
        ]
        self._exogenous = np.linalg.lstsq(basis[self._has_exogenous], known[:, 1:])[0]
        waves = np.concatenate([data.predetermined, data.y], axis=2)[:, origin:]
        self.values = np.hstack([basis, waves.reshape(n_units, -1)])
        self._fixed = len(kept)
        self._per_wave = waves.shape[2]
        self._fitted: dict[tuple[int, bool], ReducedForm] = {}

    def predetermined(self, wave: int) -> Ints:
        first = self._fixed + (wave - self.origin) * self._per_wave
        return first + np.arange(self._data.predetermined.shape[2])

    def outcomes(self, wave: int) -> Ints:
        end = self._fixed + (wave - self.origin + 1) * self._per_wave
        return np.arange(end - self._data.y.shape[2], end)

    def exogenous(self, wave: int) -> Floats:
        """That wave's regressors as combinations of the leading variables, one in each column."""
        count = self._data.exogenous.shape[2]
        return self._exogenous[:, wave * count : (wave + 1) * count]

    def original(self, count: int) -> Floats:
        """From coefficients of the first variables to those of the same in the data's units."""
        axes = np.eye(count)
        own = np.arange(1, self._fixed)
        axes[own, own], axes[0, own] = 1 / self._sizes, -self._centres / self._sizes
        return axes

    def subsample(self, wave: int) -> Bools:
        """The units from which that wave's outcomes are regressed on their past."""
        return self._seen[:, wave]

    def project(self, base: int, last: int) -> tuple[Floats, list[ReducedForm], Floats]:
        """Onto what is known just before the outcomes of wave `base`, up to those of wave `last`.

        Returns every variable's coefficients, the reduced forms used, and the matrix that carries
        a change in each variable's own equation to all later ones.
        """
        forms = [self.form(base, True)]
        for wave in range(base + 1, last + 1):
            if self.predetermined(wave).size:
                forms.append(self.form(wave, False))
            forms.append(self.form(wave, True))
        system = np.eye(self.outcomes(last)[-1] + 1)
        for form in forms:
            system[form.positions, : form.positions[0]] = [
                -r.coefficients for r in form.regressions
            ]
        carried = linalg.solve_triangular(system, np.eye(len(system)), lower=True)
        return carried[:, : self.outcomes(base)[0]], forms, carried

    def form(self, wave: int, of_outcomes: bool) -> ReducedForm:
        if (wave, of_outcomes) not in self._fitted:
            try:
                self._fitted[wave, of_outcomes] = self._fit(wave, of_outcomes)
            except TooThin as error:
                times = self._data.times
                raise BayespanelError(
                    f"The subsample for {times[wave]} is too thin: {error}. It has the "
                    f"{self.subsample(wave).sum():,} units with every outcome seen since "
                    f"{times[self.origin]}; see model.subsamples(). Condition on fewer waves with "
                    "window=, use fewer waves or regressors, or a simpler first_stage."
                ) from None
        return self._fitted[wave, of_outcomes]

    def _fit(self, wave: int, of_outcomes: bool) -> ReducedForm:
        data = self._data
        units = np.flatnonzero(self.subsample(wave))
        positions = self.outcomes(wave) if of_outcomes else self.predetermined(wave)
        x = self.values[units, : positions[0]]
        y = self.values[np.ix_(units, positions)]
        require_rows(*x.shape)
        if not of_outcomes:
            fits = [least_squares(x, column, np.ones(len(x), dtype=bool)) for column in y.T]
            return ReducedForm(positions, units, fits)
        instruments = data.selection_regressors[units, wave]
        if instruments.size:
            # Those that the past already holds add nothing to the probit.
            both = np.hstack([x, instruments])[~np.isnan(instruments).any(axis=1)]
            require_rows(*both.shape)
            redundant = redundant_columns(both, [INTERCEPT] + [""] * (both.shape[1] - 1))
            instruments = instruments[
                :, [k not in redundant for k in range(x.shape[1], both.shape[1])]
            ]
        fits = regress_outcomes(data, self._stage, x, y, data.selected[units, wave], instruments)
        return ReducedForm(positions, units, fits)
