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


def rows_before(groups: Floats) -> Ints:
    """For each row, the last one above it in the same group, or -1."""
    order, before = np.argsort(groups, kind="stable"), np.full(len(groups), -1)
    follows = groups[order][1:] == groups[order][:-1]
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
        return list(dict.fromkeys([*names, *filter(None, [self.group])]))

    def __str__(self) -> str:
        return f"{self.formula} for each {spelled(self.group)}" if self.group else str(self.formula)

    def terms(self, columns: Columns) -> dict[str, Floats]:
        """The formula's columns, from rows that stand in the source's order."""
        before = rows_before(columns[self.group] if self.group else np.zeros(len(columns[self.formula.target])))
        return {
            name: np.append(columns[name[1:]], np.nan)[before] if name.startswith(PREVIOUS) else columns[name]
            for name in self.formula.columns
        }


_NUMBER = re.compile(r"\d+(?:\.\d+)?(?:[eE][-+]?\d+\b)?")
_GROUPED_OR_COMMA = re.compile(r"\d{1,3}(?:,\d{3})+(?:\.\d+)?|(\d+,\d+)")
_HEX_GEOMETRY = re.compile(r"(?:\\x|0x)?(0[01](?:[0-9A-Fa-f]{2}){20,})")
_MOST_INSIDE, _LONGEST_TEXT = 24, 600


def _coordinates(geometry: bytes) -> list[float]:
    """Well-known binary starts with its byte order, and ends in doubles."""
    count = min(max(len(geometry) - 5, 0) // 8, _MOST_INSIDE)
    return list(
        struct.unpack(f"{'<' if geometry[:1] == bytes([1]) else '>'}{count}d", geometry[::-1][: 8 * count][::-1])
    )


def _numbers_in(cell: str | bytes | None) -> list[float]:
    if not isinstance(cell, str):
        return _coordinates(cell or b"")
    if geometry := _HEX_GEOMETRY.fullmatch(cell):
        return _coordinates(bytes.fromhex(geometry[1]))
    cell = cell[:_LONGEST_TEXT]
    dressed = (found[0].replace(",", "." if found[1] else "") for found in _GROUPED_OR_COMMA.finditer(cell))
    return list(map(float, [*_NUMBER.findall(cell), *dressed][:_MOST_INSIDE]))


def numbers_inside(column: pa.ChunkedArray) -> Floats:
    """A row for each cell, with the sizes of the numbers in its text or geometry, and NaN after those."""
    is_binary = pa.types.is_binary(column.type) or pa.types.is_large_binary(column.type)
    found = [_numbers_in(cell) for cell in (column if is_binary else as_text(column)).to_pylist()]
    inside = np.full((len(found), max(map(len, found), default=0)), np.nan)
    for row, numbers in zip(inside, found, strict=True):
        row[: len(numbers)] = numbers
    return np.where(np.abs(inside) < 1e15, np.abs(inside), np.nan)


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
        """The rows that keep the rule, and those that have both. Either side may be rounded, but not to a whole."""
        both = np.isfinite(values) & np.isfinite(inside).any(axis=1)
        values, inside = np.abs(values[both])[:, None], inside[both]
        if not len(values):
            return 0, 0
        nearest = np.take_along_axis(inside, np.nanargmin(np.abs(inside - values), axis=1)[:, None], axis=1)
        decimals = min(np.quantile(decimals_of(side), 0.7, method="higher") for side in (values, nearest))
        leeway = 0.51 * 10.0 ** -float(max(decimals, 1)) + 1e-7 * values
        return int((np.abs(nearest - values) <= leeway).sum()), len(values)


# A group's values show its step once it has this many. Of fewer, all may be even by chance.
_VALUES_FOR_A_STEP = 12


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
        values, groups = sample[self.column], sample[self.group]
        known = domain.is_ordinary(values) & ~np.isnan(groups) & (domain.step > 0)
        pairs = np.unique(groups[known] + 1j * np.rint(values[known] / (domain.step or 1)))
        labels, starts, counts = np.unique(pairs.real, return_index=True, return_counts=True)
        multiples = np.gcd.reduceat(pairs.imag.astype(np.int64), starts) if len(starts) else starts
        return FittedSteps(self, domain, labels, np.maximum(multiples, 1), counts >= _VALUES_FOR_A_STEP)


@dataclass(frozen=True, repr=False)
class FittedSteps:
    rule: Stepped
    domain: Domain
    labels: Floats
    multiples: Ints  # of the column's own step. A small group's may be too large, which only costs it marks
    is_sure: Bools

    def _steps(self, columns: Columns) -> Floats:
        return np.append(self.multiples * self.domain.step, np.nan)[lookup(self.labels, columns[self.rule.group])]

    def holds(self, columns: Columns) -> Bools:
        steps = columns[self.rule.column] / self._steps(columns)
        return np.asarray(np.abs(steps - np.rint(steps)) < 1e-4)

    def applies(self, columns: Columns) -> Bools:
        is_sure = np.append(self.is_sure, False)[lookup(self.labels, columns[self.rule.group])]
        return np.asarray(is_sure & self.domain.is_ordinary(columns[self.rule.column]))

    def is_coarser(self, columns: Columns) -> Bools:
        return np.asarray(self.applies(columns) & (self._steps(columns) > self.domain.step))

    def snapped(self, old: Columns, marked: Floats) -> Floats:
        """Each mark, shortened to whole steps of its group. NaN where that leaves nothing."""
        values, steps = old[self.rule.column], self._steps(old)
        change = np.trunc((marked - values) / steps * (1 + 1e-6)) * steps
        return np.where(change == 0, np.nan, np.round(values + change, self.domain.decimals))
