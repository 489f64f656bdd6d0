"""Algorithm 2: count the key cells whose deviation is green.

Algorithm 3: find key rows by the leading digits of other columns.

Marked columns take no part, so which cells count never depends on their colour.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

from tabularmark_core.arrays import Bools, Floats, Ints, row_hashes
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.paper.embedding import Domains, Watermark, as_floats, require_columns

_DIGITS = (2, 3, 4, 5, 6, 8, 12)
_MOST_RIVALS = 2000


def _leading(values: Floats, digits: int) -> Floats:
    size = np.where(np.isfinite(values) & (values != 0), np.abs(values), 1)
    unit = 10.0 ** (np.floor(np.log10(size)) - digits + 1)
    return np.asarray(np.trunc(values / unit * (1 + 1e-14)) * unit)


def _comparable(source: pd.DataFrame, suspect: pd.DataFrame, columns: Sequence[Any]) -> tuple[Floats, list[bool]]:
    """Source rows above suspect rows, with text as codes, and which columns hold numbers."""
    numeric = [pd.api.types.is_numeric_dtype(source[column]) for column in columns]
    cells = [
        np.append(as_floats(source[column]), as_floats(suspect[column]))
        if is_number
        else pd.concat([source[column].astype(str), suspect[column].astype(str)]).factorize()[0] * 1.0
        for column, is_number in zip(columns, numeric, strict=True)
    ]
    return np.column_stack(cells), numeric


def match_rows(
    source: pd.DataFrame,
    suspect: pd.DataFrame,
    rows: Ints,
    on: Sequence[Any],
    others: Sequence[Any],
    digits: int | None,
) -> Ints:
    """The suspect's position of each source row, or -1.

    Without `digits`, a row is known by the fewest digits that single it out in the source. Of several suspect rows
    with those digits, the one nearest in `on` and `others` counts; on a tie, the first.
    """
    cells, numeric = _comparable(source, suspect, [*on, *others])
    spread = np.where(numeric, pd.DataFrame(cells[: len(source)]).std().fillna(0) + 1e-12, 1e-12)
    found, waiting = np.full(len(rows), -1), np.ones(len(rows), bool)
    lengths = _DIGITS if digits is None else (digits,)
    for length in lengths:
        keys = row_hashes(np.where(numeric[: len(on)], _leading(cells[:, : len(on)], length), cells[:, : len(on)]))
        ours, order = np.sort(keys[: len(source)]), np.argsort(keys[len(source) :], kind="stable")
        single = np.searchsorted(ours, keys[rows], "right") - np.searchsorted(ours, keys[rows]) == 1
        now = waiting & (single | (length == lengths[-1]))
        first, last = (np.searchsorted(keys[len(source) :][order], keys[rows], side) for side in ("left", "right"))
        for index in np.flatnonzero(now & (last > first)):
            rivals = order[first[index] : last[index]][:_MOST_RIVALS]
            distances = np.fmin(np.abs(cells[len(source) + rivals] - cells[rows[index]]) / spread, 1).sum(axis=1)
            found[index] = rivals[np.argmin(distances)]
        if not (waiting := waiting & ~now).any():
            break
    return found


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
