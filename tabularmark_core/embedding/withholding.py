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

_DEVIATIONS = 3  # by which a usual copy stays under the limit
_MOSTLY = 0.9
_FEWEST_ROWS = 20


def _share(profile: Profile, plan: Plan) -> float:
    density = tardos.density(plan.trace_from, plan.colluders)
    if plan.append:  # the same on every day, so a copy of the feed lacks about half of what it may
        return min(plan.withhold, tardos.ROW_MARKS_FOR_A_CELL * density)
    # It solves `usual + _DEVIATIONS * sqrt(usual) = most`, unless fewer rows give all that the plan asks for.
    most, half = plan.withhold * profile.rows, _DEVIATIONS / 2
    usual = (math.sqrt(most + half**2) - half) ** 2
    wanted = max(density, tardos.wanted_cells(plan.colluders) / profile.rows)
    return min(2 * usual / profile.rows, tardos.ROW_MARKS_FOR_A_CELL * wanted)


@dataclass(frozen=True, repr=False)
class Withholding:
    key: bytes  # of the marks' ids alone, so a worker may have it
    share: float  # of the rows that are in the codebook; a copy lacks about half of them
    earlier: Hashes  # the last release's marks that rank over the share

    @classmethod
    def of(cls, profile: Profile, plan: Plan, key: bytes, earlier: EarlierRows) -> "Withholding":
        share, beyond, last = _share(profile, plan), np.empty(0, np.uint64), earlier.last
        if last and 0 < last.metadata.withhold <= plan.withhold:
            share = tardos.steadied(share, last.metadata.withheld_share)
            if last.metadata.withhold == plan.withhold and earlier.holds_marks_in_place:
                share = min(share, last.metadata.withheld_share)  # or buyers would see rows go that the source has
            withheld = (kept.marks.ids[kept.marks.kinds == MarkKind.WITHHELD] for kept in earlier.segments())
            beyond = np.concatenate([ids[keyed.fraction(ids) >= share, 0] for ids in withheld])
        return cls(keyed.derive(key, "withheld"), share, beyond)

    def _ids(self, identities: Blocks) -> Blocks:
        return keyed.encrypt(self.key, identities)

    def _is_key(self, ids: Blocks) -> Bools:
        return np.asarray((keyed.fraction(ids) < self.share) | np.isin(ids[:, 0], self.earlier))

    def picks(self, batch: Batch) -> Bools:
        return self._is_key(self._ids(batch.identities)) if self.share else np.zeros(len(batch.rows), bool)

    def marks(self, identities: Blocks) -> MarkTable:
        ids = self._ids(identities)
        rows = np.flatnonzero(self._is_key(ids))
        return MarkTable.of(rows, ids[rows], MarkKind.WITHHELD, WITHHELD)


def _is_running(numbers: Floats, rows: int) -> bool:
    """In even steps down the rows, or in any order but with few numbers left out."""
    if len(numbers := numbers[~np.isnan(numbers)]) < _FEWEST_ROWS:
        return False
    steps, distinct = np.diff(numbers), np.unique(numbers)
    is_even = np.median(steps) != 0 and np.isclose(steps, np.median(steps)).mean() > _MOSTLY
    is_dense = len(distinct) > _MOSTLY * len(numbers) and np.ptp(distinct) < rows / _MOSTLY and not (distinct % 1).any()
    return bool(is_even or is_dense)


def _running_numbers(profile: Profile, first_rows: pa.Table) -> Iterator[str]:
    for at, name in enumerate(profile.names):
        numbers = numbers_only(profile.head[:, at])
        if profile.types[at].reading.kind == "text":  # such as SO-000123
            found = (re.search(r"(\d{1,15})\D*$", text or "") for text in as_text(first_rows.column(at)).to_pylist())
            numbers = np.array([float(digits[1]) if digits else np.nan for digits in found])
        if np.isfinite(numbers).mean() > _MOSTLY and _is_running(numbers, profile.rows):
            yield name


def running_number_warnings(profile: Profile, plan: Plan, first_rows: pa.Table) -> Iterator[str]:
    shown = [what for what, is_on in (("the rows they lack", plan.withhold), ("the decoys", plan.plant)) if is_on]
    for name in _running_numbers(profile, first_rows) if shown else ():
        yield (
            f'"{name}" is a running number or time, so a buyer can tell {" and ".join(shown)}. '
            "Leave the column out of the source, or fill it with random ids."
        )
