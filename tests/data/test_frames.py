import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bayespanel as bp
from bayespanel.formula import size
from tests.panels import panel_of, simulate

FRAME = simulate(60, 4, lag=0.5).assign(g=lambda frame: frame.id % 3)


def test_polars_keeps_the_order_of_an_enum():
    health = pl.Series(["good", "poor", None], dtype=pl.Enum(["poor", "fair", "good"]))
    panel = panel_of(pl.DataFrame({"id": [1, 1, 2], "t": [1, 2, 1], "health": health}))
    assert panel.data.health.cat.ordered
    assert panel.data.health.cat.codes.tolist() == [2, 0, -1]


def test_a_two_level_index_supplies_the_keys():
    indexed = FRAME.set_index(["id", "t"])
    for frame in indexed, indexed.rename_axis([None, None]):
        np.testing.assert_array_equal(bp.Panel(frame).lag("x"), panel_of(FRAME).lag("x"))
    with pytest.raises(bp.BayespanelError, match="Name both keys"):
        bp.Panel(FRAME)


def test_wide_to_long():
    wide = pd.DataFrame({"id": ["a", "b"], "x1": 1, "x2": 2, "u1980": [0, 1], "u_1982": [1, 1]})
    wide["h1980"] = pd.Categorical(["lo", "hi"], ["lo", "hi"], ordered=True)
    wide["h1984"] = pd.Categorical(["hi", "hi"], ordered=True)
    panel = bp.Panel.from_wide(wide, "id", "year")
    assert panel.data.columns.tolist() == ["id", "x1", "x2", "year", "u", "h"]
    np.testing.assert_array_equal(panel.lag("u"), [np.nan, np.nan, 0, 1, 1, 1])
    assert panel.data.h.cat.codes.tolist() == [0, 1, -1, -1, 1, 1]
    assert "'u' has no column for 1984" in repr(panel)
    assert bp.Panel.from_wide(wide, "id", stubs=["x"]).data.x.tolist() == [1, 1, 2, 2]
    with pytest.raises(bp.BayespanelError, match="named like wage1980"):
        bp.Panel.from_wide(wide, "id", stubs=["wage"])
    with pytest.raises(bp.BayespanelError, match="second column 'u'"):
        bp.Panel.from_wide(wide.assign(u=1), "id")


def test_describe_splits_the_spread():
    frame = pd.DataFrame({"id": list("aabbb"), "t": [1, 3, 1, 2, 3], "x": [1, 3, 6, np.nan, 10]})
    found = panel_of(frame.assign(g=list("uuvvw"))).describe()
    expected = [4, 5, np.sqrt(46 / 3), np.sqrt(18), np.sqrt(10 / 3), 1, 10, 4]
    assert found.table.loc["x"].iloc[1:].tolist() == pytest.approx(expected)
    assert found.table.loc["g", ["kind", "levels"]].tolist() == ["text", 3]
    assert found.waves.to_dict() == {1: 2, 2: 1, 3: 2}
    assert all(text in repr(found) for text in ("1 units with gaps", "1.1 ", "111 ", "50.0%"))


@pytest.mark.parametrize(("stored", "typed"), [("NFD", "NFC"), ("NFC", "NFD")])
def test_names_with_spaces_and_accents_work_throughout(tmp_path, stored, typed):
    def fit(frame, formula, initial):
        model = bp.ThresholdModel(
            formula, panel_of(frame), errors="iid", initial=bp.Heckman(initial)
        )
        return model.fit_ml()

    names = {"y": "é union", "x": "âge", "g": "région (nord)", "z": "nº"}
    frame = FRAME.rename(columns={k: unicodedata.normalize(stored, v) for k, v in names.items()})
    texts = "`é union` ~ lag(`é union`) + lag(âge) + C(`région (nord)`)", "âge + I(nº**2)"
    found = fit(frame, *(unicodedata.normalize(typed, text) for text in texts))
    assert found.loglik == pytest.approx(
        fit(FRAME, "y ~ lag(y) + lag(x) + C(g)", "x + I(z**2)").loglik
    )
    found.save(tmp_path / "fit.nc")
    assert bp.load(tmp_path / "fit.nc").params.equals(found.params)


@pytest.mark.parametrize(
    "formula", ["y ~ log wage", "log wage ~ y", "y ~ lag(log wage)", "y ~ a-b"]
)
def test_forgotten_backquotes_get_a_hint(formula):
    panel = panel_of(FRAME.rename(columns={"x": "log wage", "z": "a-b"}))
    with pytest.raises(bp.BayespanelError, match=r"in backquotes, as `(log wage|a-b)`"):
        bp.LinearModel(formula, panel)


def test_numbers_in_a_frame_never_become_categories():
    stray = FRAME.assign(x=FRAME.x.astype(object).mask(FRAME.index == 5, "n.a."))
    for formula in "y ~ x", "x ~ y":
        with pytest.raises(bp.BayespanelError, match=r"'n.a.'.*\(id=1, t=2\)"):
            bp.LinearModel(formula, panel_of(stray))
    with pytest.raises(bp.BayespanelError, match="numbers stored as text"):
        bp.LinearModel("y ~ x", panel_of(FRAME.astype({"x": str})))
    declared = FRAME.assign(g=FRAME.g.map({0: "0", 1: "1", 2: "2+"}).astype("category"))
    assert "beta[g[T.2+]]" in bp.LinearModel("y ~ g", panel_of(declared)).labels


def test_too_many_dummies_are_refused(monkeypatch):
    panel = panel_of(simulate(1001, 2).assign(name=lambda frame: "p" + frame.id.astype(str)))
    for term in "name", "C(id)", "C(2 * id)":
        with pytest.raises(bp.BayespanelError, match=r"1,001 levels.*at most 1,000"):
            bp.LinearModel(f"y ~ {term}", panel)
    bp.LinearModel("y ~ I(name == 'p1')", panel)
    monkeypatch.setattr(size, "memory", lambda: 8e9)
    with pytest.raises(bp.BayespanelError, match=r"250,000 dummies.*limit is 2.0 GB"):
        bp.LinearModel("y ~ C(id % 500):C(-id % 500)", panel)
