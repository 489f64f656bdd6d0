"""Dates in their common spellings, as seconds since 1970."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import Floats
from tabularmark_core.tables.cells.numbers import all_match, extract

PATTERN = (
    r"(?i)^(?:[a-z]{3,9},? )??(?P<a>\d{1,4}|[a-z]{3,9})[-/. ]+(?P<b>\d{1,2}|[a-z]{3,9})[-/., ]+(?P<c>\d{1,4})"
    r"(?:[T ,]+(?P<hour>\d{1,2})[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[AP]M)?"
    r" ?(?:Z|UTC|GMT|(?P<sign>[+-])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?)?$"
)
EITHER_ORDER = (
    "has dates that could have the day or the month first. Set `read.day_first` (--day-first or --month-first) to "
    "true if 01/04 is in April, and else to false"
)
_ISO_IN_UTC = r"^[1-9]\d{3}-\d\d-\d\d([T ]\d\d:\d\d:\d\d(\.\d+)?(Z|\+00:?00)?)?$"
_MONTHS = pa.array(["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"])


def _digits(parts: pa.StructArray, name: str, absent: float = np.nan) -> Floats:
    text = pc.struct_field(parts, name)
    numbers = pc.cast(pc.if_else(pc.match_substring_regex(text, r"^\d"), text, None), pa.float64())
    return np.asarray(numbers.fill_null(absent))


def _month_name(parts: pa.StructArray, name: str) -> Floats:
    start = pc.utf8_lower(pc.utf8_slice_codeunits(pc.struct_field(parts, name), 0, 3))
    return np.asarray(pc.cast(pc.index_in(start, _MONTHS), pa.float64()).fill_null(np.nan), np.float64) + 1


def _time_of_day(parts: pa.StructArray) -> Floats:
    hour = _digits(parts, "hour", 0)
    half = np.asarray(pc.utf8_lower(pc.struct_field(parts, "half")).fill_null(""))
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "pm"))
    zone = _digits(parts, "zone_hour", 0) * 3600 + _digits(parts, "zone_minute", 0) * 60
    west = np.asarray(pc.equal(pc.struct_field(parts, "sign"), "-").fill_null(False))
    seconds = hour * 3600 + _digits(parts, "minute", 0) * 60 + np.floor(_digits(parts, "second", 0))
    return np.asarray(seconds + np.where(west, zone, -zone))


def _parse_iso(texts: pa.Array) -> Floats | None:
    """A quick way for the commonest spelling. None unless all texts have it."""
    if not all_match(texts, _ISO_IN_UTC):
        return None
    try:
        moments = pc.utf8_slice_codeunits(texts, 0, len("2000-01-01 00:00:00")).cast(pa.timestamp("s"))
    except pa.ArrowInvalid:  # such as the 30th of February
        return None
    return np.asarray(moments.cast(pa.int64()), np.float64)


def parse_dates(texts: pa.Array, day_first: bool, strictly: bool = False) -> Floats:
    """Returns whole seconds, in UTC where a zone is given; NaN for text that is no date.

    Unless it is read `strictly`, the 31st of April is the 1st of May. Vaults hold cells that were read so.
    """
    if (seconds := _parse_iso(texts)) is not None:
        return seconds
    if (parts := extract(texts, PATTERN)) is None:
        return np.full(len(texts), np.nan)
    a, b, c = (_digits(parts, name) for name in "abc")
    named_a, named_b = _month_name(parts, "a"), _month_name(parts, "b")
    year_first = a > 31
    month_second = year_first | ~np.isnan(named_b) | (day_first & np.isnan(named_a))
    year = np.where(year_first, a, np.where(c < 100, c + np.where(c < 69, 2000, 1900), c))
    month = np.where(month_second, np.fmax(b, named_b), np.fmax(a, named_a))
    day = np.where(year_first, c, np.where(month_second, a, b))
    valid = (year >= 1000) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("datetime64[M]")
    days = months.astype("datetime64[D]").astype(np.float64) + day - 1
    if strictly:
        valid &= days < (months + 1).astype("datetime64[D]").astype(np.float64)
    return np.where(valid, days * 86400 + _time_of_day(parts), np.nan)


def orders_shown(texts: pa.Array) -> set[bool | None]:
    """True if one is a date only with its day first, False if only with its month first, None if it is two dates."""
    day, month = (parse_dates(texts, day_first) for day_first in (True, False))
    shown = {True: np.isnan(month) > np.isnan(day), False: np.isnan(day) > np.isnan(month), None: abs(day - month) > 0}
    return {order for order, cells in shown.items() if cells.any()}


def day_comes_first(texts: pa.Array) -> bool:
    """The order under which more of the texts are dates; on a tie, the one that spans less time."""
    day, month = (parse_dates(texts, day_first) for day_first in (True, False))
    day, month = day[~np.isnan(day)], month[~np.isnan(month)]
    if len(day) != len(month) or not len(day):
        return len(day) > len(month)
    return bool(np.ptp(day) <= np.ptp(month))
