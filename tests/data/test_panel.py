import numpy as np
import pandas as pd
import pytest

import bayespanel as bp
from tests.panels import panel_of

GAPPY = pd.DataFrame({"id": list("AAABBB"), "t": [1, 2, 4, 2, 3, 4], "x": [1, 2, 3, 4, 5, 6]})


def lags(times, **options):
    frame = pd.DataFrame({"id": 1, "t": times, "x": range(1, len(times) + 1)})
    return panel_of(frame, **options).lag("x").fillna(0).tolist()


def test_a_lag_never_crosses_a_gap_or_a_unit():
    shuffled = GAPPY.sample(frac=1, random_state=3)
    lag = panel_of(shuffled).lag("x")
    assert lag.index.equals(shuffled.index)
    np.testing.assert_array_equal(lag.sort_index(), [np.nan, 1, np.nan, np.nan, 4, 5])
    np.testing.assert_array_equal(
        panel_of(GAPPY).lag("x", 2), [np.nan] * 2 + [2] + [np.nan] * 2 + [4]
    )


@pytest.mark.parametrize(
    "times",
    [
        [1992, 1994, 1998, 2000],
        [0.1, 0.2, 0.4, 0.5],
        ["9", "10", "12", "13"],
        pd.to_datetime(["2020-01-31", "2020-02-29", "2020-04-30", "2020-05-31"]),
        pd.to_datetime(["2019-07-01", "2020-07-01", "2022-07-01", "2023-07-01"]),
        pd.PeriodIndex(["2020Q3", "2020Q4", "2021Q2", "2021Q3"], freq="Q"),
    ],
)
def test_one_wave_is_the_greatest_common_step(times):
    assert lags(times) == [0, 1, 0, 3]


@pytest.mark.parametrize("spacing", ["waves", "continuous"])
def test_other_spacings_have_no_gaps_between_uneven_times(spacing):
    assert lags([78, 80, 85, 87.123456], spacing=spacing) == [0, 1, 2, 3]


def test_index_levels_can_be_the_keys():
    assert panel_of(GAPPY.set_index(["id", "t"])).lag("x")["B", 3] == 4


def test_later_changes_to_the_frame_do_not_reach_the_panel():
    frame = GAPPY.copy()
    panel = panel_of(frame)
    frame.loc[0, "x"] = 99
    assert panel.lag("x")[1] == 1


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.concat([GAPPY, GAPPY.iloc[[1, 4]]]), r"\(id=A, t=2\), \(id=B, t=3\)"),
        (GAPPY.rename(columns={"id": "ids"}), "Did you mean 'ids'"),
        (GAPPY.assign(t=[1, 2, np.nan, 2, 3, 4]), "'t' is missing in the rows with index 2"),
        (GAPPY.assign(t=list("abcabc")), "holds text"),
        (GAPPY.assign(t=[0, 1, np.pi, 0, 1, np.sqrt(2)]), 'spacing="continuous"'),
        (GAPPY.iloc[:0], "no rows"),
    ],
)
def test_bad_frames_are_refused(frame, message):
    with pytest.raises(bp.BayespanelError, match=message):
        panel_of(frame)
