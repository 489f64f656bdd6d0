"""Dates in their common spellings, as seconds since 1970."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import Floats
from tabularmark_core.tables.cells.numbers import all_match, extract

# The fields `a`, `b` and `c` are the year, month and day in some order, which `_year_month_day` works out.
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
_LAST_DAY = 31  # a first field above this is a year
_FIRST_SHORT_YEAR = 69  # as in POSIX, 69 is 1969 and 68 is 2068
_FIRST_YEAR = 1000


def _digits(parts: pa.StructArray, name: str, absent: float = np.nan) -> Floats:
    """Returns a field of each date as a number, or `absent` where it has no digits."""
    text = pc.struct_field(parts, name)
    numbers = pc.cast(pc.if_else(pc.match_substring_regex(text, r"^\d"), text, None), pa.float64())
    return np.asarray(numbers.fill_null(absent))


def _month_name(parts: pa.StructArray, name: str) -> Floats:
    """Returns the month, from 1, that a field of each date names in English, or NaN."""
    start = pc.utf8_lower(pc.utf8_slice_codeunits(pc.struct_field(parts, name), 0, 3))
    return np.asarray(pc.cast(pc.index_in(start, _MONTHS), pa.float64()).fill_null(np.nan), np.float64) + 1


def _time_of_day(parts: pa.StructArray) -> Floats:
    """Returns the whole seconds since midnight in UTC, which a zone may put before 0 or past a day."""
    hour = _digits(parts, "hour", 0)
    half = np.asarray(pc.utf8_lower(pc.struct_field(parts, "half")).fill_null(""))
    hour = np.where(half == "", hour, hour % 12 + np.where(half == "pm", 12, 0))
    zone = _digits(parts, "zone_hour", 0) * 3600 + _digits(parts, "zone_minute", 0) * 60
    west = np.asarray(pc.equal(pc.struct_field(parts, "sign"), "-").fill_null(False))
    seconds = hour * 3600 + _digits(parts, "minute", 0) * 60 + np.floor(_digits(parts, "second", 0))
    return np.asarray(seconds + np.where(west, zone, -zone))


def _parse_iso(texts: pa.Array) -> Floats | None:
    """Parses the commonest spelling quickly. Returns None unless all texts have it."""
    if not all_match(texts, _ISO_IN_UTC):
        return None
    try:
        moments = pc.utf8_slice_codeunits(texts, 0, len("2000-01-01 00:00:00")).cast(pa.timestamp("s"))
    except pa.ArrowInvalid:  # such as the 30th of February
        return None
    return np.asarray(moments.cast(pa.int64()), np.float64)


def _year_month_day(parts: pa.StructArray, day_first: bool) -> tuple[Floats, Floats, Floats]:
    """Works out which of the three fields is which. `day_first` decides where neither a year nor a name does."""
    first = _digits(parts, "a")
    second = _digits(parts, "b")
    third = _digits(parts, "c")
    first_as_name = _month_name(parts, "a")
    second_as_name = _month_name(parts, "b")
    is_year_first = first > _LAST_DAY
    is_month_second = is_year_first | ~np.isnan(second_as_name) | (day_first & np.isnan(first_as_name))
    century = np.where(third < _FIRST_SHORT_YEAR, 2000, 1900)
    year = np.where(is_year_first, first, np.where(third < 100, third + century, third))
    month = np.where(is_month_second, np.fmax(second, second_as_name), np.fmax(first, first_as_name))
    day = np.where(is_year_first, third, np.where(is_month_second, first, second))
    return year, month, day


def parse_dates(texts: pa.Array, day_first: bool, strictly: bool = False) -> Floats:
    """Returns whole seconds, in UTC where a zone is given; NaN for text that is no date.

    Unless it is read `strictly`, the 31st of April is the 1st of May. Vaults hold cells that were read so.
    """
    seconds = _parse_iso(texts)
    if seconds is not None:
        return seconds
    parts = extract(texts, PATTERN)
    if parts is None:
        return np.full(len(texts), np.nan)
    year, month, day = _year_month_day(parts, day_first)
    valid = (year >= _FIRST_YEAR) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= _LAST_DAY)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("datetime64[M]")
    days = months.astype("datetime64[D]").astype(np.float64) + day - 1
    if strictly:
        valid &= days < (months + 1).astype("datetime64[D]").astype(np.float64)
    return np.where(valid, days * 86400 + _time_of_day(parts), np.nan)


def orders_shown(texts: pa.Array) -> set[bool | None]:
    """Returns what the texts show of the order of day and month.

    The set has True if one is a date only with its day first, as 25/04/2025 is, False if one is only with its month
    first, and None if one is two different dates, as 01/04/2025 is.
    """
    day_first = parse_dates(texts, day_first=True)
    month_first = parse_dates(texts, day_first=False)
    shown = {
        True: np.isnan(month_first) & ~np.isnan(day_first),
        False: np.isnan(day_first) & ~np.isnan(month_first),
        None: abs(day_first - month_first) > 0,
    }
    return {order for order, cells in shown.items() if cells.any()}


def day_comes_first(texts: pa.Array) -> bool:
    """Guesses the order: the one under which more of the texts are dates, or on a tie the one that spans less time."""
    day_first = parse_dates(texts, day_first=True)
    day_first = day_first[~np.isnan(day_first)]
    month_first = parse_dates(texts, day_first=False)
    month_first = month_first[~np.isnan(month_first)]
    if len(day_first) != len(month_first) or not len(day_first):
        return len(day_first) > len(month_first)
    return bool(np.ptp(day_first) <= np.ptp(month_first))
