"""Finds where each decoy belongs: in its place by whatever the table is sorted or grouped by, and else by lot.

Among rows that tie, a decoy stands below the one whose lot is next under its own. So it keeps its neighbour when other
rows come and go, and comparing two releases does not show it.

Rows and decoys are compared as key tables. Those have a column for each sort key, named by its number, then "lot", and
"place" for the row number in the source. A decoy's place is infinite, so by place it sorts after the rows that it ties.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Ints
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.profiling.sample import Identifier
from tabularmark_core.tables.cells.encoder import encode_column, folded
from tabularmark_core.tables.cells.values import as_text
from tabularmark_core.tables.source import Piece, Source

PLACING = "Placing decoys"
_MOST_KEYS = 6
_OUT_OF_ORDER = 0.03  # steps against the order for each along it; spreadsheets sort accents in ways of their own
_FEWEST_STEPS = 10  # along the order, unless the values stand in runs
_IN_RUNS = 0.2  # changes from row to row, for each that shuffled rows would have
_SORTED_ALIKE = 1.01  # times the fewest changes. Columns that are sorted alike differ by a few ties


@dataclass(frozen=True)
class _SortKey:
    column: int
    by: Literal["value", "text", "caseless text"]
    order: Literal["ascending", "descending"] = "ascending"

    def values(self, texts: pa.Table, cells: Floats) -> pa.Array:
        """Returns what each row is sorted by, or null for an empty cell. `texts` and `cells` are the same rows."""
        if self.by == "value":
            return pa.array(cells[:, self.column], from_pandas=True)
        column = as_text(texts.column(self.column))
        if self.by == "caseless text":
            column = as_text(folded(column))
        return pc.if_else(np.isnan(cells[:, self.column]), None, column)


@dataclass(frozen=True)
class _KeyCandidate:
    key: _SortKey
    changes: int  # from row to row. A coarser key has fewer
    is_loose: bool  # it only groups the rows, or a few are out of order


def lots_of(identities: Blocks) -> Floats:
    """Returns a number in [0, 1) for each row. It comes from the identity's second word; ranks go by the first."""
    return keyed.fraction(identities[:, ::-1])


def place(
    source: Source, profile: Profile, identifier: Identifier, texts: pa.Table, cells: Floats, lots: Floats
) -> tuple[Ints, Floats, Ints]:
    """Places the decoys with these texts, cells and lots. It returns three arrays of the shape (decoys,).

    They are the source's row above each decoy, or -1; the lot that finds that row again; and the order in which the
    decoys stand in a copy.
    """
    keys = _sort_keys(source, profile)
    first_rows = [(span.start,) for span in source.spans(profile.part_rows)]
    decoys = _key_table(keys, texts, cells, lots, np.full(len(lots), np.inf))
    rows = decoys.schema.empty_table()
    for nearest in source.pieces.each(PLACING, partial(_nearest_in_piece, identifier, keys, decoys), first_rows):
        rows = _nearest(keys, pa.concat_tables([rows, nearest]), decoys)

    places = rows["place"].to_numpy().astype(np.int64)
    before_by_lot, _ = _rows_beside(keys, rows, decoys, "lot")
    before, after = _rows_beside(keys, rows, decoys, "place")
    is_among_equals = _keys_shared(keys, rows, before_by_lot, decoys) == len(keys)
    opens_a_group = _keys_shared(keys, rows, after, decoys) > _keys_shared(keys, rows, before, decoys)
    above_by_order = np.where(opens_a_group, places[after] - 1, places[before])
    above = np.where(is_among_equals, places[before_by_lot], above_by_order)
    lots = np.where(is_among_equals, rows["lot"].to_numpy()[before_by_lot], lots)
    order = _sort_order(keys, decoys, "lot")
    return above, lots, order[np.argsort(above[order], kind="stable")]


def _sort_keys(source: Source, profile: Profile) -> list[_SortKey]:
    """Returns what the table is sorted or grouped by, the coarsest key first.

    Any rows of a sorted table are sorted, so the first ones and the sample's will do.
    """
    texts = source.take(np.union1d(np.arange(len(profile.head)), profile.positions), profile.part_rows)
    cells = np.column_stack(
        [encode_column(column, kind.reading) for column, kind in zip(texts.columns, profile.types, strict=True)]
    )
    keys: list[_SortKey] = []
    tied = np.ones(len(cells) - 1, bool)  # for each row but the last: the keys so far do not tell it from the next
    while len(keys) < _MOST_KEYS:
        candidates = list(_key_candidates(profile, texts, cells, tied))
        if not candidates:
            break
        fewest = min(candidate.changes for candidate in candidates)
        coarsest = [candidate for candidate in candidates if candidate.changes <= _SORTED_ALIKE * fewest]
        key = min(coarsest, key=lambda candidate: candidate.is_loose).key  # one that is strictly in order wins
        keys.append(key)
        tied &= _steps(key.values(texts, cells)) == 0
    return keys


