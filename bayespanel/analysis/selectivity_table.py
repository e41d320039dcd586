"""The table of selectivity tests, and what it comes to in words."""

import html
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayespanel._types import Floats
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.inference.hypotheses import wald_statistic
from bayespanel.inference.text import format_table

# A statistic with its degrees of freedom, or why the test cannot be made.
type Finding = tuple[float, int] | str

RESPONSES, COMPLETE, PREVIOUS = "add: responses", "add: complete", "add: previous response"
MULTIPLIER, CORRECTIONS = "LM", "correction terms"
# The paper's choice for the hypothesis that RE is consistent; only one test bears on FE.
_RECOMMENDED, _OF_FE = ("RE(B~U)", "U(FE~RE)", RESPONSES, MULTIPLIER), "FE(B~U)"
TOO_FEW = "too few units or clusters bear on it"


def wald_finding(gaps: Floats, spread: Floats) -> Finding:
    try:
        return wald_statistic(gaps, spread), gaps.size
    except BayespanelError:
        return TOO_FEW


class SelectivityTests(pd.DataFrame):
    """One row for each test, with the columns statistic, df and pvalue.

    Attributes
    ----------
    conclusion
        What the paper's sequence of tests concludes, in words.
    verdict
        In brief: "no evidence", "RE rejected", "RE and FE rejected" or "not testable".
    not_made
        For each test that cannot be made, the reason. Its statistic is missing.
    """

    _metadata = ["conclusion", "verdict", "not_made", "_facts"]  # noqa: RUF012

    def __repr__(self) -> str:
        made = pd.DataFrame(self)[~self.index.isin(list(self.not_made))]
        table = [format_table(made)] if len(made) else []
        return "\n\n".join(["\n".join(self._facts), *table, *map(_wrapped, self._remarks())])

    def _repr_html_(self) -> Any:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def _remarks(self) -> list[str]:
        by_reason: dict[str, list[str]] = {}
        for name, reason in self.not_made.items():
            by_reason.setdefault(reason, []).append(name)
        gaps = [f"Not made, as {why}: {listing(names, 8)}." for why, names in by_reason.items()]
        return [*gaps, self.conclusion]


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100)


def tabulate(
    findings: dict[str, Finding], facts: list[str], level: float, nothing_missed: bool
) -> SelectivityTests:
    rows = [(np.nan, 0) if isinstance(found, str) else found for found in findings.values()]
    table = SelectivityTests(rows, pd.Index(findings, name="test"), ["statistic", "df"])
    table["pvalue"] = special.chdtrc(table["df"].to_numpy(), table["statistic"].to_numpy())
    table.not_made = {name: found for name, found in findings.items() if isinstance(found, str)}
    table._facts = facts
    table.verdict, table.conclusion = _conclude(table["pvalue"].dropna(), level)
    if nothing_missed:
        table.verdict = "not testable"
        table.conclusion = (
            "No unit misses a wave, so there is no non-response to test. Units that are absent "
            "from the data altogether may still be a selected group."
        )
    return table


def _conclude(pvalues: pd.Series, level: float) -> tuple[str, str]:
    """First whether RE is consistent; if not, whether FE is (the paper's section 4)."""
    first = pvalues[pvalues.index.isin(_RECOMMENDED)]
    if first.empty:
        return "not testable", "None of the recommended tests can be made, so nothing follows."
    cutoff, with_equation = level / len(first), MULTIPLIER in first
    basis = f"at {100 * level:g}%" + f", shared among {listing(first.index)}" * (len(first) > 1)
    if first.min() >= cutoff:
        advice = " A response equation, as selection=, adds the much more powerful LM test."
        return "no evidence", (
            f"No evidence of selectivity ({basis}): the random-effects estimate on all rows is not "
            "rejected. These tests can miss a large bias." + advice * (not with_equation)
        )
    rejecting = first[first < cutoff]
    evidence = listing(f"{name} (p = {p:.2g})" for name, p in rejecting.items())
    text = f"The random-effects estimate is rejected by {evidence}, {basis}."
    if list(rejecting.index) == ["U(FE~RE)"]:
        text += " That test also rejects effects that correlate with the regressors."
    if _OF_FE not in pvalues:
        return "RE rejected", f"{text} Fixed effects cannot be tested. Use bp.SelectionModel."
    if pvalues[_OF_FE] < level:
        return "RE and FE rejected", (
            f"{text} So is the fixed-effects estimate ({_OF_FE}, p = {pvalues[_OF_FE]:.2g}). Model "
            "the responses with bp.SelectionModel; failing that, FE on the balanced panel is "
            "likely to be the least biased."
        )
    return "RE rejected", (
        f"{text} The fixed-effects estimate is not ({_OF_FE}, p = {pvalues[_OF_FE]:.2g}), and is "
        "consistent if selection works through the unit effects alone. That test has little "
        "power, so compare with bp.SelectionModel."
    )
