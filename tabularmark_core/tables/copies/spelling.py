"""Writes a new number or time the way its neighbours are written, so that spelling never gives a mark away.

A number keeps its column's decimals, groups and padding. A time keeps the old one's fields, names, fraction and zone.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from decimal import Decimal

import pyarrow as pa

from tabularmark_core.tables.cells.dates import PATTERN
from tabularmark_core.tables.cells.numbers import GROUP_MARKS
from tabularmark_core.tables.cells.values import examples, infer_readings

# Its groups "a", "b" and "c" are the three fields of the date, in the order in which they are written.
_TIME = re.compile(PATTERN.replace("(?:[a-z]{3,9},? )??", "(?:(?P<weekday>[a-z]{3,9}),? )??"), re.ASCII)
_MONTHS = [
    "January", "February", "March", "April", "May", "June",
    "July", "August", "September", "October", "November", "December",
]  # fmt: skip
_WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
_SHORT_MONTHS = [month[:3].lower() for month in _MONTHS]
_LAST_DAY_OF_MONTH = 31  # a larger number is a year
_FIRST_YEAR_IN_1900S = 69  # of years with two digits
_LONGEST_ABBREVIATION = 4  # letters, as in Sept and Tues

_LAKH = re.compile(r"\d\D\d\d\D\d{3}$")


def _date_fields(parts: re.Match[str], day_first: bool) -> tuple[str, str, str]:
    """Returns the groups that hold the year, the month and the day, as `parse_dates` reads them."""
    if parts["a"].isdigit() and int(parts["a"]) > _LAST_DAY_OF_MONTH:
        return "a", "b", "c"
    if parts["b"].isalpha() or (day_first and parts["a"].isdigit()):
        return "c", "b", "a"
    return "c", "a", "b"


def _local_time(parts: re.Match[str], fields: tuple[str, str, str]) -> datetime:
    """Returns the time that a text shows, as if its zone were UTC and without its fraction of a second."""
    year_field, month_field, day_field = fields
    year = int(parts[year_field])
    if year < 100:
        year += 2000 if year < _FIRST_YEAR_IN_1900S else 1900
    month_text = parts[month_field]
    month = int(month_text) if month_text.isdigit() else _SHORT_MONTHS.index(month_text[:3].lower()) + 1
    hour = int(parts["hour"] or 0)
    if parts["half"]:
        hour %= 12
        if parts["half"].lower() == "pm":
            hour += 12
    into_month = timedelta(
        days=int(parts[day_field]) - 1,
        hours=hour,
        minutes=int(parts["minute"] or 0),
        seconds=int((parts["second"] or "0")[:2]),
    )
    return datetime(year, month, 1, tzinfo=UTC) + into_month


def _in_case_of(old: str, word: str) -> str:
    if old.isupper():
        return word.upper()
    return word.lower() if old.islower() else word


@dataclass(frozen=True)
class TimeSpelling:
    """How a column writes its times, as far as one cell cannot show it."""

    day_first: bool = False
    unpadded: frozenset[str] = frozenset()  # fields that the column writes as 7 and not as 07
    full_names: bool = False  # of months; May alone does not say

    @classmethod
    def of(cls, texts: Sequence[str], day_first: bool) -> "TimeSpelling":
        """Learns the spelling from examples of a column's cells."""
        unpadded: set[str] = set()
        full_names = False
        for text in texts:
            parts = _TIME.match(text)
            if parts is None:
                continue
            unpadded.update(field for field in ("a", "b", "c", "hour") if len(parts[field] or "") == 1)
            if any(len(word) > _LONGEST_ABBREVIATION and word.isalpha() for word in (parts["a"], parts["b"])):
                full_names = True
        return cls(day_first, frozenset(unpadded), full_names)

    def respell(self, old: str, number: float) -> str:
        """Writes a time like the cell `old`. `number` is in seconds since 1970, in UTC where the text gives a zone."""
        parts = _TIME.match(old.strip())
        if parts is None:
            return f"{number:.0f}"
        fields = _date_fields(parts, self.day_first)
        zone_seconds = 3600 * int(parts["zone_hour"] or 0) + 60 * int(parts["zone_minute"] or 0)
        if parts["sign"] == "-":
            zone_seconds = -zone_seconds
        old_time = _local_time(parts, fields)
        new_time = old_time + timedelta(seconds=number + zone_seconds - old_time.timestamp())

        written = self._written_date(parts, fields, new_time)
        if parts["hour"] is not None:
            written |= self._written_clock(parts, new_time)
        elif new_time.time() != time.min:  # some writers leave out a time of midnight
            written["c"] += new_time.strftime(" %H:%M:%S")
        text = parts[0]
        for field in sorted(written, key=parts.start, reverse=True):
            text = text[: parts.start(field)] + written[field] + text[parts.end(field) :]
        return old.replace(parts[0], text)

    def _digits(self, parts: re.Match[str], field: str, value: int) -> str:
        is_unpadded = field in self.unpadded and parts[field][0] != "0"
        return str(value).zfill(1 if is_unpadded else 2)

    def _written_date(self, parts: re.Match[str], fields: tuple[str, str, str], new_time: datetime) -> dict[str, str]:
        """Returns the new text of each group of the date."""
        year, month, day = fields
        year_digits = max(len(parts[year]), 2)
        written = {year: f"{new_time.year:04}"[-year_digits:], day: self._digits(parts, day, new_time.day)}
        if parts[month].isdigit():
            written[month] = self._digits(parts, month, new_time.month)
        else:
            name = _MONTHS[new_time.month - 1]
            written[month] = _in_case_of(parts[month], name if self.full_names else name[:3])
        weekday = parts["weekday"]
        if weekday and weekday[:3].title() in [name[:3] for name in _WEEKDAYS]:
            name = _WEEKDAYS[new_time.weekday()]
            written["weekday"] = _in_case_of(weekday, name if len(weekday) > _LONGEST_ABBREVIATION else name[:3])
        return written

    def _written_clock(self, parts: re.Match[str], new_time: datetime) -> dict[str, str]:
        """Returns the new text of each group of the time of day."""
        hour = (new_time.hour % 12 or 12) if parts["half"] else new_time.hour
        written = {"hour": self._digits(parts, "hour", hour), "minute": f"{new_time.minute:02}"}
        if parts["second"]:
            written["second"] = f"{new_time.second:02}{parts['second'][2:]}"
        elif new_time.second:  # some writers leave out seconds of zero
            written["minute"] += f":{new_time.second:02}"
        if parts["half"]:
            written["half"] = _in_case_of(parts["half"], "AM" if new_time.hour < 12 else "PM")
        return written


