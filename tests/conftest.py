import json
import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

import bayespanel as bp

matplotlib.use("Agg")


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
