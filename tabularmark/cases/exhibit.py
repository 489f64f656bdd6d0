"""The exhibit: a line for each mark that was seen, which anyone can hold against the suspect and the buyer's copy.

`verify` makes it again and compares the bytes, so any change to its text takes a new format of cases.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from tabularmark.spreadsheets import as_csv
from tabularmark_core.arrays import Hashes, Ints, lookup
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.tables.cells.values import TEXT
from tabularmark_core.tracing.samples import FoundRows
from tabularmark_core.tracing.seen import SeenMarks
from tabularmark_core.tracing.summaries.dimensions import spelled_time

_HEADER = (
    "dataset",
    "row in the source",
    "column",
    "the source has",
    "this buyer has",
    "the suspect has",
    "row in the suspect",
    "agrees with this buyer",
    "chance that an innocent copy agrees",
)
_UNMARKED_TEXT = "the unmarked category"  # the vault has only a code for it


@dataclass(frozen=True)
class ExhibitLine:
    """One mark that the suspect bears on."""

    mark: int  # the first word of its id
    cells: tuple[str, ...]  # all columns of the exhibit but the last two
    agrees: bool  # whether the suspect has it as the buyer does
    chance: float  # that an innocent buyer's copy would agree


def as_table(lines: Sequence[ExhibitLine]) -> bytes:
    """Returns the exhibit as a CSV file."""
    rows = [(*line.cells, "yes" if line.agrees else "no", f"{line.chance:.3f}") for line in lines]
    return as_csv([_HEADER, *rows])


def exhibit_lines(
    dataset: str,
    seen: SeenMarks,
    codebooks: Sequence[Codebook],
    codeword: Codeword,
    void: Hashes,
    time_columns: Collection[str],
) -> Iterator[ExhibitLine]:
    """Yields a line for each mark that was seen and is not void, in the order of the source's rows.

    An innocent copy carries a mark with the chance of its bias. With a bias of 0.2, it agrees with a suspect that has
    the mark with the chance 0.2, and with one that lacks it with the chance 0.8.
    """
    marks = seen.marks
    carried = codeword.carries(marks.ids, marks.biases)
    source_rows = _rows_in_source(marks.ids[:, 0], codebooks)
    is_planted = marks.is_planted
    order = np.argsort(source_rows, kind="stable")
    is_void = np.isin(marks.ids[order, 0], void)
    for index in order[~is_void].tolist():
        column = int(marks.columns[index])
        if column < 0:  # a withheld row or a decoy
            column_name = "(the whole row)"
            in_source, in_copy, in_suspect = _row_cells(is_planted[index], carried[index], seen.values[index] > 0)
        else:
            column_name = seen.names[column]
            in_source, in_copy, in_suspect = _value_cells(seen, index, carried[index], column_name in time_columns)
        looks_marked = seen.as_marked[index]
        if seen.is_summary:
            side = "for" if looks_marked else "against"
            in_suspect = f"{seen.values[index]:.15g} for its group, which speaks {side} the mark"
        suspect_row = str(seen.suspect_rows[index] + 1) if seen.suspect_rows[index] >= 0 else ""
        yield ExhibitLine(
            mark=int(marks.ids[index, 0]),
            cells=(dataset, str(source_rows[index]), column_name, in_source, in_copy, in_suspect, suspect_row),
            agrees=bool(carried[index] == looks_marked),
            chance=float(marks.biases[index] if looks_marked else 1 - marks.biases[index]),
        )


def sample_lines(
    dataset: str, found: FoundRows, codeword: Codeword, bias: float, void: Hashes
) -> Iterator[ExhibitLine]:
    """Yields a line for each of our rows that the suspect has, which says whether the prospect's sample had it."""
    found = found[~np.isin(found.ids[:, 0], void)]
    carried = codeword.carries(found.ids, np.full(len(found.ids), bias))
    for mark, suspect_row, is_sampled in zip(found.ids[:, 0], found.suspect_rows, carried, strict=True):
        in_sample = "the row" if is_sampled else "no such row"
        cells = (dataset, "", "(the whole row)", "the row", in_sample, "the row", str(suspect_row + 1))
        yield ExhibitLine(int(mark), cells, bool(is_sampled), bias)


def _rows_in_source(mark_words: Hashes, codebooks: Sequence[Codebook]) -> Ints:
    """Returns the row in which each mark first stands in the last release that has it, counted from 1, or else 0.

    `mark_words` has the first word of each mark's id. It and the result have the shape (marks,).
    """
    rows = np.zeros(len(mark_words), np.int64)
    for codebook in reversed(codebooks):
        if rows.all():
            break
        part_starts = accumulate(codebook.metadata.part_rows, initial=1)
        for start, marks in zip(part_starts, codebook.by_part(), strict=False):
            indexes = lookup(marks.ids[:, 0], mark_words)
            is_newly_found = (rows == 0) & (indexes >= 0)
            rows[is_newly_found] = marks.rows[indexes[is_newly_found]].astype(np.int64) + start
    return rows


def _row_cells(is_decoy: bool, is_carried: bool, is_in_suspect: bool) -> tuple[str, str, str]:
    """Says whether the source, the buyer's copy and the suspect have a row that a mark plants or withholds."""

    def spelled(has_row: bool) -> str:
        return "the row" if has_row else "no such row"

    is_in_copy = is_carried if is_decoy else not is_carried
    return spelled(not is_decoy), spelled(is_in_copy), spelled(is_in_suspect)


def _value_cells(seen: SeenMarks, index: int, is_carried: bool, is_time: bool) -> tuple[str, str, str]:
    """Returns what the source, the buyer's copy and the suspect have in the cell that a mark changes."""
    original = seen.marks.originals[index]
    marked = seen.marks.values[index]
    marked_text = seen.marks.texts[index]
    suspects_value = seen.values[index]

    def spelled(value: float) -> str:
        if marked_text is not None and value == marked:
            return str(marked_text)
        if value >= TEXT:
            return _UNMARKED_TEXT
        return spelled_time(value) if is_time else f"{value:.15g}"

    if suspects_value >= TEXT and suspects_value not in (original, marked):
        in_suspect = "another category"
    else:
        in_suspect = spelled(float(suspects_value))
    return spelled(float(original)), spelled(float(marked if is_carried else original)), in_suspect
