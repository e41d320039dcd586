"""A full disk, locked folders, a narrow console, Ctrl-C and threads."""

import _thread
import io
import os
import signal
import stat
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import psutil
import pytensor
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import bayespanel as bp
from bayespanel.data import size
from bayespanel.kernels import jit
from bayespanel.ops import parallel
from bayespanel.process_settings import filtering_warnings
from tests.panels import panel_of, simulate

resource = pytest.importorskip("resource")


@pytest.fixture(scope="module")
def fit():
    frame = simulate(60, 4, lag=0.5).assign(地区=lambda own: own.id % 2)
    return bp.ThresholdModel("y ~ lag(y) + 地区", panel_of(frame), initial="exogenous").fit_map()


WRITERS = {
    "save": lambda fit, path: fit.save(path),
    "save without data": lambda fit, path: fit.save(path, data=False),
    "csv": lambda fit, path: fit.to_csv(path),
    "excel": lambda fit, path: fit.to_excel(path),
}


@contextmanager
def disk_with_room_for(count):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (count, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_a_write_that_fails_at_any_byte_costs_nothing(fit, tmp_path, write):
    path, printed = tmp_path / "older", str(fit)
    write(fit, path)
    # A workbook's size varies by a few bytes with the time that it records.
    length = path.stat().st_size - 8
    path.write_bytes(b"the older file")
    for room in np.linspace(0, length, 12).astype(int):
        with pytest.raises(OSError, match=r"too large.*older"), disk_with_room_for(room):
            write(fit, path)
        assert path.read_bytes() == b"the older file"
        assert list(tmp_path.iterdir()) == [path]
    assert str(fit) == printed


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_a_file_keeps_its_permissions_and_may_lie_at_home(fit, tmp_path, monkeypatch, write):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "file").touch(0o600)
    write(fit, "~/file")
    assert (tmp_path / "file").stat().st_size
    assert stat.S_IMODE((tmp_path / "file").stat().st_mode) == 0o600


def test_a_result_loads_from_home(fit, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    fit.save("~/fit.nc")
    assert bp.load("~/fit.nc").loglik == fit.loglik


def test_everything_prints_on_a_western_code_page(fit):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    shown = [fit, fit.summary(), fit.model, fit.model.priors, fit.model.panel.describe()]
    shown += [bp.effects(fit), bp.table(fit), bp.compare(a=fit, b=fit), bp.transitions(fit)]
    shown += [bp.ppc(fit, "transition_matrix", draws=5, random_seed=1)]
    with redirect_stdout(console):
        print(*shown, flush=True)
    assert b"beta[\\u5730\\u533a]" in console.buffer.getvalue()
    with redirect_stdout(console):
        assert "地区" in fit.to_text()


@pytest.mark.study
def test_a_model_is_fitted_and_sampled_with_no_folder_to_write_to(tmp_path):
    # A file in a folder's place stops even the superuser.
    (tmp_path / "home").touch()
    unset = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "PYTENSOR_FLAGS", "MPLCONFIGDIR")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment["HOME"] = str(tmp_path / "home")
    code = (
        "import os, bayespanel as bp; from tests.panels import *;"
        "model = bp.ThresholdModel('y ~ x', panel_of(simulate(60)));"
        "assert model.fit_ml().converged and 'PYTENSOR_FLAGS' not in os.environ;"
        "assert model.sample(random_seed=1, progressbar=False).converged"
    )
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def test_a_kernel_runs_where_it_cannot_be_cached():
    # Numba finds no folder for a function without a file.
    assert jit.kernel(eval("lambda x: 2 * x"))(3) == 6


def test_ctrl_c_inside_a_kernel_is_a_keyboard_interrupt():
    @jit.kernel
    def slow(count):
        total = np.zeros(1)
        for step in range(count):
            total[0] += np.sin(step)
        return total, total.copy()

    slow(1)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Timer(0.02, _thread.interrupt_main).start()
        with pytest.raises(KeyboardInterrupt):  # noqa: PT012
            for _ in range(1000):
                slow(10_000_000)
    finally:
        signal.signal(signal.SIGINT, before)


