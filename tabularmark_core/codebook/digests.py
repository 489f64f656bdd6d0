"""What a commitment says of a codebook: digests of all that tracing reads, however it is cut into segments."""

import hashlib

import numpy as np

from tabularmark_core.arrays import Floats
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.signing import canonical

_EFFECT = np.dtype(
    [("row", "<i8"), ("column", "<i8"), ("kind", "<i8"), ("id", "<u8", 2), ("bias", "<f8"), ("value", "<f8")]
)


def _doubles(values: Floats) -> Floats:
    """Row by row, with one bit pattern for an empty cell and one for zero."""
    return np.ascontiguousarray(np.fmin(values + 0.0, np.inf), "<f8")


def digests_of(codebook: Codebook) -> dict[str, str]:
    """SHA-256 of each stream. It refuses a codebook under which the bound on errors would not hold."""
    streams, first = {name: hashlib.sha256() for name in ("rows", "caseless", "identities", "effects", "texts")}, 0
    for kept in codebook.segments():
        marks = kept.marks[np.argsort(kept.marks.rows, kind="stable")]
        if kept.names != codebook.metadata.names or not ((marks.biases > 0) & (marks.biases < 1)).all():
            raise TabularMarkError("A codebook has other columns than its release, or a bias that is no chance.")
        effects = np.empty(len(marks), _EFFECT)
        for name, own in zip(
            _EFFECT.names or (),
            (marks.rows + first, marks.columns, marks.kinds, marks.ids, marks.biases, _doubles(marks.values)),
            strict=True,
        ):
            effects[name] = own
        streams["rows"].update(rows := _doubles(kept.rows).data)
        streams["caseless"].update(rows if kept.caseless is None else _doubles(kept.caseless).data)
        streams["identities"].update(np.ascontiguousarray(kept.identities, "<u8").data)
        streams["effects"].update(effects.tobytes())
        streams["texts"].update(b"".join(b"\n" if text is None else canonical(text) + b"\n" for text in marks.texts))
        first += len(kept.rows)
    if first != codebook.rows:
        raise TabularMarkError("A codebook has other rows than its index says.")
    streams["places"] = hashlib.sha256()
    for places in codebook.places():
        streams["places"].update(np.ascontiguousarray(places.T, "<i8").data)
    return {name: stream.hexdigest() for name, stream in streams.items()}
