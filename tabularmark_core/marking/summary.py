"""What a survey learns of one piece, in a form that is small and adds up."""

from collections.abc import Collection, Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Floats
from tabularmark_core.marking.identity import Batch, Identifier
from tabularmark_core.marking.rules.base import by_name
from tabularmark_core.marking.rules.tally import Tallies
from tabularmark_core.marking.rules.wording import Rule
from tabularmark_core.marking.sampler import Sampler
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.cells.values import Reading, as_text, is_text
from tabularmark_core.tables.source import Piece

_HEAD_ROWS = 20_000
_MOST_CATEGORIES = 100_000


def _labels(column: pa.ChunkedArray, codes: Floats) -> Iterator[tuple[float, str]]:
    distinct, first = np.unique(codes, return_index=True)
    return zip(distinct.tolist(), as_text(column.take(first)).to_pylist(), strict=True)


class Summary:
    def __init__(
        self, names: list[str], labelled: Collection[int], rules: Sequence[Rule], size: int, horizon: float = 1.0
    ) -> None:
        """`size` and `horizon` are the sample's."""
        self._names, self._labelled, self._rules, width = names, labelled, rules, len(names)
        self.sampler, self.tallies = Sampler(size, width, horizon), Tallies(rules)
        self.labels: dict[int, dict[float, str]] = {column: {} for column in labelled}
        self.head, self.head_rows, self.ranges = np.empty((0, width)), _HEAD_ROWS, np.full((2, width), np.nan)
        self._has_text, self._has_fraction, self._has_gaps = np.zeros((3, width), bool)
        self.part_rows: list[int] = []
        self.notes: dict[str, None] = {}
        self.totals, self.unexplained = 0, set[str]()

    def for_next_piece(self) -> "Summary":
        """An empty one, which keeps no rows that this one would throw away."""
        summary = Summary(self._names, self._labelled, self._rules, self.sampler.size, self.sampler.horizon)
        summary.head_rows = self.head_rows - len(self.head)
        return summary

    def _extend(self, rows: Floats, ranges: Floats) -> None:
        self.head = np.concatenate([self.head, rows[: self.head_rows - len(self.head)]])
        self.ranges = np.array([np.fmin(self.ranges[0], ranges[0]), np.fmax(self.ranges[1], ranges[1])])

    def _label(self, column: int, labels: Iterator[tuple[float, str]]) -> None:
        known = self.labels[column]
        new = ((code, text) for code, text in labels if code == code and code not in known)
        known.update(islice(new, _MOST_CATEGORIES - len(known)))

    def add(self, texts: pa.Table, batch: Batch) -> None:
        rows = batch.rows
        self.sampler.add(batch)
        self._extend(rows, np.array([np.fmin.reduce(rows), np.fmax.reduce(rows)]))
        self._has_text |= is_text(rows).any(axis=0)
        self._has_fraction |= (np.abs(rows - np.rint(rows)) > 0).any(axis=0) | (np.abs(rows) > 2**53).any(axis=0)
        self._has_gaps |= np.isnan(rows).any(axis=0)
        for column in self.labels:
            self._label(column, _labels(texts.column(column), rows[:, column]))
        self.tallies.add(by_name(self._names, rows))

    def merge(self, later: "Summary") -> None:
        self.sampler.merge(later.sampler, sum(self.part_rows))
        self._extend(later.head, later.ranges)
        self._has_text |= later._has_text
        self._has_fraction |= later._has_fraction
        self._has_gaps |= later._has_gaps
        for column, labels in later.labels.items():
            self._label(column, iter(labels.items()))
        self.tallies.merge(later.tallies)
        self.part_rows += later.part_rows
        self.notes |= later.notes
        self.totals, self.unexplained = self.totals + later.totals, self.unexplained | later.unexplained

    def types(self, readings: Sequence[Reading]) -> list[ColumnType]:
        seen = zip(readings, self._has_text, self._has_fraction, self._has_gaps.tolist(), strict=True)
        return [ColumnType(how, how.kind == "number" and not text, not part, gaps) for how, text, part, gaps in seen]


def summarise(identifier: Identifier, piece: Piece, summary: Summary) -> Summary:
    """Fills an empty summary."""
    for texts, batch in identifier.with_texts(piece):
        summary.add(texts, batch)
    summary.sampler.settle()
    summary.tallies.compact()
    summary.part_rows, summary.notes = piece.part_rows, dict.fromkeys(piece.notes)
    summary.totals = sum(len(part.totals.rows) for part in piece.parts)
    summary.unexplained = {piece.names[column] for part in piece.parts for column in part.totals.unexplained}
    return summary
