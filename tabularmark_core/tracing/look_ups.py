"""Reads a filled-in sheet of look-ups: rows that we asked for, with the values that someone's product shows.

The answers are joined to the sheet's rows, read back into our unit, and weighed by the same decoders as a file's cells.
"""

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
from tabularmark_core.tracing.observations import MARKED, ORIGINAL, CellObservations, value_likelihoods

_FEWEST_ROWS = 5  # that were asked for, for a table to be a sheet and for a unit to be fitted
_MOST_ROWS_FOR_EACH_ASKED = 4  # a longer table is no sheet
# In matching key columns: what it counts that a column has all of a key's values, and the factor for the same name.
_COVERAGE_BONUS = 0.1
_SAME_NAME_BONUS = 1.5
_FITTING_ROUNDS = 8
_OUTLIER = 4  # times the median error. An answer that is further off is left out of the fit of a unit
_CLEARLY_BETTER = 0.5  # times the error in a plainer unit
_NEAR = 3.0  # times its mark. An answer that is further off is misread, or not from our data
_TOO_COARSE = 0.25  # the median gap, in sizes of a mark, past which answers show neither value
_SURE = 999.0  # the odds that an answer is of its row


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
    """Returns the table's columns that hold the keys, and for each of its rows the asked one that it is, or -1.

    Keys are assigned to columns so that as many cells as can be are values of their key.
    """
    key_cells = asked.rows[:, [asked.names.index(name) for name in keys]]
    table_cells = table.pick(table.rows)
    fit = np.zeros((len(keys), table_cells.shape[1]))
    for key, values in enumerate(key_cells.T):
        for column, cells in enumerate(table_cells.T):
            coverage = len(np.intersect1d(cells, values)) / len(np.unique(values))
            fit[key, column] = np.isin(cells, values).mean() + _COVERAGE_BONUS * coverage
    for named in same_names(keys, table.names):
        fit[named.source, named.suspect] *= _SAME_NAME_BONUS
    columns = linear_sum_assignment(fit, maximize=True)[1].tolist()
    return columns, lookup(row_hashes(key_cells), row_hashes(table_cells[:, columns]))


def _gaps(original: Floats, marked: Floats, seen: Floats) -> Floats:
    """Returns each answer's distance to the nearer of its two values, in sizes of the mark. NaN becomes infinite."""
    distances = np.minimum(np.abs(seen - original), np.abs(seen - marked))
    return np.asarray(np.fmin(distances / np.abs(marked - original), np.inf))


