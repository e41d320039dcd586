"""The design of a conditional logit: the units and the columns that change over time."""

from dataclasses import replace

import numpy as np

from bayespanel._types import Bools, Floats
from bayespanel.classical.conditional_logit import within_units
from bayespanel.data.panel import Panel
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError, warn
from bayespanel.families.binary import LOGIT
from bayespanel.families.gaussian import Gaussian
from bayespanel.formula.collinearity import redundant_columns, single_precision_errors
from bayespanel.formula.terms import Terms
from bayespanel.latents.fixed import USE_MUNDLAK
from bayespanel.model.design.design import Design
from bayespanel.model.design.equation_index import EquationIndex
from bayespanel.model.design.sample import Sample
from bayespanel.model.design.variable import Variable
from bayespanel.model.specification import Declaration, Specification
from bayespanel.parameters.prior_scales import slope_priors
from bayespanel.parameters.space import Block

UNCHANGING = "the unit's outcome never changes"
_FOR_DYNAMICS = 'For dynamics, use lag(y) with errors="re" and initial=bp.Wooldridge().'
# A lagged outcome is told from chance only with more rows than this.
_FEWEST_ROWS = 20


def design_for(specification: Specification, panel: Panel) -> Design:
    if not any("fe" in names.terms for names in specification.error_names):
        return Design(specification, panel)
    _require_plain_logit(specification)
    return ConditionalDesign(specification, panel)


class ConditionalDesign(Design):
    """Given its count, a unit whose outcome never changes has the likelihood 1, and is left out."""

    # Which of the panel's units remain. With other outcomes in its rows, they are the same.
    _remaining: Bools | None = None

    def read_variable(self, declaration: Declaration) -> Variable:
        # Redundant columns are sought within units, once the equation has them all.
        return super().read_variable(replace(declaration, is_vetted=True))

    def read_terms(self, variable: Variable) -> Terms:
        terms = super().read_terms(variable)
        if terms.links or any(each.column == variable.name for each in terms.sources.values()):
            raise _reads_outcome(f"the formula reads {variable.name} itself")
        return terms

    def choose_sample(self, without_outcome: Bools, *, with_hidden_lags: bool) -> Sample:
        sample = super().choose_sample(without_outcome, with_hidden_lags=with_hidden_lags)
        rows = sample.rows
        if self._remaining is None:
            self._remaining = self._changing_units(rows)
        chosen = np.zeros(self.panel.n_rows, dtype=bool)
        chosen[rows.index] = self._remaining[self.panel.unit_code[rows.index]]
        left_out = dict(sample.left_out)
        if count := len(rows) - int(chosen.sum()):
            left_out[UNCHANGING] = count
        remaining = Rows(self.panel, chosen)
        self.n_unchanging = len(rows.units) - len(remaining.units)
        return Sample(remaining, left_out)

    def make_equations(self) -> None:
        super().make_equations()
        (variable,) = self.variables
        variable.main = index = WithinIndex(variable.main, self.rows)
        reasons = "; ".join(f"{name} is {why}" for name, why in index.absorbed.items())
        if not index.names:
            raise BayespanelError(
                'errors="fe" estimates only the slopes of regressors that change within units '
                f"whose outcome changes, and there are none{reasons and f' ({reasons})'}. Add one, "
                f"or use {USE_MUNDLAK}."
            )
        self._refuse_lag_as_column(variable)
        if self.n_unchanging:
            total = self.n_unchanging + len(self.rows.units)
            warn(
                f"{self.n_unchanging:,} of {total:,} units drop out of the conditional logit, "
                f"since their {variable.name} never changes."
            )
        if reasons:
            warn(f"Columns were dropped, since the fixed effects take them up: {reasons}.")

    def describe_conditioning(self) -> str:
        return (
            "Conditional on each unit's number of events, with no intercept; "
            f"{self.n_unchanging:,} units whose outcome never changes drop out"
        )

    def _changing_units(self, rows: Rows) -> Bools:
        (variable,) = self.variables
        shares = rows.unit_means(variable.score[rows.index, None])[:, 0]
        changes = np.zeros(self.panel.n_units, dtype=bool)
        changes[rows.unit_codes] = (shares > 0) & (shares < 1)
        if not changes.any():
            raise BayespanelError(
                f"No unit's {variable.name!r} ever changes in the rows that can be used, and "
                'errors="fe" learns from changes alone. Check the unit and the outcome, or use '
                'errors="iid".'
            )
        return changes

    def _refuse_lag_as_column(self, variable: Variable) -> None:
        if not self.panel.has_time:
            return
        earlier = self.data.earlier(1)[self.rows.index]
        known = (earlier >= 0) & ~np.isnan(variable.score[earlier])
        lag = variable.score[earlier[known]]
        if lag.size <= _FEWEST_ROWS or not np.ptp(lag):
            return
        for name, column in zip(variable.main.names, variable.main.matrix.T, strict=True):
            if not np.ptp(column[known] - lag):
                raise _reads_outcome(f"{name} equals the lagged outcome")


