"""The rows that grants give of one source, found in a single pass over it."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import repeat

import numpy as np

from tabularmark_core.arrays import Bits, Bools, Floats
from tabularmark_core.granting.filters import RowFilter
from tabularmark_core.granting.grant import Grant
from tabularmark_core.running.spill import Series
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.source import Piece, Source

Categories = dict[int, Floats]  # by column that is marked by category


@dataclass(repr=False)
class _Granted:
    """What one grant gives of a piece."""

    categories: Categories
    rows: list[Bits] = field(default_factory=list)  # in each part
    near_misses: int = 0  # further rows that have one of its values in another spelling


def _granted_in(
    filters: Sequence[RowFilter],
    types: Sequence[ColumnType],
    labelled: Sequence[int],
    piece: Piece,
    limits: Sequence[Bits | None],
) -> list[_Granted]:
    found = [_Granted({at: np.empty(0) for at in labelled}) for _ in filters]
    for own, row_filter, limit in zip(found, filters, limits, strict=True):
        start, within = 0, limit.unpacked() if limit else None
        for part in piece.parts:
            rows = [np.zeros(0, bool)]
            for batch in piece.batches_of(part):
                rows.append(row_filter.admits(batch, part.name))
                own.near_misses += int(row_filter.admits(batch, part.name, by_value=True).sum() - rows[-1].sum())
                if within is not None:
                    rows[-1] &= within[start : (start := start + batch.num_rows)]
                for at, known in own.categories.items():
                    cells = encode_column(batch.column(at).filter(rows[-1]), types[at].reading)
                    own.categories[at] = np.union1d(known, cells)
            own.rows.append(Bits.of(np.concatenate(rows)))
    return found


@dataclass(frozen=True, repr=False)
class GrantedRows:
    filters: Mapping[Grant, RowFilter] = field(default_factory=dict)
    part_names: Sequence[str] = ()
    by_part: Series[dict[Grant, Bits]] = field(default_factory=lambda: Series({}))
    counts: Mapping[Grant, list[int]] = field(default_factory=dict)  # in each part
    categories: Mapping[Grant, Categories] = field(default_factory=dict)  # those that its rows have
    near_misses: Mapping[Grant, int] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        filters: Mapping[Grant, RowFilter],
        source: Source,
        types: Sequence[ColumnType],
        categorical: Sequence[bool],
        limits: Iterable[Mapping[Grant, Bits]] | None = None,
    ) -> "GrantedRows":
        """`categorical` says of each column whether it is marked by category.

        `limits` has, for each piece, the rows to which some grants are held by other tables.
        """
        filters, labelled = (
            {g: own for g, own in filters.items() if not g.is_whole},
            np.flatnonzero(categorical).tolist(),
        )
        by_part, near_misses = Series[dict[Grant, Bits]](source.runner.spill_store()), Counter[Grant]()
        counts = {grant: list[int]() for grant in filters}
        categories = {grant: {at: np.empty(0) for at in labelled} for grant in filters}
        work = partial(_granted_in, list(filters.values()), types, labelled)
        by_piece = (([own.get(grant) for grant in filters],) for own in (repeat({}) if limits is None else limits))
        for found in source.pieces.each("Applying grants", work, by_piece) if filters else ():
            for grant, granted in zip(filters, found, strict=True):
                counts[grant] += [int(own.unpacked().sum()) for own in granted.rows]
                near_misses[grant] += granted.near_misses
                categories[grant] = {
                    at: np.union1d(own, granted.categories[at]) for at, own in categories[grant].items()
                }
            for in_part in zip(*(granted.rows for granted in found), strict=True):
                by_part.append(dict(zip(filters, in_part, strict=True)))
        return cls(filters, [part.name for part in source.parts], by_part, counts, categories, near_misses)

    def whole(self, grant: Grant) -> Bools:
        return np.concatenate([own[grant].unpacked() for own in self.by_part])

    def in_part(self, grant: Grant, part: int) -> Bits:
        return self.by_part[part][grant]

    def warning(self, grant: Grant) -> str | None:
        if not (rows := self.near_misses[grant]):
            return None
        return (
            f"The grant of {grant} leaves out {rows:,} row(s) that have one of its values in another spelling, as 007 "
            "is one of 7. If they belong to it, list that spelling too."
        )