def _fit_unit(original: Floats, marked: Floats, answers: Floats, has_shift: bool) -> tuple[Floats, float]:
    """Fits a line from the answers to our values, and returns the converted answers and the line's slope.

    It starts from the median ratio. Then each answer is given to the nearer of its two values, and the line is fitted
    to those by least squares without the outliers, again and again.
    """
    middle = (original + marked) / 2
    sizes = np.abs(marked - original)
    if has_shift:
        order = np.argsort(middle)
        low = order[: len(order) // 2]
        high = order[-(len(order) // 2) :]
        ratios = (middle[high] - middle[low]) / (answers[high] - answers[low])
    else:
        ratios = middle / answers
    scale = float(np.median(np.nan_to_num(ratios)))
    constant = 1.0 if has_shift else 0.0  # the input that the line's shift is the coefficient of
    inputs = np.column_stack([answers, np.full(len(answers), constant)])
    converted = answers * scale + constant * np.median(middle - answers * scale)
    target = middle
    for _ in range(_FITTING_ROUNDS):
        errors = np.abs(converted - target) / sizes
        is_inlier = errors <= max(_OUTLIER * np.median(errors), 1e-9)
        weights = is_inlier / sizes
        line = np.linalg.lstsq(inputs * weights[:, None], target * weights)[0]
        converted = inputs @ line
        target = np.where(np.abs(converted - original) < np.abs(converted - marked), original, marked)
    return converted, float(line[0])


def _in_our_unit(original: Floats, marked: Floats, answers: Floats) -> tuple[Floats, float]:
    """Returns the answers in our unit, and the factor that took them there.

    They are tried as they are, scaled, and scaled and shifted. Each is taken only if it is clearly better.
    """
    best = answers
    factor = 1.0
    for has_shift in (False, True):
        converted, slope = _fit_unit(original, marked, answers, has_shift)
        error = np.median(_gaps(original, marked, converted))
        if slope and error < _CLEARLY_BETTER * np.median(_gaps(original, marked, best)):
            best = converted
            factor = slope
    return best, factor


@dataclass(frozen=True, repr=False)
class _Answers:
    """One column of a table, taken for the answers to a sheet."""

    kept: KeptRows  # the rows that have an answer
    seen: Floats  # in our unit
    factor: float  # that took them there
    gaps: Floats  # to the nearer of the original and the marked value, in sizes of the mark

    @classmethod
    def of(cls, asked: KeptRows, rows: Ints, cells: Floats, is_category: bool) -> "_Answers":
        """Takes the first answer for each asked row. `rows` says which one each of the `cells` is of, or -1."""
        cells = cells if is_category else numbers_only(cells)
        answered = np.flatnonzero((rows >= 0) & ~np.isnan(cells))
        answered = answered[np.unique(rows[answered], return_index=True)[1]]
        kept = asked.take(rows[answered])
        seen = cells[answered]
        original = kept.originals
        marked = kept.cells.values
        if is_category:
            return cls(kept, seen, 1.0, np.where((seen == original) | (seen == marked), 0, np.inf))
        factor = 1.0
        if len(seen) >= _FEWEST_ROWS:
            with np.errstate(all="ignore"):
                seen, factor = _in_our_unit(original, marked, seen)
        return cls(kept, seen, factor, _gaps(original, marked, seen))

    @property
    def near(self) -> int:
        """The number of answers that are near our values."""
        return int(np.count_nonzero(self.gaps <= _NEAR))


def _weighed(answers: _Answers, step: float) -> tuple[Evidence, bool]:
    """Returns the evidence of the answers, and whether they lack marks that a copy would have shown."""
    kept = answers.kept
    seen = answers.seen
    if not len(seen):
        return Evidence(kept.cells.ids, kept.cells.biases, np.empty((DECODERS, 0))), False
    original = kept.originals
    marked = kept.cells.values
    ones = np.ones(len(seen))
    column = Column.of(np.append(original, marked), np.nan_to_num(step), categorical=math.isnan(step))
    likelihoods = value_likelihoods(Noise.fit(column, original, marked, seen, ones), original, marked, seen)
    cells = np.arange(len(seen))
    observations = CellObservations(cells, odds=_SURE * ones, likelihoods=likelihoods, values=seen, share=ones)
    weights = weigh_cells(kept, observations, cells, ones)
    ratios = (likelihoods[:, MARKED] + 0.01) / (likelihoods[:, ORIGINAL] + 0.01)
    nats_for_marks = np.log1p(kept.cells.biases * (ratios - 1)).sum()
    return Evidence(kept.cells.ids, kept.cells.biases, weights), bool(nats_for_marks < -UNMARKED_NATS)


def _what_would_do(answers: _Answers, asked: int, tests: int) -> str:
    """Returns why the answers name nobody. Each right one tells a bit, so 140 tests at 1 in a million take 28."""
    needed = math.ceil(math.log2(tests * 1e6))
    count = len(answers.seen)
    if answers.near < needed:
        return f"{answers.near:,} of its {asked:,} rows have an answer near ours, and {needed} right ones would do"
    if np.median(answers.gaps) > _TOO_COARSE:
        return f"its {count:,} answers are too coarse to show marks, or merged from copies; try `probe --colluders`"
    return f"its {count:,} answers fit no buyer well enough, as when buyers merge their copies; try `probe --colluders`"


def _report(sheet: LookUps, answers: _Answers) -> DerivedReport:
    query = f"{sheet.column} by {', '.join(sheet.keys)}"
    if answers.factor != 1:
        query += f", times {1 / answers.factor:.4g}"
    errors = np.abs(answers.seen - answers.kept.originals)[answers.gaps <= _NEAR] / abs(answers.factor)
    within = None
    if len(errors) and not math.isnan(sheet.step):
        within = plain_number(float(np.quantile(errors, 0.9)), 2)
    return DerivedReport("look-ups", query, len(answers.seen), answers.near, within)


def _releases_by_use(sheets: Sequence[LookUps], rows: Ints) -> list[str]:
    """Returns the sheets' releases, first the one that most `rows` are of. Rows are numbered through all sheets."""
    ends = np.cumsum([len(sheet.kept.rows) for sheet in sheets])
    rows_by_sheet = np.bincount(np.searchsorted(ends, rows, "right"), minlength=len(sheets))
    return [sheets[index].release for index in np.argsort(-rows_by_sheet, kind="stable")]


def _by_columns(sheets: Sequence[LookUps]) -> Iterator[list[LookUps]]:
    """Groups the sheets that have the same columns. They are one list, however it was cut up or put together."""
    sheets = [sheet for sheet in sheets if len(sheet.kept.rows)]
    for columns in dict.fromkeys((sheet.keys, sheet.column) for sheet in sheets):
        yield [sheet for sheet in sheets if (sheet.keys, sheet.column) == columns]


def _read_as_answers_to(sheets: Sequence[LookUps], table: Grid) -> Derived | None:
    """Reads the table as answers to sheets that have the same columns, from the column with most near our values."""
    first = sheets[0]
    names = list(dict.fromkeys(name for sheet in sheets for name in sheet.kept.names))
    asked = KeptRows.joined([sheet.kept.with_columns(names) for sheet in sheets])
    is_too_long = table.rows > _MOST_ROWS_FOR_EACH_ASKED * len(asked.rows)
    if len(table.names) <= len(first.keys) or is_too_long or not table.pieces:
        return None
    key_columns, rows = _rows_asked(asked, first.keys, table)
    found = rows[rows >= 0]
    distinct_rows = len(np.unique(found))
    if distinct_rows < _FEWEST_ROWS or 2 * len(found) < table.rows:
        return None
    other_columns = np.delete(table.pick(table.rows), key_columns, axis=1).T
    candidates = (_Answers.of(asked, rows, cells, is_category=math.isnan(first.step)) for cells in other_columns)
    answers = max(candidates, key=lambda candidate: candidate.near)
    evidence, lacks_marks = _weighed(answers, first.step)
    return Derived(
        evidence=evidence,
        kept=answers.kept,
        releases=_releases_by_use(sheets, found),
        rows=table.rows,
        reports=[_report(first, answers)],
        lacks_marks=lacks_marks,
        what_would_do=partial(_what_would_do, answers, distinct_rows),
        seen=answers.seen,
    )


def read_answers(sheets: Sequence[LookUps], table: Grid) -> Derived | None:
    """Reads a table as answers to any of these sheets. Returns None unless most of its rows were asked for."""
    for alike in _by_columns(sheets):
        if derived := _read_as_answers_to(alike, table):
            return derived
    return None
