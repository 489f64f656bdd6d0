"""Reads a filled-in sheet of look-ups: rows that we asked for, with the values that someone's product shows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment

from tabularmark_core.arrays import Floats, Ints, lookup, row_hashes
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.constraints.domain import plain_number
from tabularmark_core.linkage.mapping import same_names
from tabularmark_core.linkage.noise import Noise
from tabularmark_core.linkage.reference import Column
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.cells.values import numbers_only
from tabularmark_core.tracing.decoders import DECODERS, weigh_cells
from tabularmark_core.tracing.evidence import Derived, Evidence
from tabularmark_core.tracing.finding import UNMARKED_NATS, DerivedReport
from tabularmark_core.tracing.sightings import MARKED, ORIGINAL, Sightings, value_likelihoods

_FEWEST_ROWS = 5
_NEAR = 3.0  # times its mark. An answer that is further off is misread, or not from our data
_SURE = 999.0  # the odds that an answer is of its row
_CLEARLY_BETTER = 0.5  # times the error in a plainer unit


@dataclass(frozen=True, repr=False)
class LookUps:
    """What a sheet asks of one release: key rows with one mark each, all in the same column."""

    release: str
    keys: tuple[str, ...]  # the columns that single each row out
    kept: KeptRows
    step: float  # of the marked column; NaN for categories

    @property
    def column(self) -> str:
        return self.kept.names[int(self.kept.cells.columns[0])]


def _rows_asked(asked: KeptRows, keys: Sequence[str], table: Grid) -> tuple[list[int], Ints]:
    """The table's columns that hold the keys, and for each of its rows the asked one that it is, or -1."""
    ours, theirs = asked.rows[:, [asked.names.index(name) for name in keys]], table.pick(table.rows)
    shared = np.array([[np.isin(cells, own).mean() for cells in theirs.T] for own in ours.T])
    shared += 0.1 * np.array(
        [[len(np.intersect1d(cells, own)) / len(np.unique(own)) for cells in theirs.T] for own in ours.T]
    )
    for named in same_names(keys, table.names):
        shared[named.source, named.suspect] *= 1.5
    columns = linear_sum_assignment(shared, maximize=True)[1].tolist()
    return columns, lookup(row_hashes(ours), row_hashes(theirs[:, columns]))


def _gaps(original: Floats, marked: Floats, seen: Floats) -> Floats:
    """To the nearer of the two values, in sizes of the mark."""
    return np.asarray(
        np.fmin(np.minimum(np.abs(seen - original), np.abs(seen - marked)) / np.abs(marked - original), np.inf)
    )


