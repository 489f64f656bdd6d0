"""Rules about columns that a table only implies: the row before, the numbers inside a text, and a group's step."""

import re
import struct
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Bools, Floats, Ints, lookup
from tabularmark_core.constraints.domain import Domain, decimals_of
from tabularmark_core.constraints.formulas import Formula
from tabularmark_core.constraints.rules import PREVIOUS, Columns, spelled
from tabularmark_core.tables.cells.values import as_text

_NUMBER = re.compile(r"\d+(?:\.\d+)?(?:[eE][-+]?\d+\b)?")
_GROUPED_OR_COMMA = re.compile(r"\d{1,3}(?:,\d{3})+(?:\.\d+)?|(\d+,\d+)")  # 1,234.5, or 12,5 with a decimal comma
_HEX_GEOMETRY = re.compile(r"(?:\\x|0x)?(0[01](?:[0-9A-Fa-f]{2}){20,})")
_WKB_HEADER_BYTES = 5  # the byte order and the type, with which well-known binary starts
# These two bound the work for one cell.
_MOST_NUMBERS_INSIDE = 24
_LONGEST_TEXT = 600
_LARGEST_INSIDE = 1e15  # a double does not keep all the digits of much longer numbers
# A group's values show its step once it has this many. Of fewer, all may be even by chance.
_VALUES_FOR_A_STEP = 12
_STEP_TOLERANCE = 1e-4  # the share of a step by which floating-point division may miss a whole number


def rows_before(groups: Floats) -> Ints:
    """Returns for each row the index of the last row above it in the same group, or -1 if there is none."""
    order = np.argsort(groups, kind="stable")
    follows = groups[order][1:] == groups[order][:-1]
    before = np.full(len(groups), -1)
    before[order[1:][follows]] = order[:-1][follows]
    return before


@dataclass(frozen=True)
class AcrossRows:
    """A formula that draws on the row before, as a running balance does."""

    formula: Formula
    group: str | None = None  # then the row before is the last one with the same value here

    @property
    def columns(self) -> list[str]:
        names = [name.removeprefix(PREVIOUS) for name in self.formula.columns]
        if self.group:
            names.append(self.group)
        return list(dict.fromkeys(names))

    def __str__(self) -> str:
        return f"{self.formula} for each {spelled(self.group)}" if self.group else str(self.formula)

    def terms(self, columns: Columns) -> dict[str, Floats]:
        """Returns the columns that the formula reads, given rows in the source's order.

        A term `previous(x)` has the x of the row before, and NaN in the first row of each group.
        """
        groups = columns[self.group] if self.group else np.zeros(len(columns[self.formula.target]))
        before = rows_before(groups)
        terms = {}
        for name in self.formula.columns:
            if name.startswith(PREVIOUS):
                terms[name] = np.append(columns[name.removeprefix(PREVIOUS)], np.nan)[before]
            else:
                terms[name] = columns[name]
        return terms