def _key_candidates(profile: Profile, texts: pa.Table, cells: Floats, tied: Bools) -> Iterator[_KeyCandidate]:
    """Yields each key that sorts or groups the rows that tie so far."""
    for column, kind in enumerate(profile.types):
        _, counts = np.unique(cells[:, column], return_counts=True)
        equal_by_chance = (counts**2).sum() / len(cells) ** 2
        if kind.reading.kind == "text":
            keys = [_SortKey(column, "text"), _SortKey(column, "caseless text")]
        else:
            keys = [_SortKey(column, "value")]
        for key in keys:
            steps = _steps(key.values(texts, cells))[tied]
            up = int((steps > 0).sum())
            down = int((steps < 0).sum())
            changes = up + down
            is_grouped = 0 < changes < _IN_RUNS * (1 - equal_by_chance) * len(steps)
            is_in_order = min(up, down) <= _OUT_OF_ORDER * max(up, down)
            if is_in_order and (is_grouped or changes >= _FEWEST_STEPS):
                directed = _SortKey(column, key.by, "ascending" if up > down else "descending")
                yield _KeyCandidate(directed, changes, is_loose=min(up, down) > 0)
            elif is_grouped:
                yield _KeyCandidate(key, changes, is_loose=True)


def _steps(values: pa.Array) -> Ints:
    """Returns the step from each row to the next: 1 up, -1 down, and 0 if they tie or one is empty."""
    is_up = np.asarray(pc.greater(values[1:], values[:-1]).fill_null(False))
    is_down = np.asarray(pc.less(values[1:], values[:-1]).fill_null(False))
    return np.select([is_up, is_down], [1, -1], 0)


def _key_table(keys: Sequence[_SortKey], texts: pa.Table, cells: Floats, lots: Floats, places: Floats) -> pa.Table:
    columns = {str(number): key.values(texts, cells) for number, key in enumerate(keys)}
    return pa.table(columns | {"lot": lots, "place": places})


def _sort_order(keys: Sequence[_SortKey], table: pa.Table, tie_breaker: str) -> Ints:
    order = [(str(number), key.order) for number, key in enumerate(keys)]
    return np.asarray(pc.sort_indices(table, [*order, (tie_breaker, "ascending")]), np.int64)


def _rows_beside(keys: Sequence[_SortKey], rows: pa.Table, decoys: pa.Table, tie_breaker: str) -> tuple[Ints, Ints]:
    """Returns for each decoy the row that sorts just before it, and the one just after; -1 where there is none."""
    order = _sort_order(keys, pa.concat_tables([rows, decoys]), tie_breaker)
    is_row = order < rows.num_rows
    rows_before = is_row.cumsum()[~is_row][np.argsort(order[~is_row])]  # how many, for each decoy
    sorted_rows = np.append(order[is_row], -1)  # an index off either end finds the -1
    return sorted_rows[rows_before - 1], sorted_rows[rows_before]


def _keys_shared(keys: Sequence[_SortKey], rows: pa.Table, row_of_decoy: Ints, decoys: pa.Table) -> Ints:
    """Returns how many leading keys each decoy has in common with its row, or -1 if it has no row."""
    shared = np.zeros(len(row_of_decoy), np.int64)
    agrees_so_far = row_of_decoy >= 0
    for number in range(len(keys)):
        of_rows = rows[str(number)].take(row_of_decoy.clip(0))
        of_decoys = decoys[str(number)]
        both_empty = pc.and_(of_rows.is_null(), of_decoys.is_null())
        agrees_so_far &= np.asarray(pc.coalesce(pc.equal(of_rows, of_decoys), both_empty))
        shared[agrees_so_far] += 1
    return np.where(row_of_decoy >= 0, shared, -1)


def _nearest(keys: Sequence[_SortKey], rows: pa.Table, decoys: pa.Table) -> pa.Table:
    """Returns just the rows that any of the decoys could stand beside, which are at most three for each."""
    before_by_lot, _ = _rows_beside(keys, rows, decoys, "lot")
    before, after = _rows_beside(keys, rows, decoys, "place")
    found = np.unique([before_by_lot, before, after])
    return rows.take(found[found >= 0])


def _nearest_in_piece(
    identifier: Identifier, keys: Sequence[_SortKey], decoys: pa.Table, piece: Piece, first_row: int
) -> pa.Table:
    nearest = [decoys.schema.empty_table()]
    for texts, batch in identifier.with_texts(piece, first_row):
        rows = _key_table(keys, texts, batch.rows, lots_of(batch.identities), batch.places.astype(np.float64))
        nearest.append(_nearest(keys, rows, decoys))
    return _nearest(keys, pa.concat_tables(nearest), decoys)
