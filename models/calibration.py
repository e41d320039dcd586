"""Calibration of NUTS in both forms, and coverage of ML's intervals, for each paper's model."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayespanel as bp

_SLOPE = bp.Prior("Normal", sigma=0.6)
_SCALE = bp.Prior("Gamma", alpha=6, beta=6)
_CORRELATION = bp.Prior("Normal", sigma=0.35)


def _panel(n_units: int, n_waves: int, kind: str = "binary") -> bp.Panel:
    """Regressors, and an outcome that only gives the model its shape."""
    rng = np.random.default_rng(1)
    (unit, wave) = np.divmod(np.arange(n_units * n_waves), n_waves)
    x, z, noise, answer = rng.standard_normal((4, unit.size))
    y = {
        "binary": 1 * (noise > 0),
        "ordered": pd.Categorical(np.searchsorted([-0.5, 0.5], noise), ordered=True),
        "censored": noise.clip(0),
        "selected": np.where(answer > 0, noise, np.nan),
    }[kind]
    columns = {"id": unit, "t": wave, "x": x, "z": z, "y": y, "s": 1 * (answer > 0)}
    return bp.Panel(pd.DataFrame(columns), "id", "t")


def plum2014(n_units: int) -> bp.ThresholdModel:
    priors = {"beta": _SLOPE, "initial": _SLOPE, "sigma_alpha": _SCALE, "rho": _CORRELATION}
    priors["theta"] = bp.Prior("Normal", mu=1, sigma=0.4)
    options = {"errors": "re+ar1", "initial": bp.Heckman("z"), "priors": priors}
    return bp.ThresholdModel("y ~ lag(y) + x", _panel(n_units, 4), **options)


def heiss2006(n_units: int) -> bp.ThresholdModel:
    priors = {"beta": _SLOPE, "cut": bp.Prior("Normal", sigma=1.5)}
    priors["sigma_state"] = bp.Prior("Gamma", alpha=10, beta=5)
    priors["rho"] = bp.Prior("Beta", alpha=6, beta=2)
    panel = _panel(n_units, 4, "ordered")
    return bp.ThresholdModel("y ~ x", panel, "ordered_logit", "state", priors=priors)


def verbeek_nijman1990(n_units: int) -> bp.SelectionModel:
    priors = dict.fromkeys(["beta", "selection"], _SLOPE)
    priors |= dict.fromkeys(["sigma_alpha", "sigma_xi", "sigma_eps"], _SCALE)
    priors |= dict.fromkeys(["rho_effects", "rho_shocks"], _CORRELATION)
    panel = _panel(n_units, 3, "selected")
    return bp.SelectionModel("y ~ x", "s ~ z", panel, complete_first_wave=False, priors=priors)


def arellano_bover_labeaga1997(n_units: int) -> bp.CensoredVAR:
    make = partial(bp.CensoredVAR, "y", _panel(n_units, 4, "censored"), lower=0, time_effects=False)
    kinds = {"sig": _SCALE, "rho": _CORRELATION, "ar1": _CORRELATION}
    return make(priors={label: kinds.get(label[:3], _SLOPE) for label in make().labels})


def arminger1992(n_units: int) -> bp.ThresholdModel:
    priors = dict.fromkeys(["beta", "initial"], _SLOPE)
    priors |= dict.fromkeys(["sigma_alpha", "sigma_u"], _SCALE)
    priors["beta[lag(latent(y))]"] = bp.Prior("Uniform", lower=-0.6, upper=0.6)
    start = bp.BhargavaSargan("x")
    return bp.ThresholdModel(
        "y ~ lag(latent(y)) + x", _panel(n_units, 4), initial=start, priors=priors
    )


PAPERS = {
    make.__name__: make
    for make in (plum2014, heiss2006, verbeek_nijman1990, arellano_bover_labeaga1997, arminger1992)
}
SMALL = 30
LARGE = 500


def with_the_wrong_link(model: bp.ThresholdModel, rng: np.random.Generator) -> Any:
    """A wrong likelihood: normal shocks, where the data have logistic ones."""
    given = model.formula, model.panel, "ordered_probit", model.errors
    wrong = bp.ThresholdModel(*given, priors=dict(model.priors))
    return wrong.sample(400, tune=100, chains=1, random_seed=rng, progressbar=False)


def covered(paper: str, method: str | None, rng: np.random.Generator) -> pd.Series:
    """Whether each 95% interval holds its true value; missing where there is no interval."""
    model = PAPERS[paper](LARGE)
    values = {"cut[1]": -1.0, "cut[2]": 1.0, "sigma_state": 2.0, "theta": 1.0}
    values["rho"] = 0.8 if paper == "heiss2006" else -0.3
    truth = pd.Series({at: values.get(at, 1.0 if "sigma" in at else 0.4) for at in model.labels})
    data = bp.Panel(model.simulate(truth, random_seed=rng), "id", "t")
    fit = type(model)(panel=data, **model.recipe().arguments).fit_ml()
    if not fit.converged:
        raise bp.BayespanelError("The search did not converge.")
    ends = fit.conf_int(method=method)
    return (1.0 * truth.between(ends["lower"], ends["upper"])).where(ends.notna().all(axis=1))


def run(paper: str, part: str, out: Path, executor: Any, fits: int) -> str:
    options = {"random_seed": 1, "executor": executor, "checkpoint": out / f"{paper}_{part}.jsonl"}
    if part in ("ml", "wald", "profile"):
        rows = bp.study(partial(covered, paper, None if part == "ml" else part), fits, **options)
        hits = rows[rows["error"] == ""].drop(columns=["warnings", "error"])
        return (
            f"{len(hits)} fits, {hits.isna().any(axis=1).sum()} with some interval missing\n"
            f"Coverage\n"
            f"{hits.mean().round(3).to_string()}"
        )
    sampler, form = (with_the_wrong_link, "marginal") if part == "wrong" else (None, part)
    # A few more, for the data that a model refuses.
    count = 210 if part == "marginal" else 105
    found = bp.calibrate(PAPERS[paper](SMALL), count, sampler, form=form, **options)
    found.plot().savefig(out / f"{paper}_{part}.png", dpi=120)
    return repr(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--papers", nargs="+", choices=PAPERS, default=list(PAPERS))
    parts = ["marginal", "latent", "ml", "wrong"]
    parser.add_argument("--parts", nargs="+", choices=[*parts, "wald", "profile"], default=parts)
    parser.add_argument("--fits", type=int, default=600, help="replications for ML's coverage")
    parser.add_argument("--workers", type=int, help="by default, one for each processor")
    parser.add_argument("--out", type=Path, default=Path("calibration"), help="resumes from here")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as executor:
        for part in options.parts:
            for paper in ["heiss2006"] if part == "wrong" else options.papers:
                found = run(paper, part, options.out, executor, options.fits)
                print(f"\n{paper}, {part}\n{found}", flush=True)


if __name__ == "__main__":
    main()
