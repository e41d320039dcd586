import json
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_worker

import bayespanel as bp
from bayespanel.ops import parallel
from tests.checks import Z_LIMIT
from tests.model_classes import CLASSES, plain_values, small_model
from tests.panels import panel_of, simulate
from tests.posteriors import from_chains

QUIET = {"progressbar": False, "random_seed": 1}


def draw(rng):
    value = rng.standard_normal()
    if value > 1.5:
        raise bp.BayespanelError("too large")
    return {"value": value, "undefined": np.nan}


@pytest.mark.filterwarnings("ignore:.* replications failed")
def test_a_study_resumes_from_what_it_has_finished(tmp_path):
    path, calls = tmp_path / "study.jsonl", []

    def counted(rng):
        calls.append(None)
        if len(calls) == 8:
            raise KeyboardInterrupt
        return draw(rng)

    with pytest.raises(KeyboardInterrupt):
        bp.study(counted, 20, checkpoint=path, **QUIET)
    with path.open("a") as file:
        file.write('{"replication": 7, "val')
    resumed = bp.study(counted, 30, checkpoint=path, progressbar=False)
    assert len(calls) == 8 + 23
    pd.testing.assert_frame_equal(resumed, bp.study(draw, 30, **QUIET))
    assert len([json.loads(line) for line in path.read_text().splitlines()]) == 31
    with pytest.raises(bp.BayespanelError, match="another function and random_seed"):
        bp.study(draw, 30, checkpoint=path, random_seed=2)


def test_a_checkpoint_of_format_1_is_read(tmp_path):
    (path := tmp_path / "old").write_text(
        '{"bayespanel_study": 1, "function": "draw", "random_seed": 5}\n'
        '{"replication": 0, "values": {"value": 7.5}, "warnings": "w", "error": ""}\n'
    )
    assert bp.study(draw, 1, checkpoint=path, progressbar=False).iloc[0].tolist() == [7.5, "w", ""]


def test_failures_are_counted_and_other_files_are_left_alone(tmp_path, capsys):
    with pytest.warns(bp.BayespanelWarning, match="of 60 replications failed. The first: too"):
        table = bp.study(draw, 60, random_seed=1)
    assert "100%" in capsys.readouterr().err
    assert table["value"].isna().equals(table["error"] == "too large")
    (path := tmp_path / "data.csv").write_text("id,t")
    with pytest.raises(bp.BayespanelError, match="not a study's checkpoint"):
        bp.study(draw, 5, checkpoint=path)
    assert path.read_text() == "id,t"
    with pytest.raises(bp.BayespanelError, match="must give a number"):
        bp.study(lambda rng: "text", 2, **QUIET)


@pytest.mark.study
def test_the_bootstrap_of_a_mean_has_the_clustered_standard_error():
    frame = simulate(60, 4).eval("pair = id // 2")
    twins = frame.assign(
        y=frame.y[frame.id % 2 == 0].to_numpy().reshape(30, 4).repeat(2, 0).ravel()
    )
    model = bp.LinearModel("y ~ x", panel_of(twins))

    def mean(own):
        return {"mean": own.panel.data.y.mean(), "units": own.panel.n_units}

    for cluster in None, "pair":
        means = twins.groupby(cluster or "id").y.mean()
        table = bp.bootstrap(model, 150, mean, cluster=cluster, **QUIET).table
        expected = means.std(ddof=0) / np.sqrt(len(means))
        assert table.std_error["mean"] == pytest.approx(expected, rel=Z_LIMIT / np.sqrt(300))
        assert table.std_error["units"] == 0


@pytest.mark.parametrize("kind", CLASSES)
def test_blocks_of_units_change_no_number(kind, monkeypatch):
    monkeypatch.setattr(parallel, "_SMALLEST_BLOCK", 1)
    model = small_model(kind)
    vector, rule = model.space.vector(plain_values(model)), model.rule.ladder()[0]
    whole = model.likelihood(vector, rule)
    with parallel.working_on(cores=3):
        np.testing.assert_equal(model.likelihood(vector, rule), whole)


