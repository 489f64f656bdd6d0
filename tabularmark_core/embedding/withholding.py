"""Chooses the rows that a copy may lack. Each decides by its own identity, so it stays withheld in later releases."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Hashes, is_among
from tabularmark_core.codebook import tardos
from tabularmark_core.codebook.biases import BiasLaw, RareMarks, nats_if_lacking, nats_of_a_cell, no_rare_marks
from tabularmark_core.codebook.marks import MarkKind, MarkTable
from tabularmark_core.codebook.segments import Metadata
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.embedding.earlier import EarlierRows
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.profiling.sample import Batch
from tabularmark_core.tables.base import WITHHELD
from tabularmark_core.tables.cells.values import as_text, numbers_only

_DEVIATIONS = 3  # by which a usual copy stays under the limit. About one in 700 would pass it, and loses some marks
# That margin costs evidence, so it is at most this share of the limit, or so many rows. Up to one copy in 15 passes.
_WIDEST_MARGIN_SHARE = 0.075
_WIDEST_MARGIN_ROWS = 30
# A lower bias would tell a little more of a lone leaker, but three buyers who pool their rows would lack too few.
_RARE_BIAS = 0.24
# So many of the rows that a copy lacks go to rare marks, before any go to colluders. Further ones are shared evenly.
_FIRST_FOR_RARE_MARKS = 400
_MOSTLY = 0.9  # of a running number's cells are filled, distinct and in step. A few gaps do not hide it
_FEWEST_ROWS = 20  # in fewer, even steps may be chance
_LAST_NUMBER = re.compile(r"(\d{1,15})\D*$")  # 000123 in SO-000123. A double holds 15 digits


@dataclass(frozen=True, repr=False)
class Withholding:
    """Says which rows have a mark that withholds them: those whose mark's id, read as a rank, is under a share."""

    key: bytes  # of the marks' ids alone, so a worker may have it
    share: float  # of the rows that are in the codebook; a copy lacks each by its bias
    earlier: Hashes  # the first words of the ids of earlier marks that rank over the share. They stay

    @classmethod
    def of(cls, profile: Profile, plan: Plan, law: BiasLaw, key: bytes, earlier: EarlierRows) -> "Withholding":
        """Sets the share. Unless the plan now allows fewer rows, those that were withheld before still are."""
        share = _withheld_share(plan, law, profile.rows)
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
        return np.asarray((keyed.fraction(ids) < self.share) | is_among(ids[:, 0], self.earlier))


def _usually_lacking(plan: Plan, rows: int) -> float:
    """Returns how many of so many rows a copy may lack on average.

    They are nearly a Poisson count, so their usual number solves `usual + _DEVIATIONS * sqrt(usual) = most`. For 1% of
    10,000 rows, the most is 100 and the usual number 74. A feed's days must be alike, so there it is half of the most.
    """
    most = plan.withhold * rows
    if plan.append:
        return most / 2
    half = _DEVIATIONS / 2
    usual = (math.sqrt(most + half**2) - half) ** 2
    return max(usual, most - max(_WIDEST_MARGIN_SHARE * most, _WIDEST_MARGIN_ROWS))


def _nats_for_a_row(plan: Plan) -> float:
    """Returns the evidence that `trace_from` asks of each row."""
    law = tardos.tardos_law(plan.colluders)
    return tardos.density(plan.trace_from, law) * law.mean_of(nats_of_a_cell)


def _cheapest_rare_marks(plan: Plan, rows: int) -> RareMarks:
    """Returns the rare marks with which the plan is met with the fewest withheld rows, or best within their limit.

    All counts here are of the rows that one copy lacks. Each gives a small leak 0.53 nats if its mark is under Tardos's
    law, and 0.87 if it is rare.
    """
    rare_law = BiasLaw(plan.colluders, RareMarks(share=1.0, bias=_RARE_BIAS))
    tardos_law = tardos.tardos_law(plan.colluders)
    by_rare = rare_law.mean_of(nats_if_lacking) / rare_law.mean
    by_tardos = tardos_law.mean_of(nats_if_lacking) / tardos_law.mean
    allowed = _usually_lacking(plan, rows)
    nats = _nats_for_a_row(plan) * rows
    to_spare = (by_rare * allowed - nats) / (by_rare - by_tardos)  # the most that leave `trace_from` met
    for_colluders = max(to_spare, (allowed - _FIRST_FOR_RARE_MARKS) / 2, 0)
    for_colluders = min(for_colluders, tardos.wanted_cells(plan.colluders), allowed)
    for_small_leaks = min(allowed - for_colluders, (nats - by_tardos * for_colluders) / by_rare)
    if for_small_leaks <= 0:
        return no_rare_marks()
    rare_marks = for_small_leaks / rare_law.mean
    return RareMarks(share=rare_marks / (rare_marks + for_colluders / tardos_law.mean), bias=_RARE_BIAS)


def law_of_withheld_rows(profile: Profile, plan: Plan, last: Metadata | None) -> BiasLaw:
    """Returns the law of the withheld rows' biases. `last` is of the dataset's last release, whose law goes on."""
    rare = _cheapest_rare_marks(plan, tardos.rows_to_size_for(profile.rows, plan.append))
    if last and last.withhold:
        is_same_plan = last.plan == str(plan) and last.withhold == plan.withhold
        rare = last.rare_withheld if is_same_plan else tardos.kept_or_lowered(last.rare_withheld, rare)
    return BiasLaw(plan.colluders, rare)


def _withheld_share(plan: Plan, law: BiasLaw, rows: int) -> float:
    """Returns the share of the rows that are withheld from someone. It is less if fewer give all that the plan asks."""
    allowed = _usually_lacking(plan, rows) / law.mean / rows
    wanted = _nats_for_a_row(plan) / law.mean_of(nats_if_lacking)
    if not plan.append:  # in a small leak, two row marks tell what one key cell does
        for_colluders = 2 * tardos.wanted_cells(plan.colluders) / max(law.tardos_share, 1e-9)
        wanted = max(wanted, for_colluders / rows)
    return min(allowed, wanted, 1.0)


def rows_to_trace_by_withholding(plan: Plan, rows: int) -> int:
    """Estimates the smallest leak that withheld rows alone would trace, in a new dataset of so many rows."""
    law = BiasLaw(plan.colluders, _cheapest_rare_marks(plan, tardos.rows_to_size_for(rows, plan.append)))
    marks = tardos.marks_to_trace(law.mean_of(nats_if_lacking), law.mean_of(nats_if_lacking, 2), tardos.tests_among(0))
    return round(marks / _withheld_share(plan, law, rows))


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
