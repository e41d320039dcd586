"""Arminger's model of unemployment (section 4), on simulated men and on real union members."""

import numpy as np
import pandas as pd

import bayespanel as bp

from . import published

FORMULA = "EST ~ lag(EST) + NBDL + NBDLS + ALT + ALTSQ + FST + BST2"
INITIAL = " + ".join(list(published.INITIAL)[1:])


def simulated_data(n_units: int = published.N_UNITS, seed: int = 1992) -> pd.DataFrame:
    """Outcomes from his estimates. He does not describe the regressors, so theirs are made up."""
    rng = np.random.default_rng(seed)
    shape = (n_units, 4)
    truth = published.TABLE_2

    def per_unit(values: np.ndarray) -> np.ndarray:
        return np.repeat(values[:, None], 4, axis=1) * 1.0

    spells = rng.poisson(0.6, n_units)
    age = per_unit(rng.integers(22, 56, n_units))
    months = np.minimum(rng.gamma(1.0, 7.0, n_units) * spells, 60).round()
    recent = (rng.random(shape) < 0.2) * rng.integers(1, 25, shape)
    x = {"ALD": per_unit(months), "ALDSQ": per_unit(months**2 / 100), "ALH": per_unit(spells)}
    x |= {"ALT": age, "ALTSQ": age**2 / 100, "NBDL": recent, "NBDLS": recent**2 / 100}
    shares = {"GZ": 0.08, "BB1": 0.6, "BB2": 0.2, "BST2": 0.35, "FST": 0.7}
    x |= {name: per_unit(rng.random(n_units) < share) for name, share in shares.items()}

    scales = np.array([1, 1, 1 / truth["lambda[2]"], 1 / truth["lambda[3]"]])
    covariance = np.full((4, 4), truth["sigma_alpha^2"])
    covariance[0, 1:] = covariance[1:, 0] = [
        published.TABLE_1_CORRELATIONS[t, 0] * scales[t] for t in (1, 2, 3)
    ]
    np.fill_diagonal(covariance, scales**2)
    latent = rng.multivariate_normal(np.zeros(4), covariance, n_units)
    latent[:, 0] += sum(
        slope * x.get(name, np.ones(shape))[:, 0] for name, slope in published.INITIAL.items()
    )
    for t in 1, 2, 3:
        latent[:, t] += truth[f"constant[{t}]"] + truth["lag(EST)"] * (latent[:, t - 1] > 0)
        latent[:, t] += sum(
            truth[name] * values[:, t] for name, values in x.items() if name in truth
        )
    unit, wave = np.indices(shape)
    columns = {"id": unit, "wave": wave, "EST": 1 * (latent > 0), **x}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def paper_model(panel: bp.Panel, formula: str, initial: str) -> bp.ThresholdModel:
    """Eq. 56 and 57 under proportionality: common slopes, and a constant and a scale by wave."""
    start = bp.Heckman(initial, correlation="free")
    return bp.ThresholdModel(
        f"{formula} + C({panel.time})", panel, initial=start, heteroskedastic=True
    )


def unemployment_model(data: pd.DataFrame) -> bp.ThresholdModel:
    return paper_model(bp.Panel(data, "id", "wave"), FORMULA, INITIAL)


def union_model(wages: pd.DataFrame) -> bp.ThresholdModel:
    """The same design for union membership in wagepan's first four years."""
    panel = bp.Panel(wages.query("year <= 1983"), "nr", "year")
    regressors = "married + educ + black + hisp"
    return paper_model(panel, f"union ~ lag(union) + {regressors}", regressors)


def mixed_system(wages: pd.DataFrame) -> bp.SystemModel:
    """A binary, a metric and an ordered outcome in wagepan's last three years."""
    wages = wages.query("year >= 1985")
    wages = wages.assign(workload=1 * (wages["hours"] >= 2080) + (wages["hours"] > 2080))
    family = {"union": "probit", "lwage": "gaussian", "workload": "ordered_probit"}
    equations = [f"{outcome} ~ educ + black + married" for outcome in family]
    return bp.SystemModel(equations, bp.Panel(wages, "nr", "year"), family)
