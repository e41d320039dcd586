import bayespanel as bp
from models.arminger1992.absorbing import absorbing_model, disease_panel


def test_every_death_and_later_visit_of_pbcseq_is_explained():
    visits = bp.examples.pbcseq()
    deaths = visits.loc[visits["status"] == 2, "id"].nunique()
    fit = absorbing_model(disease_panel(visits)).fit_ml()
    assert fit.converged
    assert fit.n_obs == len(visits) - 312 + deaths
    assert f"'dead' absorbs {deaths} units" in fit.summary()
    assert fit.conf_int().loc["beta[lag(np.log(bili))]", "lower"] > 0
