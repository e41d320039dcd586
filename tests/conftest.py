import gc
import json
import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytensor
import pytest
import scipy.linalg  # noqa: F401  (it brings a second BLAS)
from threadpoolctl import threadpool_limits

import bayespanel as bp

matplotlib.use("Agg")
# Each worker has a processor. BLAS threads that wait for another's make a QR many times slower.
if "PYTEST_XDIST_WORKER" in os.environ:
    threadpool_limits(1, user_api="blas")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
# Most tests build graphs, where recording each variable's origin takes a third of the time.
pytensor.config.traceback__limit = 0
gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def reference_file():
    """Finds a file of reference data. CI sets BAYESPANEL_REQUIRE_DATA, so that none is skipped."""

    def find(name):
        folder = os.environ.get("BAYESPANEL_DATA")
        if folder and (Path(folder) / name).is_file():
            return Path(folder) / name
        reason = f"{name} cannot be shipped; set BAYESPANEL_DATA to the folder that holds it"
        return (pytest.fail if os.environ.get("BAYESPANEL_REQUIRE_DATA") else pytest.skip)(reason)

    return find


@pytest.fixture(scope="session")
def reference_data(reference_file):
    return lambda name: pd.read_csv(reference_file(name))


@pytest.fixture(scope="session")
def r_results(reference_file):
    return json.loads(reference_file("r_results.json").read_text())


@pytest.fixture(scope="session")
def wagepan():
    return bp.Panel(bp.examples.wagepan(), unit="nr", time="year")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
