"""The layout of Arminger's table 3 on pbcseq: pooled, and with a random effect by ML and NUTS."""

import bayespanel as bp
from models.arminger1992.specification import absorbing_model, disease_panel


def main() -> None:
    panel = disease_panel(bp.examples.pbcseq())
    model = absorbing_model(panel)
    fit = model.fit_ml()
    print(fit.summary(), fit.lr_test(), sep="\n\n", end="\n\n")
    pooled = absorbing_model(panel, "iid").fit_ml(cov="robust")
    posterior = model.sample(random_seed=1992, progressbar=False)
    print(bp.compare(pooled=pooled, ML=fit, NUTS=posterior), end="\n\n")
    print(bp.ppc(posterior, "transition_matrix", random_seed=1992))


if __name__ == "__main__":
    main()
