"""Formulas whose `lag()` respects units and gaps.

Before formulaic sees a formula, every lag is pushed down to the columns inside it, and each column
at each depth gets a placeholder name. Which rows a formula can be evaluated on is then known
exactly, and transforms only ever see those rows.
"""

import ast
import copy
import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from bayespanel.data.names import composed, hinting_at_backquotes, unknown_column
from bayespanel.exceptions import BayespanelError, unknown_name

# formulaic's exp10(x) is x ** 10, which nobody who writes it means, and hashed() merges levels.
FUNCTIONS = (
    *("abs", "duration", "latent"),
    *(name for name in TRANSFORMS if name not in ("exp10", "hashed", "np", "contr")),
)


@dataclass(frozen=True)
class Source:
    """A column `depth` waves earlier; or with `spell`, how long it had then been in its spell."""

    column: str
    depth: int
    spell: bool = False

    def __str__(self) -> str:
        if self.spell:
            return str(Source(f"duration({self.column})", self.depth - 1))
        if self.depth == 0:
            return self.column
        return f"lag({self.column})" if self.depth == 1 else f"lag({self.column}, {self.depth})"


class Terms:
    """The right-hand side of a formula, checked against the available columns.

    Terms such as lag(latent(y)), for a y among `latent`, are no columns: they go to `links`.
    """

    def __init__(
        self,
        text: str,
        columns: Iterable[str],
        force_intercept: bool = False,
        latent: Collection[str] = (),
    ) -> None:
        self.text = text
        self.sources: dict[str, Source] = {}
        # What to call columns whose names the user did not write.
        self.aliases: dict[str, str] = {}
        self._columns = list(columns)
        self._factors: dict[str, Factor] = {}
        with hinting_at_backquotes(text, self._columns):
            read = {term: _link(term, latent) for term in parse(text)}
            terms = [Term(map(self._rewritten, term.factors)) for term in read if not read[term]]
        self.links = list(dict.fromkeys(link for link in read.values() if link))
        if force_intercept and "1" not in map(str, terms):
            terms.insert(0, Term([Factor("1", eval_method="literal")]))
        self.formula = formulaic.SimpleFormula(terms)

    def without_lags(self) -> "Terms":
        """The terms that read the current wave only."""
        lagged = [name for name, source in self.sources.items() if source.depth]
        kept = [term for term in self.formula if not any(name in str(term) for name in lagged)]
        current = copy.copy(self)
        current.formula, current.links = formulaic.SimpleFormula(kept), []
        current.sources = {n: s for n, s in self.sources.items() if any(n in str(t) for t in kept)}
        return current

    def restore(self, text: str) -> str:
        """Text from formulaic, with the user's own expressions in place of the rewritten ones."""
        originals = {factor.expr: original for original, factor in self._factors.items()}
        originals = {name: str(source) for name, source in self.sources.items()} | originals
        if not originals:
            return text
        pattern = "|".join(map(re.escape, sorted(originals, key=len, reverse=True)))
        text = re.sub(pattern, lambda match: originals[match.group()], text)
        for name, alias in self.aliases.items():
            text = text.replace(name, alias)
        return text

    def _rewritten(self, factor: Factor) -> Factor:
        if factor.eval_method == Factor.EvalMethod.LITERAL:
            return factor
        if factor.expr not in self._factors:
            if factor.eval_method == Factor.EvalMethod.LOOKUP:
                code = self._placeholder(factor.expr, 0)
            else:
                tree, quoted = python_tree(factor.expr)
                code = ast.unparse(_LagPusher(self, quoted).visit(tree))
            method = "lookup" if code in self.sources else "python"
            self._factors[factor.expr] = Factor(code, eval_method=method)
        return self._factors[factor.expr]

    def _placeholder(self, column: str, depth: int, spell: bool = False) -> str:
        if column not in self._columns:
            # Python rewrites some letters in an identifier, such as the micro sign and º.
            same = [n for n in self._columns if _as_identifier(n) == _as_identifier(column)]
            if len(same) != 1:
                raise unknown_column(column, self._columns)
            column = same[0]
        name = f"_source{len(self.sources)}_"
        self.sources[name] = Source(column, depth, spell)
        return name


