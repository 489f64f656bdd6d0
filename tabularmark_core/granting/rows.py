"""The rows that grants give of one source, found in a single pass over it."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import repeat

import numpy as np

from tabularmark_core.arrays import Bits, Bools, Floats
from tabularmark_core.granting.filters import RowFilter, RowFilters
from tabularmark_core.granting.grant import Grant
from tabularmark_core.running.spill import Series
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.source import Piece, Source

Categories = dict[int, Floats]  # for each column that is marked by category, the values that some rows have


@dataclass(repr=False)
class _GrantedInPiece:
    """What one grant gives of a piece."""

    categories: Categories
    rows: list[Bits] = field(default_factory=list)  # in each part
    near_misses: int = 0  # further rows that have one of its values in another spelling


def _apply_filter(
    row_filter: RowFilter,
    types: Sequence[ColumnType],
    category_columns: Sequence[int],
    piece: Piece,
    limit: Bits | None,
) -> _GrantedInPiece:
    """Returns what one grant gives of a piece. `limit` has the rows to which other tables hold it, if any do."""
    granted = _GrantedInPiece({column: np.empty(0) for column in category_columns})
    within_limit = limit.unpacked() if limit else None
    start = 0
    for part in piece.parts:
        by_batch = [np.zeros(0, bool)]
        for batch in piece.batches_of(part):
            admitted = row_filter.admits(batch, part.name)
            granted.near_misses += int(row_filter.admits(batch, part.name, by_value=True).sum() - admitted.sum())
            if within_limit is not None:
                admitted &= within_limit[start : start + batch.num_rows]
                start += batch.num_rows
            for column, known in granted.categories.items():
                cells = encode_column(batch.column(column).filter(admitted), types[column].reading)
                granted.categories[column] = np.union1d(known, cells)
            by_batch.append(admitted)
        granted.rows.append(Bits.of(np.concatenate(by_batch)))
    return granted


def _apply_filters(
    filters: Sequence[RowFilter],
    types: Sequence[ColumnType],
    category_columns: Sequence[int],
    piece: Piece,
    limits: Sequence[Bits | None],
) -> list[_GrantedInPiece]:
    return [
        _apply_filter(row_filter, types, category_columns, piece, limit)
        for row_filter, limit in zip(filters, limits, strict=True)
    ]


@dataclass(frozen=True, repr=False)
class GrantedRows:
    """Which rows of one source each grant gives. A grant of the whole table has no entry."""

    filters: Mapping[Grant, RowFilter] = field(default_factory=dict)
    part_names: Sequence[str] = ()
    by_part: Series[dict[Grant, Bits]] = field(default_factory=lambda: Series({}))
    counts: Mapping[Grant, list[int]] = field(default_factory=dict)  # of its rows, in each part
    categories: Mapping[Grant, Categories] = field(default_factory=dict)  # those that its rows have
    near_misses: Mapping[Grant, int] = field(default_factory=dict)  # rows left out only for their spelling

    @classmethod
    def of(
        cls,
        filters: Mapping[Grant, RowFilter],
        source: Source,
        types: Sequence[ColumnType],
        categorical: Sequence[bool],
        limits: Iterable[Mapping[Grant, Bits]] | None = None,
    ) -> "GrantedRows":
        """Applies the filters to the source. `categorical` says of each column whether it is marked by category.

        `limits` has, for each piece, the rows to which some grants are held by other tables.
        """
        filters = {grant: row_filter for grant, row_filter in filters.items() if not grant.is_whole}
        category_columns = np.flatnonzero(categorical).tolist()
        part_names = [part.name for part in source.parts]
        by_part = Series[dict[Grant, Bits]](source.runner.spill_store())
        near_misses = Counter[Grant]()
        counts = {grant: list[int]() for grant in filters}
        categories = {grant: {column: np.empty(0) for column in category_columns} for grant in filters}
        if not filters:
            return cls(filters, part_names, by_part, counts, categories, near_misses)

        work = partial(_apply_filters, list(filters.values()), types, category_columns)
        limits_by_piece: Iterable[Mapping[Grant, Bits]] = repeat({}) if limits is None else limits
        arguments = (([piece_limits.get(grant) for grant in filters],) for piece_limits in limits_by_piece)
        for by_grant in source.pieces.each("Applying grants", work, arguments):
            for grant, granted in zip(filters, by_grant, strict=True):
                counts[grant] += [int(rows.unpacked().sum()) for rows in granted.rows]
                near_misses[grant] += granted.near_misses
                for column in category_columns:
                    categories[grant][column] = np.union1d(categories[grant][column], granted.categories[column])
            for rows_by_grant in zip(*(granted.rows for granted in by_grant), strict=True):
                by_part.append(dict(zip(filters, rows_by_grant, strict=True)))
        return cls(filters, part_names, by_part, counts, categories, near_misses)

    def whole(self, grant: Grant) -> Bools:
        """Returns, for each row of the whole source, whether the grant gives it."""
        return np.concatenate([by_grant[grant].unpacked() for by_grant in self.by_part])

    def in_part(self, grant: Grant, part: int) -> Bits:
        return self.by_part[part][grant]

    def warning(self, grant: Grant) -> str | None:
        """Returns a warning if the grant leaves rows out only because they spell its values differently."""
        rows = self.near_misses[grant]
        if not rows:
            return None
        return (
            f"The grant of {grant} leaves out {rows:,} row(s) that have one of its values in another spelling, as 007 "
            "is one of 7. If they belong to it, list that spelling too."
        )


def rows_meeting(grant: Grant, source: Source, types: Sequence[ColumnType]) -> Bools:
    """Says for each row of a source whether it meets the conditions of a grant that is not whole."""
    filters = {grant: RowFilters(source, types, [grant]).of(grant)}
    return GrantedRows.of(filters, source, types, []).whole(grant)
