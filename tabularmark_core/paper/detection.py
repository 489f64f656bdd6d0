"""Algorithm 2: count the key cells whose deviation is green."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import binom

from tabularmark_core.arrays import Bools, Ints
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.paper.domains import Domains, as_floats
from tabularmark_core.paper.embedding import Watermark, require_columns
from tabularmark_core.paper.matching import match_rows


@dataclass(frozen=True)
class Detection:
    """The outcome of the z-test.

    `green=300, matched=300, expected=150.0, z=17.3, p_value=4.9e-91` means: all 300 key cells were found and all
    are green, where a table made without the watermark would have about 150. It would have this many with a chance
    of at most `p_value`, which is exact and does not rest on z being normal.
    """

    z: float
    p_value: float
    green: int
    matched: int
    key_cells: int
    expected: float
    alpha: float

    @property
    def detected(self) -> bool:
        return self.matched > 0 and self.z >= self.alpha


def _colours(domains: Domains, source: pd.DataFrame, suspect: pd.DataFrame, found: Ints) -> Bools:
    """Whether each key cell that was found is green."""
    if (found < 0).all():
        return np.zeros(0, bool)
    seen = suspect[domains.column].iloc[found]
    if domains.categories is None:
        at = domains.of_deviations(as_floats(seen) - as_floats(source[domains.column].iloc[domains.rows]))
    else:
        at = domains.of_categories(seen)
    return domains.is_green(at[:, None])[found >= 0, 0]


def detect(
    suspect: pd.DataFrame,
    watermark: Watermark,
    match_on: str | Sequence[str] | None = None,
    *,
    digits: int | None = None,
    alpha: float = 1.96,
) -> Detection:
    """Tests whether `suspect` carries the watermark. `alpha` is the z that counts as detected.

    Rows are taken by position, or found by the leading digits of the unmarked columns `match_on`: by `digits` of
    them, or by as many as each row needs to be told from the rest.
    """
    source, marked = watermark.source, [domains.column for domains in watermark.domains]
    on = [match_on] if isinstance(match_on, str) else list(match_on or [])
    present = [domains for domains in watermark.domains if domains.column in suspect.columns]
    require_columns(source, on, "The source")
    require_columns(suspect, [*on, *(domains.column for domains in present or watermark.domains)], "The suspect")
    if set(on) & set(marked):
        raise TabularMarkError("match_on names a marked column, whose marks would decide which cells count. Drop it.")
    if not on and len(suspect) != len(source):
        raise TabularMarkError("The suspect and the source differ in length. Name columns to find rows by in match_on.")
    single = [frame.columns.drop_duplicates(keep=False) for frame in (source, suspect)]
    others = [column for column in single[0] if column in single[1] and column not in (*on, *marked)]

    green, matched, expected, variance, law = 0, 0, 0.0, 0.0, np.ones(1)
    for domains in present:
        found = match_rows(source, suspect, domains.rows, on, others, digits) if on else domains.rows
        colours = _colours(domains, source, suspect, found)
        green, matched = green + int(colours.sum()), matched + len(colours)
        expected += len(colours) * domains.chance
        variance += len(colours) * domains.chance * (1 - domains.chance)
        law = np.convolve(law, binom.pmf(np.arange(len(colours) + 1), len(colours), domains.chance))
    z = (green - expected) / variance**0.5 if matched else 0.0
    return Detection(z, min(float(law[green:].sum()), 1.0), green, matched, watermark.key_cells, expected, alpha)
