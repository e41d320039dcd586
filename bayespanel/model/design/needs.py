"""What a model's formulas need of earlier waves, and so how its first wave is treated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bayespanel.exceptions import BayespanelError
from bayespanel.families.registry import nearest_normal
from bayespanel.formula.terms import Terms
from bayespanel.formula.variables import Variables
from bayespanel.latents.initial import BhargavaSargan, Heckman, Initial, Wooldridge
from bayespanel.model.design.variable import Variable
from bayespanel.model.specification import Specification


@dataclass(frozen=True, eq=False)
class Needs:
    """What rows must have, beside the main equations' regressors."""

    initial: Initial
    # By variable: the regressors of its initial equation, or those that Wooldridge summarises.
    starting: Mapping[str, Terms]
    mean_terms: Terms
    # The depths at which outcomes are regressors, and at which latent variables are.
    lags: list[int]
    habits: list[int]
    # The outcomes that a formula has in initial().
    conditioned: list[str]

    @property
    def n_initial(self) -> int:
        """How many waves begin a unit."""
        return max(self.lags + self.habits, default=1)

    @property
    def has_initial_equation(self) -> bool:
        return isinstance(self.initial, Heckman | BhargavaSargan) and bool(self.starting)


def read_needs(
    specification: Specification, data: Variables, variables: Sequence[Variable]
) -> Needs:
    """The variables must have their terms."""
    outcomes = [variable for variable in variables if variable.observation]
    for variable in variables:
        _require_possible_links(variable)

    def lags_in(terms: Terms) -> list[int]:
        return _outcome_lags(terms, outcomes, specification.is_system)

    def other_terms(text: object, variable: Variable) -> Terms:
        """Terms from text; the main equation's current ones for None or True; none for False."""
        if text is None or text is True:
            return variable.terms.without_lags()
        terms = data.terms(str(text or "1"), not variable.has_level)
        read = {source.column for source in terms.sources.values()}
        if lags_in(terms) or read & {outcome.name for outcome in outcomes}:
            raise BayespanelError(
                f"The lagged outcome belongs in the main formula only: remove it from {text!r}."
            )
        return terms

    lags = sorted({lag for each in variables for lag in lags_in(each.terms)})
    habits = sorted({link.depth for each in variables for link in each.terms.links} - {0})
    initial = _treatment(specification, habits, lags)
    if initial is not None:
        data.panel.require_time("initial=")

    starting = {}
    if not isinstance(initial, str | None):
        text = initial.variables if isinstance(initial, Wooldridge) else initial.formula
        for variable in variables:
            is_dynamic = lags_in(variable.terms) or any(link.depth for link in variable.terms.links)
            # A system's static equations hold in the first wave too.
            if is_dynamic or not specification.is_system:
                starting[variable.name] = other_terms(text, variable)
    return Needs(
        initial=initial,
        starting=starting,
        mean_terms=other_terms(specification.mundlak, variables[0]),
        lags=lags,
        habits=habits,
        conditioned=_conditioned_outcomes(variables, initial),
    )


def _outcome_lags(terms: Terms, outcomes: Sequence[Variable], is_system: bool) -> list[int]:
    """The depths at which terms read the outcomes."""
    names = {outcome.name for outcome in outcomes}
    computed = {
        column: outcome.name
        for outcome in outcomes
        if outcome.observation
        for column in outcome.observation.inputs
    }
    lags = set()
    for source in terms.sources.values():
        column = source.column
        if column in computed:
            raise BayespanelError(
                f"The outcome {computed[column]} is computed from {column!r}, which is "
                "also a regressor. Make the outcome a column of its own, and use that instead; or "
                f"for its latent value, write lag(latent(`{computed[column]}`))."
            )
        if column not in names or source.summary == "initial":
            continue
        if source.depth < 1:
            same_wave = f", or latent({column}) for this wave's" if is_system else ""
            raise BayespanelError(
                f"The outcome {column!r} can be a regressor only with a lag: write "
                f"lag({column}){same_wave}."
            )
        lags.add(source.depth)
    return sorted(lags)


def _conditioned_outcomes(variables: Sequence[Variable], initial: Initial) -> list[str]:
    """Those that some formula has in initial()."""
    sources = [source for each in variables for source in each.terms.sources.values()]
    read = {source.column for source in sources if source.summary}
    names = [each.name for each in variables if each.observation and each.name in read]
    if names and not isinstance(initial, str | None):
        raise BayespanelError(
            f"initial({names[0]}) conditions on the first outcome, which "
            f"{type(initial).__name__} already treats. Use one or the other."
        )
    return names


def _require_possible_links(variable: Variable) -> None:
    for link in variable.terms.links:
        if (link.column, link.depth) == (variable.name, 0):
            raise BayespanelError(
                f"latent({link.column}) cannot explain itself in the same wave: write "
                f"lag(latent({link.column}))."
            )
        if not variable.family.normal:
            remedy = nearest_normal(variable.family)
            if variable.family.unordered:
                remedy = f". Use lag({link.column})."
            elif not variable.family.shock:
                remedy = f'. Use lag({link.column}), or errors="state".'
            raise BayespanelError(f"With a latent lag the errors must be normal{remedy}")


def _treatment(specification: Specification, habits: list[int], lags: list[int]) -> Initial:
    initial = specification.initial
    default = specification.habit_start
    is_plain_habit = habits == [1] and not lags and default is not None
    if isinstance(initial, BhargavaSargan) and not is_plain_habit:
        raise BayespanelError(
            "BhargavaSargan needs one outcome with just one lag(latent(y)), and no lag or duration "
            "of the outcome itself. Use bp.Heckman()."
        )
    if habits and isinstance(initial, Wooldridge | str):
        raise BayespanelError(
            "A latent lag is not seen, so the first wave cannot be conditioned on. Use "
            "bp.Heckman() or bp.BhargavaSargan(), or leave initial out."
        )
    if initial is None and habits:
        return default if is_plain_habit else Heckman()
    return initial