@pytest.mark.parametrize(
    ("errors", "rule"),
    [("state", bp.Quadrature(1.3)), ("ar1", bp.GHK(8, "halton")), ("re+ar1", bp.Quadrature(1.3))],
)
def test_an_executor_changes_no_number(errors, rule):
    model = bp.ThresholdModel("y ~ x", panel_of(simulate(30, missing=0.2)), errors=errors)
    vector = model.space.vector(plain_values(model))
    with ThreadPoolExecutor(2) as pool, parallel.working_on(executor=pool):
        spread = model.likelihood(vector, rule)
    np.testing.assert_equal(spread, model.likelihood(vector, rule))


class LosingAWorker(ThreadPoolExecutor):
    """Passes tasks to a Dask cluster, where the worker that takes the tenth dies."""

    def __init__(self, client):
        super().__init__()
        self.client, self.count, self.victim = client, 0, min(client.nthreads())

    def submit(self, function, *arguments):
        self.count += 1
        if self.count != 10:
            return self.client.get_executor(pure=False).submit(function, *arguments)
        place = {"workers": [self.victim], "allow_other_workers": True, "pure": False}
        return self.client.get_executor(**place).submit(dying, self.victim, function, *arguments)


def dying(victim, function, *arguments):
    if get_worker().address == victim:
        os._exit(1)
    return function(*arguments)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.study
def test_results_on_a_dask_cluster_equal_the_serial_ones_when_a_worker_is_lost():
    model = bp.ThresholdModel("y ~ x", panel_of(simulate(60)))
    serial, resampled = model.fit_ml(), bp.bootstrap(model, 12, **QUIET)
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        executor = LosingAWorker(client)
        fit = model.fit_ml(executor=executor, cores=1)
        assert executor.victim not in client.nthreads()
        pd.testing.assert_frame_equal(fit.table, serial.table, check_exact=True)
        executor = LosingAWorker(client)
        spread = bp.bootstrap(model, 12, executor=executor, **QUIET)
        assert executor.victim not in client.nthreads()
        pd.testing.assert_frame_equal(spread.replications, resampled.replications, check_exact=True)
        assert model.fit_map(executor=client, cores=1).params.equals(model.fit_map().params)


def exactly(width):
    """The conjugate posterior of a normal mean, with its spread multiplied."""

    def sampler(model, rng):
        precision = 1 + model.n_obs
        centre = model.panel.data.y.sum() / precision
        mean = centre + width * rng.standard_normal((2, 20)) / np.sqrt(precision)
        return from_chains(model, np.dstack([mean, rng.uniform(0.9999, 1.0001, mean.shape)]))

    return sampler


@pytest.mark.parametrize("width", [1.0, 0.4])
@pytest.mark.study
def test_calibration_passes_the_right_posterior_and_fails_a_narrow_one(width):
    priors = {
        "beta": bp.Prior("Normal", sigma=1),
        "sigma_eps": bp.Prior("Uniform", lower=0.9999, upper=1.0001),
    }
    model = bp.ThresholdModel("y ~ 1", panel_of(simulate(5, 2)), "gaussian", "iid", priors=priors)
    found = bp.calibrate(model, 40, exactly(width), **QUIET)
    assert (found.pvalue > 0.01) == (width == 1)
    assert ("NOT CALIBRATED: the ranks of beta" in repr(found)) == (width < 1)
    assert sum(axes.get_visible() for axes in found.plot().axes) == 3


def test_calibration_refuses_a_prior_that_moves_with_the_outcomes():
    model = bp.ThresholdModel("y ~ lag(y)", panel_of(simulate(30)), errors="iid")
    with pytest.raises(bp.BayespanelError, match="centred on regressors that change"):
        bp.calibrate(model, 20, **QUIET)
