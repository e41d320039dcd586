"""Self-rated health: data simulated from Heiss's table 3, and the models for it and for the HRS."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import bayespanel as bp
from bayespanel.ops.rules import Rule

from . import published

_AGES = [f"over{knot}" for knot in range(50, 100, 10)]
_OTHERS = ["female", "nonwhite", "high_school", "some_college", "college"]
FORMULA = "srhs ~ " + " + ".join(_AGES + _OTHERS)
LAG_COVARIATES = " + ".join(["age", *_OTHERS])


def state_model(data: pd.DataFrame, rule: Rule | None = None) -> bp.ThresholdModel:
    panel = bp.Panel(data, "id", "wave")
    return bp.ThresholdModel(FORMULA, panel, "ordered_logit", "state", integration=rule)


def simulated_data(
    n_units: int = published.N_UNITS, seed: int = 2006
) -> tuple[pd.DataFrame, dict[str, float]]:
    """A panel with the paper's mix of lengths, and the parameters behind it.

    The paper does not describe its regressors, so their distribution is assumed. The cuts are
    those that give table 1's shares.
    """
    rng = np.random.default_rng(seed)
    frame = _regressors(n_units, rng)
    truth = published.TABLE_3["estimate"].to_dict()
    index = sum(truth[f"beta[{name}]"] * frame[name].to_numpy() for name in _AGES + _OTHERS)
    index = np.resize(index, 10 * published.N_ROWS)
    utility = (
        index
        + truth["sigma_state"] * rng.standard_normal(index.size)
        + rng.logistic(size=index.size)
    )
    shares = published.TABLE_1.loc["all"]
    cuts = np.quantile(utility, (shares.cumsum() / shares.sum()).iloc[:-1])
    truth |= {f"cut[{k}]": float(cut) for k, cut in enumerate(cuts, 1)}
    # Any outcome will do to make the model; all of it is replaced.
    frame["srhs"] = pd.Categorical.from_codes(frame.index % 5, published.LEVELS, ordered=True)
    return state_model(frame).simulate(truth, random_seed=rng), truth


def _regressors(n_units: int, rng: np.random.Generator) -> pd.DataFrame:
    share = n_units / published.N_UNITS
    n_complete = round(published.N_COMPLETE * share)
    n_others = n_units - n_complete
    # The others have one to five waves, and as many rows in all as in the paper.
    extra = round(published.N_ROWS * share) - 6 * n_complete - n_others
    slots = rng.choice(4 * n_others, extra, replace=False)
    waves = np.append(np.full(n_complete, 6), 1 + np.bincount(slots // 4, minlength=n_others))
    first_age = np.append(rng.uniform(51, 61, n_complete), rng.uniform(51, 91, n_others))
    schooling = rng.choice(4, n_units, p=[0.28, 0.36, 0.19, 0.17])
    people = pd.DataFrame(
        {
            "id": range(n_units),
            "age": first_age,
            "female": rng.binomial(1, 0.56, n_units),
            "nonwhite": rng.binomial(1, 0.19, n_units),
        }
        | {name: (schooling == k).astype(int) for k, name in enumerate(_OTHERS[2:], 1)}
    )
    frame = people.loc[people.index.repeat(waves)].reset_index(drop=True)
    frame["wave"] = frame.groupby("id").cumcount() + 1
    frame["age"] += 2 * (frame["wave"] - 1)
    return frame.assign(**{name: (frame["age"] - int(name[4:])).clip(lower=0) for name in _AGES})


def health_sample(n_units: int, seed: int = 2006) -> pd.DataFrame:
    """Some people from `hrs_srhs.csv.gz` in the folder BAYESPANEL_DATA, or else simulated ones.

    `health` rises from poor to excellent, and `decades` are those of age over 60.
    """
    file = Path(os.environ.get("BAYESPANEL_DATA", ".")) / "hrs_srhs.csv.gz"
    if file.is_file():
        hrs = pd.read_csv(file)
        chosen = np.random.default_rng(seed).choice(hrs["id"].unique(), n_units, replace=False)
        hrs = hrs[hrs["id"].isin(chosen)]
        data = hrs.assign(
            wave=hrs["t"],
            health=6 - hrs["srhs"],
            female=1 * (hrs["gender"] == 2),
            college=1 * (hrs["education"] == 5),
        )
    else:
        print(f"There is no {file}, so these data are simulated.")
        data = simulated_data(n_units, seed)[0]
        data = data.assign(health=1 + data["srhs"].cat.codes)
    data = data.assign(decades=(data["age"] - 60) / 10)
    return data[["id", "wave", "health", "female", "college", "decades"]]


def hrs_models(hrs: pd.DataFrame) -> dict[str, bp.ThresholdModel]:
    """The three explanations of persistence, for the HRS extract of R's LMest package."""
    data = hrs.assign(
        female=(hrs["gender"] == 2).astype(int),
        nonwhite=(hrs["race"] > 1).astype(int),
        some_college=(hrs["education"] == 4).astype(int),
        college=(hrs["education"] == 5).astype(int),
        decades_over_60=(hrs["age"] - 60) / 10,
    )
    regressors = "female + nonwhite + some_college + college + decades_over_60"
    return rival_models(bp.Panel(data, "id", "t"), regressors)


def rival_models(panel: bp.Panel, regressors: str) -> dict[str, bp.ThresholdModel]:
    """Heckman's equation keeps the first wave, so that all three explain the same rows."""
    static = f"srhs ~ {regressors}"
    dynamic = f"srhs ~ lag(srhs) + {regressors}"
    return {
        "Random effect": bp.ThresholdModel(static, panel, "ordered_logit", "re"),
        "Markov and random effect": bp.ThresholdModel(
            dynamic, panel, "ordered_logit", "re", bp.Heckman()
        ),
        "Latent state": bp.ThresholdModel(static, panel, "ordered_logit", "state"),
    }