class WithinIndex(EquationIndex):
    """An index without the columns that a level for each unit takes up.

    Attributes
    ----------
    absorbed
        By name, why each of those was left out. The intercept goes without saying.
    """

    def __init__(self, whole: EquationIndex, rows: Rows) -> None:
        vars(self).update(vars(whole))
        self._starts = rows.starts
        self.drop_intercept()
        within = self.within(self.matrix)
        is_constant = np.abs(within).max(axis=0) <= 1e-12 * np.abs(self.matrix).max(axis=0)
        within[:, is_constant] = 0.0
        rounding = single_precision_errors(self.matrix)
        self.absorbed = {
            self.names[at]: "constant within units"
            if is_constant[at]
            else "collinear with earlier columns within units"
            for at in (redundant_columns(within, self.names, rounding) if self.names else [])
        }
        keep = [at for at, name in enumerate(self.column_names) if name not in self.absorbed]
        self.used = self.used[keep]
        self.columns = np.ascontiguousarray(self.columns[:, keep])
        self.column_names = [self.column_names[at] for at in keep]
        self.bases = [self.bases[at] for at in keep]

    @property
    def dropped(self) -> dict[str, str]:
        return {f"{self.name}[{name}]": why for name, why in self.absorbed.items()}

    def within(self, columns: Floats) -> Floats:
        return within_units(columns, self._starts)

    def blocks(self, scale: float, centre: float = 0.0) -> list[Block]:
        """The priors follow the variation within units, which is all that the likelihood sees."""
        labels = [f"{self.name}[{name}]" for name in self.names]
        slopes = slope_priors(labels, self.within(self.matrix), scale)
        priors = tuple(slopes.priors.values())
        return [
            Block(self.name, priors, tuple(self.names), correlations=(slopes.correlation,)),
            Block(self.cut_name, (), ()),
        ]


def _reads_outcome(problem: str) -> BayespanelError:
    return BayespanelError(
        f'With errors="fe" no regressor may depend on the outcome, but {problem}. A unit\'s count '
        f"then no longer removes its effect, and the estimates would be biased. {_FOR_DYNAMICS}"
    )


def _require_plain_logit(specification: Specification) -> None:
    if specification.is_system:
        raise BayespanelError(
            'errors="fe" is for one formula, which is not in a list: conditioning removes no '
            'correlation between equations. Fit each outcome alone, or use errors="re" with '
            "mean(x) in the formulas."
        )
    (declaration,) = specification.declarations
    if declaration.random:
        raise BayespanelError(
            'errors="fe" takes no ( | ) term. Fixed effects take up the intercept of a unit or of '
            f"a group of units, and its count removes no slope. Leave the term out, or use "
            f"{USE_MUNDLAK}."
        )
    if specification.errors != "fe":
        raise BayespanelError(
            f"errors={specification.errors!r} joins fixed effects with other terms, but the "
            'conditional logit needs rows that are independent given the effect. Use "fe" alone, '
            "or the other terms with mundlak=."
        )
    if declaration.family != LOGIT:
        remedy = USE_MUNDLAK
        if declaration.family == Gaussian():
            remedy = "bp.LinearModel(formula, panel).fit_fe()"
        elif declaration.family and declaration.family.binary:
            remedy = f'family="logit", or {USE_MUNDLAK}'
        raise BayespanelError(
            'errors="fe" is the conditional logit, which needs a binary outcome with the family '
            f'"logit", not {declaration.family}. Use {remedy}.'
        )
    if specification.initial is not None:
        raise BayespanelError(
            f'errors="fe" takes no lagged outcome, and so no initial=. {_FOR_DYNAMICS}'
        )
    if specification.absorbing is not None or declaration.ends_unit:
        raise BayespanelError(
            "An event that ends a unit is always in its last row, so given the count nothing is "
            f'left for errors="fe" to explain. Use {USE_MUNDLAK}.'
        )
    if specification.mundlak:
        raise BayespanelError(
            "Fixed effects take up the unit means that mundlak= adds. Leave it out, or use "
            'errors="re".'
        )
    if specification.heteroskedastic:
        raise BayespanelError(
            "A unit's count removes its effect only if the shock has one scale in all waves. Leave "
            f"heteroskedastic= out, or use {USE_MUNDLAK}."
        )
