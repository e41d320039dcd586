"""Figures from Plum (2014)."""

import pandas as pd

# The values behind illustration 1.
TRUTH = {
    "beta[Intercept]": 0.35,
    "beta[lag(y)]": 0.46,
    "beta[x1]": 0.25,
    "beta[x2]": 0.75,
    "beta[x3]": 0.55,
    "initial[Intercept]": 0.7,
    "initial[x1]": 0.35,
    "initial[x2]": 0.66,
    "initial[x3]": 0.25,
    "initial[instrument]": 1.5,
    "sigma_alpha": 2**0.5,
    "theta": 1.0,
}

# Table 1: the primes of each column, and its simulated log-likelihood on his data.
TABLE_1 = {
    (7, 13, 29, 31, 67): -2077.769,
    (2, 7, 23, 31, 83): -2078.334,
    (2, 23, 41, 79, 83): -2078.834,
    (17, 19, 43, 59, 79): -2076.100,
    (3, 37, 43, 47, 83): -2079.220,
    (3, 17, 31, 59, 97): -2077.593,
    (19, 23, 53, 67, 71): -2080.571,
    (2, 3, 19, 73, 79): -2079.387,
    (13, 23, 31, 43, 59): -2077.690,
    (5, 59, 61, 89, 97): -2076.939,
}

# Table 3, the column with 100 Halton draws.
TABLE_3 = pd.DataFrame.from_dict(
    {
        "beta[Intercept]": (0.076, 0.400),
        "beta[lag(union)]": (1.325, 0.154),
        "beta[age]": (-0.023, 0.008),
        "beta[grade]": (-0.037, 0.020),
        "beta[south]": (-0.374, 0.099),
        "initial[Intercept]": (-0.866, 0.853),
        "initial[age]": (0.010, 0.024),
        "initial[grade]": (-0.013, 0.034),
        "initial[south]": (-0.760, 0.168),
        "initial[not_smsa]": (-0.418, 0.167),
        "sigma_alpha^2": (1.080, 0.307),
        "theta": (1.239, 0.216),
        "rho": (-0.338, 0.058),
    },
    orient="index",
    columns=["estimate", "std_error"],
)
