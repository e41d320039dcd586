"""A small model of each class, on shuffled rows with gaps."""

import numpy as np
import pandas as pd

import bayespanel as bp
from tests.panels import panel_of, selection_model, simulate, simulate_selection

CLASSES = ["threshold", "system", "selection", "autoregression"]


def small_model(kind):
    frame = simulate(40, 4, missing=0.1).sample(frac=1, random_state=1)
    frame["h"] = np.maximum(frame.y + np.random.default_rng(1).standard_normal(len(frame)), 0)
    if kind == "threshold":
        words = pd.Categorical.from_codes(frame.y, ["no", "yes"], ordered=True)
        return bp.ThresholdModel("y ~ x", panel_of(frame.assign(y=words)))
    if kind == "system":
        families = {"y": "probit", "h": bp.Tobit(0)}
        return bp.SystemModel(["y ~ x", "h ~ z"], panel_of(frame), families)
    if kind == "autoregression":
        return bp.CensoredVAR("h", panel_of(frame), lower=0)
    frame = simulate_selection(40, 4, "probit").drop(columns="whole")
    present = frame[(frame.s == 1) | (frame.index % 2 == 0)].assign(x=frame.id % 5, z=frame.id % 3)
    return selection_model(present.sample(frac=1, random_state=1), "probit")


def plain_values(model):
    return {label: 0.9 if label.startswith("sigma") else 0.2 for label in model.labels}
