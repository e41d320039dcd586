"""A random-effects probit on wagepan, beside Bambi with nutpie and lme4's glmer."""

import shutil
import statistics
import subprocess
import tempfile
from pathlib import Path

import bambi
import pandas as pd

import bayespanel as bp
from benchmarks.harness import describe_machine, median_seconds, report, smallest_ess

FORMULA = "union ~ married + educ + black + hisp"
CORES, SEEDS = 2, (1, 2, 3)


def make_model(data: pd.DataFrame) -> bp.ThresholdModel:
    return bp.ThresholdModel(FORMULA, bp.Panel(data, "nr", "year"))


def maximum_likelihood(data: pd.DataFrame) -> None:
    if not shutil.which("Rscript"):
        raise SystemExit("The ML benchmark needs R with lme4 (Debian: r-cran-lme4).")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "wagepan.csv")
        command = ["Rscript", Path(__file__).with_name("glmer.R"), path]
        seconds, loglik = map(float, subprocess.check_output(command, text=True).split())
    model = make_model(data)
    if abs(model.fit_ml().loglik - loglik) > 0.01:
        raise SystemExit("The log-likelihoods differ, so the times cannot be compared.")
    for work, fit, target in [
        ("Repeated fit_ml", model.fit_ml, 50),
        ("Panel, model and fit_ml", lambda: make_model(data).fit_ml(), None),
    ]:
        ours = median_seconds(fit, 9)
        report(work, f"{ours:.3f} s", f"glmer {seconds:.1f} s", seconds / ours, target)


def bambi_model(data: pd.DataFrame) -> bambi.Model:
    """With our priors. Bambi too puts the intercept's at the regressors' means."""
    priors = {
        label.removeprefix("beta[").removesuffix("]"): bambi.Prior(
            prior.family, **dict(prior.parameters)
        )
        for label, prior in make_model(data).priors.items()
    }
    priors["1|nr"] = bambi.Prior("Normal", mu=0, sigma=priors.pop("sigma_alpha"))
    formula = f"{FORMULA} + (1 | nr)"
    return bambi.Model(formula, data, family="bernoulli", link="probit", priors=priors)


def nuts(data: pd.DataFrame) -> None:
    names = {"Intercept": "beta[Intercept]", "1|nr_sigma": "sigma_alpha"}
    names |= {name: f"beta[{name}]" for name in ("married", "educ", "black", "hisp")}
    peer = bambi_model(data)
    settings = {"draws": 1000, "chains": 4, "cores": CORES, "progressbar": False}
    ours, theirs = [], []
    for seed in SEEDS:
        posterior = make_model(data).sample(random_seed=seed, **settings)
        idata = peer.fit(inference_method="nutpie", tune=400, random_seed=seed, **settings)
        for name, label in names.items():
            gap = float(idata.posterior[name].mean()) - posterior.params[label]
            if abs(gap) > 0.3 * posterior.std_errors[label]:
                raise SystemExit(f"The posterior means of {label} differ by {gap:.3f}.")
        ours.append(
            smallest_ess(posterior.idata, ["beta", "sigma_alpha"])
            / posterior.idata.posterior.attrs["sampling_time"]
        )
        theirs.append(smallest_ess(idata, list(names)) / idata.posterior.attrs["sampling_time"])
    rate, peers = statistics.median(ours), statistics.median(theirs)
    report("Smallest ESS per second", f"{rate:.0f}", f"Bambi {peers:.1f}", rate / peers, 30)


if __name__ == "__main__":
    describe_machine()
    wagepan = bp.examples.wagepan()
    maximum_likelihood(wagepan)
    nuts(wagepan)
