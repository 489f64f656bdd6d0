"""What a table can be grouped or filtered by: a column as it is, or a part of a time."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from functools import partial

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Floats, Ints
from tabularmark_core.tables.cells.values import numbers_only, text_codes

DAY = 86_400
_TIMES = (-3e9, 8e9)  # in seconds: from 1875 to 2223
_THURSDAY = 3  # the weekday of day 0
_SPREADSHEET_DAY_0 = 25_569  # its serial number

Days = np.typing.NDArray[np.datetime64]


def _numbers(days: Days) -> Ints:
    return days.astype(np.int64)


def _week_from(weekday: int, days: Days) -> Days:
    return np.asarray(days - (_numbers(days) + _THURSDAY - weekday) % 7)


def _start(unit: str, days: Days, later: int | Ints = 0) -> Days:
    return np.asarray((days.astype(f"datetime64[{unit}]") + later).astype("datetime64[D]"))


def _iso_week(days: Days) -> Ints:
    thursdays = _week_from(0, days) + _THURSDAY
    return (_numbers(thursdays) - _numbers(_start("Y", thursdays))) // 7 + 1


def _month(days: Days) -> Ints:
    return _numbers(days.astype("datetime64[M]")) % 12 + 1


def _year(days: Days) -> Ints:
    return _numbers(days.astype("datetime64[Y]")) + 1970


def _day_of_month(days: Days) -> Ints:
    return _numbers(days) - _numbers(_start("M", days)) + 1


def _quarter_start(days: Days) -> Days:
    return _start("M", days, -((_month(days) - 1) % 3))


def _spelled(start: Callable[[Days], Days], *patterns: str) -> list[Callable[[Days], Ints | Floats]]:
    """Each pattern may have the `first` day of a period, its `quarter`, and the day that is `sixth` after it."""

    def labels(pattern: str, days: Days) -> Floats:
        starts, which = np.unique(start(days), return_inverse=True)
        firsts: list[date] = starts.tolist()
        texts = [pattern.format(first=own, quarter=(own.month + 2) // 3, sixth=own + timedelta(6)) for own in firsts]
        return text_codes(pa.array(texts, pa.string()))[which]

    return [partial(labels, pattern) for pattern in patterns]


def _as_dates(part: Callable[[Days], Days]) -> Callable[[Days], Ints]:
    return lambda days: _numbers(part(days)) * DAY


# Each part under the ways in which people and libraries label it.
_PARTS: Mapping[str, list[Callable[[Days], Ints | Floats]]] = {
    "day": [
        _as_dates(lambda days: days),
        lambda days: _year(days) * 10_000 + _month(days) * 100 + _day_of_month(days),
        lambda days: _numbers(days) + _SPREADSHEET_DAY_0,
    ],
    "week": [
        _as_dates(partial(_week_from, 0)),
        _as_dates(partial(_week_from, 6)),
        _as_dates(lambda days: _week_from(0, days) + 6),
        _iso_week,
        *_spelled(partial(_week_from, 0), "{first:%G-W%V}", "{first}/{sixth}"),
    ],
    "month": [
        _as_dates(partial(_start, "M")),
        _as_dates(lambda days: _start("M", days, 1) - 1),
        _month,
        *_spelled(partial(_start, "M"), "{first:%Y-%m}", "{first:%b}", "{first:%B}", "{first:%b %Y}", "{first:%B %Y}"),
        lambda days: _year(days) * 100 + _month(days),
    ],
    "quarter": [
        _as_dates(_quarter_start),
        *_spelled(_quarter_start, "{first:%Y}Q{quarter}", "{first:%Y}-Q{quarter}", "Q{quarter} {first:%Y}"),
    ],
    "year": [
        _year,
        _as_dates(partial(_start, "Y")),
        _as_dates(lambda days: _start("Y", days, 1) - 1),
    ],
    "day_of_month": [_day_of_month],
    "weekday": _spelled(lambda days: (_numbers(days) % 7).astype("datetime64[D]"), "{first:%A}", "{first:%a}"),
}


def are_times(values: Floats) -> bool:
    """Cells hold a time as its seconds since 1970. A large whole number may pass for one, which costs only a try."""
    values = values[np.isfinite(numbers_only(values))]
    if not len(values) or values.min() < _TIMES[0] or values.max() > _TIMES[1] or (values % 1).any():
        return False
    return bool(np.median(np.abs(values)) > 1000 * DAY)


def spelled_time(seconds: float) -> str:
    return str(np.datetime64(round(seconds), "s")).removesuffix("T00:00:00")


@dataclass(frozen=True)
class Dimension:
    column: str
    part: str = ""
    way: int = 0  # among the ways to label that part

    def __str__(self) -> str:
        return f"{self.part}({self.column})" if self.part else self.column

    def labels(self, cells: Floats) -> Floats:
        """Of the groups that these cells of its column fall in."""
        if not self.part:
            return cells
        known, labels = (cells >= _TIMES[0]) & (cells <= _TIMES[1]), np.full(len(cells), np.nan)
        days = pa.array(np.floor(cells[known] / DAY).astype(np.int64)).dictionary_encode()
        of_days = _PARTS[self.part][self.way](np.asarray(days.dictionary).astype("datetime64[D]"))
        labels[known] = of_days[np.asarray(days.indices)]
        return labels


def dimensions_of(column: str, values: Floats) -> Iterator[Dimension]:
    yield Dimension(column)
    if are_times(values):
        yield from (Dimension(column, part, way) for part, ways in _PARTS.items() for way in range(len(ways)))