def test_long_work_is_cut_into_blocks_that_give_the_same_numbers(monkeypatch):
    model = bp.ThresholdModel("y ~ x", panel_of(simulate(60, 4)), errors="ar1")
    values = dict.fromkeys(model.labels, 0.3)
    whole = model.loglik(values, by_unit=True)
    counts, spans = [], parallel._spans
    monkeypatch.setattr(parallel, "_LARGEST_BLOCK", 1)
    monkeypatch.setattr(parallel, "_spans", lambda *a: counts.append(a[-1]) or spans(*a[:2], 7))
    pd.testing.assert_series_equal(model.loglik(values, by_unit=True), whole)
    assert min(counts) > 1


def global_settings():
    threads = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
    flags = pytensor.config.floatX, pytensor.config.traceback__limit
    return list(warnings.filters), np.geterr(), flags, threads


@pytest.mark.filterwarnings("ignore::bayespanel.BayespanelWarning")
@pytest.mark.slow
def test_threads_leave_no_setting_changed():
    panel = panel_of(simulate(80, 4))

    def work(_):
        model = bp.ThresholdModel("y ~ x + C(t)", panel)
        bp.effects(model.fit_ml(cores=1))
        return bp.gee("y ~ x", panel).params

    expected = work(0)
    # The tests' own settings are those that a fit makes, and would hide one that it left.
    with threadpool_limits(2), pytensor.config.change_flags(traceback__limit=8):
        before, backend = global_settings(), matplotlib.get_backend()
        with ThreadPoolExecutor(3) as pool:
            assert all(found.equals(expected) for found in pool.map(work, range(9)))
        assert (global_settings(), matplotlib.get_backend()) == (before, backend)


def test_overlapping_changes_are_undone_by_the_last_to_leave():
    before = list(warnings.filters)
    first, second = filtering_warnings("odd"), filtering_warnings("odd")
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    warnings.warn("odd, and still ignored", stacklevel=1)
    second.__exit__(None, None, None)
    assert warnings.filters == before


@pytest.mark.parametrize("errors", ["ma1", "re+ma1"])
@pytest.mark.slow
def test_a_very_long_unit_is_refused_at_once_where_time_is_not_linear(errors):
    with pytest.raises(bp.BayespanelError, match=r'5,000 rows.*errors="state"'):
        bp.ThresholdModel("y ~ x", with_a_long_unit(), errors=errors).fit_ml()


def test_and_is_fitted_where_it_is():
    assert bp.ThresholdModel("y ~ x", with_a_long_unit()).fit_ml().converged


def with_a_long_unit():
    rng = np.random.default_rng(1)
    long = pd.DataFrame({"id": 999, "t": np.arange(5000), "x": rng.normal(size=5000)})
    long["y"] = (long.x + rng.normal(size=5000) > 0).astype(int)
    return panel_of(pd.concat([simulate(60, 4), long]))


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/jobs/mine", {"jobs/mine/memory.max": "max", "jobs/memory.max": "2000000"}),
        ("4:cpu:/a\n5:memory:/job", {"memory/job/memory.limit_in_bytes": "2000000"}),
    ],
)
def test_size_limits_follow_a_containers_memory(tmp_path, monkeypatch, membership, files):
    for name, text in {"own": membership, **files}.items():
        Path(tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        Path(tmp_path / name).write_text(text + "\n")
    size.require_room(130_000, "It", "")
    monkeypatch.setattr(size, "_MEMBERSHIPS", tmp_path / "own")
    monkeypatch.setattr(size, "_GROUPS", tmp_path)
    size.require_room(120_000, "It", "")
    with pytest.raises(bp.BayespanelError, match="It would need"):
        size.require_room(130_000, "It", "")


def test_or_the_machines_where_there_are_no_containers(tmp_path, monkeypatch):
    monkeypatch.setattr(size, "_MEMBERSHIPS", tmp_path / "absent")
    small = psutil.virtual_memory()._replace(total=4e9)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: small)
    with pytest.raises(bp.BayespanelError, match=r"limit is 2\.0 GB"):
        size.require_room(1e9, "It", "")
