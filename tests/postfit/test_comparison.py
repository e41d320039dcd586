import numpy as np
import pytest

import bayespanel as bp
from tests.panels import panel_of, simulate


@pytest.fixture(scope="module")
def fits():
    panel = panel_of(simulate().rename(columns={"x": "cost in $ or $_"}))
    model = bp.ThresholdModel("y ~ `cost in $ or $_`", panel)
    return model.fit_ml(), model.fit_map(), bp.ThresholdModel("y ~ z", panel, errors="iid").fit_ml()


def test_the_table_matches_results_by_label(fits):
    ml, mode, pooled = fits
    table = bp.compare(*fits, level=0.9).table
    assert table.columns.get_level_values(0).unique().tolist() == ["ML 1", "MAP", "ML 2"]
    assert table["MAP", "estimate"].dropna().equals(mode.params)
    assert table["ML 1", "lower"].dropna().equals(ml.conf_int(0.9)["lower"])
    assert table.loc["beta[z]", ("ML 2", "std_error")] == pooled.std_errors["beta[z]"]
    assert np.isnan(table.loc["sigma_alpha", ("ML 2", "estimate")])


def test_results_can_be_named(fits):
    for comparison in bp.compare(a=fits[0], b=fits[2]), bp.compare({"a": fits[0], "b": fits[2]}):
        assert f"b: 1,000 rows, 200 units, log L = {fits[2].loglik:.3f}" in str(comparison)


def test_the_forest_plot_shows_the_estimates_under_their_literal_labels(fits, tmp_path):
    figure = bp.compare(*fits[:2]).plot()
    figure.savefig(tmp_path / "forest.png")
    assert figure.axes[0].lines[1].get_xdata() == pytest.approx(fits[0].params.values)
    assert len(bp.compare(*fits).plot(["sigma_alpha"]).axes[0].get_yticks()) == 1


def test_other_things_are_refused(fits):
    with pytest.raises(bp.BayespanelError, match="Pass results"):
        bp.compare(fits[0], fits[0].model)
