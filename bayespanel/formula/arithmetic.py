"""Formulas compute on real numbers and on declared categories, whatever the storage type.

NumPy's whole numbers wrap around, its sum of two conditions is a condition, and pandas finds a
category unequal to its own code. So each operator and function in a formula is rewritten as a call
of one of those here.
"""

import ast
import operator
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from bayespanel.exceptions import BayespanelError, listing
from bayespanel.formula.known_column import KnownColumn, is_number
from bayespanel.formula.parsing import CARET

_ARITHMETIC: dict[type[ast.AST], str] = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.Pow: "pow",
    ast.USub: "neg",
}
_LOGIC: dict[type[ast.AST], str] = {ast.BitAnd: "and_", ast.BitOr: "or_"}
_COMPARISONS: dict[type[ast.AST], str] = {
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}
_OF_NUMBERS = ("poly", "bs", "cr", "cs", "cc", "center", "scale", "standardize")


def on_real_numbers(tree: ast.expr) -> ast.expr:
    """A factor's syntax tree, to be evaluated in the context of an `Arithmetic`."""
    tree = _Rewriter().visit(tree)
    is_category = isinstance(tree, ast.Call) and getattr(tree.func, "id", "") == "C"
    # Interactions multiply the factors, which must not wrap around either.
    return tree if is_category or isinstance(tree, ast.Name) else _call("_real_", tree)


def _call(function: str, *arguments: ast.expr | str) -> ast.Call:
    given = [ast.Constant(each) if isinstance(each, str) else each for each in arguments]
    return ast.Call(ast.Name(function, ast.Load()), given, [])


