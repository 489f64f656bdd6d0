"""What a table can be grouped or filtered by: a column as it is, or a part of a time."""

import calendar
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Floats, Ints
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.values import Reading, numbers_only

DAY = 86_400
_TIMES = (-3e9, 8e9)  # in seconds: from 1875 to 2223
_THURSDAY = 3  # the weekday of day 0

Days = np.typing.NDArray[np.datetime64]


def _numbers(days: Days) -> Ints:
    return days.astype(np.int64)


def _week_from(weekday: int, days: Days) -> Days:
    return np.asarray(days - (_numbers(days) + _THURSDAY - weekday) % 7)


def _start(unit: str, days: Days, later: int = 0) -> Days:
    return np.asarray((days.astype(f"datetime64[{unit}]") + later).astype("datetime64[D]"))


def _iso_week(days: Days) -> Ints:
    thursdays = _week_from(0, days) + _THURSDAY
    return (_numbers(thursdays) - _numbers(_start("Y", thursdays))) // 7 + 1


def _month(days: Days) -> Ints:
    return _numbers(days.astype("datetime64[M]")) % 12 + 1


def _spelled(texts: np.typing.NDArray[np.str_]) -> Floats:
    distinct, which = np.unique(texts, return_inverse=True)
    return encode_column(pa.chunked_array([distinct.tolist()], pa.string()), Reading("text"))[which]


def _as_dates(part: Callable[[Days], Days]) -> Callable[[Days], Ints]:
    return lambda days: _numbers(part(days)) * DAY


# Each part under the ways in which people and libraries label it.
_PARTS: Mapping[str, list[Callable[[Days], Ints | Floats]]] = {
    "day": [_as_dates(lambda days: days)],
    "week": [
        _as_dates(partial(_week_from, 0)),
        _as_dates(partial(_week_from, 6)),
        _as_dates(lambda days: _week_from(0, days) + 6),
        _iso_week,
    ],
    "month": [
        _as_dates(partial(_start, "M")),
        _as_dates(lambda days: _start("M", days, 1) - 1),
        _month,
        lambda days: _spelled(np.datetime_as_string(days, "M")),
        lambda days: _spelled(np.array(calendar.month_abbr)[_month(days)]),
        lambda days: _spelled(np.array(calendar.month_name)[_month(days)]),
        lambda days: (_numbers(days.astype("datetime64[Y]")) + 1970) * 100 + _month(days),
    ],
    "year": [
        lambda days: _numbers(days.astype("datetime64[Y]")) + 1970,
        _as_dates(partial(_start, "Y")),
        _as_dates(lambda days: _start("Y", days, 1) - 1),
    ],
    "day_of_month": [lambda days: _numbers(days) - _numbers(_start("M", days)) + 1],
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
