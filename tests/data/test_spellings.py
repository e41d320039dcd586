import numpy as np
import pandas as pd
import pytest

import bayespanel as bp
from tests.panels import simulate

FRAME = simulate(30, 3)


@pytest.mark.parametrize("stubs", [None, ["y", "q2"]])
@pytest.mark.parametrize("pattern", ["w{t}_{v}", "Wave{t}.{v}", "r{t}{v}", "{letter}_{v}"])
def test_wide_names_with_the_time_in_front(pattern, stubs):
    long = FRAME[["id", "t", "y"]].assign(q2=FRAME.x, q3=-FRAME.x)
    wide = long.pivot(index="id", columns="t")
    wide.columns = [pattern.format(v=v, t=t, letter="_abc"[t]) for v, t in wide.columns]
    found = bp.Panel.from_wide(wide.assign(x1=1, x2=2), "id", "t", stubs=stubs).sorted_data
    pd.testing.assert_frame_equal(found[["id", "t", "y", "q2"]], long.drop(columns="q3"))
    assert {"x1", "x2"} < set(found)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("r1y r2y s1y s2y h1inc h2inc ragender", "ragender t ry sy inc"),
        ("inc1980_net inc1981_net", "t inc_net"),
        ("y1 y2 m_educ f_educ m_age f_age", "m_educ f_educ m_age f_age t y"),
        ("q1_1 q1_2 q2_1 q2_2", "t q1 q2"),
        ("y98 y99 y00", "t y"),
    ],
)
def test_the_names_of_reshaped_columns(names, expected):
    wide = pd.DataFrame(1, [0], ["id", *names.split()])
    assert list(bp.Panel.from_wide(wide, "id", "t").data)[1:] == expected.split()


@pytest.mark.filterwarnings("ignore:30 of 90 rows have no prediction")
@pytest.mark.parametrize("dtype", ["str", object, "category"])
def test_yes_and_no_in_any_case_are_one_outcome(dtype):
    words = np.array([["no", "No", "NO "], ["Yes", "YES", "yes"]])[FRAME.y, FRAME.id % 3]
    frames = FRAME, FRAME.assign(y=pd.Series(words, dtype=dtype))
    fits = [
        bp.ThresholdModel("y ~ x + lag(y)", bp.Panel(frame, "id", "t"), errors="iid").fit_ml()
        for frame in frames
    ]
    np.testing.assert_allclose(fits[0].params, fits[1].params)
    predictions = [bp.predict(fit, frame).estimate for fit, frame in zip(fits, frames, strict=True)]
    np.testing.assert_allclose(*predictions)
