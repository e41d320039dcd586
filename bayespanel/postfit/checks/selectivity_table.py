"""The table of selectivity tests, and what it comes to in words."""

import inspect
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayespanel._types import Floats
from bayespanel.console import printable
from bayespanel.display.tabular import Tabular
from bayespanel.display.text import format_table
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.inference.results.hypotheses import wald_statistic

# A statistic with its degrees of freedom, or why the test cannot be made.
type Finding = tuple[float, int] | str

RESPONSES = "add: responses"
COMPLETE = "add: complete"
PREVIOUS = "add: previous response"
MULTIPLIER = "LM"
CORRECTIONS = "correction terms"
# The paper's choice for the hypothesis that RE is consistent; only one test bears on FE.
_RECOMMENDED = ("RE(B~U)", "U(FE~RE)", RESPONSES, MULTIPLIER)
_OF_FE = "FE(B~U)"
TOO_FEW = "too few units or clusters bear on it"


def wald_finding(gaps: Floats, spread: Floats) -> Finding:
    try:
        return wald_statistic(gaps, spread), gaps.size
    except BayespanelError:
        return TOO_FEW


def _own_or_pandas(name: str) -> Callable[..., Any]:
    """The method of `Tabular`; or with pandas' options or an open file, still a DataFrame's."""

    def method(self: Any, path: Any = None, **options: Any) -> Any:
        if not options and not hasattr(path, "write"):
            return getattr(Tabular, name)(self, path)
        return getattr(self.table, name)(*([] if path is None else [path]), **options)

    further = f"**options\n    Passed to `DataFrame.{name}`, which then writes the table."
    inherited = inspect.cleandoc(getattr(Tabular, name).__doc__ or "")
    method.__doc__ = inherited.replace("\n\nReturns", f"\n{further}\n\nReturns")
    return method


class SelectivityTests(Tabular, pd.DataFrame):
    """One row for each test, with the columns statistic, df and pvalue.

    Attributes
    ----------
    conclusion
        What the paper's sequence of tests concludes, in words.
    verdict
        In brief: "no evidence", "RE rejected", "RE and FE rejected" or "not testable".
    not_made
        For each test that cannot be made, the reason. Its statistic is missing.

    Examples
    --------
    >>> hidden = bp.Panel(df.assign(lwage=df["lwage"].where(df["union"] == 1)), "nr", "year")
    >>> isinstance(bp.selectivity_tests("lwage ~ exper", hidden), pd.DataFrame)
    True
    """

    _metadata = ["conclusion", "verdict", "not_made", "_facts"]  # noqa: RUF012

    to_csv = _own_or_pandas("to_csv")
    to_html = _own_or_pandas("to_html")
    to_latex = _own_or_pandas("to_latex")
    to_markdown = _own_or_pandas("to_markdown")

    def to_excel(self, path: Any = None, *arguments: Any, **options: Any) -> None:
        """An .xlsx workbook; or with pandas' options, writer or formats, a DataFrame's.

        Parameters
        ----------
        path
            The file, or pandas' writer.
        *arguments, **options
            Passed to `DataFrame.to_excel`.
        """
        is_workbook = isinstance(path, str | Path) and Path(path).suffix == ".xlsx"
        if is_workbook and not arguments and not options:
            Tabular.to_excel(self, path)
        else:
            self.table.to_excel(options.pop("excel_writer", path), *arguments, **options)

    @property
    def table(self) -> pd.DataFrame:
        """As a plain DataFrame."""
        return pd.DataFrame(self)

    def __repr__(self) -> str:
        return printable(self.table_text())

    def table_text(self) -> str:
        made = self._table_shown()
        table = [format_table(made)] if len(made) else []
        return "\n\n".join(["\n".join(self._facts), *table, *map(_wrapped, self._remarks())])

    def _table_shown(self) -> pd.DataFrame:
        return self.table[~self.index.isin(list(self.not_made))]

    def _table_title(self) -> str:
        return self._facts[0]

    def _table_notes(self) -> list[str]:
        return [*self._facts[1:], *self._remarks()]

    def _remarks(self) -> list[str]:
        by_reason: dict[str, list[str]] = {}
        for name, reason in self.not_made.items():
            by_reason.setdefault(reason, []).append(name)
        gaps = [f"Not made, as {why}: {listing(names, 8)}." for why, names in by_reason.items()]
        return [*gaps, self.conclusion]


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100)


def tabulate(
    findings: dict[str, Finding],
    facts: list[str],
    level: float,
    nothing_missed: bool,
    *,
    is_normal: bool,
) -> SelectivityTests:
    rows = [(np.nan, 0) if isinstance(found, str) else found for found in findings.values()]
    table = SelectivityTests(rows, pd.Index(findings, name="test"), ["statistic", "df"])
    table["pvalue"] = special.chdtrc(table["df"].to_numpy(), table["statistic"].to_numpy())
    table.not_made = {name: found for name, found in findings.items() if isinstance(found, str)}
    table._facts = facts
    table.verdict, table.conclusion = _conclude(table["pvalue"].dropna(), level)
    if not is_normal and table.verdict != "not testable":
        table.conclusion += " A model of the responses needs a probit family."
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
    cutoff = level / len(first)
    with_equation = MULTIPLIER in first
    basis = f"at {100 * level:g}%"
    if len(first) > 1:
        basis += f", shared among {listing(first.index)}"
    if first.min() >= cutoff:
        advice = " A response equation, as selection=, adds the much more powerful LM test."
        return "no evidence", (
            f"No evidence of selectivity ({basis}): the random-effects estimate on all rows is not "
            "rejected. These tests can miss a large bias." + ("" if with_equation else advice)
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
