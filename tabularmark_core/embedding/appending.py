"""A feed's day is marked as a part of all its days: a repeated row keeps its marks, and values blend in with all."""

from dataclasses import replace

import numpy as np

from tabularmark_core.arrays import Blocks, Floats, Ints, evenly, lookup
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.segments import SegmentIndex
from tabularmark_core.codebook.stored import StoredHistory
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.running.spill import SpillStore

_EXAMPLES = 3000  # rows. Fewer show a column's range and precision less well, and more only take longer


class DaysSoFar(Codebook):
    """As one release, newest first, with the small days read together. It has no places, so it makes no copy."""

    def __init__(self, days: StoredHistory, spill_store: SpillStore) -> None:
        self._days, self._runs = days, days.runs(days.segments)[::-1]
        rows = sum(metadata.source_rows for metadata in days.metadata)
        metadata = replace(days.metadata[-1], names=days.names, source_rows=rows)
        sizes = {str(at): int(days.segment_rows[run].sum()) for at, run in enumerate(self._runs)}
        index = SegmentIndex(metadata, sizes, np.ones(days.rows, bool), [])
        super().__init__(index, dict[str, bytes]().__getitem__, spill_store)

    def _read_segment(self, at: int) -> KeptRows:
        kept = self._days.read(self._runs[at]).kept
        return kept.take(np.arange(len(kept.rows))[::-1])

    def rows_with(self, identities: Blocks) -> tuple[KeptRows, Ints]:
        """The last version of each."""
        kept, numbers = super().rows_with(identities)
        last = np.flatnonzero(lookup(kept.identities[:, 0], kept.identities[:, 0]) == np.arange(len(numbers)))
        return kept.take(last), numbers[last]


def _category_texts(kept: KeptRows, name: str) -> dict[float, str]:
    cells = kept.cells[kept.cells.columns == kept.names.index(name)]
    return {value: text for value, text in zip(cells.values.tolist(), cells.texts, strict=True) if text is not None}


def with_earlier_days(profile: Profile, earlier: Codebook) -> Profile:
    ranges, has_fraction, examples = profile.ranges, np.zeros(len(profile.names), bool), list[Floats]()
    labels = dict(profile.labels)
    for kept in earlier.segments():
        kept = kept.with_columns([*kept.names, *(name for name in profile.names if name not in kept.names)])
        rows = kept.rows[~kept.is_decoy][:, [kept.names.index(name) for name in profile.names]]
        ranges = np.array([extreme.reduce(np.vstack([ranges, rows])) for extreme in (np.fmin, np.fmax)])
        has_fraction |= (np.abs(rows - np.rint(rows)) > 0).any(axis=0)
        examples.append(rows[evenly(len(rows), _EXAMPLES * len(kept.rows) // earlier.rows + 1)])
        labels = {at: _category_texts(kept, profile.names[at]) | own for at, own in labels.items()}
    types = [replace(kind, whole=kind.whole and not own) for kind, own in zip(profile.types, has_fraction, strict=True)]
    return replace(profile, earlier=np.vstack(examples), ranges=ranges, types=types, labels=labels)