def _number_parts(text: str, decimal: str) -> re.Match[str] | None:
    """Splits a number into the groups before, whole, fraction, e, exponent and after. Returns None for other text."""
    groups = ("," if decimal == "." else ".") + GROUP_MARKS
    return re.fullmatch(
        rf"(?P<before>\D*?)(?=[{decimal}]?\d)(?P<whole>(?:\d(?:[{groups}]?\d)*)?)(?:[{decimal}](?P<fraction>\d*))?"
        r"(?:(?P<e>[eE])(?P<exponent>[-+]?\d+))?(?P<after>\D*)",
        text,
    )


def _split_exponent(value: Decimal, old: re.Match[str]) -> tuple[Decimal, str]:
    """Returns the mantissa of a value, and its exponent written like that of the old number."""
    is_normalised = len(old["whole"].lstrip("0")) == 1
    power = value.adjusted() if is_normalised else int(old["exponent"])
    if power < 0:
        sign = "-"
    elif old["exponent"].startswith(("+", "-")):
        sign = "+"
    else:
        sign = ""
    digits = str(abs(power)).zfill(len(old["exponent"].lstrip("+-")))
    return value.scaleb(-power), old["e"] + sign + digits


@dataclass(frozen=True)
class Spelling:
    """How a column writes its numbers, or its times."""

    decimal: str = "."
    fewest_decimals: int = 0
    bare_wholes: bool = False  # 12 beside 12.50: decimals are written in full or not at all
    group: str = ""  # the mark between thousands
    grouped_from: int = 4  # digits; some write 1234 but 12 345
    lakh: bool = False  # 12,34,567
    width: int = 0  # of the whole part, where it is padded with zeros
    times: TimeSpelling | None = None  # in a column of times, all that counts

    def respell(self, old: str, number: float | Decimal) -> str:
        """Writes `number` like the cell `old`, whose sign it shares and whose currency or unit it keeps."""
        if self.times:
            return self.times.respell(old, float(number))
        parts = _number_parts(old, self.decimal)
        if parts is None:
            return str(number)
        value = abs(Decimal(str(number)))
        exponent = ""
        if parts["e"]:
            value, exponent = _split_exponent(value, parts)
        whole, _, fraction = format(value, "f").partition(".")
        fraction = fraction.rstrip("0")
        if fraction or not self.bare_wholes:
            fraction = fraction.ljust(self.fewest_decimals, "0")
        omits_zero = whole == "0" and not parts["whole"]  # as in .5
        digits = "" if omits_zero else self._grouped(whole.zfill(self.width))
        if fraction:
            digits += self.decimal + fraction
        digits += exponent
        before = parts["before"]
        is_right_aligned = before.startswith("  ") or (before.startswith(" ") and len(digits) > len(old.strip()))
        if is_right_aligned:
            return (before.lstrip(" ") + digits + parts["after"]).rjust(len(old))
        return before + digits + parts["after"]

    def _grouped(self, whole: str) -> str:
        if not self.group or len(whole) < self.grouped_from:
            return whole
        return re.sub(r"(?<=\d)(?=(\d\d)*\d{3}$)" if self.lakh else r"(?<=\d)(?=(\d{3})+$)", self.group, whole)


