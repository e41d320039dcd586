import re

import numpy as np
import pandas as pd
import pytest

import bayespanel as bp
from bayespanel.exceptions import collecting_warnings
from bayespanel.formula.new_data import NewData
from tests.panels import simulate

RNG = np.random.default_rng(3)
FRAME = simulate(100, 4).assign(m=RNG.normal(size=400).clip(0), s=(RNG.random(400) < 0.8) * 1)
SCALE = RNG.integers(1, 6, 400)
AGE = RNG.integers(18, 66, 400)


def with_codes(values, *codes):
    values = pd.Series(values, dtype=object)
    values[5::33] = np.resize(np.array(codes, dtype=object), 12)
    return FRAME.assign(v=values.infer_objects())


def warnings_of(build, *arguments):
    with collecting_warnings() as found:
        build(*arguments)
    return [message for message in found if "missing answer" in message]


def regress(data):
    panel = data if isinstance(data, bp.Panel) else bp.Panel(data, "id", "t")
    return bp.LinearModel("x ~ v", panel)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (SCALE, [-9]),
        (SCALE, [-1]),
        (SCALE, [-8, -2, -1]),
        (SCALE, [97, 98, 99]),
        (SCALE, [8, 9]),
        (SCALE, [-9, 99]),
        (SCALE % 2, [-9, -1]),
        (RNG.poisson(1.5, 400), [-1]),
        (AGE, [99]),
        (AGE + 34, [999]),
        (RNG.lognormal(7, 1, 400), [-1]),
        (RNG.lognormal(6, 0.5, 400).round(), [9998, 9999]),
        (RNG.normal(size=400), [-99]),
        (np.array(["north", "south"])[SCALE % 2], ["Don\u2019t know"]),
        (np.array(["north", "south"])[SCALE % 2], ["[-2] Not applicable"]),
    ],
)
def test_codes_are_named_and_the_remedies_work(tmp_path, values, codes):
    df = with_codes(values, *codes)
    df.to_csv(path := tmp_path / "a.csv", index=False)
    (message,) = warnings_of(regress, bp.read_panel(path, "id", "t"))
    assert f"missing={ {'v': codes}!r}" in message
    assert bp.read_panel(path, "id", "t", missing={"v": codes}).data.v.isna().sum() == 12
    (message,) = warnings_of(regress, df)
    exec(message.partition("after: ")[2], {"df": df})
    assert df.v.isna().sum() == 12
    assert not warnings_of(regress, df)


@pytest.mark.parametrize(
    "values",
    [
        RNG.normal(75, 12, 400).round().clip(max=99),
        RNG.integers(0, 101, 400),
        RNG.choice([-1, 1], 400),
        RNG.choice([-1, 0, 1], 400, p=[0.03, 0.6, 0.37]),
        RNG.choice([-2, -1, 1, 2], 400),
        RNG.integers(-3, 11, 400),
        RNG.poisson(3, 400) - RNG.poisson(3, 400),
        np.append(RNG.negative_binomial(1, 0.2, 399), 99),
        np.repeat(np.append(RNG.poisson(4, 99), 99), 4),
        RNG.choice([1990, 1995, 1999], 400),
        RNG.choice([9, 19, 29, 99, 999], 400),
        RNG.choice(["DK", "NA", "SE"], 400),
    ],
)
def test_ordinary_columns_raise_no_alarm(values):
    assert not warnings_of(regress, FRAME.assign(v=values))


@pytest.mark.parametrize("labels", [{}, {1: "a", 2: "b", 3: "c", 4: "d", 5: "e"}])
def test_a_label_shows_a_code_that_its_number_does_not(tmp_path, labels):
    path = tmp_path / "a.dta"
    with_codes(SCALE, 6).to_stata(path, value_labels={"v": labels | {6: "Refused"}})
    with pytest.warns(bp.BayespanelWarning, match=re.escape("6 ('Refused') in 12")):
        bp.ThresholdModel("v ~ x", bp.read_panel(path, "id", "t"), "ordered_probit")
    bp.ThresholdModel("v ~ x", bp.read_panel(path, "id", "t", missing={"v": [6]}), "ordered_probit")


@pytest.mark.parametrize(
    "build",
    [
        lambda panel: bp.ThresholdModel("y ~ lag(v)", panel),
        lambda panel: bp.ThresholdModel("v ~ x", panel, "gaussian"),
        lambda panel: bp.ThresholdModel("v > 2 ~ x", panel),
        lambda panel: bp.SystemModel(["y ~ v", "s ~ v"], panel, "probit"),
        lambda panel: bp.SelectionModel("seen ~ x", "s ~ z + v", panel),
        lambda panel: bp.CensoredVAR("m", panel, exogenous="v"),
        lambda panel: bp.CensoredVAR("v", panel),
        lambda panel: bp.gee("y ~ C(v)", panel),
        lambda panel: bp.LinearModel("v ~ x", panel),
    ],
)
def test_every_model_warns_once_for_a_panel(build):
    frame = with_codes(SCALE, -9).assign(unused=lambda df: df.v, seen=FRAME.m.where(FRAME.s == 1))
    panel = bp.Panel(frame, "id", "t")
    (message,) = warnings_of(build, panel)
    assert "'v' holds -9" in message
    for again in panel, panel.like(frame), NewData(panel, list(frame), [], frame).panel:
        assert not warnings_of(build, again)


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ([1, 2, -1, -1], "holds -1 in"),
        ([1, 2, -1, -2], "holds -2, -1 in"),
        (["Yes", "No", "YES", "No"], "different levels"),
    ],
)
def test_a_yes_or_no_item_with_stray_values(levels, message):
    frame = simulate(100)
    frame["item"] = np.random.default_rng(1).choice(levels, len(frame), p=[0.5, 0.44, 0.03, 0.03])
    with pytest.warns(bp.BayespanelWarning, match=message):
        bp.ThresholdModel("y ~ item", bp.Panel(frame, "id", "t"))
