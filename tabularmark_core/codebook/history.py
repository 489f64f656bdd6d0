"""A dataset's releases taken together: every version of every kept row, and which releases have it."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Bools, Ints, spans
from tabularmark_core.codebook.codebook import Record
from tabularmark_core.codebook.marks import KeptRows
from tabularmark_core.codebook.segments import unpack_rows
from tabularmark_core.running.threads import in_order
from tabularmark_core.tables.cells.caseless import folded
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.values import Reading, is_text

_BYTES_FOR_A_THREAD = 1 << 20


class History:
    """`records` run from the first release to the last."""

    def __init__(self, records: Sequence[Record], segments: Mapping[str, bytes]) -> None:
        self._records, self.metadata = records, [record.metadata for record in records]
        names = list({name: None for metadata in reversed(self.metadata) for name in metadata.names})
        holders = {name: record for release, record in enumerate(records) for name in self._parts_of(release)}

        def read(name: str) -> KeptRows:
            return (holders[name].inline or unpack_rows(segments[name])).with_columns(names)

        # Threads cost more than they save on the small segments that a week's growth leaves.
        is_large = sum(map(len, segments.values())) > _BYTES_FOR_A_THREAD * len(holders)
        parts = dict(zip(holders, in_order(read, holders) if is_large else map(read, holders), strict=True))
        sizes = np.array([len(part.rows) for part in parts.values()])
        self._starts = dict(zip(parts, (sizes.cumsum() - sizes).tolist(), strict=True))
        self.kept = KeptRows.joined(list(parts.values()))
        self._row_numbers = np.arange(len(self.kept.rows))
        if len(parts) > 1 and any(record.inline for record in records):  # such codebooks repeat each other's rows
            _, first, self._row_numbers = np.unique(self.kept.versions(), return_index=True, return_inverse=True)
            self.kept = self.kept.take(first)

        # The first and the last release that have each row, and how many rows each release has.
        self.first, self.last = np.full((2, len(self.kept.rows)), [[len(records)], [0]], np.int32)
        self.sizes = np.zeros(len(records), np.int64)
        for release in range(len(records)):
            rows = self.rows_of(release)
            self.first[rows], self.last[rows] = np.minimum(self.first[rows], release), release
            self.sizes[release] = len(rows)

    def caseless(self) -> "History":
        """With its text as `folded` gives it, in the releases that have it so."""
        other, kept = copy.copy(self), self.kept
        assert kept.caseless is not None
        marked, is_category = kept.marked.copy(), is_text(kept.marked)
        if is_category.any():
            marked[is_category] = encode_column(folded(pa.chunked_array([kept.texts[is_category]])), Reading("text"))
        other.kept = replace(kept, rows=np.asfortranarray(kept.caseless), marked=marked)
        return other

    def _parts_of(self, release: int) -> dict[str, int]:
        record = self._records[release]
        return record.row_segments if record.inline is None else {f"pool {release}": len(record.present)}

    def rows_of(self, release: int) -> Ints:
        parts = self._parts_of(release)
        rows = spans(np.array([self._starts[name] for name in parts]), np.array(list(parts.values())))
        return self._row_numbers[rows[self._records[release].present]]

    def holds(self, release: int) -> Bools:
        held = np.zeros(len(self.kept.rows), bool)
        held[self.rows_of(release)] = True
        return held
