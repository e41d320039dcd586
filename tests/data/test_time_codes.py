import pickle

import numpy as np
import pandas as pd
import pytest

import bayespanel as bp
from bayespanel.data.format_1 import format_1_arithmetic
from bayespanel.formula.new_data import NewData
from tests.panels import simulate

# Each is at the waves 0, 1, 2 and 4.
CODES = [
    "w8,w9,w10,w12",
    "Wave 1,wave 2,Wave 3,Wave 5",
    "1st round,2nd round,3rd round,5th round",
    "1 month,2 months,3 months,5 months",
    "Day -7,Day 0,Day 7,Day 21",
    "FY98,FY99,FY00,FY02",
    "Nov-99,Dec-99,Jan-00,Mar-00",
    "19-Nov,19-Dec,20-Jan,20-Mar",
    "November 2019,December 2019,January 2020,March 2020",
    "2019.10,2019.11,2019.12,2020.02",
    "2019.11,2019.12,2020.1,2020.3",
    "2019.3,2019.4,2020.1,2020.3",
    "2019-3,2019-4,2020-1,2020-3",
    "2019.1,2019.2,2020.1,2021.1",
    "20153,20154,20161,20163",
    "201911,201912,202001,202003",
    "201951,201952,202001,202003",
    "20191230,20191231,20200101,20200103",
    "98,99,00,02",
    "97,99,01,05",
    "Q3-19,Q4-19,Q1-20,Q3-20",
    "2019q3,2019q4,2020q1,2020q3",
    "2019H1,2019H2,2020H1,2021H1",
    "2019w51,2019w52,2020w1,2020w3",
    "2020-W52,2020-W53,2021-W01,2021-W03",
    "1998/99,1999/00,2000/01,2002/03",
    "30/11/2019,31/12/2019,31/01/2020,31/03/2020",
    "2019.25,2019.5,2019.75,2020.25",
    "2019.8,2019.9,2020.0,2020.2",
]


def frame_at(times):
    return pd.DataFrame({"id": 1, "t": times, "x": np.arange(len(times))})


@pytest.fixture(params=["file", "text", "numbers"])
def panel_and_frame(request, tmp_path):
    def make(times):
        frame = frame_at(times.split(","))
        frame.to_csv(path := tmp_path / "a.csv", index=False)
        if request.param == "file":
            return bp.read_panel(path, "id", "t"), frame
        frame = frame if request.param == "text" else pd.read_csv(path)
        return bp.Panel(frame[::-1], "id", "t"), frame

    return make


@pytest.mark.parametrize("times", CODES)
@pytest.mark.slow
def test_codes_give_the_right_waves_also_to_one_new_row(panel_and_frame, times):
    panel, frame = panel_and_frame(times)
    assert panel.sorted_data.x.tolist() == [0, 1, 2, 3]
    assert panel.wave.tolist() == [0, 1, 2, 4]
    panel = pickle.loads(pickle.dumps(panel))
    for row, wave in enumerate([0, 1, 2, 4]):
        new = NewData(panel, ["id", "t", "x"], [], frame.iloc[[row]])
        assert new.panel.wave.tolist() == [wave]
        assert new.rows_in(panel).tolist() == [row]


def test_the_column_is_left_alone_and_the_reading_is_noted():
    frame = frame_at(np.float32([2019.1, 2019.11, 2019.12, 2020.01]))
    panel = bp.Panel(frame, "id", "t")
    pd.testing.assert_frame_equal(panel.data, frame)
    assert panel.wave.tolist() == [0, 1, 2, 3]
    assert panel.notes == ("The times in 't' are read as years and months.",)


def test_a_file_tells_october_from_january(tmp_path):
    frame_at([f"2019.{month}" for month in range(1, 13)]).to_csv(tmp_path / "a.csv")
    np.testing.assert_array_equal(
        bp.read_panel(tmp_path / "a.csv", "id", "t").lag("x")[1:], range(11)
    )


@pytest.mark.parametrize("times", [[0, 7, 14, 90], range(100), [201819, 201920, 202021]])
def test_plain_numbers_stay_plain(times):
    assert bp.Panel(frame_at(times), "id", "t").notes == ()


def test_continuous_time_keeps_its_numbers():
    panel = bp.Panel(frame_at([2019.3, 2019.4, 2020.1]), "id", "t", "continuous")
    np.testing.assert_allclose(panel.clock, [0, 0.1, 0.8])


