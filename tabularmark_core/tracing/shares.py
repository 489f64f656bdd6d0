"""How many of a file's rows came from one buyer's copy. Damages may rest on this figure.

A copy agrees with any other through the biases, so both are centred on them. With s for whether a mark shows, c for
whether the buyer carries it and q for its bias, (s - q)(c - q) is (c - q)² in the buyer's own rows, and 0 on average in
all others. So the buyer's share is Σ(s - q)(c - q) / Σ(c - q)².
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.tracing.evidence import Evidence
from tabularmark_core.tracing.extent import Extent
from tabularmark_core.tracing.finding import Score

_TELLING_CELLS = 10  # with fewer, a share is a guess
_DEVIATIONS = 2.2  # 1.96 would do for sampling alone, but how well the cells can be read is an estimate too


def _share(seen: Evidence, codeword: Codeword) -> tuple[float, float] | None:
    """Returns it with its standard error. Noise turns some readings round, which shrinks the sum by a known factor."""
    nats, biases = seen.weights[0], seen.biases
    legibility = np.tanh(np.abs(nats) / 2)
    if legibility.sum() < _TELLING_CELLS:
        return None
    carried = codeword.carries(seen.ids, biases) - biases
    products, expected = ((nats > 0) - biases) * carried * legibility, carried**2 * legibility**2
    share = float(products.sum() / expected.sum())
    # One more cell that speaks against it keeps a few agreeing cells from passing for certainty.
    squares = np.square(products - share * expected).sum() + np.mean(expected) ** 2
    return share, math.sqrt(squares) / float(expected.sum())


def with_shares(accused: Sequence[Score], codewords: Sequence[Codeword], seen: Evidence, ours: Extent) -> list[Score]:
    """Adds each buyer's rows, and their range. Together they are never more than the rows that are ours."""
    shares, found = [_share(seen, codeword) for codeword in codewords], []
    in_all = max(sum(max(share[0], 0) for share in shares if share), 1)
    for entry, estimate in zip(accused, shares, strict=True):
        if estimate is None:
            found.append(entry)
            continue
        share, error = min(max(estimate[0], 0), 1), _DEVIATIONS * estimate[1] * ours.rows
        below, above = (math.hypot(error, share * (bound - ours.rows)) for bound in (ours.least, ours.most))
        rows = math.floor(ours.rows * max(estimate[0], 0) / in_all)
        span = max(round(share * ours.rows - below), 0), min(round(share * ours.rows + above), ours.most)
        found.append(replace(entry, rows=rows, rows_range=(min(span[0], rows), max(span[1], rows))))
    return found
