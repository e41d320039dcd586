"""The covariance of the unit effects with the initial waves, and that of each wave's shocks.

Each is given by standard deviations and partial correlations.
"""

import math

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Tensor
from bayespanel.model.start.guess import Guess
from bayespanel.parameters.algebra import pair_names, vine
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.space import Block, Values
from bayespanel.presets.autoregression.coordinates import Coordinates


class CovarianceStructure:
    """A selection utility's shocks, and its initial values, have variance 1."""

    def __init__(self, coordinates: Coordinates, heteroskedastic: bool) -> None:
        self._at = at = coordinates
        outcomes = range(len(at.data.names))
        variables = range(at.width)
        self._waves = range(at.lags, at.n_waves if heteroskedastic else at.lags + 1)
        # For each block of standard deviations: its entries, and the variable of each.
        self._scales = {
            "sigma_alpha": {at.names[k]: k for k in variables},
            "sigma_initial": {at.label(t, k): k for t in range(at.lags) for k in outcomes},
            "sigma_eps": {
                at.label(t, k) if heteroskedastic else at.names[k]: k
                for t in self._waves
                for k in outcomes
            },
        }
        initial = [at.label(t, k) for t in range(at.lags) for k in variables]
        joint = pair_names([f"effect({name})" for name in at.names] + initial)
        own = pair_names(at.names)
        self._correlations = {
            "rho_effects": own,
            "rho_initial": joint[len(own) :],
            "rho_shocks": own,
        }

    def blocks(self) -> list[Block]:
        def half_normals(entries: dict[str, int]) -> tuple[Prior, ...]:
            return tuple(
                Prior("HalfNormal", sigma=2.5 * self._at.scales[k]) for k in entries.values()
            )

        uniform = (Prior("Uniform", lower=-1, upper=1),)
        return [
            Block(
                name,
                half_normals(entries),
                tuple(entries),
                (0, math.inf),
                boundaries=(0.0,) if name == "sigma_alpha" else (),
            )
            for name, entries in self._scales.items()
        ] + [
            Block(name, uniform * len(entries), tuple(entries), (-1, 1))
            for name, entries in self._correlations.items()
        ]

    def guesses(self) -> list[Guess]:
        noise = 1 / math.sqrt(self._at.units.size + 20)
        found = []
        for name, share in {"sigma_alpha": 0.5, "sigma_initial": 1.0, "sigma_eps": 0.7}.items():
            for entry, variable in self._scales[name].items():
                size = share * self._at.spreads[variable]
                found.append(Guess.single(f"{name}[{entry}]", size, size * noise))
        linked = {
            f"{self._at.label(0, k)}, effect({name})" for k, name in enumerate(self._at.names)
        }
        for name, entries in self._correlations.items():
            found += [Guess.single(f"{name}[{e}]", 0.5 * (e in linked), noise) for e in entries]
        return found

    def joint_root(self, values: Values) -> Tensor:
        """The Cholesky factor for the unit effects and then the initial waves."""
        initial = self._by_wave(values["sigma_initial"], self._at.lags).ravel()
        partial = [values[name] for name in ("rho_effects", "rho_initial") if name in values]
        root = vine(pt.concatenate(partial), (self._at.lags + 1) * self._at.width)
        return pt.concatenate([values["sigma_alpha"], initial])[:, None] * root

    def shocks(self, values: Values) -> tuple[Tensor, Tensor]:
        """The standard deviations by later wave and variable, and their correlations' factor."""
        at = self._at
        scales = self._by_wave(values["sigma_eps"], len(self._waves))
        root = vine(values["rho_shocks"], at.width) if at.width > 1 else pt.ones((1, 1))
        return scales[np.arange(at.n_waves - at.lags) % len(self._waves)], root

    def root(self, values: Values) -> Tensor:
        """R such that R R' is the covariance of the errors of all coordinates."""
        at = self._at
        scales, within = self.shocks(values)
        n_initial = at.lags * at.width
        n_later = at.n_waves - at.lags
        variable = np.tile(range(at.width), n_later)
        wave = np.repeat(range(n_later), at.width)
        of_shocks = (
            within[variable][:, variable] * (wave[:, None] == wave) * scales.ravel()[:, None]
        )
        of_joint = self.joint_root(values)[np.append(at.width + np.arange(n_initial), variable)]
        return pt.concatenate(
            [of_joint, pt.concatenate([pt.zeros((n_initial, wave.size)), of_shocks])], 1
        )

    def _by_wave(self, scales: Tensor, count: int) -> Tensor:
        table = scales.reshape((count, len(self._at.data.names)))
        return pt.concatenate([table, pt.ones((count, 1))], 1) if self._at.data.indicator else table
