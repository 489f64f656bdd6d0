"""Reads labels that are ours in another letter case, or that stand joined in one cell, as in "Idaho - GARDEN".

The vault has only codes of our labels. So the suspect's texts are cut and spelled in each plausible way, and a way is
taken if all its pieces have codes that we know.
"""

import re
import string
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, pairwise

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Floats, evenly, lookup
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.cells.values import Reading, is_text
from tabularmark_core.tracing.summaries.labels import Labels
from tabularmark_core.tracing.summaries.layouts import JUDGED_ROWS, MOST_KEYS

_MOST_PIECES, _MOST_SEPARATORS = 3, 10
_JUDGED_TEXTS = 24  # of a column, before all of them are read
_GAIN = 0.25  # the share of a column's texts that must become our labels. Fewer do so by chance, as "Total 2024" may
_AROUND_A_LABEL = string.punctuation + string.whitespace + "\u2013\u2014\u00b7\u2192"

Label = tuple[str, float]  # as we spell it, and its code


def _cuts(text: str, most_pieces: int) -> Iterator[list[str]]:
    """Yields each way to cut the text at its spaces and signs, those with the fewest pieces first."""
    separators = [found.start() for found in re.finditer(r"[\W_]", text)][:_MOST_SEPARATORS]
    for count in range(most_pieces):
        for chosen in combinations(separators, count):
            yield [text[start + 1 : end] for start, end in pairwise((-1, *chosen, len(text)))]


def _spellings(piece: str) -> list[str]:
    cases = (str, str.title, string.capwords, str.lower, str.upper, str.capitalize)
    return list(dict.fromkeys(case(bare) for bare in (piece.strip(), piece.strip(_AROUND_A_LABEL)) for case in cases))


def _as_labels(texts: Sequence[str], labels: Labels, most_pieces: int = _MOST_PIECES) -> list[list[Label]]:
    """Returns for each text the labels of ours that it consists of, or an empty list."""
    cuts = [list(_cuts(text, most_pieces)) for text in texts]
    pieces = dict.fromkeys(piece for ways in cuts for cut in ways for piece in cut)
    tried = [(piece, spelling) for piece in pieces for spelling in _spellings(piece)]
    codes = encode_column(pa.chunked_array([[spelling for _, spelling in tried]], pa.string()), Reading())
    known: dict[str, Label] = {}
    for at in np.flatnonzero(labels.are_known(codes)).tolist():
        known.setdefault(tried[at][0], (tried[at][1], codes[at]))
    whole_cuts = (next((cut for cut in ways if all(piece in known for piece in cut)), []) for ways in cuts)
    return [[known[piece] for piece in cut] for cut in whole_cuts]


def _count_of_labels(cells: Floats, labels: Labels, texts: Mapping[float, str]) -> int:
    """Returns how many of our labels a column's cells usually hold; 0 if another spelling gains nothing."""
    distinct = np.unique(cells[is_text(cells)])
    distinct = distinct[evenly(len(distinct), _JUDGED_TEXTS)]
    strange = [texts[code] for code in distinct[~labels.are_known(distinct)].tolist() if code in texts]
    if len(strange) <= _GAIN * len(distinct):
        return 0
    counts = Counter(len(found) for found in _as_labels(strange, labels) if found)
    return next((count for count, often in counts.most_common(1) if often > _GAIN * len(distinct)), 0)


def _in_columns(cells: Floats, count: int, labels: Labels, texts: Mapping[float, str]) -> Floats:
    """Returns `count` labels for each cell, with the shape (cells, count). They are NaN where it holds no such."""
    distinct = [code for code in np.unique(cells[is_text(cells)]).tolist() if code in texts]
    codes = np.full((len(distinct) + 1, count), np.nan)
    for row, found in enumerate(_as_labels([texts[code] for code in distinct], labels, count)):
        if len(found) == count:
            codes[row] = [code for _, code in found]
    return codes[lookup(np.array(distinct), cells)]


def respelled(labels: Labels, table: Grid, texts: Mapping[float, str]) -> Grid | None:
    """Returns the table with its labels as we spell them, each in a column of its own; None if that changes nothing.

    `texts` are the suspect's, by their codes. A pivot table has labels for its column names too.
    """
    some = table.pick(JUDGED_ROWS)
    of_text = np.flatnonzero(is_text(some).any(axis=0)).tolist()
    if len(of_text) > MOST_KEYS:
        return None
    counts = {at: count for at in of_text if (count := _count_of_labels(some[:, at], labels, texts))}
    names = list(table.names)
    for at, found in enumerate(_as_labels(names[:JUDGED_ROWS], labels, most_pieces=1)):
        names[at] = found[0][0] if found else names[at]
    if not counts and sum(map(str.__ne__, names, table.names)) < 2:
        return None
    header, columns = [], []
    for at, cells in enumerate(table.pick(table.rows).T):
        if at in counts:
            header += [names[at], *(f"{names[at]}, part {part + 1}" for part in range(1, counts[at]))]
            columns.append(_in_columns(cells, counts[at], labels, texts))
        else:
            header.append(names[at])
            columns.append(cells)
    return Grid.of(header, np.column_stack(columns))
