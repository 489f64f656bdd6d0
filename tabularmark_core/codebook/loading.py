"""Opens what a vault has stored of a release. Older formats are upgraded here, so no other module knows of them.

Format 1 has no segments: a release holds its whole codebook, as .npy arrays, and its key rows follow no threshold.
"""

import io
from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np

from tabularmark_core.codebook.codebook import Codebook, Read, with_segments
from tabularmark_core.codebook.history import History
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkKind, MarkTable
from tabularmark_core.codebook.segments import (
    Header,
    Metadata,
    SegmentIndex,
    arrays_in,
    header_and_body,
    new_name,
    pack_places,
    pack_rows,
)
from tabularmark_core.codebook.stored import Fetch, StoredHistory
from tabularmark_core.running.spill import SpillStore
from tabularmark_core.tables.naming import Naming

Upgraded = dict[str, bytes]  # the segments that an upgrade has made, which no vault has


def _from_format_1(header: Header, body: memoryview) -> tuple[SegmentIndex, Upgraded]:
    """Converts a release in format 1 into an index, one segment of rows and one segment of places."""
    stream = io.BytesIO(body)
    arrays = {name: np.load(stream, allow_pickle=False) for name in header["arrays"]}
    marks = MarkTable.of(
        rows=arrays["cell_rows"],
        ids=arrays["cell_ids"],
        kinds=MarkKind.CELL,
        columns=arrays["cell_columns"],
        values=arrays["marked"],
        texts=np.array(header["texts"], object),
        biases=arrays["biases"],
    )
    kept = KeptRows(header["names"], arrays["rows"], arrays["identities"], marks[np.argsort(marks.rows, kind="stable")])
    metadata = Metadata(
        names=header["names"],
        source_rows=header["source_rows"],
        part_rows=header["part_rows"],
        row_id=header["row_id"],
        horizon=header["horizon"],
        steps=arrays["steps"].tolist(),
        categorical=arrays["categorical"].tolist(),
        plan="",
        threshold=0.0,
        covered_rows=round(header["horizon"] * header["source_rows"]),
    )
    places, first_edits = np.unique(arrays["edit_rows"], return_index=True)
    key_rows = marks.rows[arrays["edit_cells"][first_edits]]
    row_segment = new_name()
    place_segment = new_name()
    index = SegmentIndex(metadata, {row_segment: len(kept.rows)}, np.ones(len(kept.rows), bool), [place_segment])
    return index, {row_segment: pack_rows(kept), place_segment: pack_places(places, key_rows)}


def _load_index(stored: bytes) -> tuple[SegmentIndex, Upgraded]:
    """Returns a release's index in the current format, and any segments that were made to upgrade it."""
    header, body = header_and_body(stored)
    if header["format"] == 1:
        return _from_format_1(header, body)
    return SegmentIndex.unpacked(header, arrays_in(header, body)), {}


def segments_needed(stored: bytes) -> list[str]:
    """Returns the names of the segments that the vault must have for this release."""
    index, upgraded = _load_index(stored)
    return [name for name in index.names if name not in upgraded]


def load_codebook(
    stored: bytes, read: Read, spill_store: SpillStore | None = None, naming: Naming | None = None
) -> Codebook:
    """Opens one release's codebook, whichever format it was stored in."""
    index, upgraded = _load_index(stored)
    return Codebook(index, with_segments(upgraded, read), spill_store, naming)


def _load_releases(stored: Iterable[bytes], fetch: Fetch, naming: Naming | None) -> tuple[StoredHistory, Upgraded]:
    """Opens a dataset's releases, which are given oldest first. It also returns the segments that upgrades made."""
    upgraded: Upgraded = {}

    def indexes() -> Iterator[SegmentIndex]:
        for index, made in map(_load_index, stored):
            upgraded.update(made)
            yield index

    def with_upgraded(names: Collection[str]) -> Mapping[str, bytes]:
        held = {name: upgraded[name] for name in names if name in upgraded}
        return {**fetch([name for name in names if name not in held]), **held}

    return StoredHistory(indexes(), with_upgraded, naming), upgraded


def load_stored(stored: Iterable[bytes], fetch: Fetch, naming: Naming | None = None) -> StoredHistory:
    """Opens a dataset's releases, which are given oldest first, without reading their rows."""
    return _load_releases(stored, fetch, naming)[0]


def load_history(stored: Iterable[bytes], fetch: Fetch, naming: Naming | None = None) -> History:
    """Opens a dataset's releases for tracing. They are given oldest first.

    Releases in format 1 each have a copy of the rows that they share, so those are merged. They are in memory in any
    case, so only the other releases count towards a history that is too large to read whole.
    """
    history, upgraded = _load_releases(stored, fetch, naming)
    if upgraded:
        is_in_vault = [name not in upgraded for name in history.segment_names]
        if history.segment_rows[is_in_vault].sum() <= history.most_rows:
            return history.whole().without_repeats()
    return history.history()
