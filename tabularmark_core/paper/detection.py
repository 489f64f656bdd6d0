"""Detects the paper's watermark, by its Algorithms 2 and 3.

Key rows are found by the leading digits of other columns, and the key cells whose deviation is green are counted.
Marked columns take no part in finding rows, so which cells count never depends on their colour.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

from tabularmark_core.arrays import Bools, Floats, Hashes, Ints, row_hashes
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.paper.embedding import Domains, Watermark, as_floats, require_columns

_DIGITS = (2, 3, 4, 5, 6, 8, 12)  # are tried in turn, until they single a row out
_MOST_RIVALS = 2000  # suspect rows with the same leading digits that are compared with one key row
_TINY_SPREAD = 1e-12  # of text and of constants, in which any difference counts in full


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

    It is a one-sided z-test on the number of green cells, with each cell's true chance of being green: 3 of 7
    categories is not a half. The p-value is the exact tail of the sum of each column's binomial law.
    """
    source = watermark.source
    marked = [domains.column for domains in watermark.domains]
    on = [match_on] if isinstance(match_on, str) else list(match_on or [])
    present = [domains for domains in watermark.domains if domains.column in suspect.columns]
    require_columns(source, on, "The source")
    # One marked column is enough. Without any, the error names the first.
    require_columns(suspect, [*on, *(domains.column for domains in present or watermark.domains)], "The suspect")
    if set(on) & set(marked):
        raise TabularMarkError("match_on names a marked column, whose marks would decide which cells count. Drop it.")
    if not on and len(suspect) != len(source):
        raise TabularMarkError("The suspect and the source differ in length. Name columns to find rows by in match_on.")
    others = [column for column in _shared_columns(source, suspect) if column not in (*on, *marked)]

    green = 0
    matched = 0
    expected = 0.0
    variance = 0.0
    null_law = np.ones(1)  # the chance of each number of green cells in a table without the watermark
    for domains in present:
        found = _match_rows(source, suspect, domains.rows, on, others, digits) if on else domains.rows
        is_green = _are_green(domains, source, suspect, found)
        cells = len(is_green)
        green += int(is_green.sum())
        matched += cells
        expected += cells * domains.chance
        variance += cells * domains.chance * (1 - domains.chance)
        null_law = np.convolve(null_law, binom.pmf(np.arange(cells + 1), cells, domains.chance))
    z = (green - expected) / variance**0.5 if matched else 0.0
    p_value = min(float(null_law[green:].sum()), 1.0)
    return Detection(z, p_value, green, matched, watermark.key_cells, expected, alpha)


def _shared_columns(source: pd.DataFrame, suspect: pd.DataFrame) -> list[Any]:
    """Returns the columns that both tables have exactly once."""
    in_suspect = suspect.columns.drop_duplicates(keep=False)
    return [column for column in source.columns.drop_duplicates(keep=False) if column in in_suspect]


def _are_green(domains: Domains, source: pd.DataFrame, suspect: pd.DataFrame, found: Ints) -> Bools:
    """Says for each key cell that was found whether it is green. `found` is each one's row in the suspect, or -1."""
    if (found < 0).all():
        return np.zeros(0, bool)
    seen = suspect[domains.column].iloc[found]
    if domains.categories is None:
        originals = source[domains.column].iloc[domains.rows]
        seen_domains = domains.of_deviations(as_floats(seen) - as_floats(originals))
    else:
        seen_domains = domains.of_categories(seen)
    return domains.is_green(seen_domains[:, None])[found >= 0, 0]


def _match_rows(
    source: pd.DataFrame,
    suspect: pd.DataFrame,
    rows: Ints,
    on: Sequence[Any],
    others: Sequence[Any],
    digits: int | None,
) -> Ints:
    """Returns the suspect's position of each of the source's `rows`, or -1.

    Without `digits`, a row is known by the fewest digits that single it out in the source. Of several suspect rows
    with those digits, the one nearest in `on` and `others` counts; on a tie, the first. Each column adds its
    difference in standard deviations to the distance, and at most 1.
    """
    cells, is_numeric = _stacked_cells(source, suspect, [*on, *others])
    source_cells, suspect_cells = cells[: len(source)], cells[len(source) :]
    spread = np.where(is_numeric, pd.DataFrame(source_cells).std().fillna(0) + _TINY_SPREAD, _TINY_SPREAD)
    match_cells = cells[:, : len(on)]
    found = np.full(len(rows), -1)
    is_waiting = np.ones(len(rows), bool)
    lengths = _DIGITS if digits is None else (digits,)
    for length in lengths:
        keys = row_hashes(np.where(is_numeric[: len(on)], _leading_digits(match_cells, length), match_cells))
        source_keys, suspect_keys = keys[: len(source)], keys[len(source) :]
        first, last = _run_of(source_keys[rows], np.sort(source_keys))
        is_due = is_waiting if length == lengths[-1] else is_waiting & (last - first == 1)

        order = np.argsort(suspect_keys, kind="stable")
        first, last = _run_of(source_keys[rows], suspect_keys[order])
        for index in np.flatnonzero(is_due & (last > first)):
            rivals = order[first[index] : last[index]][:_MOST_RIVALS]
            distances = np.fmin(np.abs(suspect_cells[rivals] - source_cells[rows[index]]) / spread, 1).sum(axis=1)
            found[index] = rivals[np.argmin(distances)]
        is_waiting = is_waiting & ~is_due
        if not is_waiting.any():
            break
    return found


def _run_of(wanted: Hashes, sorted_keys: Hashes) -> tuple[Ints, Ints]:
    """Returns where each wanted key's run starts and stops among the sorted ones."""
    return np.searchsorted(sorted_keys, wanted), np.searchsorted(sorted_keys, wanted, "right")


def _stacked_cells(source: pd.DataFrame, suspect: pd.DataFrame, columns: Sequence[Any]) -> tuple[Floats, list[bool]]:
    """Returns the source's rows above the suspect's, with text as codes, and which columns hold numbers."""
    is_numeric = [pd.api.types.is_numeric_dtype(source[column]) for column in columns]
    cells = []
    for column, holds_numbers in zip(columns, is_numeric, strict=True):
        if holds_numbers:
            cells.append(np.append(as_floats(source[column]), as_floats(suspect[column])))
        else:
            codes, _ = pd.concat([source[column].astype(str), suspect[column].astype(str)]).factorize()
            cells.append(codes.astype(np.float64))
    return np.column_stack(cells), is_numeric


def _leading_digits(values: Floats, digits: int) -> Floats:
    """Cuts each value down to so many significant digits: 1289 becomes 1200 at two."""
    size = np.where(np.isfinite(values) & (values != 0), np.abs(values), 1)
    unit = 10.0 ** (np.floor(np.log10(size)) - digits + 1)
    # The slack keeps a quotient such as 0.29 / 0.01, which is just under 29, from being cut to 28.
    return np.asarray(np.trunc(values / unit * (1 + 1e-14)) * unit)
