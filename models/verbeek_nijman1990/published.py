"""Figures from Verbeek and Nijman (1990)."""

import pandas as pd

# Each column of tables 1 and 2 changes one setting of the reference design.
COLUMNS: dict[str, dict[str, float]] = {
    "reference": {},
    "R2_y=.9": {"r2_outcome": 0.9},
    "R2_r=.1": {"r2_response": 0.1},
    "rho_alpha=.9": {"share_alpha": 0.9},
    "rho_x=.3": {"rho_x": 0.3},
    "p0=Phi(1)": {"gamma_0": 1.0},
    "rho_xi=.9": {"share_xi": 0.9},
    "rho_effects=.9": {"rho_effects": 0.9},
}
PANELS: dict[str, dict[str, float]] = {"A": {}, "B": {"rho_shocks": 0.0}, "C": {"by_mean": True}}

# Table 2 is for this many units, and was estimated from a sample of that many.
N_UNITS = 500
N_SIMULATED = 25_000


def _table(rows: dict[tuple[str, str], tuple[float, ...]]) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows)), list(COLUMNS))


# The slope's relative bias, in per cent.
TABLE_1 = _table(
    {
        ("A", "FE(B)"): (-78, -8, -49, -25, -90, -61, -28, -77),
        ("A", "RE(B)"): (-79, -9, -49, -27, -93, -61, -39, -81),
        ("A", "FE(U)"): (-98, -10, -50, -33, -101, -77, -37, -98),
        ("A", "RE(U)"): (-116, -13, -53, -39, -115, -88, -56, -121),
        ("B", "RE(B)"): (-6, -1, -5, -2, -6, -6, -17, -11),
        ("B", "RE(U)"): (-6, -1, -4, -6, -7, -5, -19, -12),
        ("C", "RE(B)"): (-34, -3, -38, -1, -17, -27, -17, -35),
        ("C", "RE(U)"): (-74, -7, -44, -4, -41, -61, -32, -75),
    }
)

# The paper labels the second "RE(B~U), FE(B)~RE(U)"; the model card says why it is read so.
_SEPARATE = "B(FE~RE) & U(FE~RE)"
_THREE = "RE(B~U) & U(FE~RE)"

# Decentrality parameters, under the names that bp.selectivity_tests gives the tests.
TABLE_2 = _table(
    {
        ("A", "FE(B~U)"): (1.41, 1.27, 0.07, 2.00, 0.31, 1.52, 0.26, 1.05),
        ("A", "RE(B~U)"): (7.23, 6.00, 0.06, 3.55, 1.53, 7.48, 1.84, 7.33),
        ("A", "U(FE~RE)"): (0.85, 0.72, 0.03, 1.76, 0.60, 0.43, 1.13, 0.72),
        ("A", "FE(B)~RE(U)"): (2.07, 1.81, 0.01, 3.55, 0.85, 1.43, 1.37, 1.66),
        ("A", _SEPARATE): (2.04, 1.64, 0.04, 2.02, 0.89, 1.83, 1.39, 2.49),
        ("A", _THREE): (7.27, 6.04, 0.10, 4.25, 1.69, 7.48, 2.44, 7.34),
        ("A", "add: responses"): (0.01, 0.01, 0.04, 0.14, 0.03, 0.11, 0.10, 0.04),
        ("A", "add: complete"): (0.03, 0.03, 0.00, 0.24, 0.04, 0.04, 0.17, 0.14),
        ("A", "add: previous response"): (0.02, 0.01, 0.01, 0.02, 0.00, 0.14, 0.03, 0.02),
        ("A", "LM"): (55.1, 49.2, 5.46, 31.3, 58.5, 57.3, 14.1, 66.3),
        ("B", "RE(B~U)"): (0.07, 0.06, 0.00, 0.02, 0.00, 0.02, 0.00, 0.00),
        ("B", "U(FE~RE)"): (0.12, 0.35, 0.06, 0.72, 0.09, 0.01, 0.81, 0.41),
        ("B", "FE(B)~RE(U)"): (0.06, 0.45, 0.04, 0.18, 0.04, 0.00, 0.81, 0.38),
        ("B", _SEPARATE): (0.17, 0.44, 0.00, 0.79, 0.12, 0.02, 0.98, 0.57),
        ("B", _THREE): (0.15, 0.36, 0.07, 0.73, 0.11, 0.05, 0.84, 0.46),
        ("B", "add: responses"): (0.09, 0.07, 1.88, 0.61, 0.32, 0.22, 1.23, 0.59),
        ("B", "add: complete"): (0.06, 0.09, 1.31, 0.39, 0.17, 0.21, 0.98, 0.64),
        ("B", "add: previous response"): (0.00, 0.12, 0.16, 0.00, 0.14, 0.04, 0.27, 0.15),
        ("B", "LM"): (1.33, 0.13, 4.12, 4.95, 1.06, 1.15, 5.92, 3.74),
        ("C", "RE(B~U)"): (19.6, 19.4, 0.10, 1.47, 11.4, 20.7, 8.96, 17.7),
        ("C", "U(FE~RE)"): (19.9, 18.3, 3.73, 6.68, 22.4, 15.2, 4.35, 19.3),
        ("C", "FE(B)~RE(U)"): (16.0, 14.7, 1.56, 2.50, 15.1, 12.7, 3.93, 15.3),
        ("C", _SEPARATE): (30.6, 29.3, 3.73, 7.60, 27.1, 28.3, 11.9, 29.2),
        ("C", _THREE): (29.4, 28.4, 3.74, 6.86, 24.5, 27.5, 11.4, 27.9),
        ("C", "add: responses"): (29.9, 27.6, 0.09, 3.92, 36.7, 27.0, 16.0, 24.9),
        ("C", "add: complete"): (22.7, 21.6, 0.08, 3.16, 30.6, 21.6, 13.9, 18.5),
        ("C", "add: previous response"): (2.80, 2.29, 0.05, 0.04, 5.85, 2.10, 0.59, 2.19),
        ("C", "LM"): (75.9, 73.6, 13.7, 20.1, 83.8, 66.8, 12.1, 83.0),
    }
)

# The probability of rejection at 5%, by degrees of freedom and decentrality.
TABLE_3 = pd.DataFrame(
    [
        [0.05, 0.17, 0.29, 0.41, 0.52, 0.61, 0.89, 0.99],
        [0.05, 0.13, 0.23, 0.32, 0.42, 0.50, 0.82, 0.99],
    ],
    index=[1, 2],
    columns=[0, 1, 2, 3, 4, 5, 10, 20],
)