class _Rewriter(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        right = node.right
        if isinstance(right, ast.BinOp) and getattr(right.left, "id", "") == CARET:
            return _call("_caret_of_", self.visit(node.left), self.visit(right.right))
        self.generic_visit(node)
        if type(node.op) in _LOGIC:
            return _call("_logic_", _LOGIC[type(node.op)], node.left, node.right)
        if type(node.op) in _ARITHMETIC:
            return _call("_apply_", _ARITHMETIC[type(node.op)], node.left, node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert):
            return _call("_compare_", "eq", _call("_real_", node.operand), ast.Constant(0))
        if isinstance(node.op, ast.USub) and not isinstance(node.operand, ast.Constant):
            return _call("_apply_", "neg", node.operand)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        for side in node.left, *node.comparators:
            joins = isinstance(side, ast.BinOp) and type(side.op) in _LOGIC
            ends = [getattr(side, end, None) for end in ("left", "right")]
            if joins and all(isinstance(end, ast.Constant) for end in ends):
                raise BayespanelError(
                    "In a formula, g == 1 | 2 would mean g == 3. Write g.isin([1, 2]), or "
                    "(g == 1) | (g == 2)."
                )
            # Beside a constant on its right, & is a bit mask.
            if joins and not isinstance(ends[1], ast.Constant):
                raise BayespanelError(
                    "In a formula, & and | bind tighter than a comparison. Put each comparison in "
                    "parentheses, as in I((age > 30) & (married == 1))."
                )
        self.generic_visit(node)
        if not all(type(op) in _COMPARISONS for op in node.ops):
            return node
        sides = [node.left, *node.comparators]
        found, *others = (
            _call("_compare_", _COMPARISONS[type(op)], left, right)
            for op, left, right in zip(node.ops, sides, sides[1:], strict=False)
        )
        for other in others:
            found = _call("_logic_", "and_", found, other)
        return found

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        module, _, name = ast.unparse(node.func).rpartition(".")
        if not module and name in _OF_NUMBERS and node.args:
            node.args[0] = _call("_numbers_", node.args[0])
        if not module and name == "C" and node.args:
            for listed in (own for own in node.keywords if own.arg == "levels"):
                node.args[0] = _call("_among_", node.args[0], listed.value)
        if node.keywords:
            return node
        known = {"np": vars(np), "": TRANSFORMS}.get(module, {})
        if isinstance(known.get(name), np.ufunc):
            return _call("_apply_", node.func, *node.args)
        if name == "isin" and isinstance(node.func, ast.Attribute):
            receiver = [] if module == "np" else [node.func.value]
            return _call("_isin_", *receiver, *node.args)
        return node


class Arithmetic:
    """The functions that rewritten factors call. `columns` are by the names in those factors."""

    def __init__(self, columns: Mapping[str, KnownColumn]) -> None:
        self._columns = columns

    def context(self) -> dict[str, Callable[..., Any]]:
        return {
            "_real_": _real,
            "_apply_": self._apply,
            "_caret_of_": self._caret,
            "_logic_": self._logic,
            "_compare_": self._compare,
            "_isin_": self._isin,
            "_numbers_": self._numbers,
            "_among_": _among,
            "offset": self._offset,
        }

    def _known(self, operand: Any) -> KnownColumn | None:
        """The column that an operand is, unless something was computed from it."""
        return self._columns.get(operand.name) if isinstance(operand, pd.Series) else None

    def _numbers(self, operand: Any) -> Any:
        """A category as the numbers that its levels are, or are the labels of."""
        known = self._known(operand)
        if known is None or operand.dtype != "category":
            return operand
        if known.numbers is None:
            raise BayespanelError(
                f"{known.label} holds categories such as {known.declared[0]!r}, which are no "
                f"numbers. Compare it with one, as in I({known.label} == {known.declared[0]!r})."
            )
        return pd.Series(np.array(known.numbers)[_positions(known, operand)], operand.index)

    def _offset(self, operand: Any) -> Any:
        return _real(self._numbers(operand))

    def _apply(self, function: Any, *operands: Any) -> Any:
        function = getattr(operator, function) if isinstance(function, str) else function
        return _unnamed(_exactly(function, [self._numbers(each) for each in operands]))

    def _caret(self, left: Any, right: Any) -> Any:
        """Between two conditions it is "exactly one of them", and otherwise a power."""
        if _kind(left) == _kind(right) == "b":
            return _unnamed(left ^ right)
        return self._apply("pow", left, right)

    def _logic(self, name: str, left: Any, right: Any) -> Any:
        sides = [self._numbers(left), self._numbers(right)]
        has_condition = "b" in map(_kind, sides)
        if not has_condition and any(np.any(side % 1) for side in sides):
            raise BayespanelError("& and | join conditions, such as (x > 0) & (z == 1).")
        if has_condition:
            sides = [side != 0 for side in sides]
        elif all(map(np.ndim, sides)):
            # As in Stata and R, a number is true unless it is 0. Only a constant is a bit mask.
            sides = [_cast(side != 0, np.int64) for side in sides]
        else:
            sides = [_cast(side, np.int64) for side in sides]
        return _unnamed(getattr(operator, name)(*sides))

    def _isin(self, operand: Any, values: Iterable[Any]) -> Any:
        found = np.zeros(len(operand), dtype=bool)
        for value in values:
            found = found | self._compare("eq", operand, value)
        return found

    def _compare(self, name: str, left: Any, right: Any) -> Any:
        if np.isscalar(left) and not np.isscalar(right):
            mirrored = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le"}.get(name, name)
            return self._compare(mirrored, right, left)
        relation = getattr(operator, name)
        known = self._known(left)
        if known and np.isscalar(right) and (known.coding or left.dtype == "category"):
            return _compare_levels(known, left, relation, right)
        if known and left.dtype == "category" and _kind(right) == "O":
            if known.is_ordered and name not in ("eq", "ne"):
                return relation(_positions(known, left), _positions(known, right))
            if name in ("eq", "ne"):
                return _unnamed(relation(left.astype(object), right.astype(object)))
        left = self._numbers(left)
        right = self._numbers(right)
        if isinstance(right, str) and _kind(left) in "iufb":
            label = known.label if known else "The other side"
            raise BayespanelError(
                f"{label} holds numbers, so it is never {right!r}. Compare it with a number."
            )
        if isinstance(right, float) and right % 1 and _kind(left) == "f":
            # Stored in single precision, 0.1 is a little above 0.1.
            left = np.where(left == float(np.float32(right)), right, left)
        return _unnamed(relation(left, right))


def _among(values: Any, levels: Iterable[Any]) -> Any:
    """formulaic would put any other value in the base level."""
    plain = pd.Series(values).astype(object)
    if others := plain[~plain.isin(list(levels))].unique().tolist():
        raise BayespanelError(
            f"C(..., levels=) does not list {listing(map(repr, others))}, which the data hold. "
            "List every level, or leave those rows out."
        )
    return values


def _compare_levels(known: KnownColumn, values: pd.Series, relation: Any, constant: Any) -> Any:
    tests_equality = relation in (operator.eq, operator.ne)
    position = known.position(constant)
    if position is not None and tests_equality:
        level = position if known.coding else known.declared[position]
        return relation(values.astype(object).to_numpy(), level).astype(bool)
    positions = values.to_numpy(int) if known.coding else _positions(known, values)
    if position is not None and (known.is_ordered or known.coding):
        return relation(positions, position)
    if is_number(constant) and known.numbers is not None and not tests_equality:
        return relation(np.array(known.numbers)[positions], constant)
    if position is not None:
        raise BayespanelError(
            f"The categories of {known.label} have no order. Compare them by == or !=, or declare "
            "one with pd.Categorical(..., ordered=True)."
        )
    raise BayespanelError(
        f"{known.label} is never {constant!r}. Compare it with one of "
        f"{listing(map(repr, known.declared), 12)}."
    )


def _positions(known: KnownColumn, values: pd.Series) -> np.ndarray:
    """Among the declared levels."""
    positions = pd.Index(known.declared, dtype=object).get_indexer(values.astype(object))
    if (positions < 0).any():
        raise BayespanelError(
            f"{known.label} holds {values[positions < 0].iloc[0]!r}, which the fitted data do "
            f"not. Use {listing(map(repr, known.declared), 12)}."
        )
    return np.asarray(positions)


def _exactly(function: Callable[..., Any], operands: list[Any]) -> Any:
    """The result in real numbers. Whole ones stay whole if that is the same, for C()'s labels."""
    kinds = set(map(_kind, operands))
    if not kinds <= set("iub") or function in (operator.mod, operator.floordiv):
        return function(*operands)
    real = function(*(_cast(each, np.float64) for each in operands))
    if np.all(np.abs(real) < 2**53):
        for given in operands, [_cast(each, np.int64) for each in operands]:
            with suppress(TypeError, ValueError, OverflowError):
                if np.array_equal(whole := function(*given), real):
                    return whole
    return real


def _kind(value: Any) -> str:
    if isinstance(value, int) and not isinstance(value, bool):
        return "i"
    return str(value.dtype.kind if hasattr(value, "dtype") else np.asarray(value).dtype.kind)


def _cast(value: Any, dtype: Any) -> Any:
    return value.astype(dtype) if hasattr(value, "astype") else dtype(value)


def _unnamed(value: Any) -> Any:
    return value.rename(None) if isinstance(value, pd.Series) else value


def _real(value: Any) -> Any:
    is_plain = type(value) in (pd.Series, np.ndarray)
    return _unnamed(value.astype(float)) if is_plain and _kind(value) in "iub" else value