def infer_spellings(
    batch: pa.Table, decimal: str | None, columns: set[int], day_first: Sequence[bool] = ()
) -> dict[int, Spelling]:
    """Learns the spelling of each of these columns from a batch of rows.

    `day_first` has each column's order of day and month, if more rows than these have settled it.
    """
    readings = infer_readings(batch, decimal)
    spellings = {}
    for column in columns:
        texts = examples(batch.column(column)).to_pylist()
        reading = readings[column]
        if reading.kind == "date":
            is_day_first = day_first[column] if day_first else reading.day_first
            spellings[column] = Spelling(times=TimeSpelling.of(texts, is_day_first))
        else:
            spellings[column] = spelling_of(texts, reading.decimal)
    return spellings


def spelling_of(texts: list[str], decimal: str) -> Spelling:
    """Learns how numbers are written from examples. Texts that are no number are passed over."""
    matches = [_number_parts(text, decimal) for text in texts]
    fractions = [parts["fraction"] or "" for parts in matches if parts]
    wholes = [parts["whole"] for parts in matches if parts]
    # Trailing zeros show the fewest decimals that the writer prints. Sentinels such as -200 do not.
    zero_ended_lengths = Counter(len(fraction) for fraction in fractions if fraction.endswith("0"))
    group_marks = Counter(mark for whole in wholes for mark in re.findall(r"\D", whole))
    ungrouped_lengths = [len(whole) for whole in wholes if whole.isdigit()]
    return Spelling(
        decimal=decimal,
        fewest_decimals=zero_ended_lengths.most_common(1)[0][0] if zero_ended_lengths else 0,
        bare_wholes=fractions.count("") > 1 and not any(set(fraction) == {"0"} for fraction in fractions),
        group=group_marks.most_common(1)[0][0] if group_marks else "",
        grouped_from=5 if ungrouped_lengths.count(4) > 1 else 4,
        lakh=any(_LAKH.search(whole) for whole in wholes),
        width=min((len(whole) for whole in wholes if len(whole) > 1 and whole[0] == "0"), default=0),
    )
