"""A feed's day is marked as a part of all its days, so that its marked values blend in with all of them."""

from dataclasses import replace

import numpy as np

from tabularmark_core.arrays import Floats, evenly
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.profiling.profile import Profile

_EXAMPLES = 3000  # rows. Fewer show a column's range and precision less well, and more only take longer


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
