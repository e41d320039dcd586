"""The three-stage estimator in repeated samples: its test's size, and its bias with a lag."""

import warnings

import numpy as np
import pandas as pd

import bayespanel as bp

_FAMILIES = {"probit": "probit", "ordered": "ordered_probit", "tobit": bp.Tobit(0)}


def _panel(rng: np.random.Generator, n_units: int, kind: str, lag: float, sigma: float) -> bp.Panel:
    x = rng.standard_normal((n_units, 4))
    effect = sigma * rng.standard_normal((n_units, 1))
    latent = 0.7 * x + effect + rng.standard_normal(x.shape)
    for wave in 1, 2, 3:
        latent[:, wave] += lag * ((latent[:, wave - 1] > 0) - 0.5)
    y = (
        latent.clip(0)
        if kind == "tobit"
        else np.searchsorted([0, 1][: 1 + (kind == "ordered")], latent)
    )
    unit, wave = np.indices(x.shape)
    columns = {"id": unit, "t": wave, "x": x, "y": y}
    return bp.Panel(pd.DataFrame({name: v.ravel() for name, v in columns.items()}), "id", "t")


def sizes(replications: int, n_units: int = 2000, seed: int = 1) -> pd.DataFrame:
    """How often the test rejects a true random-effects model at the 5% level."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(0.0, list(_FAMILIES), ["full", "diagonal"])
    for kind, family in _FAMILIES.items():
        for _ in range(replications):
            model = bp.ThresholdModel("y ~ x", _panel(rng, n_units, kind, 0.0, 1.0), family)
            table.loc[kind] += [model.fit_three_stage(weights=w).test.pvalue < 0.05 for w in table]
    return table / replications


def lag_bias(n_units: int = 50_000, seed: int = 1) -> pd.DataFrame:
    """Estimates from one large panel for each sigma_alpha. The lag's coefficient is 0.5."""
    rng = np.random.default_rng(seed)
    rows = {}
    for sigma in 0.25, 0.5, 1.0, 1.5:
        panel = _panel(rng, n_units, "probit", 0.5, sigma)
        model = bp.ThresholdModel("y ~ lag(y) + x", panel, initial=bp.Heckman("x", theta=1))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The first stage takes the lagged outcome")
            fits = {"three-stage": model.fit_three_stage(), "ML": model.fit_ml()}
        rows[sigma] = {
            (name, label): fit.params[label]
            for name, fit in fits.items()
            for label in ("beta[lag(y)]", "sigma_alpha")
        }
    return pd.DataFrame(rows).T.rename_axis("true sigma_alpha")


if __name__ == "__main__":
    print(lag_bias().round(3), sizes(1000), sep="\n\n")
