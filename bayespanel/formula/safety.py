"""Whether a formula from a file can be evaluated without running foreign code."""

import ast

import numpy as np
from formulaic import SimpleFormula
from formulaic.parser.types import Factor

from bayespanel.exceptions import BayespanelError
from bayespanel.formula.parsing import FUNCTIONS, parse, python_tree

_NUMPY = {"where", "clip", "round", "abs", "pi", "e"} | {
    name for name, value in vars(np).items() if isinstance(value, np.ufunc)
}
_ATTRIBUTES = {"np": _NUMPY, "contr": {"treatment", "sum", "helmert", "poly", "diff", "SAS"}}
_PLAIN = (
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.List, ast.Tuple, ast.keyword),
    *(ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.Load, ast.Name),
)


def require_safe(terms: str) -> None:
    """Allow only columns, constants, operators and known numerical functions."""
    if found := unknown_code(parse(terms)):
        raise BayespanelError(
            f"The file's formula holds {found[0]!r}, which could run arbitrary code. "
            "If you trust the file, pass trusted=True."
        )


def unknown_code(formula: SimpleFormula) -> list[str]:
    """The factors that hold anything else, such as a method of a column."""
    return [
        factor.expr
        for term in formula
        for factor in term.factors
        if factor.eval_method == Factor.EvalMethod.PYTHON
        and not all(map(_is_safe, ast.walk(python_tree(factor.expr)[0])))
    ]


def _is_safe(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        named = isinstance(node.func, ast.Name) and node.func.id in FUNCTIONS
        return named or isinstance(node.func, ast.Attribute)
    if isinstance(node, ast.Attribute):
        return isinstance(node.value, ast.Name) and node.attr in _ATTRIBUTES.get(node.value.id, ())
    if isinstance(node, ast.Constant):
        # formulaic pairs up backquotes before Python reads the text.
        return "`" not in repr(node.value)
    return isinstance(node, _PLAIN)