def _coordinates(geometry: bytes) -> list[float]:
    """Returns the doubles in which a geometry in well-known binary (WKB) ends."""
    count = min(max(len(geometry) - _WKB_HEADER_BYTES, 0) // 8, _MOST_NUMBERS_INSIDE)
    byte_order = "<" if geometry.startswith(b"\x01") else ">"
    return list(struct.unpack(f"{byte_order}{count}d", geometry[len(geometry) - 8 * count :]))


def _numbers_in(cell: str | bytes | None) -> list[float]:
    """Returns the numbers in one cell. A comma is read both ways, so "12,5" gives 12, 5 and 12.5."""
    if not isinstance(cell, str):
        return _coordinates(cell or b"")
    if geometry := _HEX_GEOMETRY.fullmatch(cell):
        return _coordinates(bytes.fromhex(geometry[1]))
    text = cell[:_LONGEST_TEXT]
    numbers = _NUMBER.findall(text)
    for match in _GROUPED_OR_COMMA.finditer(text):
        has_decimal_comma = match[1] is not None
        numbers.append(match[0].replace(",", "." if has_decimal_comma else ""))
    return list(map(float, numbers[:_MOST_NUMBERS_INSIDE]))


def numbers_inside(column: pa.ChunkedArray) -> Floats:
    """Returns the absolute values of the numbers in each cell's text or geometry.

    The shape is (cells, the most numbers in any cell). Shorter rows are padded with NaN.
    """
    is_binary = pa.types.is_binary(column.type) or pa.types.is_large_binary(column.type)
    cells = column if is_binary else as_text(column)
    numbers_by_cell = [_numbers_in(cell) for cell in cells.to_pylist()]
    inside = np.full((len(numbers_by_cell), max(map(len, numbers_by_cell), default=0)), np.nan)
    for row, numbers in zip(inside, numbers_by_cell, strict=True):
        row[: len(numbers)] = numbers
    return np.where(np.abs(inside) < _LARGEST_INSIDE, np.abs(inside), np.nan)


@dataclass(frozen=True)
class Repeated:
    """A number that a text or a geometry has too, as a point has its latitude."""

    column: str
    text: str

    @property
    def columns(self) -> list[str]:
        return [self.column, self.text]

    def __str__(self) -> str:
        return f"{spelled(self.column)} stands in {spelled(self.text)}"

    @staticmethod
    def tally(values: Floats, inside: Floats) -> tuple[int, int]:
        """Counts the rows that keep the rule, and the rows that have both a value and a number in their text.

        `values` has shape (rows,), and `inside` is from `numbers_inside`. Either side may be rounded, though not to a
        whole number, so they are compared to the decimals of the coarser side.
        """
        has_both = np.isfinite(values) & np.isfinite(inside).any(axis=1)
        values = np.abs(values[has_both])[:, None]
        inside = inside[has_both]
        if not len(values):
            return 0, 0
        nearest = np.take_along_axis(inside, np.nanargmin(np.abs(inside - values), axis=1)[:, None], axis=1)
        decimals = min(np.quantile(decimals_of(side), 0.7, method="higher") for side in (values, nearest))
        leeway = 0.51 * 10.0 ** -float(max(decimals, 1)) + 1e-7 * values
        return int((np.abs(nearest - values) <= leeway).sum()), len(values)


@dataclass(frozen=True)
class Stepped:
    """A number whose step differs by group, as a price's tick does by symbol."""

    column: str
    group: str

    @property
    def columns(self) -> list[str]:
        return [self.column, self.group]

    def __str__(self) -> str:
        return f"{spelled(self.column)} has a step for each {spelled(self.group)}"

    def fit(self, sample: Columns, domain: Domain) -> "FittedSteps":
        """Estimates each group's step as the greatest common divisor of its values.

        In a column of cents, a group with 1.05, 1.10 and 1.25 has a step of 5 cents.
        """
        values, groups = sample[self.column], sample[self.group]
        known = domain.is_ordinary(values) & ~np.isnan(groups) & (domain.step > 0)
        # As complex numbers, the pairs of a group and a value are sorted and made distinct in one pass.
        pairs = np.unique(groups[known] + 1j * np.rint(values[known] / (domain.step or 1)))
        labels, starts, counts = np.unique(pairs.real, return_index=True, return_counts=True)
        multiples = np.gcd.reduceat(pairs.imag.astype(np.int64), starts) if len(starts) else starts
        return FittedSteps(self, domain, labels, np.maximum(multiples, 1), counts >= _VALUES_FOR_A_STEP)


@dataclass(frozen=True, repr=False)
class FittedSteps:
    """The step of each group in a sample. The three arrays have shape (groups,)."""

    rule: Stepped
    domain: Domain
    labels: Floats
    multiples: Ints  # of the column's own step. A small group's may be too large, which only costs it marks
    is_sure: Bools  # the group has enough distinct values to show its step

    def _steps(self, columns: Columns) -> Floats:
        """Returns the step of each row's group, or NaN for a group that the sample lacks."""
        return np.append(self.multiples * self.domain.step, np.nan)[lookup(self.labels, columns[self.rule.group])]

    def holds(self, columns: Columns) -> Bools:
        """Says for each row whether its value is a multiple of its group's step."""
        steps = columns[self.rule.column] / self._steps(columns)
        return np.asarray(np.abs(steps - np.rint(steps)) < _STEP_TOLERANCE)

    def applies(self, columns: Columns) -> Bools:
        """Says for each row whether it has an ordinary value, and a group whose step is sure."""
        is_sure = np.append(self.is_sure, False)[lookup(self.labels, columns[self.rule.group])]
        return np.asarray(is_sure & self.domain.is_ordinary(columns[self.rule.column]))

    def is_coarser(self, columns: Columns) -> Bools:
        """Says for each row whether its group's step is surely larger than that of the whole column."""
        return np.asarray(self.applies(columns) & (self._steps(columns) > self.domain.step))

    def snapped(self, old: Columns, marked: Floats) -> Floats:
        """Returns the marked values with each change shortened to whole steps of its group, or NaN if none is left."""
        values = old[self.rule.column]
        steps = self._steps(old)
        change = np.trunc((marked - values) / steps * (1 + 1e-6)) * steps
        return np.where(change == 0, np.nan, np.round(values + change, self.domain.decimals))
