"""Finds the different rows that share a guessed key. Rows are compared in groups, so a table may have any size."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from tabularmark_core.arrays import Hashes, row_hashes, split_by_hash
from tabularmark_core.profiling.sample import Identifier, Twins
from tabularmark_core.tables.source import Piece, Source

_STAGE = "Finding rows that share a key"
_ROWS_AT_ONCE = 2_000_000  # in a group, and in what is cut into groups. Each takes about 80 bytes meanwhile


@dataclass(frozen=True, repr=False)
class _Rows:
    """One group's rows from one stretch of the source, in the source's order."""

    stretch: tuple[int, int]  # the number of the piece, and that of the stretch in it
    words: Hashes  # the first word of each row's identity
    hashes: Hashes  # of each row's cells


def find_twins(identifier: Identifier, source: Source, rows: int) -> Twins:
    """Returns the keys that different rows share, in a source of this many rows. It reads all of that again."""
    group_count = rows // _ROWS_AT_ONCE + 1
    piece_numbers = [(number,) for number in range(len(source.pieces.items))]
    spread = partial(_spread, identifier, group_count)
    by_group = source.pieces.shuffle(_STAGE, spread, _twins_among, group_count, piece_numbers)
    words = np.concatenate([twins.words for twins in by_group])
    return Twins(words, np.concatenate([twins.first_rows for twins in by_group]))


def _stretches(identifier: Identifier, piece: Piece) -> Iterator[Hashes]:
    """Yields the first word of each row's identity and a hash of its cells, in arrays of the shape (2, rows)."""
    held: list[Hashes] = []
    for batch in identifier.batches(piece):
        held.append(np.array([batch.identities[:, 0], row_hashes(batch.rows)]))
        if sum(of_batch.shape[1] for of_batch in held) >= _ROWS_AT_ONCE:
            yield np.hstack(held)
            held = []
    if held:
        yield np.hstack(held)


def _spread(identifier: Identifier, group_count: int, piece: Piece, piece_number: int) -> Iterator[tuple[int, _Rows]]:
    """Cuts a piece's rows into groups, so that all rows with one key are in the same."""
    for number, (words, hashes) in enumerate(_stretches(identifier, piece)):
        for group, rows in split_by_hash(words, group_count):
            yield group, _Rows((piece_number, number), words[rows], hashes[rows])


def _twins_among(parts: list[_Rows]) -> Twins:
    """Returns the twins in one group, whose parts may come in any order."""
    parts = sorted(parts, key=lambda part: part.stretch)
    words = np.concatenate([part.words for part in parts])
    hashes = np.concatenate([part.hashes for part in parts])
    _, first, key_numbers = np.unique(words, return_index=True, return_inverse=True)
    first_with_key = first[key_numbers]
    shared = np.unique(first_with_key[hashes != hashes[first_with_key]])
    return Twins(words[shared], hashes[shared])
