"""What an autoregression's coefficients imply: its roots, and the paths that follow a shock."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespanel._types import Floats, Seed
from bayespanel.console import printable
from bayespanel.display.style import literal, new_figure, series_styles
from bayespanel.display.tabular import Tabular
from bayespanel.display.text import format_table
from bayespanel.exceptions import BayespanelError, require_count
from bayespanel.inference.results.estimates import Estimates
from bayespanel.inference.results.fit import Fit
from bayespanel.inference.results.posterior import Posterior
from bayespanel.inference.results.result import Result, tails
from bayespanel.model.base import NO_AUTOREGRESSION
from bayespanel.postfit.sources import panel_model_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Dynamics(Tabular):
    """Intervals are pointwise, from draws of the coefficients.

    Attributes
    ----------
    roots
        The companion matrix's eigenvalues, largest first, with an interval for each modulus.
    share_stable
        The share of draws in which every modulus is below 1.
    responses
        By shock, response and horizon: the change in a latent outcome after a shock of one unit to
        another, with the other shocks held at zero.

    Examples
    --------
    >>> figure = bp.dynamics(bp.CensoredVAR("lwage", panel).fit_als(), random_seed=1).plot()
    """

    def __init__(self, names: list[str], slopes: Floats, horizon: int, level: float) -> None:
        """`slopes` are (draw, equation, lagged outcome), with the estimate as the first draw."""
        count, width = slopes.shape[1:]
        shift = np.broadcast_to(np.eye(width - count, width), (len(slopes), width - count, width))
        companion = np.concatenate([slopes, shift], axis=1)
        self._level = level
        roots = np.linalg.eigvals(companion)
        roots = np.take_along_axis(roots, np.argsort(-np.abs(roots)), axis=1)
        parts = {"real": roots[0].real, "imaginary": roots[0].imag}
        self.roots = pd.DataFrame(parts | self._summarised(np.abs(roots), "modulus"))
        self.share_stable = float(np.mean(np.abs(roots[1:, 0]) < 1))

        states = [np.broadcast_to(np.eye(width, count), (len(slopes), width, count))]
        for _ in range(horizon):
            states.append(companion @ states[-1])
        paths = np.array(states)[:, :, :count].transpose(1, 3, 2, 0).reshape(len(slopes), -1)
        index = pd.MultiIndex.from_product(
            [names, names, range(horizon + 1)], names=["shock", "response", "horizon"]
        )
        self._names, self.responses = (
            names,
            pd.DataFrame(self._summarised(paths, "estimate"), index),
        )

    def _summarised(self, values: Floats, name: str) -> dict[str, Floats]:
        lower, upper = np.quantile(values[1:], tails(self._level), axis=0)
        return {name: values[0], "lower": lower, "upper": upper}

    @property
    def table(self) -> pd.DataFrame:
        """The roots."""
        return self.roots

    def _table_title(self) -> str:
        return "Roots"

    def _table_notes(self) -> list[str]:
        return [f"The process is stable in {100 * self.share_stable:.1f}% of draws."]

    def __repr__(self) -> str:
        return printable(
            "\n".join([self._table_title(), format_table(self.roots), "", *self._table_notes()])
        )

    def plot(self) -> "Figure":
        """The impulse responses: a column for each shock, and a row for each outcome.

        Returns
        -------
        Figure
            Matplotlib's, to show, change or save.
        """
        count = len(self._names)
        style = next(series_styles())
        figure, panels = new_figure(1.5 + 3.3 * count, 0.8 + 2.4 * count, count, count, sharex=True)
        paths = self.responses.groupby(["shock", "response"], sort=False)
        for axes, ((shock, response), path) in zip(
            panels.reshape(count, count).T.flat, paths, strict=True
        ):
            waves = np.arange(len(path))
            axes.axhline(0, color="0.7", linewidth=0.8)
            axes.fill_between(
                waves, path["lower"], path["upper"], color=style["color"], alpha=0.15, linewidth=0
            )
            axes.plot(waves, path["estimate"], **style)
            axes.set_title(literal(f"{response} after one unit of {shock}"), fontsize=10)
        figure.supylabel("Change in the latent outcome", fontsize=10)
        figure.supxlabel(
            f"Waves since the shock, with {100 * self._level:g}% intervals", fontsize=10
        )
        return figure


def dynamics(
    result: Result,
    *,
    horizon: int = 8,
    level: float = 0.95,
    draws: int = 4000,
    random_seed: Seed = None,
) -> Dynamics:
    """The stability roots and impulse responses of a fitted `CensoredVAR`.

    Parameters
    ----------
    result
        Of a `CensoredVAR`.
    horizon
        The last wave of the responses.
    level
        The probability of the intervals.
    draws
        The number of normal draws of the coefficients. A posterior gives its own instead.
    random_seed
        A number or a NumPy generator, for the same draws each time.

    Returns
    -------
    Dynamics
        The roots, the responses and their plot.

    Examples
    --------
    >>> var = bp.CensoredVAR("lwage", panel)
    >>> type(bp.dynamics(var.fit_als(), random_seed=1)).__name__
    'Dynamics'
    """
    if not isinstance(result, Estimates | Fit | Posterior):
        raise BayespanelError(NO_AUTOREGRESSION)
    autoregression = panel_model_of(result, NO_AUTOREGRESSION).autoregression()
    require_count("horizon", horizon)
    require_count("draws", draws, least=2)
    names = autoregression.outcomes
    labels = autoregression.labels
    rng = np.random.default_rng(random_seed)
    if not set(labels) <= set(result.params.index):
        raise BayespanelError(f"The {result.method} result has no lags. Pass the fit itself.")
    estimate = result.params[labels].to_numpy()
    if isinstance(result, Posterior):
        drawn = result.draws[labels].to_numpy()
    else:
        spread = result.cov_root[result.params.index.get_indexer(labels)]
        held = [getattr(result, "status", {}).get(label) == "fixed" for label in labels]
        spread = np.where(np.array(held)[:, None], 0.0, spread)
        if np.isnan(spread).any():
            raise BayespanelError("The lags have no standard errors: see the fit's notes.")
        drawn = estimate + rng.standard_normal((draws, spread.shape[1])) @ spread.T
    slopes = np.vstack([estimate, drawn]).reshape(len(drawn) + 1, len(names), -1)
    return Dynamics(names, slopes, horizon, level)
