"""A feed's day is marked as a part of all its days: a repeated row keeps its marks, and values blend in with all."""

from dataclasses import replace

import numpy as np

from tabularmark_core.arrays import evenly
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.history import History
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.segments import SegmentIndex, new_name, pack_rows
from tabularmark_core.profiling.profile import Profile

_EXAMPLES = 3000  # rows. Fewer show a column's range and precision less well, and more only take longer


def days_so_far(history: History) -> Codebook:
    """As one release, with the last version of every kept row. It has no places, so no copy can be made of it."""
    newest_first = np.argsort(-history.last, kind="stable")
    once = np.unique(history.kept.identities[newest_first, 0], return_index=True)[1]
    kept, name = history.kept.take(np.sort(newest_first[once])), new_name()
    rows = sum(metadata.source_rows for metadata in history.metadata)
    metadata = replace(history.metadata[-1], names=kept.names, source_rows=rows)
    index = SegmentIndex(metadata, {name: len(kept.rows)}, np.ones(len(kept.rows), bool), [])
    return Codebook(index, {name: pack_rows(kept)}.__getitem__)


def _category_texts(kept: KeptRows, name: str) -> dict[float, str]:
    cells = kept.cells[kept.cells.columns == kept.names.index(name)]
    return {value: text for value, text in zip(cells.values.tolist(), cells.texts, strict=True) if text is not None}


def with_earlier_days(profile: Profile, earlier: Codebook) -> Profile:
    kept = earlier.whole()
    kept = kept.with_columns([*kept.names, *(name for name in profile.names if name not in kept.names)])
    rows = kept.rows[~kept.is_decoy][:, [kept.names.index(name) for name in profile.names]]
    ranges = np.vstack([profile.ranges, rows])
    has_fraction = np.count_nonzero(np.abs(rows - np.rint(rows)) > 0, axis=0)
    return replace(
        profile,
        earlier=rows[evenly(len(rows), _EXAMPLES)],
        ranges=np.array([np.fmin.reduce(ranges), np.fmax.reduce(ranges)]),
        types=[
            replace(kind, whole=kind.whole and not own) for kind, own in zip(profile.types, has_fraction, strict=True)
        ],
        labels={at: _category_texts(kept, profile.names[at]) | own for at, own in profile.labels.items()},
    )
