"""Results in the layout of a journal's table."""

from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from bayespanel.console import printable
from bayespanel.display.grid import Cell, Grid, Row, words
from bayespanel.display.tabular import Tabular
from bayespanel.exceptions import BayespanelError, listing, require_count, unknown_name
from bayespanel.inference.results.explained import notes_on_bases
from bayespanel.inference.results.result import Result
from bayespanel.postfit.sources import named_results

_STARS = (0.1, 0.05, 0.01)
_BAYESIAN = {
    "NUTS": "posterior means, with standard deviations in parentheses",
    "Importance sampling": "posterior means, with standard deviations in parentheses",
    "MAP": "posterior modes, with approximate standard deviations in parentheses",
}

type Labels = str | Sequence[str] | Mapping[str, str] | None


class JournalTable(Tabular):
    """A column for each result, with standard errors beneath the estimates.

    Attributes
    ----------
    table
        The numbers, by term and statistic: estimate, std_error and, with stars, p.
    notes
        What is printed beneath.
    """

    def __init__(
        self,
        results: dict[str, Result],
        labels: Labels,
        digits: int,
        stars: Sequence[float],
        title: str,
    ) -> None:
        self._digits = digits
        self._stars = stars
        self._title = title
        found = {name: _estimates(result) for name, result in results.items()}
        names = _row_names(results, found, labels)
        self.terms = list(dict.fromkeys(names.values()))
        self._columns = {
            name: _renamed(own, names).reindex(self.terms) for name, own in found.items()
        }
        self._sizes = pd.DataFrame(
            {name: _sizes(result) for name, result in results.items()},
            ["Units", "Observations", "log L", "Conditional log L"],
            dtype=float,
        ).dropna(how="all")
        parts = ["estimate", "std_error"] + (["p"] if stars else [])
        numbers = pd.DataFrame({name: own[parts].stack() for name, own in self._columns.items()})
        sizes = self._sizes.set_axis(pd.MultiIndex.from_product([self._sizes.index, [""]]))
        self.table = pd.concat([numbers, sizes]).rename_axis(["term", "statistic"])
        self.notes = self._legend(results) + [
            f"{name}: {note}"
            for name, result in results.items()
            for note in _cautions(result, self._columns[name]["status"].dropna())
        ]

    def __repr__(self) -> str:
        return printable(self.table_text())

    def _legend(self, results: dict[str, Result]) -> list[str]:
        kinds: dict[str, list[str]] = {}
        for name, result in results.items():
            how = [
                f.split(": ", 1)[1]
                for f in result.method_lines()
                if f.startswith("Standard errors: ")
            ]
            kind = "standard errors in parentheses" + "".join(f" ({each})" for each in how)
            if result.method.startswith("GEE"):
                kind = f"population-averaged; {kind}"
            kinds.setdefault(_BAYESIAN.get(result.method, kind), []).append(name)
        notes = [
            f"{', '.join(names)}: {kind}." if len(kinds) > 1 else f"{kind[0].upper()}{kind[1:]}."
            for kind, names in kinds.items()
        ]
        bayesian = [result.method in _BAYESIAN for result in results.values()]
        if self._stars and not all(bayesian):
            key = ", ".join(f"{'*' * k} p < {p:g}" for k, p in enumerate(self._stars, 1))
            notes.append(f"{key}. A posterior has no stars." if any(bayesian) else f"{key}.")
        return notes + notes_on_bases({name: result.model for name, result in results.items()})

    def _pair(self, own: pd.Series) -> tuple[Cell, Cell]:
        if np.isnan(own["estimate"]):
            return Cell(), Cell()
        size = np.nanmax([abs(own["estimate"]), own["std_error"]])
        style = f"z.{self._digits}f"
        # Decimals must not turn a small coefficient and its error into a pair of zeros.
        if own["std_error"] > 0 and not 0.5 * 10.0**-self._digits <= size < 1e9:
            style = f".{max(self._digits - 1, 0)}e"
        stars = sum(own["p"] < level for level in self._stars)
        estimate = Cell(format(own["estimate"], style), number=True, stars=int(stars))
        if isinstance(own["status"], str):
            return estimate, words(f"({own['status']})")
        error = own["std_error"]
        return estimate, Cell() if np.isnan(error) else Cell(f"({error:{style}})", number=True)

    def table_grid(self) -> Grid:
        rows: list[Row] = []
        for term in self.terms:
            above, below = zip(
                *(self._pair(c.loc[term]) for c in self._columns.values()), strict=True
            )
            rows += [[words(term), *above], [Cell(), *below]]
        sizes = []
        for name, row in self._sizes.iterrows():
            style = ",.2f" if name.endswith("log L") else ",.0f"
            cells = (Cell() if np.isnan(v) else Cell(format(v, style), True) for v in row)
            sizes.append([Cell(name), *cells])
        head = [Cell(), *map(words, self._columns)]
        return Grid([head], [rows, sizes], 1, self._title, self.notes)

    def table_exported(self) -> pd.DataFrame:
        # In the labels' columns, where notes leave the others numeric.
        index = pd.MultiIndex.from_product([["Note"], self.notes], names=self.table.index.names)
        return pd.concat([self.table, pd.DataFrame(np.nan, index, self.table.columns)])


