"""The exhibit: a line for each mark that was seen, which anyone can hold against the suspect and the buyer's copy."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from tabularmark.spreadsheets import as_csv
from tabularmark_core.arrays import Hashes, Ints, lookup
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.tables.cells.values import TEXT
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
    mark: int
    cells: tuple[str, ...]
    agrees: bool
    chance: float


def as_table(lines: Sequence[ExhibitLine]) -> bytes:
    return as_csv([_HEADER, *((*own.cells, "yes" if own.agrees else "no", f"{own.chance:.3f}") for own in lines)])


def _places(words: Hashes, codebooks: Sequence[Codebook]) -> Ints:
    """Where each mark first stands in the source of the last release that has it, counted from 1."""
    places = np.zeros(len(words), np.int64)
    for codebook in reversed(codebooks):
        if places.all():
            break
        for start, marks in zip(accumulate(codebook.metadata.part_rows, initial=1), codebook.by_part(), strict=False):
            at = lookup(marks.ids[:, 0], words)
            places = np.where((places == 0) & (at >= 0), np.append(marks.rows, 0)[at] + start, places)
    return places


def _spelled(value: float, marked: float, text: str | None, is_time: bool) -> str:
    if text is not None and value == marked:
        return text
    return _UNMARKED_TEXT if value >= TEXT else spelled_time(value) if is_time else f"{value:.15g}"


def exhibit_lines(
    dataset: str,
    seen: SeenMarks,
    codebooks: Sequence[Codebook],
    codeword: Codeword,
    void: Hashes,
    times: Collection[str],
) -> Iterator[ExhibitLine]:
    """`times` are the columns that hold such."""
    marks = seen.marks
    carried, places = codeword.carries(marks.ids, marks.biases), _places(marks.ids[:, 0], codebooks)
    order, is_planted = np.argsort(places, kind="stable"), marks.is_planted
    for at in order[~np.isin(marks.ids[order, 0], void)].tolist():
        column, original, marked, value = int(marks.columns[at]), marks.originals[at], marks.values[at], seen.values[at]
        if column < 0:
            has = [not is_planted[at], carried[at] == is_planted[at], value > 0]
            values = ["the row" if own else "no such row" for own in has]
        else:
            own = (original, marked if carried[at] else original, value)
            values = [_spelled(float(cell), marked, marks.texts[at], seen.names[column] in times) for cell in own]
            values[2] = "another category" if value >= TEXT and value not in (original, marked) else values[2]
        if seen.is_summary:
            values[2] = (
                f"{value:.15g} for its group, which speaks {'for' if seen.as_marked[at] else 'against'} the mark"
            )
        where = dataset, str(places[at]), seen.names[column] if column >= 0 else "(the whole row)"
        number = str(seen.suspect_rows[at] + 1) if seen.suspect_rows[at] >= 0 else ""
        chance = marks.biases[at] if seen.as_marked[at] else 1 - marks.biases[at]
        yield ExhibitLine(
            int(marks.ids[at, 0]), (*where, *values, number), bool(carried[at] == seen.as_marked[at]), float(chance)
        )
