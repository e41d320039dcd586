"""Whether a formula from a file can be evaluated without running foreign code."""

import ast

import numpy as np
from formulaic.parser.types import Factor

from bayespanel.data.formula import FUNCTIONS, parse, python_tree
from bayespanel.exceptions import BayespanelError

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
    for factor in (factor for term in parse(terms) for factor in term.factors):
        if factor.eval_method != Factor.EvalMethod.PYTHON:
            continue
        if not all(map(_is_safe, ast.walk(python_tree(factor.expr)[0]))):
            raise BayespanelError(
                f"The file's formula holds {factor.expr!r}, which could run arbitrary code. "
                "If you trust the file, pass trusted=True."
            )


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