@pytest.mark.parametrize(
    "times", [[2019.1, 2019.2, 2019.3, 2020.1], [201903, 201904, 202001, 202002]]
)
def test_a_doubtful_reading_warns_with_a_remedy(times):
    with pytest.warns(bp.BayespanelWarning, match='spacing="waves"'):
        bp.Panel(frame_at(times), "id", "t")
    assert bp.Panel(frame_at(times), "id", "t", "waves").lag("x").count() == 3


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["Jan-20", "Jan-27", "Feb-03", "Feb-10"], "year in full"),
        ([2019.1, 2019.2, 2019.11], "January or October"),
        (["01/02/2020", "01/03/2020"], "dayfirst"),
        (["2 years ago", "1 year ago"], "Categorical"),
        (["pre1", "post1"], "Categorical"),
    ],
)
def test_ambiguous_times_are_refused(times, message):
    with pytest.raises(bp.BayespanelError, match=message):
        bp.Panel(frame_at(times), "id", "t")


@pytest.mark.parametrize(
    ("times", "later"), [([97, 98, 99], 0), ([2019.2, 2019.3, 2019.4], 2020.1)]
)
def test_a_new_time_can_reveal_the_code(times, later):
    panel = bp.Panel(frame_at(times), "id", "t")
    assert NewData(panel, ["id", "t"], [], frame_at([later])).panel.wave.tolist() == [3]


def test_a_panel_like_another_keeps_its_code_where_that_fits():
    panel = bp.Panel(frame_at([2019.3, 2019.4, 2020.1]), "id", "t")
    assert panel.like(frame_at([2019.1, 2019.2, 2020.1])).wave.tolist() == [0, 1, 4]
    assert panel.like(frame_at([1, 2, 4])).wave.tolist() == [0, 1, 3]


def test_a_panel_of_format_1_keeps_its_plain_numbers():
    frame = frame_at([2019.3, 2019.4, 2020.1])
    with format_1_arithmetic(True):
        panel = bp.Panel(frame, "id", "t")
    assert panel.wave.tolist() == panel.like(frame).wave.tolist() == [0, 1, 8]
    assert NewData(panel, ["id", "t"], [], frame[2:]).panel.wave.tolist() == [8]


@pytest.mark.parametrize(
    "times", [[98, 99, 0, 1, 2], ["Nov-19", "Dec-19", "Jan-20", "Feb-20", "Mar-20"]]
)
@pytest.mark.slow
def test_a_saved_fit_forecasts_as_with_plain_waves(tmp_path, times):
    plain = simulate(60, 5, lag=0.5)
    found = []
    for frame in plain, plain.assign(t=np.array(times)[plain.t - 1]):
        panel = bp.Panel(frame[plain.t < 5], "id", "t")
        bp.ThresholdModel("y ~ x + lag(y)", panel, errors="iid").fit_ml().save(tmp_path / "fit")
        later = frame[plain.t == 5].drop(columns="y")
        found.append(bp.forecast(bp.load(tmp_path / "fit"), later, random_seed=1).estimate)
    np.testing.assert_allclose(*found)


def panel_at(times):
    return bp.Panel(pd.DataFrame({"id": 1, "t": times, "x": range(len(times))}), "id", "t")


@pytest.mark.parametrize(
    "times",
    [
        [11.2019, 12.2019, 1.2020, 2.2020],
        ["11.2019", "12.2019", "01.2020", "02.2020"],
        [112019, 122019, 12020, 22020],
        [20199, 201910, 201911, 201912, 20201],
    ],
)
def test_months_that_are_out_of_order_as_numbers(times):
    assert panel_at(times).lag("x").tolist()[1:] == list(range(len(times) - 1))


@pytest.mark.parametrize(
    "times", [[1911, 1912, 2001], [199899, 199900, 200001], [2018, 2019, 2020, 9999], [-9, 1, 2, 3]]
)
def test_one_leap_among_even_steps_warns(times):
    with pytest.warns(bp.BayespanelWarning, match="far apart"):
        panel_at(times)


def test_follow_ups_that_grow_apart_do_not():
    assert not panel_at([0, 1, 7, 30, 365]).notes


@pytest.mark.parametrize(
    "names", [["y2019q3", "y2019q4", "y2020q1"], ["y_2019_11", "y_2019_12", "y_2020_01"]]
)
@pytest.mark.parametrize("stubs", [None, ["y"]])
def test_wide_names_may_end_in_a_period(names, stubs):
    frame = pd.DataFrame([[1, 10, 20, 30]], columns=["id", *names])
    assert bp.Panel.from_wide(frame, "id", stubs=stubs).lag("y").tolist()[1:] == [10, 20]