def _estimates(result: Result) -> pd.DataFrame:
    own = pd.DataFrame({"estimate": result.params, "std_error": result.std_errors})
    own["p"] = np.nan if result.method in _BAYESIAN else result.pvalues_for_stars()
    derived = result.derived.astype(float)
    own = own.reindex([*own.index, *derived.index.difference(own.index, sort=False)])
    own = own.fillna(derived.drop(result.params.index, errors="ignore"))
    return own.assign(status=pd.Series(getattr(result, "status", {}), dtype=object))


def _row_names(
    results: dict[str, Result], found: dict[str, pd.DataFrame], labels: Labels
) -> dict[str, str]:
    """What to call each label that is shown."""
    if labels is None:
        every = list(dict.fromkeys(label for r in results.values() for label in r.params.index))
        blocks = list(dict.fromkeys(label.partition("[")[0] for label in every))
        # Each block stays together, with the single parameters last.
        every.sort(key=lambda label: ("[" not in label, blocks.index(label.partition("[")[0])))
        return {label: label for label in every}
    labels = [labels] if isinstance(labels, str) else labels
    names = dict(labels) if isinstance(labels, Mapping) else {label: label for label in labels}
    known = dict.fromkeys(label for own in found.values() for label in own.index)
    if not names:
        raise BayespanelError("labels is empty. Leave it out to show every parameter.")
    for label in names:
        if label not in known:
            raise unknown_name("label", label, known)
    return {label: str(name) for label, name in names.items()}


def _renamed(own: pd.DataFrame, names: dict[str, str]) -> pd.DataFrame:
    own = own[own.index.isin(list(names))].rename(names)
    if own.index.has_duplicates:
        twice = listing(own.index[own.index.duplicated()])
        raise BayespanelError(f"labels gives two parameters of one result the name {twice}.")
    return own


def _sizes(result: Result) -> list[float]:
    """A conditional log L has a row of its own, since it cannot be compared with the others."""
    loglik = getattr(result, "loglik", np.nan)
    logliks = [np.nan, loglik] if result.model.is_conditional else [loglik, np.nan]
    return [result.n_units, result.n_obs, *logliks]


def _cautions(result: Result, status: pd.Series) -> list[str]:
    notes = ["NOT CONVERGED."] if not result.converged else []
    if len(status):
        notes.append("; ".join(f"{term} ({why})" for term, why in status.items()) + ".")
    if result.integration is not None and not result.integration.accurate:
        notes.append(f"Integration by {result.integration}.")
    return notes + result.notes


def _read_stars(stars: bool | Sequence[float]) -> Sequence[float]:
    if isinstance(stars, bool):
        return _STARS if stars else ()
    if not isinstance(stars, Sequence) or not all(isinstance(p, Real) and 0 < p < 1 for p in stars):
        raise BayespanelError(f"stars must be True or levels such as (0.05, 0.01), not {stars!r}.")
    return sorted(set(stars), reverse=True)


def table(
    *results: Result | Sequence[Result] | Mapping[str, Result],
    labels: Labels = None,
    digits: int = 3,
    stars: bool | Sequence[float] = False,
    title: str = "",
    **named: Result,
) -> JournalTable:
    """A journal's table: `table(ml, post)`, or `table(pooled=one, dynamic=other).to_latex()`.

    A dict from names to results works too. Each column is on its own model's scale.

    Parameters
    ----------
    results, named
        Results, or one dict from names to results; and results by name.
    labels
        The rows, in order: a list of labels, or a dict from labels to the names to print. Derived
        quantities may be among them. Labels of different results may share a name, and so a row.
    digits
        The number of decimals.
    stars
        True for p < 0.1, 0.05 and 0.01, or the levels. NUTS and MAP results never have stars.
    title
        The table's caption.

    Returns
    -------
    Tabular
        It prints, and writes itself in several formats.

    Examples
    --------
    >>> "tabular" in bp.table(ML=fit, NUTS=post).to_latex()
    True
    """
    require_count("digits", digits, least=0)
    found = named_results(results[0] if len(results) == 1 else results) if results else {}
    if set(found) & set(named):
        raise BayespanelError("Two results have the same name: name each of them.")
    return JournalTable(
        named_results(found | named), labels, digits, _read_stars(stars), str(title)
    )
