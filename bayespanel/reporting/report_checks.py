"""The report's predictive checks: those that can be made, and the reason for each of the rest."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from bayespanel.exceptions import BayespanelError, for_sharing, unknown_name
from bayespanel.inference.results.result import Result
from bayespanel.inference.results.without_data import lacks_data, needs_data
from bayespanel.postfit.checks.predictive import CHECKS, PredictiveCheck, ppc
from bayespanel.postfit.sources import panel_model_of
from bayespanel.reporting import page, report_plots

_SLOW = "polychoric"


def read_checks(checks: str | Sequence[str] | None) -> list[str] | None:
    if checks is None:
        return None
    names = list(dict.fromkeys([checks] if isinstance(checks, str) else checks))
    for name in names:
        if name not in CHECKS:
            raise unknown_name("check", name, CHECKS)
    return names


def _attempts(
    results: dict[str, Result], check: str, draws: int, level: float, rng: np.random.Generator
) -> Iterator[tuple[list[str], PredictiveCheck | str]]:
    """All the results in one figure; failing that, each model's apart, or why it has none."""
    try:
        yield list(results), ppc(results, check, draws=draws, level=level, random_seed=rng)
    except BayespanelError as error:
        models = dict.fromkeys(id(result.model) for result in results.values())
        if len(models) == 1:
            yield list(results), for_sharing(error)
            return
        for model in models:
            own = {name: result for name, result in results.items() if id(result.model) == model}
            yield from _attempts(own, check, draws, level, rng)


def _verdict(table: pd.DataFrame) -> str:
    known = table[["observed", "lower", "upper"]].dropna()
    outside = ~known["observed"].between(known["lower"], known["upper"])
    return f"{outside.sum()} of {len(known)}" if len(known) else "undefined"


def check_section(
    results: dict[str, Result],
    checks: list[str] | None,
    draws: int,
    level: float,
    rng: np.random.Generator,
) -> list[str]:
    if checks == []:
        return [page.element("p", "None were asked for.")]
    usable = {}
    absent = []
    made = []
    for name, result in results.items():
        try:
            if lacks_data(result):
                raise needs_data()
            result.parameter_draws(1, rng)
            usable[name] = result
        except BayespanelError as error:
            absent.append(f"All checks of {name}: {error}")
    if checks is None:
        checks = sorted(
            set(CHECKS) - {_SLOW}, key=lambda name: (name != "correlation_by_lag", name)
        )
        if usable:
            absent.append(f"{_SLOW}: It is slow, and made only if it is named among the checks.")
        if all(panel_model_of(result).categories for result in usable.values()):
            checks.remove("autocovariance")
            if usable:
                absent.append("autocovariance: For categories it repeats the correlations.")
    verdicts: dict[str, dict[str, str]] = {}
    for check in checks if usable else []:
        refused: dict[str, list[str]] = {}
        for names, found in _attempts(usable, check, draws, level, rng):
            if isinstance(found, str):
                refused.setdefault(found, []).extend(names)
                continue
            for name in names:
                own = found.table.loc[name] if len(names) > 1 else found.table
                verdicts.setdefault(check, {})[name] = _verdict(own)
            caption = f"{found.statistic.title}: the data and {draws:,} replications."
            # Several outcomes have no common scale, so each has its own figure.
            index = found.observed.index
            outcomes = index.unique(0) if index.names == ["outcome", "lag"] else [None]
            made += [
                page.element("h3", f"{check}: {', '.join(names)}"),
                *(
                    page.picture(partial(report_plots.check, found, o, level), caption)
                    for o in outcomes
                ),
                page.folded("Numbers", found._repr_html_()),
            ]
        for why, names in refused.items():
            which = f" for {', '.join(names)}" if len(names) < len(usable) else ""
            absent.append(f"{check}{which}: {why}")
    if verdicts:
        note = (
            f"Observed values outside the {100 * level:g}% interval of data replicated from each "
            f"fit. Under a correct model, chance alone can put about {100 * (1 - level):g}% there."
        )
        overview = pd.DataFrame.from_dict(verdicts, orient="index").rename_axis("check")
        made.insert(0, page.frame(overview, notes=[note]))
    if absent:
        items = "".join(page.element("li", reason) for reason in absent)
        made += [page.element("h3", "Checks not made"), f"<ul>{items}</ul>"]
    return made
