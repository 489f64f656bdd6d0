"""Finds where each decoy belongs: in its place by whatever the table is sorted or grouped by, and else by lot.

Among rows that tie, a decoy stands below the one whose lot is next under its own. So it keeps its neighbour when other
rows come and go, and comparing two releases does not show it.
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


@dataclass(frozen=True)
class _Key:
    column: int
    by: Literal["value", "text", "caseless text"]
    order: Literal["ascending", "descending"] = "ascending"

    def of(self, texts: pa.Table, cells: Floats) -> pa.Array:
        if self.by == "value":
            return pa.array(cells[:, self.column], from_pandas=True)
        column = as_text(texts.column(self.column))
        column = as_text(folded(column)) if self.by == "caseless text" else column
        return pc.if_else(np.isnan(cells[:, self.column]), None, column)


def _steps(values: pa.Array) -> Ints:
    """From each row to the next: 1 up, -1 down, and 0 if they tie or one is empty."""
    up, down = (np.asarray(compare(values[1:], values[:-1]).fill_null(False)) for compare in (pc.greater, pc.less))
    return np.asarray(up.astype(np.int64) - down)


def _orders(profile: Profile, texts: pa.Table, cells: Floats, tied: Bools) -> Iterator[tuple[int, bool, _Key]]:
    """Among rows that tie so far: how often each key changes, and whether it only groups them."""
    for column, kind in enumerate(profile.types):
        by_chance = (np.unique(cells[:, column], return_counts=True)[1] ** 2).sum() / len(cells) ** 2
        for key in (
            [_Key(column, "text"), _Key(column, "caseless text")]
            if kind.reading.kind == "text"
            else [_Key(column, "value")]
        ):
            steps = _steps(key.of(texts, cells))[tied]
            up, down = int((steps > 0).sum()), int((steps < 0).sum())
            is_grouped = 0 < up + down < _IN_RUNS * (1 - by_chance) * len(steps)
            if min(up, down) <= _OUT_OF_ORDER * max(up, down) and (is_grouped or up + down >= _FEWEST_STEPS):
                yield up + down, bool(min(up, down)), _Key(column, key.by, "ascending" if up > down else "descending")
            elif is_grouped:
                yield up + down, True, key


def _sort_keys(source: Source, profile: Profile) -> list[_Key]:
    """The coarsest first. Any rows of a sorted table are sorted, so the first ones and the sample's will do."""
    texts = source.take(np.union1d(np.arange(len(profile.head)), profile.positions), profile.part_rows)
    cells = np.column_stack(
        [encode_column(c, kind.reading) for c, kind in zip(texts.columns, profile.types, strict=True)]
    )
    keys, tied = list[_Key](), np.ones(len(cells) - 1, bool)
    while len(keys) < _MOST_KEYS and (found := list(_orders(profile, texts, cells, tied))):
        # Columns that are sorted alike differ by a few ties, so one that is strictly in order wins among them.
        fewest = min(changes for changes, _, _ in found)
        keys.append(min((entry for entry in found if entry[0] <= 1.01 * fewest), key=lambda entry: entry[1])[2])
        tied &= _steps(keys[-1].of(texts, cells)) == 0
    return keys


def _keyed(keys: Sequence[_Key], texts: pa.Table, cells: Floats, lots: Floats, places: Floats) -> pa.Table:
    return pa.table({str(at): key.of(texts, cells) for at, key in enumerate(keys)} | {"lot": lots, "place": places})


def _sorted(keys: Sequence[_Key], table: pa.Table, last: str) -> Ints:
    order = [*((str(at), key.order) for at, key in enumerate(keys)), (last, "ascending")]
    return np.asarray(pc.sort_indices(table, order), np.int64)


def _beside(keys: Sequence[_Key], rows: pa.Table, decoys: pa.Table, last: str) -> tuple[Ints, Ints]:
    """For each decoy, the row that sorts just before it and the one just after; -1 where there is none."""
    order = _sorted(keys, pa.concat_tables([rows, decoys]), last)
    is_row = order < rows.num_rows
    ordered, passed = np.append(order[is_row], -1), is_row.cumsum()[~is_row][np.argsort(order[~is_row])]
    return ordered[passed - 1], ordered[passed]


def _keys_shared(keys: Sequence[_Key], rows: pa.Table, at: Ints, decoys: pa.Table) -> Ints:
    """How many leading keys each decoy has in common with its row; -1 if it has none."""
    shared, still = np.zeros(len(at), np.int64), at >= 0
    for name in map(str, range(len(keys))):
        ours, theirs = rows[name].take(at.clip(0)), decoys[name]
        still &= np.asarray(pc.coalesce(pc.equal(ours, theirs), pc.and_(ours.is_null(), theirs.is_null())))
        shared += still
    return np.where(at >= 0, shared, -1)


def lots_of(identities: Blocks) -> Floats:
    return keyed.fraction(identities[:, ::-1])


def _nearest(keys: Sequence[_Key], rows: pa.Table, decoys: pa.Table) -> pa.Table:
    """The rows that any of the decoys could stand beside."""
    found = np.unique([_beside(keys, rows, decoys, "lot")[0], *_beside(keys, rows, decoys, "place")])
    return rows.take(found[found >= 0])


def _nearest_in(identifier: Identifier, keys: Sequence[_Key], decoys: pa.Table, piece: Piece, first: int) -> pa.Table:
    near = [decoys.schema.empty_table()]
    for texts, batch in identifier.with_texts(piece, first):
        rows = _keyed(keys, texts, batch.rows, lots_of(batch.identities), batch.places.astype(np.float64))
        near.append(_nearest(keys, rows, decoys))
    return _nearest(keys, pa.concat_tables(near), decoys)


def place(
    source: Source, profile: Profile, identifier: Identifier, decoys: tuple[pa.Table, Floats], lots: Floats
) -> tuple[Ints, Floats, Ints]:
    """For each decoy the row above it, or -1, and the lot that finds that row again. Then the decoys in order."""
    keys, firsts = _sort_keys(source, profile), [(span.start,) for span in source.spans(profile.part_rows)]
    wanted = _keyed(keys, *decoys, lots, np.full(len(lots), np.inf))
    rows = wanted.schema.empty_table()
    for near in source.pieces.each(PLACING, partial(_nearest_in, identifier, keys, wanted), firsts):
        rows = _nearest(keys, pa.concat_tables([rows, near]), wanted)
    places, by_lot = rows["place"].to_numpy().astype(np.int64), _beside(keys, rows, wanted, "lot")[0]
    before, after = _beside(keys, rows, wanted, "place")
    is_among_equals = _keys_shared(keys, rows, by_lot, wanted) == len(keys)
    opens_a_group = _keys_shared(keys, rows, after, wanted) > _keys_shared(keys, rows, before, wanted)
    above = np.where(is_among_equals, places[by_lot], np.where(opens_a_group, places[after] - 1, places[before]))
    order = _sorted(keys, wanted, "lot")
    lots = np.where(is_among_equals, rows["lot"].to_numpy()[by_lot], lots)
    return above, lots, order[np.argsort(above[order], kind="stable")]
