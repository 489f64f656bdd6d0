"""Numbers all the rows that any copy of a release can have: the source's, and after those the decoys."""

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Bits, Bools, Ints
from tabularmark_core.embedding.encoder import Encoder, Encoding
from tabularmark_core.tables.base import WITHHELD


class RowLayout:
    def __init__(self, encoder: Encoder) -> None:
        self._encoder, self.starts = encoder, np.cumsum([0, *encoder.metadata.part_rows])
        self.rows = int(self.starts[-1])
        self.decoys: list[pa.Table] = []  # of each part
        self.planted: list[Ints] = []  # of each part, the row that each planted edit adds. A decoy may have versions
        for marks in encoder.marks:
            planted = marks[marks.is_planted]
            _, first, decoy = np.unique(planted.ids[:, 0], return_index=True, return_inverse=True)
            self.decoys.append(planted[first].edits.planted(encoder.metadata.names))
            self.planted.append(self.rows + decoy)
            self.rows += len(first)

    def in_part(self, rows: Bools, part: int) -> Bools:
        return rows[self.starts[part] : self.starts[part + 1]]

    def of_copy(self, encoding: Encoding) -> tuple[Bools, Bools, dict[int, Bits]]:
        """The rows that its grant gives, and those that it has. Then, by part, the edits that it has."""
        encoder, grant = self._encoder, encoding.recipient.grant
        granted, in_copy, edits = np.full(self.rows, grant.is_whole), np.zeros(self.rows, bool), {}
        for part, marks in enumerate(encoder.marks):
            chosen, is_planted = encoder.chosen(encoding, part), marks.is_planted
            if not grant.is_whole:
                self.in_part(granted, part)[:] = encoder.granted.rows.in_part(grant, part).unpacked()
                granted[self.planted[part][encoder.granted.allowed(grant, part)[is_planted]]] = True
            self.in_part(in_copy, part)[:] = self.in_part(granted, part)
            self.in_part(in_copy, part)[marks.rows[chosen & (marks.columns == WITHHELD)]] = False
            in_copy[self.planted[part][chosen[is_planted]]] = True
            edits[part] = Bits.of(chosen)
        return granted, in_copy, edits
