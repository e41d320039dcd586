"""Arminger's absorbing-state model (section 6), on liver disease that ends in death."""

import pandas as pd

import bayespanel as bp

LEVELS = ["stage 1-2", "stage 3", "stage 4", "dead"]
_DIED = 2


def disease_panel(visits: pd.DataFrame) -> bp.Panel:
    """One wave for each visit of pbcseq, and one more for a death."""
    visits = visits.sort_values(["id", "day"])
    visits = visits.assign(
        wave=visits.groupby("id").cumcount(), code=visits["stage"].clip(lower=2) - 2
    )
    last = visits[visits["status"] == _DIED].groupby("id").tail(1)
    deaths = last[["id", "age", "sex", "trt"]].assign(
        wave=last["wave"] + 1, code=LEVELS.index("dead")
    )
    rows = pd.concat([visits, deaths], ignore_index=True)
    rows["disease"] = pd.Categorical.from_codes(rows["code"], LEVELS, ordered=True)
    return bp.Panel(rows, "id", "wave")


def absorbing_model(panel: bp.Panel, errors: str = "re") -> bp.ThresholdModel:
    """As in the paper, regressors that change are taken from the wave before."""
    return bp.ThresholdModel(
        "disease ~ sex + I(age / 10) + trt + wave + lag(np.log(bili)) + lag(albumin)",
        panel,
        "ordered_probit",
        errors,
        absorbing="dead",
    )