def _in_our_unit(original: Floats, marked: Floats, answers: Floats) -> tuple[Floats, float]:
    """And the factor that took them there. A line is fitted to the nearer value of each, again and again."""
    best, factor, middle = answers, 1.0, (original + marked) / 2
    order = np.argsort(middle)
    low, high = order[: len(order) // 2], order[-(len(order) // 2) :]
    for has_shift in (False, True):
        ratios = (middle[high] - middle[low]) / (answers[high] - answers[low]) if has_shift else middle / answers
        scale = float(np.median(np.nan_to_num(ratios)))
        seen, target = answers * scale + has_shift * np.median(middle - answers * scale), middle
        for _ in range(8):
            errors = np.abs(seen - target) / np.abs(marked - original)
            weights = (errors <= max(4 * np.median(errors), 1e-9)) / np.abs(marked - original)
            inputs = np.column_stack([answers, np.full(len(answers), float(has_shift))])
            line = np.linalg.lstsq(inputs * weights[:, None], target * weights)[0]
            seen = inputs @ line
            target = np.where(np.abs(seen - original) < np.abs(seen - marked), original, marked)
        if line[0] and np.median(_gaps(original, marked, seen)) < _CLEARLY_BETTER * np.median(
            _gaps(original, marked, best)
        ):
            best, factor = seen, float(line[0])
    return best, factor


@dataclass(frozen=True, repr=False)
class _Answers:
    kept: KeptRows  # the rows that have one
    seen: Floats  # in our unit
    factor: float
    gaps: Floats

    @classmethod
    def of(cls, asked: KeptRows, rows: Ints, cells: Floats, is_category: bool) -> "_Answers":
        cells = cells if is_category else numbers_only(cells)
        answered = np.flatnonzero((rows >= 0) & ~np.isnan(cells))
        answered = answered[np.unique(rows[answered], return_index=True)[1]]
        kept, given = asked.take(rows[answered]), cells[answered]
        original, marked = kept.originals, kept.cells.values
        if is_category:
            return cls(kept, given, 1.0, np.where((given == original) | (given == marked), 0, np.inf))
        with np.errstate(all="ignore"):
            seen, factor = _in_our_unit(original, marked, given) if len(given) >= _FEWEST_ROWS else (given, 1.0)
        return cls(kept, seen, factor, _gaps(original, marked, seen))

    @property
    def near(self) -> int:
        return int(np.count_nonzero(self.gaps <= _NEAR))


def _weighed(answers: _Answers, step: float) -> tuple[Evidence, bool]:
    """And whether they lack marks."""
    kept, seen = answers.kept, answers.seen
    original, marked, ones = kept.originals, kept.cells.values, np.ones(len(seen))
    if not len(seen):
        return Evidence(kept.cells.ids, kept.cells.biases, np.empty((DECODERS, 0))), False
    column = Column.of(np.append(original, marked), np.nan_to_num(step), categorical=math.isnan(step))
    shown = value_likelihoods(Noise.fit(column, original, marked, seen, ones), original, marked, seen)
    cells = np.arange(len(seen))
    weights = weigh_cells(kept, Sightings(cells, _SURE * ones, shown, seen, ones), cells, ones)
    ratios = (shown[:, MARKED] + 0.01) / (shown[:, ORIGINAL] + 0.01)
    lacks_marks = np.log1p(kept.cells.biases * (ratios - 1)).sum() < -UNMARKED_NATS
    return Evidence(kept.cells.ids, kept.cells.biases, weights), bool(lacks_marks)


def _what_would_do(answers: _Answers, asked: int, tests: int) -> str:
    needed, count = math.ceil(math.log2(tests * 1e6)), len(answers.seen)
    if answers.near < needed:
        return f"{answers.near:,} of its {asked:,} rows have an answer near ours, and {needed} right ones would do"
    if np.median(answers.gaps) > 0.25:
        return f"its {count:,} answers are too coarse to show marks, or merged from copies; try `probe --colluders`"
    return f"its {count:,} answers fit no buyer well enough, as when buyers merge their copies; try `probe --colluders`"


def _alike(sheets: Sequence[LookUps]) -> Iterator[list[LookUps]]:
    """Those with the same columns are one list, however it was cut up or put together."""
    sheets = [sheet for sheet in sheets if len(sheet.kept.rows)]
    for kind in dict.fromkeys((own.keys, own.column) for own in sheets):
        yield [own for own in sheets if (own.keys, own.column) == kind]


def read_answers(sheets: Sequence[LookUps], table: Grid) -> Derived | None:
    """None unless most of the table's rows were asked for."""
    for own in _alike(sheets):
        keys, names = own[0].keys, list(dict.fromkeys(name for sheet in own for name in sheet.kept.names))
        asked = KeptRows.joined([sheet.kept.with_columns(names) for sheet in own])
        if len(table.names) <= len(keys) or table.rows > 4 * len(asked.rows) or not table.pieces:
            continue
        columns, rows = _rows_asked(asked, keys, table)
        if (count := len(np.unique(rows[rows >= 0]))) < _FEWEST_ROWS or 2 * np.count_nonzero(rows >= 0) < table.rows:
            continue
        others = np.delete(table.pick(table.rows), columns, axis=1).T
        answers = max(
            (_Answers.of(asked, rows, cells, math.isnan(own[0].step)) for cells in others), key=lambda a: a.near
        )
        evidence, lacks_marks = _weighed(answers, own[0].step)
        text = f"{own[0].column} by {', '.join(keys)}" + f", times {1 / answers.factor:.4g}" * (answers.factor != 1)
        gaps = np.abs(answers.seen - answers.kept.originals)[answers.gaps <= _NEAR] / abs(answers.factor)
        within = plain_number(float(np.quantile(gaps, 0.9)), 2) if len(gaps) and not math.isnan(own[0].step) else None
        ends = np.cumsum([len(sheet.kept.rows) for sheet in own])
        by_use = np.argsort(
            -np.bincount(np.searchsorted(ends, rows[rows >= 0], "right"), minlength=len(own)), kind="stable"
        )
        return Derived(
            evidence=evidence,
            kept=answers.kept,
            releases=[own[at].release for at in by_use],
            rows=table.rows,
            reports=[DerivedReport("look-ups", text, len(answers.seen), answers.near, within)],
            lacks_marks=lacks_marks,
            what_would_do=partial(_what_would_do, answers, count),
            seen=answers.seen,
        )
    return None