class _LagPusher(ast.NodeTransformer):
    """Turns lag(f(x), k) into f(x at depth k), and columns into placeholders."""

    def __init__(self, terms: Terms, quoted: dict[str, str]) -> None:
        self._terms, self._quoted, self._depth = terms, quoted, 0

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = self._quoted.get(node.id, node.id)
        is_builtin = name in TRANSFORMS or name in ("int", "float", "str", "bool")
        if is_builtin and name not in self._terms._columns:
            return node
        return self._column(name)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func.id if isinstance(node.func, ast.Name) else None
        if function == "lag":
            return self._lag(node)
        if function == "duration" and len(node.args) == 1 and isinstance(node.args[0], ast.Name):
            name = self._quoted.get(node.args[0].id, node.args[0].id)
            return ast.Name(self._terms._placeholder(name, self._depth + 1, True), ast.Load())
        if function in ("duration", "latent"):
            raise BayespanelError(
                "duration() and latent() take the name of an outcome of a ThresholdModel or a "
                "SystemModel. latent(y) and lag(latent(y)) must be terms of their own."
            )
        if function == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        if function is None:
            node.func = self.visit(node.func)
        elif function not in FUNCTIONS:
            raise unknown_name("formula function", function, FUNCTIONS)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def _column(self, name: str) -> ast.Name:
        return ast.Name(self._terms._placeholder(name, self._depth), ast.Load())

    def _lag(self, node: ast.Call) -> ast.AST:
        counts = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        count = ast.unparse(counts[0]) if counts else "1"
        if not node.args or len(counts) > 1 or not re.fullmatch(r"-?\d+", count):
            raise BayespanelError("Write lag(x), or lag(x, 2) with a whole number of waves.")
        self._depth += int(count)
        inner = self.visit(node.args[0])
        self._depth -= int(count)
        return inner


def _as_identifier(name: object) -> object:
    return unicodedata.normalize("NFKC", name) if isinstance(name, str) else name


def _with_composed_names(text: str) -> str:
    """Quoted strings stay as they are, since they are compared with values."""
    pieces = r"""("[^"]*"|'[^']*')|`[^`]*`|[^`"']+"""
    return re.sub(pieces, lambda match: match[1] or composed(match[0]), text)


def _link(term: Term, latent: Collection[str]) -> Source | None:
    factor, *others = term.factors
    if others or not latent or factor.eval_method != Factor.EvalMethod.PYTHON:
        return None
    tree, quoted = python_tree(factor.expr)
    forms = r"latent\((\w+)\)|lag\(latent\((\w+)\)(?:, (\d+))?\)|latent\(lag\((\w+)(?:, (\d+))?\)\)"
    if not (match := re.fullmatch(forms, ast.unparse(tree))):
        return None
    name = match[1] or match[2] or match[4]
    if (name := quoted.get(name, name)) not in latent:
        raise unknown_name("outcome in latent()", name, latent)
    return Source(name, 0 if match[1] else int(match[3] or match[5] or 1))


def python_tree(expression: str) -> tuple[ast.expr, dict[str, str]]:
    """A factor's syntax tree, and the backquoted names that identifiers in it stand for."""
    quoted: dict[str, str] = {}

    def identifier(match: re.Match[str]) -> str:
        quoted[name := f"_quoted{len(quoted)}_"] = match.group(1)
        return name

    try:
        return ast.parse(
            re.sub(r"`([^`]*)`", identifier, expression).strip(), mode="eval"
        ).body, quoted
    except SyntaxError as error:
        raise BayespanelError(f"Cannot read {expression!r} in the formula: {error.msg}.") from None


def parse(text: str) -> formulaic.SimpleFormula:
    """The terms of a right-hand side. Nothing is evaluated."""
    try:
        formula = formulaic.Formula(_with_composed_names(text) if isinstance(text, str) else text)
    except (FormulaicError, SyntaxError) as error:
        problem = str(error).splitlines()[0]
        raise BayespanelError(f"Cannot read the formula {text!r}: {problem}") from None
    if not isinstance(formula, formulaic.SimpleFormula):
        raise BayespanelError(
            f"Expected only regressors, such as 'x1 + x2', but got {text!r}. "
            "Unit effects are set by errors=, not in the formula."
        )
    return formula


def split_formula(formula: str) -> tuple[str, str]:
    """The outcome and the right-hand side."""
    text = _with_composed_names(str(formula))
    match = re.fullmatch(r"((?:`[^`]*`|[^~`])+)~(.+)", text, flags=re.DOTALL)
    if match is None or not match.group(1).strip() or not match.group(2).strip():
        raise BayespanelError(f"A formula looks like 'y ~ x1 + x2', but got {formula!r}.")
    return match.group(1).strip(), match.group(2).strip()
