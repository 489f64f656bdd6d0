"""Chooses the rows that a copy may lack. Each decides by its own identity, so it stays withheld in later releases."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Hashes
from tabularmark_core.codebook import tardos
from tabularmark_core.codebook.marks import MarkKind, MarkTable
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.embedding.earlier import EarlierRows
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.profiling.sample import Batch
from tabularmark_core.tables.base import WITHHELD
from tabularmark_core.tables.cells.values import as_text, numbers_only

_DEVIATIONS = 3  # by which a usual copy stays under the limit. About one in 700 would pass it
_MOSTLY = 0.9  # of a running number's cells are filled, distinct and in step. A few gaps do not hide it
_FEWEST_ROWS = 20  # in fewer, even steps may be chance
_LAST_NUMBER = re.compile(r"(\d{1,15})\D*$")  # 000123 in SO-000123. A double holds 15 digits


@dataclass(frozen=True, repr=False)
class Withholding:
    """Says which rows have a mark that withholds them: those whose mark's id, read as a rank, is under a share."""

    key: bytes  # of the marks' ids alone, so a worker may have it
    share: float  # of the rows that are in the codebook; a copy lacks about half of them
    earlier: Hashes  # the first words of the ids of earlier marks that rank over the share. They stay

    @classmethod
    def of(cls, profile: Profile, plan: Plan, key: bytes, earlier: EarlierRows) -> "Withholding":
        """Sets the share. Unless the plan now allows fewer rows, those that were withheld before still are."""
        share = _withheld_share(profile, plan)
        beyond = np.empty(0, np.uint64)
        last = earlier.last
        if last and 0 < last.metadata.withhold <= plan.withhold:
            share = tardos.steadied(share, last.metadata.withheld_share)
            if last.metadata.withhold == plan.withhold and earlier.holds_marks_in_place:
                share = min(share, last.metadata.withheld_share)  # or buyers would see rows go that the source has
            withheld = (kept.marks.ids[kept.marks.kinds == MarkKind.WITHHELD] for kept in earlier.segments())
            beyond = np.concatenate([ids[keyed.fraction(ids) >= share, 0] for ids in withheld])
        return cls(keyed.derive(key, "withheld"), share, beyond)

    def picks(self, batch: Batch) -> Bools:
        """Says for each row of a batch whether some copies may lack it."""
        return self._is_key(self._ids(batch.identities)) if self.share else np.zeros(len(batch.rows), bool)

    def marks(self, identities: Blocks) -> MarkTable:
        """Returns a mark for each of these rows that some copies may lack."""
        ids = self._ids(identities)
        rows = np.flatnonzero(self._is_key(ids))
        return MarkTable.of(rows, ids[rows], MarkKind.WITHHELD, WITHHELD)

    def _ids(self, identities: Blocks) -> Blocks:
        return keyed.encrypt(self.key, identities)

    def _is_key(self, ids: Blocks) -> Bools:
        return np.asarray((keyed.fraction(ids) < self.share) | np.isin(ids[:, 0], self.earlier))


def _withheld_share(profile: Profile, plan: Plan) -> float:
    """Returns the share of the rows that are withheld from someone. It is less if fewer give all that the plan asks.

    The rows that a copy lacks are nearly a Poisson count, so their usual number solves
    `usual + _DEVIATIONS * sqrt(usual) = most`. For 1% of 10,000 rows, the most is 100 and the usual number 74. A copy
    carries half of the marks, so twice as many rows get one: 1.48% of them.
    """
    density = tardos.density(plan.trace_from, plan.colluders)
    if plan.append:  # the same on every day, so a copy of the feed lacks about half of what it may
        return min(plan.withhold, tardos.ROW_MARKS_FOR_A_CELL * density)
    most = plan.withhold * profile.rows
    half = _DEVIATIONS / 2
    usual = (math.sqrt(most + half**2) - half) ** 2
    wanted = max(density, tardos.wanted_cells(plan.colluders) / profile.rows)
    return min(2 * usual / profile.rows, tardos.ROW_MARKS_FOR_A_CELL * wanted)


def running_number_warnings(profile: Profile, plan: Plan, first_rows: pa.Table) -> Iterator[str]:
    """Yields a warning for each column whose gaps would show a buyer the withheld rows or the decoys."""
    shown = []
    if plan.withhold:
        shown.append("the rows they lack")
    if plan.plant:
        shown.append("the decoys")
    if not shown:
        return
    for name in _running_columns(profile, first_rows):
        yield (
            f'"{name}" is a running number or time, so a buyer can tell {" and ".join(shown)}. '
            "Leave the column out of the source, or fill it with random ids."
        )


def _running_columns(profile: Profile, first_rows: pa.Table) -> Iterator[str]:
    for column, name in enumerate(profile.names):
        if profile.types[column].reading.kind == "text":
            numbers = np.array([_last_number(text) for text in as_text(first_rows.column(column)).to_pylist()])
        else:
            numbers = numbers_only(profile.head[:, column])
        if np.isfinite(numbers).mean() > _MOSTLY and _is_running(numbers, profile.rows):
            yield name


def _last_number(text: str | None) -> float:
    digits = _LAST_NUMBER.search(text or "")
    return float(digits[1]) if digits else np.nan


def _is_running(numbers: Floats, rows: int) -> bool:
    """Says whether the numbers go in even steps down the rows, or in any order but with few left out."""
    numbers = numbers[~np.isnan(numbers)]
    if len(numbers) < _FEWEST_ROWS:
        return False
    steps = np.diff(numbers)
    distinct = np.unique(numbers)
    is_even = np.median(steps) != 0 and np.isclose(steps, np.median(steps)).mean() > _MOSTLY
    is_dense = len(distinct) > _MOSTLY * len(numbers) and np.ptp(distinct) < rows / _MOSTLY and not (distinct % 1).any()
    return bool(is_even or is_dense)
