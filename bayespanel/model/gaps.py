"""The rows that gaps="integrate" adds to a panel, for the waves that its units missed."""

import numpy as np

from bayespanel.data.completion import Completion, with_gaps_closed
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError, collecting_warnings
from bayespanel.formula.variables import Variables
from bayespanel.model.design.needs import read_needs
from bayespanel.model.design.variable import Variable
from bayespanel.model.specification import Specification


def completion_for(specification: Specification, panel: Panel) -> Completion:
    if specification.gaps != "integrate":
        return Completion.plain(panel)
    panel.require_time('gaps="integrate"')
    if panel.spacing == "continuous":
        raise BayespanelError(
            'With spacing="continuous" a lag is the unit\'s last visit, so there are no gaps. '
            "Leave gaps= out."
        )
    # The design reads the same formulas and outcomes again, and gives any warnings then.
    with collecting_warnings():
        variables = [Variable.read(each, panel) for each in specification.declarations]
        regressors = _regressors(specification, panel, variables)
    has_outcome = ~np.isnan([variable.score for variable in variables]).all(axis=0)
    return with_gaps_closed(panel, has_outcome, regressors)


def _regressors(specification: Specification, panel: Panel, variables: list[Variable]) -> list[str]:
    """The columns that the formulas and any limits read, but for the outcomes' own."""
    outcomes = [each for each in variables if each.observation]
    data = Variables(
        panel,
        recoded={each.name: each.as_regressor(each.score) for each in outcomes},
        spells={each.name: ~np.isnan(each.score) for each in outcomes},
    )
    names = [variable.name for variable in variables]
    for variable in variables:
        variable.terms = data.terms(variable.declaration.terms, latent=names)
    needs = read_needs(specification, data, variables)
    if not (needs.lags or needs.habits):
        raise BayespanelError(
            'gaps="integrate" is for a formula with a lagged outcome. Without one, a missed wave '
            "loses nothing: leave gaps= out."
        )
    every = [*(each.terms for each in variables), *needs.starting.values(), needs.mean_terms]
    columns = [source.column for terms in every for source in terms.sources.values()]
    for outcome in outcomes:
        assert outcome.observation
        columns += sorted(outcome.observation.limit_columns)
    return [column for column in dict.fromkeys(columns) if column not in names]
