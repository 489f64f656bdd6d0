"""Columns that are computed from others in their row: the arithmetic, and its rounding."""

import ast
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from tabularmark_core.arrays import Bools, Floats
from tabularmark_core.constraints.domain import Domain
from tabularmark_core.constraints.rules import NEARLY_ALL, PREVIOUS, Columns, amounts, spelled

# A column's name, a number, or an operator with its two sides. "clock" turns its left side from 1730 into minutes, and
# "log" has its base on the right. "or" gives its right side where the left one is empty.
Tree: TypeAlias = str | float | tuple[str, "Tree", "Tree"]

# How a computed column was rounded, from the strictest. "loosely": it was computed before its inputs were rounded.
Rounding = Literal["nearest", "down", "up", "loosely"]
_ROUNDINGS: tuple[Rounding, ...] = ("nearest", "down", "up", "loosely")

BASES = {"log": math.e, "log10": 10.0, "log2": 2.0}
MINUTES_A_DAY = 1440
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_APPLY: dict[str, np.ufunc] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}
_INVERSE = {"+": "-", "-": "+", "*": "/", "/": "*"}

_FLOAT_ERROR = 1e-12  # the relative error that arithmetic on doubles may leave
_SINGLE_ERROR = 3e-7  # the same for float32
_FEWEST_DOUBLE_DIGITS = 10  # numbers with fewer significant digits were, as a rule, computed as float32
_UNROUNDED = 6  # decimals. Statistics packages compute logarithms and powers as float32, and print all their digits
# A formula is far off if it misses by twice its leeway in more than this share of the rows, and so many further ones.
_FAR_OFF_SHARE = 0.1
_FAR_OFF_ROWS = 2


def parse_tree(text: str) -> Tree:
    """Parses the right-hand side of a formula, and raises ValueError if it is not one."""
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
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)], _tree(left), _tree(right)
        case ast.Call(ast.Name(name), [inner], []) if name in BASES:
            return "log", _tree(inner), BASES[name]
        case ast.Call(ast.Name("or_zero"), [inner], []):
            return "or", _tree(inner), 0.0
        case ast.Call(ast.Name("previous"), [ast.Name(name) | ast.Constant(str() as name)], []):
            return PREVIOUS + name
    raise ValueError


def names_in(tree: Tree) -> list[str]:
    """Returns the column names in a tree, from left to right, as often as each stands in it."""
    if isinstance(tree, tuple):
        return names_in(tree[1]) + names_in(tree[2])
    return [tree] if isinstance(tree, str) else []


def value_of(tree: Tree, columns: Columns) -> Floats:
    """Evaluates a tree in every row. The shape is (rows,), or () if the tree names no column."""
    if isinstance(tree, str):
        return columns[tree]
    if not isinstance(tree, tuple):
        return np.asarray(tree)
    operator = tree[0]
    left, right = value_of(tree[1], columns), value_of(tree[2], columns)
    if operator == "or":
        return np.where(np.isnan(left), right, left)
    with np.errstate(all="ignore"):
        if operator == "log":
            return np.asarray(np.log(left) / np.log(right))
        if operator == "clock":
            hours = np.floor(left / 100)
            return np.asarray(hours * 60 + (left - hours * 100))
        return np.asarray(_APPLY[operator](left, right))


