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

_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
BASES = {"log": math.e, "log10": 10.0, "log2": 2.0}
_APPLY: dict[str, np.ufunc] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}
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
        case ast.Call(ast.Name(name), [inner], []) if name in BASES:
            return "log", _tree(inner), BASES[name]
        case ast.Call(ast.Name("or_zero"), [inner], []):
            return "or", _tree(inner), 0.0
        case ast.Call(ast.Name("previous"), [ast.Name(name) | ast.Constant(str() as name)], []):
            return PREVIOUS + name
    raise ValueError


def names_in(tree: Tree) -> list[str]:
    if isinstance(tree, tuple):
        return names_in(tree[1]) + names_in(tree[2])
    return [tree] if isinstance(tree, str) else []


def value_of(tree: Tree, columns: Columns) -> Floats:
    if not isinstance(tree, tuple):
        return columns[tree] if isinstance(tree, str) else np.asarray(tree)
    sign, left, right = tree[0], value_of(tree[1], columns), value_of(tree[2], columns)
    if sign == "or":
        return np.where(np.isnan(left), right, left)
    with np.errstate(all="ignore"):
        if sign == "log":
            return np.asarray(np.log(left) / np.log(right))
        return np.asarray(left // 100 * 60 + left % 100 if sign == "clock" else _APPLY[sign](left, right))


def solve(tree: Tree, name: str, result: Floats, columns: Columns) -> Floats:
    """The value of a column, which stands once in the tree, under which the tree gives `result`."""
    if not isinstance(tree, tuple):
        return result
    sign, left, right = tree
    if sign == "clock":
        minutes = np.where((result >= 1) & (result <= MINUTES_A_DAY - 1), np.rint(result), np.nan)  # not past midnight
        return solve(left, name, minutes // 60 * 100 + minutes % 60, columns)
    if sign == "or":  # an empty cell stays empty
        return solve(left, name, np.where(np.isnan(value_of(left, columns)), np.nan, result), columns)
    is_left = name in names_in(left)
    other = value_of(right if is_left else left, columns)
    with np.errstate(all="ignore"):
        if sign == "log":
            inner = other**result
        elif sign == "**":
            inner = result ** (1 / other) if is_left else np.log(result) / np.log(other)
        else:
            inner = _APPLY[_UNDO[sign]](result, other) if is_left or sign in "+*" else _APPLY[sign](other, result)
    return solve(left if is_left else right, name, inner, columns)


# From the strictest. "loosely": the result was computed before its inputs were rounded.
Rounding = Literal["nearest", "down", "up", "loosely"]
_ROUNDINGS: tuple[Rounding, ...] = ("nearest", "down", "up", "loosely")
_FLOAT_ERROR = 1e-12
_UNROUNDED = 6  # decimals. Statistics packages compute logarithms and powers as float32, and print all their digits
_SINGLE_ERROR = 3e-7  # numbers with about seven digits were, as a rule, computed as float32


@dataclass(frozen=True)
class Formula:
    target: str
    tree: Tree
    words: str  # the right-hand side
    on_the_clock: bool = False  # then it is true give or take whole days

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([self.target, *names_in(self.tree)]))

    def can_solve_for(self, name: str) -> bool:
        return [self.target, *names_in(self.tree)].count(name) == 1

    def __str__(self) -> str:
        return f"{spelled(self.target)} = {self.words}"

    def fit(self, sample: Columns, domains: Mapping[str, Domain]) -> "FittedFormula":
        """With the strictest rounding under which it holds about as often as under any."""
        fits = [FittedFormula(self, {name: domains[name] for name in self.columns}, how) for how in _ROUNDINGS]
        counts = [fit.holds(sample).sum() for fit in fits]
        return next(fit for fit, count in zip(fits, counts, strict=True) if count >= NEARLY_ALL * max(counts))


def _last_place(domain: Domain, values: Floats) -> Floats:
    """What each value is rounded to."""
    place = 10.0**-domain.decimals if domain.step else 0.0
    if not domain.digits:
        return np.full(len(values), place)
    return np.maximum(place, np.abs(values) * max(10.0 ** (1 - domain.digits), _SINGLE_ERROR * (domain.digits < 10)))


@dataclass(frozen=True, repr=False)
class FittedFormula:
    rule: Formula
    domains: Mapping[str, Domain]
    rounding: Rounding

    def _amounts(self, columns: Columns) -> dict[str, Floats]:
        return {name: amounts(columns[name], domain) for name, domain in self.domains.items()}

    def _excess(self, columns: Columns) -> tuple[Floats, Floats]:
        """Of the computed value over the target: the part that is whole days, and the rest."""
        excess = value_of(self.rule.tree, columns) - columns[self.rule.target]
        excess = np.where(np.isfinite(excess), excess, np.nan)
        days = np.rint(excess / MINUTES_A_DAY) * MINUTES_A_DAY if self.rule.on_the_clock else np.zeros(len(excess))
        return days, excess - days

    def leeway(self, columns: Columns) -> Floats:
        """How far rounding can take each target from its computed value."""
        target, tree = columns[self.rule.target], self.rule.tree
        leeway = _last_place(self.domains[self.rule.target], target) / 2
        for name in self.rule.columns[1:] if self.rounding == "loosely" else ():
            domain = self.domains[name]
            if domain.decimals or domain.is_like_epochs:  # other whole numbers are counts, which are exact
                # Seconds are cut off, not rounded, so they may be off by a whole one.
                error = _last_place(domain, columns[name]) / (2 if domain.decimals else 1)
                with np.errstate(invalid="ignore"):
                    nudged = value_of(tree, {**columns, name: columns[name] + error})
                    leeway = leeway + np.abs(nudged - value_of(tree, columns))
        if self.domains[self.rule.target].decimals > _UNROUNDED and re.search(r"log\d*\(|\*\*", self.rule.words):
            leeway = leeway + _SINGLE_ERROR * np.maximum(np.abs(target), 1)
        return leeway + _FLOAT_ERROR * sum(
            np.fmax(np.abs(columns[name]), 0) for name in (self.rule.target, *self._added)
        )

    @property
    def _added(self) -> list[str]:
        return [] if "*" in self.rule.words else self.rule.columns[1:]

    def applies(self, columns: Columns) -> Bools:
        return ~np.isnan(self._excess(self._amounts(columns))[1])

    def is_far_off(self, columns: Columns) -> bool:
        """Whether it fails in so many of these rows that no way of rounding could make it a rule."""
        off = np.abs(self._excess(columns)[1])
        return bool((off > 2 * self.leeway(columns)).sum() > 0.1 * np.isfinite(off).sum() + 2)

    def holds(self, columns: Columns) -> Bools:
        columns = self._amounts(columns)
        half = _last_place(self.domains[self.rule.target], columns[self.rule.target]) / 2
        middle = {"down": half, "up": -half}.get(self.rounding, 0)
        return np.asarray(np.abs(self._excess(columns)[1] - middle) <= self.leeway(columns))

    def recomputed(self, name: str, old: Columns, new: Columns) -> Floats:
        """One column, once others have changed. A row in which the rule was off stays off by as much."""
        before, after = self._amounts(old), self._amounts(new)
        days, rest = self._excess(before)
        is_exact = replace(self, rounding="nearest" if self.rounding == "loosely" else self.rounding).holds(old)
        excess, domain = days + np.where(is_exact, 0, rest), self.domains[name]
        if name != self.rule.target:
            return domain.rounded(solve(self.rule.tree, name, after[self.rule.target] + excess, after))
        value = value_of(self.rule.tree, after) - excess
        value = np.where(np.isfinite(value), value, np.nan)
        lean = {"down": -0.5 + 1e-6, "up": 0.5 - 1e-6}.get(self.rounding, 1e-7 * np.sign(value))
        return domain.rounded(value + lean * is_exact * _last_place(domain, value))

    def repaired(self, name: str, columns: Columns) -> Floats:
        """One column, as a buyer would work it out where the rule does not hold."""
        known = self._amounts(columns)
        days = self._excess(known)[0]
        if name == self.rule.target:
            value = value_of(self.rule.tree, known) - days
        else:
            value = solve(self.rule.tree, name, known[self.rule.target] + days, known)
        is_off = ~self.holds(columns) & np.isfinite(value)
        return np.where(is_off, self.domains[name].rounded(np.where(is_off, value, 0)), columns[name])
