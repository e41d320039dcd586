"""Figures from Arminger (1992)."""

import pandas as pd

N_UNITS = 1246

# Wave 0's equation, from table 1.
INITIAL = {
    **{"Intercept": 3.409, "ALD": 0.108, "ALDSQ": -0.081, "ALH": -0.049, "ALT": -0.272},
    **{"ALTSQ": 0.336, "GZ": 0.710, "BB1": -0.149, "BB2": 0.0, "BST2": -0.375},
}
TABLE_1_LAG = pd.Series({1: 0.715, 2: 0.467, 3: 1.071})
TABLE_1_CORRELATIONS = {
    (1, 0): -0.092,
    (2, 0): -0.046,
    (3, 0): -0.062,
    (2, 1): 0.282,
    (3, 1): 0.098,
    (3, 2): 0.097,
}
TABLE_2 = pd.Series(
    {
        **{"constant[1]": -1.395, "constant[2]": -2.406, "constant[3]": -1.149},
        **{"lag(EST)": 0.826, "NBDL": 0.304, "NBDLS": -0.791, "ALT": -0.069, "ALTSQ": 0.111},
        **{"FST": -0.412, "BST2": -0.641, "lambda[2]": 0.682, "lambda[3]": 1.062},
        "sigma_alpha^2": 0.194,
    }
)
CHI_SQUARE = 7.44
DF = 14