def _solve(tree: Tree, name: str, result: Floats, columns: Columns) -> Floats:
    """Returns the values of the column `name` under which the tree gives `result`.

    The column must stand in the tree once. The operators are undone one by one, from the root down to it.
    """
    if not isinstance(tree, tuple):
        return result
    operator, left, right = tree
    if operator == "clock":
        minutes = np.where((result >= 1) & (result <= MINUTES_A_DAY - 1), np.rint(result), np.nan)  # not past midnight
        return _solve(left, name, minutes // 60 * 100 + minutes % 60, columns)
    if operator == "or":  # an empty cell stays empty
        return _solve(left, name, np.where(np.isnan(value_of(left, columns)), np.nan, result), columns)
    is_left = name in names_in(left)
    other = value_of(right if is_left else left, columns)
    with np.errstate(all="ignore"):
        if operator == "log":
            inner = other**result
        elif operator == "**":
            inner = result ** (1 / other) if is_left else np.log(result) / np.log(other)
        elif is_left or operator in ("+", "*"):
            inner = _APPLY[_INVERSE[operator]](result, other)
        else:  # other - x = result gives x = other - result, and likewise for a division
            inner = _APPLY[operator](other, result)
    return _solve(left if is_left else right, name, inner, columns)


@dataclass(frozen=True)
class Formula:
    """The rule that a column, the target, is computed from others: `total = quantity * price`."""

    target: str
    tree: Tree
    words: str  # the right-hand side
    on_the_clock: bool = False  # then it is true give or take whole days

    @property
    def columns(self) -> list[str]:
        """Lists the target, and then each input once."""
        return list(dict.fromkeys([self.target, *names_in(self.tree)]))

    def can_solve_for(self, name: str) -> bool:
        """Says whether a column stands in the formula exactly once, so that it can be worked out from the others."""
        return [self.target, *names_in(self.tree)].count(name) == 1

    def __str__(self) -> str:
        return f"{spelled(self.target)} = {self.words}"

    def fit(self, sample: Columns, domains: Mapping[str, Domain]) -> "FittedFormula":
        """Returns the formula with the strictest rounding under which it holds about as often as under any."""
        fits = [FittedFormula(self, {name: domains[name] for name in self.columns}, how) for how in _ROUNDINGS]
        counts = [fit.holds(sample).sum() for fit in fits]
        return next(fit for fit, count in zip(fits, counts, strict=True) if count >= NEARLY_ALL * max(counts))


def _last_place(domain: Domain, values: Floats) -> Floats:
    """Returns the unit to which each value is rounded, such as 0.01 in a column of two decimals."""
    place = 10.0**-domain.decimals if domain.step else 0.0
    if not domain.digits:
        return np.full(len(values), place)
    relative_place = 10.0 ** (1 - domain.digits)
    if domain.digits < _FEWEST_DOUBLE_DIGITS:
        relative_place = max(relative_place, _SINGLE_ERROR)
    return np.maximum(place, np.abs(values) * relative_place)


@dataclass(frozen=True, repr=False)
class FittedFormula:
    """A formula with the precision of its columns and its way of rounding. Its methods give one value for each row."""

    rule: Formula
    domains: Mapping[str, Domain]
    rounding: Rounding

    def _amounts(self, columns: Columns) -> dict[str, Floats]:
        return {name: amounts(columns[name], domain) for name, domain in self.domains.items()}

    def _excess(self, columns: Columns) -> tuple[Floats, Floats]:
        """Returns the computed value less the target, in two parts: whole days (on the clock only), and the rest."""
        excess = value_of(self.rule.tree, columns) - columns[self.rule.target]
        excess = np.where(np.isfinite(excess), excess, np.nan)
        days = np.rint(excess / MINUTES_A_DAY) * MINUTES_A_DAY if self.rule.on_the_clock else np.zeros(len(excess))
        return days, excess - days

    def leeway(self, columns: Columns) -> Floats:
        """Returns how far rounding can take each target from its computed value.

        That is half of the target's last place, and the error of floating point. Loose rounding adds the effect of each
        input's rounding: for `total = quantity * price` in cents and a quantity of 3, it gives 0.005 + 3 * 0.005 =
        0.02.
        """
        target = columns[self.rule.target]
        domain = self.domains[self.rule.target]
        inputs = self.rule.columns[1:]
        leeway = _last_place(domain, target) / 2
        if self.rounding == "loosely":
            for name in inputs:
                # Whole numbers other than times are counts, which are exact.
                if self.domains[name].decimals or self.domains[name].is_like_epochs:
                    leeway = leeway + self._effect_of_rounding(name, columns)
        if domain.decimals > _UNROUNDED and re.search(r"log\d*\(|\*\*", self.rule.words):
            leeway = leeway + _SINGLE_ERROR * np.maximum(np.abs(target), 1)
        # The terms of a sum may cancel, so its error goes by their sizes too.
        sized_by = [self.rule.target] if "*" in self.rule.words else [self.rule.target, *inputs]
        return leeway + _FLOAT_ERROR * sum(np.fmax(np.abs(columns[name]), 0) for name in sized_by)

    def _effect_of_rounding(self, name: str, columns: Columns) -> Floats:
        """Returns how far the computed value moves when one input is off by as much as its rounding allows."""
        domain = self.domains[name]
        # Seconds are cut off, not rounded, so they may be off by a whole one.
        error = _last_place(domain, columns[name]) / (2 if domain.decimals else 1)
        with np.errstate(invalid="ignore"):
            nudged = value_of(self.rule.tree, {**columns, name: columns[name] + error})
            return np.asarray(np.abs(nudged - value_of(self.rule.tree, columns)))

    def applies(self, columns: Columns) -> Bools:
        """Says for each row whether it has a target, and inputs from which one can be computed."""
        return ~np.isnan(self._excess(self._amounts(columns))[1])

    def is_far_off(self, columns: Columns) -> bool:
        """Says whether the formula fails in so many of these rows that no way of rounding could make it a rule."""
        off = np.abs(self._excess(columns)[1])
        return bool((off > 2 * self.leeway(columns)).sum() > _FAR_OFF_SHARE * np.isfinite(off).sum() + _FAR_OFF_ROWS)

    def holds(self, columns: Columns) -> Bools:
        """Says for each row whether its target is within the leeway of its computed value."""
        columns = self._amounts(columns)
        half = _last_place(self.domains[self.rule.target], columns[self.rule.target]) / 2
        middle = {"down": half, "up": -half}.get(self.rounding, 0)
        return np.asarray(np.abs(self._excess(columns)[1] - middle) <= self.leeway(columns))

    def recomputed(self, name: str, old: Columns, new: Columns) -> Floats:
        """Computes one column again, once the others have changed from `old` to `new`.

        A row in which the rule was off stays off by as much.
        """
        before, after = self._amounts(old), self._amounts(new)
        days, rest = self._excess(before)
        strict = replace(self, rounding="nearest") if self.rounding == "loosely" else self
        is_exact = strict.holds(old)
        excess = days + np.where(is_exact, 0, rest)
        domain = self.domains[name]
        if name != self.rule.target:
            return domain.rounded(_solve(self.rule.tree, name, after[self.rule.target] + excess, after))
        value = value_of(self.rule.tree, after) - excess
        value = np.where(np.isfinite(value), value, np.nan)
        # A shift by this share of the last place makes rounding to the nearest go down, up, or on a tie away from zero.
        shift = {"down": -0.5 + 1e-6, "up": 0.5 - 1e-6}.get(self.rounding, 1e-7 * np.sign(value))
        return domain.rounded(value + np.where(is_exact, shift, 0.0) * _last_place(domain, value))

    def repaired(self, name: str, columns: Columns) -> Floats:
        """Returns one column as a buyer would work it out from the others, wherever the rule does not hold."""
        known = self._amounts(columns)
        days = self._excess(known)[0]
        if name == self.rule.target:
            value = value_of(self.rule.tree, known) - days
        else:
            value = _solve(self.rule.tree, name, known[self.rule.target] + days, known)
        is_off = ~self.holds(columns) & np.isfinite(value)
        return np.where(is_off, self.domains[name].rounded(np.where(is_off, value, 0)), columns[name])
