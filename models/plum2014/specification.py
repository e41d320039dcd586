"""The data and the models of Plum's two illustrations."""

import numpy as np
import pandas as pd

import bayespanel as bp
from bayespanel.ops.rules import Rule

from .published import TRUTH

_INITIAL = bp.Heckman("x1 + x2 + x3 + instrument")


def simulated_data(seed: int = 2014, n_units: int = 1000) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Illustration 1: five complete waves, and what is left of them after his deletions."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        rng.standard_normal((5 * n_units, 4)), columns=["x1", "x2", "x3", "instrument"]
    )
    frame["id"], frame["wave"] = np.repeat(range(n_units), 5), np.tile(range(1, 6), n_units)
    # Any outcome will do to make the model; all of it is replaced.
    frame["y"] = rng.integers(2, size=len(frame))
    complete = balanced_model(frame).simulate(TRUTH, random_seed=rng)
    complete["ylag"] = bp.Panel(complete, "id", "wave").lag("y")

    lot = np.repeat(rng.random(n_units), 5)
    wave = complete["wave"]
    deleted = ((wave == 5) & (lot > 0.85)) | ((wave >= 4) & (lot < 0.10))
    deleted |= (wave == 3) & (lot > 0.25) & (lot <= 0.30)
    return complete, complete[~deleted]


def balanced_model(data: pd.DataFrame, rule: Rule | None = None) -> bp.ThresholdModel:
    panel = bp.Panel(data, "id", "wave")
    return bp.ThresholdModel("y ~ lag(y) + x1 + x2 + x3", panel, initial=_INITIAL, integration=rule)


def unbalanced_model(data: pd.DataFrame, rule: Rule | None = None) -> bp.ThresholdModel:
    """The lag was made before the deletions, so it is known across a gap, and is a column."""
    panel = bp.Panel(data, "id", "wave")
    return bp.ThresholdModel("y ~ ylag + x1 + x2 + x3", panel, initial=_INITIAL, integration=rule)


def union_sample(union: pd.DataFrame) -> pd.DataFrame:
    """Illustration 2: the women seen in all six waves from 1978 on, without 1983."""
    rows = union[(union["year"] >= 78) & (union["year"] != 83)]
    return rows[rows.groupby("idcode")["year"].transform("size") == 6]


def union_model(sample: pd.DataFrame, rule: Rule | None = None) -> bp.ThresholdModel:
    """The years are uneven, and he takes them as consecutive waves."""
    return bp.ThresholdModel(
        "union ~ lag(union) + age + grade + south",
        bp.Panel(sample, "idcode", "year", spacing="waves"),
        errors="re+ar1",
        initial=bp.Heckman("age + grade + south + not_smsa"),
        integration=rule,
    )
