"""What a table can be grouped or filtered by: a column as it is, or a part of a time, such as its month."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from functools import partial

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Floats, Ints
from tabularmark_core.tables.cells.values import numbers_only, text_codes

DAY = 86_400  # seconds
_EARLIEST, _LATEST = -3e9, 8e9  # the seconds that may be a time: from about 1875 to 2223
_NEAR_1970 = 1000 * DAY  # a column whose numbers are mostly smaller is not taken for times
_MONDAY, _THURSDAY, _SUNDAY = 0, 3, 6  # day 0, the first of January 1970, was a Thursday
_SPREADSHEET_DAY_0 = 25_569  # that day's serial number in a spreadsheet

Days = np.typing.NDArray[np.datetime64]
Labelling = Callable[[Days], Ints | Floats]  # gives each day's label, encoded as a suspect's cell would be


@dataclass(frozen=True)
class Dimension:
    """A column to group or filter by, or a part of the times in it."""

    column: str
    part: str = ""  # such as "month"; empty for the column as it is
    way: int = 0  # the place of its labelling among those of that part

    def __str__(self) -> str:
        return f"{self.part}({self.column})" if self.part else self.column

    def labels(self, cells: Floats) -> Floats:
        """Returns the label of the group that each cell of its column falls in, or NaN for none."""
        if not self.part:
            return cells
        is_time = (cells >= _EARLIEST) & (cells <= _LATEST)
        days = pa.array(np.floor(cells[is_time] / DAY).astype(np.int64)).dictionary_encode()
        labelling = _LABELLINGS[self.part][self.way]
        labels_of_days = labelling(np.asarray(days.dictionary).astype("datetime64[D]"))
        labels = np.full(len(cells), np.nan)
        labels[is_time] = labels_of_days[np.asarray(days.indices)]
        return labels


def dimensions_of(column: str, values: Floats) -> Iterator[Dimension]:
    """Yields the column itself and, if these values of it are times, each part of them under each labelling."""
    yield Dimension(column)
    if are_times(values):
        for part, labellings in _LABELLINGS.items():
            for way in range(len(labellings)):
                yield Dimension(column, part, way)


def are_times(values: Floats) -> bool:
    """Says whether these cells could be times, which they hold as whole seconds since 1970.

    A large whole number may pass for one, which costs only a try.
    """
    values = values[np.isfinite(numbers_only(values))]
    if not len(values) or values.min() < _EARLIEST or values.max() > _LATEST or (values % 1).any():
        return False
    return bool(np.median(np.abs(values)) > _NEAR_1970)


def spelled_time(seconds: float) -> str:
    """Writes a time in ISO 8601, and midnight as just its date."""
    return str(np.datetime64(round(seconds), "s")).removesuffix("T00:00:00")


def _as_integers(days: Days) -> Ints:
    """Returns how many of their units, such as days or months, these dates are from the start of 1970."""
    return days.astype(np.int64)


def _week_start(first_weekday: int, days: Days) -> Days:
    return np.asarray(days - (_as_integers(days) + _THURSDAY - first_weekday) % 7)


def _period_start(unit: str, days: Days, later: int | Ints = 0) -> Days:
    """Returns the first day of each day's month ("M") or year ("Y"), or of the one that is so many `later`."""
    return np.asarray((days.astype(f"datetime64[{unit}]") + later).astype("datetime64[D]"))


def _quarter_start(days: Days) -> Days:
    return _period_start("M", days, later=-((_month(days) - 1) % 3))


def _same_weekday_in_1970(days: Days) -> Days:
    return (_as_integers(days) % 7).astype("datetime64[D]")


def _iso_week(days: Days) -> Ints:
    """Returns each day's week of the year. A week belongs to the year of its Thursday."""
    thursdays = _week_start(_MONDAY, days) + _THURSDAY
    return (_as_integers(thursdays) - _as_integers(_period_start("Y", thursdays))) // 7 + 1


def _year(days: Days) -> Ints:
    return _as_integers(days.astype("datetime64[Y]")) + 1970


def _month(days: Days) -> Ints:
    return _as_integers(days.astype("datetime64[M]")) % 12 + 1


def _day_of_month(days: Days) -> Ints:
    return _as_integers(days) - _as_integers(_period_start("M", days)) + 1


def _as_dates(date_of: Callable[[Days], Days]) -> Labelling:
    """Returns the labelling of a period by one of its dates."""
    return lambda days: _as_integers(date_of(days)) * DAY


def _as_texts(start_of: Callable[[Days], Days], *patterns: str) -> list[Labelling]:
    """Returns a labelling for each pattern.

    A pattern may have the `first` day of a period, its `quarter`, and the day that is `sixth` after it.
    """

    def labels(pattern: str, days: Days) -> Floats:
        starts, periods = np.unique(start_of(days), return_inverse=True)
        first_days: list[date] = starts.tolist()
        texts = [
            pattern.format(first=first, quarter=(first.month + 2) // 3, sixth=first + timedelta(6))
            for first in first_days
        ]
        return text_codes(pa.array(texts, pa.string()))[periods]

    return [partial(labels, pattern) for pattern in patterns]


# Each part of a time, with the ways in which people and libraries label it. `Dimension.way` is a place in such a list.
_LABELLINGS: Mapping[str, list[Labelling]] = {
    "day": [
        _as_dates(lambda days: days),
        lambda days: _year(days) * 10_000 + _month(days) * 100 + _day_of_month(days),  # 20250314
        lambda days: _as_integers(days) + _SPREADSHEET_DAY_0,
    ],
    "week": [
        _as_dates(partial(_week_start, _MONDAY)),
        _as_dates(partial(_week_start, _SUNDAY)),
        _as_dates(lambda days: _week_start(_MONDAY, days) + 6),  # its last day
        _iso_week,
        *_as_texts(partial(_week_start, _MONDAY), "{first:%G-W%V}", "{first}/{sixth}"),
    ],
    "month": [
        _as_dates(partial(_period_start, "M")),
        _as_dates(lambda days: _period_start("M", days, later=1) - 1),  # its last day
        _month,
        *_as_texts(
            partial(_period_start, "M"), "{first:%Y-%m}", "{first:%b}", "{first:%B}", "{first:%b %Y}", "{first:%B %Y}"
        ),
        lambda days: _year(days) * 100 + _month(days),  # 202503
    ],
    "quarter": [
        _as_dates(_quarter_start),
        *_as_texts(_quarter_start, "{first:%Y}Q{quarter}", "{first:%Y}-Q{quarter}", "Q{quarter} {first:%Y}"),
    ],
    "year": [
        _year,
        _as_dates(partial(_period_start, "Y")),
        _as_dates(lambda days: _period_start("Y", days, later=1) - 1),  # its last day
    ],
    "day_of_month": [_day_of_month],
    "weekday": _as_texts(_same_weekday_in_1970, "{first:%A}", "{first:%a}"),
}
