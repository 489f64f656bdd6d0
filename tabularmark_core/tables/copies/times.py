"""Writes a moved time the way the old one was written: the same fields, names, fraction and zone."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from tabularmark_core.tables.cells.dates import PATTERN

_TIME = re.compile(PATTERN.replace("(?:[a-z]{3,9},? )??", "(?:(?P<weekday>[a-z]{3,9}),? )??"), re.ASCII)
_MONTHS = [
    "January", "February", "March", "April", "May", "June",
    "July", "August", "September", "October", "November", "December",
]  # fmt: skip
_WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
_SHORT_MONTHS = [month[:3].lower() for month in _MONTHS]


def _date_fields(parts: re.Match[str], day_first: bool) -> tuple[str, str, str]:
    """Which groups hold the year, the month and the day, as `parse_dates` reads them."""
    if parts["a"].isdigit() and int(parts["a"]) > 31:
        return "a", "b", "c"
    return ("c", "b", "a") if parts["b"].isalpha() or (day_first and parts["a"].isdigit()) else ("c", "a", "b")


def _local_time(parts: re.Match[str], fields: tuple[str, str, str]) -> datetime:
    year, month, day = (parts[field] for field in fields)
    century = 0 if int(year) >= 100 else 2000 if int(year) < 69 else 1900
    number = int(month) if month.isdigit() else _SHORT_MONTHS.index(month[:3].lower()) + 1
    hour = int(parts["hour"] or 0)
    hour = hour % 12 + 12 * (parts["half"].lower() == "pm") if parts["half"] else hour
    clock = timedelta(int(day) - 1, int((parts["second"] or "0")[:2]), minutes=int(parts["minute"] or 0), hours=hour)
    return datetime(century + int(year), number, 1, tzinfo=UTC) + clock


def _in_case_of(old: str, word: str) -> str:
    return word.upper() if old.isupper() else word.lower() if old.islower() else word


@dataclass(frozen=True)
class TimeSpelling:
    day_first: bool = False
    unpadded: frozenset[str] = frozenset()  # fields that the column writes as 7 and not as 07
    full_names: bool = False  # of months; May alone does not say

    @classmethod
    def of(cls, texts: Sequence[str], day_first: bool) -> "TimeSpelling":
        times = [parts for text in texts if (parts := _TIME.match(text))]
        unpadded = {field for parts in times for field in ("a", "b", "c", "hour") if len(parts[field] or "") == 1}
        full_names = any(len(parts[field]) > 4 and parts[field].isalpha() for parts in times for field in "ab")
        return cls(day_first, frozenset(unpadded), full_names)

    def respell(self, old: str, number: float) -> str:
        """`number` is in seconds since 1970, in UTC where the text gives a zone."""
        if (parts := _TIME.match(old.strip())) is None:
            return f"{number:.0f}"
        fields = _date_fields(parts, self.day_first)
        zone = 3600 * int(parts["zone_hour"] or 0) + 60 * int(parts["zone_minute"] or 0)
        before = _local_time(parts, fields)
        now = before + timedelta(seconds=number + (-zone if parts["sign"] == "-" else zone) - before.timestamp())
        text = parts[0]
        written = self._fields(parts, fields, now)
        for field in sorted(written, key=parts.start, reverse=True):
            text = text[: parts.start(field)] + written[field] + text[parts.end(field) :]
        return old.replace(parts[0], text)

    def _fields(self, parts: re.Match[str], fields: tuple[str, str, str], now: datetime) -> dict[str, str]:
        def digits(field: str, value: int) -> str:
            return str(value).zfill(1 if field in self.unpadded and parts[field][0] != "0" else 2)

        year, month, day = fields
        written = {year: f"{now.year:04}"[-max(len(parts[year]), 2) :], day: digits(day, now.day)}
        name = _MONTHS[now.month - 1][: None if self.full_names else 3]
        written[month] = digits(month, now.month) if parts[month].isdigit() else _in_case_of(parts[month], name)
        if (weekday := parts["weekday"]) and weekday[:3].title() in [name[:3] for name in _WEEKDAYS]:
            written["weekday"] = _in_case_of(weekday, _WEEKDAYS[now.weekday()][: None if len(weekday) > 4 else 3])
        if parts["hour"] is None:  # some writers leave out a time of midnight, or seconds of zero
            written["c"] += now.strftime(" %H:%M:%S") if now.time() != datetime.min.time() else ""
            return written
        written["hour"] = digits("hour", (now.hour % 12 or 12) if parts["half"] else now.hour)
        written["minute"] = f"{now.minute:02}" + (f":{now.second:02}" if now.second and not parts["second"] else "")
        if parts["second"]:
            written["second"] = f"{now.second:02}{parts['second'][2:]}"
        if parts["half"]:
            written["half"] = _in_case_of(parts["half"], "AM" if now.hour < 12 else "PM")
        return written
