"""From the rows that a publisher supplies to the decoys of one release."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Ints, lookup
from tabularmark_core.marking.decoys.placing import lots_of, place
from tabularmark_core.marking.decoys.spelling import conspicuous, like_the_source, listed
from tabularmark_core.marking.plan import Plan
from tabularmark_core.marking.pool import Pool
from tabularmark_core.marking.survey import Survey, row_identities
from tabularmark_core.tables.cells.caseless import folded
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.values import as_text, examples
from tabularmark_core.tables.source import Source

_NEIGHBOURS = 20_000
_FEWEST_TO_BE_UNIQUE = 100


@dataclass(frozen=True, repr=False)
class Decoys:
    """In the order in which they stand in a copy."""

    texts: pa.Table  # spelled as the source would
    rows: Floats
    identities: Blocks
    places: Ints  # of the row above each; -1 at the top
    lots: Floats

    def __len__(self) -> int:
        return len(self.rows)

    def thinned(self, share: float) -> "Decoys":
        """To go with a sample of the source."""
        kept = keyed.fraction(self.identities) < share
        return Decoys(self.texts.filter(kept), *(getattr(self, part.name)[kept] for part in fields(self)[1:]))


def _naming_columns(survey: Survey, rows: pa.Table) -> Iterator[int]:
    """Those in which a value stands for one row: addresses, and texts or whole numbers that never come twice."""
    for at, kind in enumerate(survey.types):
        filled, known = survey.sample[~np.isnan(survey.sample[:, at]), at], examples(rows.column(at))
        is_unique = len(np.unique(filled)) == len(filled) >= _FEWEST_TO_BE_UNIQUE and kind.whole
        is_address = np.asarray(pc.match_substring_regex(known, r"^\S+@\S+$")).sum() > len(known) / 2
        if is_address or (is_unique and kind.reading.kind != "date"):
            yield at


def _repeats(values: np.typing.NDArray[np.generic]) -> Bools:
    return np.asarray(lookup(values, values) != np.arange(len(values)))


class Candidates:
    """Supplied rows, spelled like the source's and compared with them."""

    def __init__(self, supplied: pa.Table, source: Source, survey: Survey, plan: Plan, key: bytes) -> None:
        self._source, self._survey, self._plan, self._key = source, survey, plan, key
        self._neighbours = source.take(survey.positions[:: len(survey.positions) // _NEIGHBOURS + 1])
        self.texts = like_the_source(supplied, survey, self._neighbours, source.decimal)
        cells = zip(self.texts.columns, survey.types, strict=True)
        self._rows = np.column_stack([encode_column(column, kind.reading) for column, kind in cells])
        self._identities = row_identities(key, self._rows, survey.names, plan.row_id)
        self.clashes = {what: clash for what, clash in self._clashes() if clash.any()}

    def _clashes(self) -> Iterator[tuple[str, Bools]]:
        ids = self._identities[:, 0]
        clash = _repeats(ids)
        for batch in self._survey.all_rows(self._source, self._key, self._plan):
            clash |= np.isin(ids, batch.identities[:, 0])
        yield f'"{self._plan.row_id}"' if self._plan.row_id else "cells", clash
        for at in _naming_columns(self._survey, self._neighbours):
            theirs = as_text(folded(self.texts.column(at))).fill_null("")
            shared = _repeats(np.asarray(theirs.dictionary_encode().indices))
            for rows in self._source.batches():
                shared |= np.asarray(pc.is_in(theirs, folded(pc.utf8_trim_whitespace(as_text(rows.column(at))))))
            yield f'"{self._survey.names[at]}"', shared & ~clash & ~np.isnan(self._rows[:, at])

    def clash_sentences(self) -> list[str]:
        return [
            f"A real row or another decoy has the same {what} as {listed(np.flatnonzero(clash))}."
            for what, clash in self.clashes.items()
        ]

    def warnings(self) -> Iterator[str]:
        return conspicuous(self.texts, self._neighbours)

    def placed(self, previous: Pool | None) -> Decoys:
        """Without those that clash."""
        fit = np.flatnonzero(~np.any([np.zeros(len(self._rows), bool), *self.clashes.values()], axis=0))
        texts, rows, identities = self.texts.take(fit), self._rows[fit], self._identities[fit]
        lots = lots_of(identities)
        if previous:
            planted = previous.row_marks[previous.row_marks.is_planted]
            at = lookup(previous.identities[planted.rows, 0], identities[:, 0])
            lots[at >= 0] = planted.lots[at[at >= 0]]
        places, lots, order = place(self._source, self._survey, self._key, self._plan.row_id, (texts, rows), lots)
        return Decoys(texts.take(order), rows[order], identities[order], places[order], lots[order])
