import pytest

import bayespanel as bp
from models.arminger1992 import published, specification, tables
from models.arminger1992.absorbing import absorbing_model, disease_panel
from tests.checks import Z_LIMIT, assert_within


def test_every_death_and_later_visit_of_pbcseq_is_explained():
    visits = bp.examples.pbcseq()
    deaths = visits.loc[visits["status"] == 2, "id"].nunique()
    fit = absorbing_model(disease_panel(visits)).fit_ml()
    assert fit.converged
    assert fit.n_obs == len(visits) - 312 + deaths
    assert f"'dead' absorbs {deaths} units" in fit.summary()
    assert fit.conf_int().loc["beta[lag(np.log(bili))]", "lower"] > 0


@pytest.mark.study
def test_table_2_has_the_papers_degrees_of_freedom_and_ml_recovers_its_estimates():
    model = specification.unemployment_model(specification.simulated_data())
    with pytest.warns(bp.BayespanelWarning, match="lagged outcome as exogenous"):
        reduced = model.reduced_form()
    assert tables.table_1(reduced).loc["EST@0", "EST@0"] == "1.000"
    assert tables.table_2(tables.proportional(reduced))["df"] == str(published.DF)
    # Ours is relative to the shock's standard deviation in wave 1, and his to the whole error's.
    fit, size = model.fit_ml(), (1 - published.TABLE_2["sigma_alpha^2"]) ** 0.5
    truth = {f"beta[{name}]": value / size for name, value in published.TABLE_2.iloc[3:10].items()}
    assert_within(fit.params, truth, fit.std_errors, Z_LIMIT)
