"""The right-hand side of a formula: numbers and columns under + - * /. It is parsed into a tree, and never run."""

import ast
from typing import TypeAlias

import numpy as np

from tabularmark_core.arrays import Floats
from tabularmark_core.marking.rules.base import Columns

# A column's name, a number, or an operator with its two sides. "clock" turns its left side from 1730 into minutes.
Tree: TypeAlias = str | float | tuple[str, "Tree", "Tree"]

_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}
_APPLY: dict[str, np.ufunc] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
_UNDO = {"+": "-", "-": "+", "*": "/", "/": "*"}
MINUTES_A_DAY = 1440


def parse_tree(text: str) -> Tree:
    """Raises ValueError for anything else."""
    try:
        return _tree(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, RecursionError, OverflowError):
        raise ValueError from None


def _tree(node: ast.expr) -> Tree:
    match node:
        case ast.Name(name) | ast.Constant(str() as name):
            return name
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.UnaryOp(ast.USub(), inner):
            return "-", 0.0, _tree(inner)
        case ast.BinOp(left, sign, right) if type(sign) in _SIGNS:
            return _SIGNS[type(sign)], _tree(left), _tree(right)
    raise ValueError


def names_in(tree: Tree) -> list[str]:
    if isinstance(tree, tuple):
        return names_in(tree[1]) + names_in(tree[2])
    return [tree] if isinstance(tree, str) else []


def value_of(tree: Tree, columns: Columns) -> Floats:
    if not isinstance(tree, tuple):
        return columns[tree] if isinstance(tree, str) else np.asarray(tree)
    sign, left, right = tree[0], value_of(tree[1], columns), value_of(tree[2], columns)
    with np.errstate(all="ignore"):
        return np.asarray(left // 100 * 60 + left % 100 if sign == "clock" else _APPLY[sign](left, right))


def solve(tree: Tree, name: str, result: Floats, columns: Columns) -> Floats:
    """The value of a column, which stands once in the tree, under which the tree gives `result`."""
    if not isinstance(tree, tuple):
        return result
    sign, left, right = tree
    if sign == "clock":
        minutes = np.where((result >= 1) & (result <= MINUTES_A_DAY - 1), np.rint(result), np.nan)  # not past midnight
        return solve(left, name, minutes // 60 * 100 + minutes % 60, columns)
    is_left = name in names_in(left)
    other = value_of(right if is_left else left, columns)
    with np.errstate(all="ignore"):
        inner = _APPLY[_UNDO[sign]](result, other) if is_left or sign in "+*" else _APPLY[sign](other, result)
    return solve(left if is_left else right, name, inner, columns)
