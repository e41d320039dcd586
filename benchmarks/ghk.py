"""The GHK kernel beside SciPy and R's mvtnorm, for a probit with a unit effect and AR(1) shocks.

Each peer gets its cheapest setting that is as accurate as our default. Our draws are then doubled
until we are at least as accurate as that. The error is the root mean square over the units' log
probabilities. Our time includes the gradient, but not the Sobol points, which a fit makes once.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy import linalg, stats
from threadpoolctl import threadpool_limits

from bayespanel._types import Floats
from bayespanel.kernels.ghk import ghk_loglik
from bayespanel.ops.rules import GHK
from benchmarks.harness import describe_machine, median_seconds, report

N_UNITS, WAVES, TARGET = 100, (6, 12), 5
RULES = [GHK(GHK().definite_draws << k) for k in range(12)]
REFERENCE = GHK(2**18, seed=1)
# The most points that a peer may use. The fewest give its smallest rule.
BUDGETS = [10 * 2**k for k in range(13)]

# Lower and upper bounds with a row for each unit, and the covariance.
type Problem = tuple[Floats, Floats, Floats]
# From a budget to the units' log probabilities, and a way to get the seconds that they take.
type Peer = Callable[[Problem, int], tuple[Floats, Callable[[], float]]]


def make_problem(waves: int) -> Problem:
    rng = np.random.default_rng(waves)
    covariance = 1 + linalg.toeplitz(0.5 ** np.arange(waves))
    index = 0.2 + 0.7 * rng.standard_normal((N_UNITS, waves))
    positive = index + rng.multivariate_normal(np.zeros(waves), covariance, N_UNITS) > 0
    return np.where(positive, -index, -np.inf), np.where(positive, np.inf, -index), covariance


def our_work(problem: Problem, rule: GHK, sort: bool = False) -> Callable[[], Floats]:
    lower, upper, covariance = problem
    starts = np.arange(0, lower.size + 1, len(covariance))
    # Models take the waves in order. The least likely first is more accurate, for the reference.
    order = np.argsort(np.minimum(upper, -lower)) if sort else np.indices(lower.shape)[1]
    lower, upper = (np.take_along_axis(bounds, order, axis=1) for bounds in (lower, upper))
    later, earlier = np.tril_indices_from(covariance)
    packed = covariance[order[:, later], order[:, earlier]].ravel()
    units = lower.ravel(), upper.ravel(), packed, starts, np.zeros(lower.size, dtype=bool)
    uniforms = rule.uniforms(starts)
    return lambda: ghk_loglik(*units, *uniforms, rule.definite_draws)[0]


def scipy_cdf(problem: Problem, budget: int) -> tuple[Floats, Callable[[], float]]:
    lower, upper, covariance = problem
    normal = stats.multivariate_normal(cov=covariance, seed=1, maxpts=budget, abseps=0, releps=0)
    # One call, in which SciPy loops over the units.
    work = partial(normal.cdf, upper, lower_limit=lower)
    return np.log(work()), partial(median_seconds, work, 3)


def pmvnorm(problem: Problem, budget: int) -> tuple[Floats, Callable[[], float]]:
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"{name}.csv" for name in ("lower", "upper", "covariance")]
        for path, table in zip(paths, problem, strict=True):
            np.savetxt(path, table, delimiter=",")
        command = ["Rscript", Path(__file__).with_name("mvtnorm.R"), *paths, str(budget)]
        seconds, *found = map(float, subprocess.check_output(command, text=True).split())
    return np.array(found), lambda: seconds


def compare(problem: Problem, reference: Floats, name: str, peer: Peer) -> None:
    def error(found: Floats) -> float:
        return float(np.sqrt(np.mean((found - reference) ** 2)))

    wanted = error(our_work(problem, RULES[0])())
    for budget in BUDGETS:
        found, timer = peer(problem, budget)
        if (theirs := error(found)) <= wanted:
            break
    else:
        raise SystemExit(f"{name} does not come within {wanted:.2g} of the reference.")
    for rule in RULES:
        work = our_work(problem, rule)
        if (ours := error(work())) <= theirs:
            seconds, peers = median_seconds(work, 9 if rule.definite_draws < 10_000 else 3), timer()
            return report(
                f"{N_UNITS} units in {len(problem[2])} waves",
                f"{1000 * seconds:.1f} ms with {rule.draws} draws, error {ours:.2g}",
                f"{name} {1000 * peers:.0f} ms with maxpts {budget}, error {theirs:.2g}",
                peers / seconds,
                TARGET,
            )
    raise SystemExit(f"GHK does not reach the error of {name}, {theirs:.2g}.")


if __name__ == "__main__":
    if not shutil.which("Rscript"):
        raise SystemExit("This benchmark needs R with mvtnorm (Debian: r-cran-mvtnorm).")
    describe_machine()
    with threadpool_limits(1):
        for waves in WAVES:
            problem = make_problem(waves)
            reference = our_work(problem, REFERENCE, sort=True)()
            compare(problem, reference, "SciPy", scipy_cdf)
            compare(problem, reference, "mvtnorm", pmvnorm)
