"""Figures from Heiss (2006)."""

import pandas as pd

N_UNITS = 25_353
N_ROWS = 102_233
N_COMPLETE = 7_173
LEVELS = ["poor", "fair", "good", "very good", "excellent"]

# Per cent of all rows, and then of the rows that follow each level.
TABLE_1 = pd.DataFrame(
    [
        [9.9, 19.2, 30.1, 27.1, 13.8],
        [56.9, 30.5, 9.5, 2.4, 0.8],
        [16.6, 48.0, 26.5, 7.3, 1.6],
        [4.4, 19.1, 49.9, 22.4, 4.2],
        [1.8, 6.7, 27.7, 50.6, 13.3],
        [1.0, 3.2, 12.9, 33.9, 48.9],
    ],
    index=["all", *LEVELS],
    columns=LEVELS,
)

# The cuts are not printed.
TABLE_3 = pd.DataFrame.from_dict(
    {
        "beta[over50]": (-0.1069, 0.0048),
        "beta[over60]": (0.0624, 0.0076),
        "beta[over70]": (-0.0485, 0.0082),
        "beta[over80]": (-0.0074, 0.0122),
        "beta[over90]": (0.0912, 0.0306),
        "beta[female]": (0.0828, 0.0360),
        "beta[nonwhite]": (-1.0119, 0.0465),
        "beta[high_school]": (1.2658, 0.0380),
        "beta[some_college]": (1.8584, 0.0474),
        "beta[college]": (2.7922, 0.0509),
        "sigma_state": (2.8764, 0.0276),
        "rho": (0.9439, 0.0128),
    },
    orient="index",
    columns=["estimate", "std_error"],
)

# The first column is also table 2.
TABLE_4 = pd.DataFrame.from_dict(
    {
        "lag 1": (0.9847, 0.7832, 0.7206, 0.8481),
        "lag 2": (0.5175, 0.4874, 0.4255, 0.5567),
        "lag 3": (0.3251, 0.3161, 0.2470, 0.3795),
        "lag 4": (0.2034, 0.2112, 0.1394, 0.2804),
        "lag 5": (0.2390, 0.1676, 0.0937, 0.2206),
        "age": (-0.0188, -0.0036, -0.0140, 0.0083),
        "female": (0.0823, 0.0214, -0.0726, 0.1138),
        "nonwhite": (-0.1198, -0.1286, -0.2601, -0.0196),
        "high_school": (0.1861, 0.1590, 0.0294, 0.2853),
        "some_college": (0.1762, 0.2310, 0.0938, 0.4135),
        "college": (0.3308, 0.3642, 0.2209, 0.5177),
    },
    orient="index",
    columns=["observed", "mean", "lower", "upper"],
)
