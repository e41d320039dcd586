"""Formulas whose `lag()` respects units and gaps.

Before formulaic sees a formula, every lag is pushed down to the columns inside it, and each column
at each depth gets a placeholder name. Which rows a formula can be evaluated on is then known
exactly, and transforms only ever see those rows.
"""

import ast
import copy
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import formulaic
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from bayespanel.data.format_1 import uses_format_1_arithmetic
from bayespanel.data.names import hinting_at_backquotes, unknown_column
from bayespanel.exceptions import BayespanelError, unknown_name
from bayespanel.formula.arithmetic import on_real_numbers
from bayespanel.formula.parsing import CARET, FUNCTIONS, idle_operators, parse, python_tree
from bayespanel.formula.safety import unknown_code

INTERCEPT = "Intercept"
SUMMARIES = ("mean", "initial", "history")
_ASKS_FOR_MISSING = re.compile(r"\.(fillna|isna|isnull|notna|notnull|nan_to_num|isnan)\(")
_OFFSET_ALONE = "offset() takes one value and is a term of its own, as in x + offset(log(weeks))."


@dataclass(frozen=True)
class Source:
    """A column `depth` waves earlier; or with `spell`, how long it had then been in its spell.

    With a `summary`, it has one value for each unit: the column's "mean", its "initial" value, or
    for its "history" the value in one wave, which has a `clock` and is written as `time`.
    """

    column: str
    depth: int
    spell: bool = False
    summary: str = ""
    clock: float = 0.0
    time: str = ""

    def __str__(self) -> str:
        if self.summary == "history":
            return f"{self.column}@{self.time}"
        if self.summary:
            return f"{self.summary}({self.column})"
        if self.spell:
            return str(Source(f"duration({self.column})", self.depth - 1))
        if self.depth == 0:
            return self.column
        return f"lag({self.column})" if self.depth == 1 else f"lag({self.column}, {self.depth})"


class Terms:
    """The right-hand side of a formula, checked against the available columns.

    Terms such as lag(latent(y)), for a y among `latent`, are no columns: they go to `links`.
    `cautions` are about parts of the text that mean less than they seem to.
    `summaries` says what the names stand for that `Shorthand` has put in the text.
    """

    def __init__(
        self,
        text: str,
        columns: Iterable[str],
        force_intercept: bool = False,
        latent: Collection[str] = (),
        summaries: Mapping[str, Source] | None = None,
    ) -> None:
        self.text = text
        self.sources: dict[str, Source] = {}
        # What to call columns whose names the user did not write.
        self._summaries = dict(summaries or {})
        self.aliases = {name: str(source) for name, source in self._summaries.items()}
        self._columns = list(columns)
        self._factors: dict[str, Factor] = {}
        self._offsets: set[str] = set()
        self.in_storage_types = uses_format_1_arithmetic()
        with hinting_at_backquotes(text, self._columns):
            written = parse(text)
            read = {term: _link(term, latent) for term in written}
            terms = [Term(map(self._rewritten, term.factors)) for term in read if not read[term]]
        if any(self.is_offset(term) and len(term.factors) > 1 for term in terms):
            raise BayespanelError(_OFFSET_ALONE)
        self.cautions = idle_operators(text) + [
            f"{code} never sees a missing value, as those rows are left out first. To fill them "
            "in or to mark them, make a column before fitting."
            for code in self._factors
            if _ASKS_FOR_MISSING.search(code)
        ]
        self.has_unknown_code = bool(unknown_code(written))
        self.links = list(dict.fromkeys(link for link in read.values() if link))
        if force_intercept and "1" not in map(str, terms):
            terms.insert(0, Term([Factor("1", eval_method="literal")]))
        self.formula = formulaic.SimpleFormula(terms)

    @property
    def reads_other_rows(self) -> bool:
        """Whether a fitted unit's row needs more of the unit's data than the row itself."""
        return any(s.depth or s.summary in ("initial", "history") for s in self.sources.values())

    @property
    def has_transforms(self) -> bool:
        """Whether some factor is a function of its sources."""
        return any(map(self.computed_from, self.sources.values()))

    def is_offset(self, term: Term) -> bool:
        return any(factor.expr in self._offsets for factor in term.factors)

    def computed_from(self, source: Source) -> bool:
        """Whether some factor is a function of the source, rather than the source itself."""
        names = [name for name, own in self.sources.items() if own == source]
        codes = [factor.expr for term in self.formula for factor in term.factors]
        return any(name in code and name != code for name in names for code in codes)

    def without_lags(self) -> "Terms":
        """The terms that read the current wave only."""
        lagged = [name for name, source in self.sources.items() if source.depth]
        kept = [term for term in self.formula if not any(name in str(term) for name in lagged)]
        current = copy.copy(self)
        current.formula = formulaic.SimpleFormula(kept)
        current.links = []
        current.cautions = []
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
                code = self._rewritten_code(factor.expr)
            method = "lookup" if code in self.sources else "python"
            self._factors[factor.expr] = Factor(code, eval_method=method)
        return self._factors[factor.expr]

    def _rewritten_code(self, expression: str) -> str:
        tree, quoted = python_tree(expression)
        tree = _LagPusher(self, quoted).visit(tree)
        offsets = [node for node in ast.walk(tree) if _calls_offset(node)]
        if offsets and (offsets != [tree] or len(tree.args) != 1 or tree.keywords):
            raise BayespanelError(_OFFSET_ALONE)
        code = ast.unparse(tree if self.in_storage_types else on_real_numbers(tree))
        if offsets:
            self._offsets.add(code)
        return code

    def _placeholder(self, column: str, depth: int, spell: bool = False) -> str:
        if column in self._summaries:
            if depth:
                raise BayespanelError(
                    f"{self._summaries[column]} is the same in all of a unit's rows, so it has no "
                    "lag or duration. Use it as it is."
                )
            name = f"_source{len(self.sources)}_"
            self.sources[name] = self._summaries[column]
            return name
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
        self._terms = terms
        self._quoted = quoted
        self._depth = 0

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id == CARET:
            return node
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
        if function in SUMMARIES:
            raise BayespanelError(
                f"{function}() takes the name of one regressor's column, as in {function}(x). Make "
                f"{ast.unparse(node.args[0]) if node.args else 'it'} a column first."
            )
        if function in ("duration", "latent"):
            raise BayespanelError(
                "duration() and latent() take the name of an outcome of a bp.Model. "
                "latent(y) and lag(latent(y)) must be terms of their own."
            )
        if function == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        if function is None:
            # np.log is NumPy's, even beside a column named np.
            if not re.fullmatch(r"np\.\w+", ast.unparse(node.func)):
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


def _calls_offset(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") == "offset"


def _as_identifier(name: object) -> object:
    return unicodedata.normalize("NFKC", name) if isinstance(name, str) else name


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
