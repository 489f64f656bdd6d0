"""Writes a new number the way its neighbours are written, so that spelling never gives a mark away.

Writes a moved time the way the old one was written: the same fields, names, fraction and zone.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pyarrow as pa

from tabularmark_core.tables.cells.dates import PATTERN
from tabularmark_core.tables.cells.numbers import GROUP_MARKS
from tabularmark_core.tables.cells.values import examples, infer_readings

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


_LAKH = re.compile(r"\d\D\d\d\D\d{3}$")


def _split(text: str, decimal: str) -> re.Match[str] | None:
    groups = ("," if decimal == "." else ".") + GROUP_MARKS
    return re.fullmatch(
        rf"(?P<before>\D*?)(?=[{decimal}]?\d)(?P<whole>(?:\d(?:[{groups}]?\d)*)?)(?:[{decimal}](?P<fraction>\d*))?"
        r"(?:(?P<e>[eE])(?P<exponent>[-+]?\d+))?(?P<after>\D*)",
        text,
    )


@dataclass(frozen=True)
class Spelling:
    decimal: str = "."
    fewest_decimals: int = 0
    bare_wholes: bool = False  # 12 beside 12.50: decimals are written in full or not at all
    group: str = ""
    grouped_from: int = 4  # digits; some write 1234 but 12 345
    lakh: bool = False  # 12,34,567
    width: int = 0  # of the whole part, where it is padded with zeros
    times: TimeSpelling | None = None  # in a column of times, all that counts

    def respell(self, old: str, number: float | Decimal) -> str:
        """`number` in the dress of the field `old`, whose sign it shares."""
        if self.times:
            return self.times.respell(old, float(number))
        parts = _split(old, self.decimal)
        value = abs(Decimal(str(number)))
        if parts is None:
            return str(number)
        exponent = ""
        if parts["e"]:
            power = value.adjusted() if len(parts["whole"].lstrip("0")) == 1 else int(parts["exponent"])
            value = value.scaleb(-power)
            sign = "-" if power < 0 else "+" * ("+" in parts["exponent"] or "-" in parts["exponent"])
            exponent = parts["e"] + sign + str(abs(power)).zfill(len(parts["exponent"].lstrip("+-")))
        whole, _, fraction = format(value, "f").partition(".")
        fraction = fraction.rstrip("0")
        if fraction or not self.bare_wholes:
            fraction = fraction.ljust(self.fewest_decimals, "0")
        whole = "" if whole == "0" and not parts["whole"] else self._grouped(whole.zfill(self.width))
        digits = whole + (self.decimal + fraction if fraction else "") + exponent
        before = parts["before"]
        if before.startswith("  ") or (before.startswith(" ") and len(digits) > len(old.strip())):
            return (before.lstrip(" ") + digits + parts["after"]).rjust(len(old))
        return before + digits + parts["after"]

    def _grouped(self, whole: str) -> str:
        if not self.group or len(whole) < self.grouped_from:
            return whole
        return re.sub(r"(?<=\d)(?=(\d\d)*\d{3}$)" if self.lakh else r"(?<=\d)(?=(\d{3})+$)", self.group, whole)


def infer_spellings(
    batch: pa.Table, decimal: str | None, columns: set[int], day_first: Sequence[bool] = ()
) -> dict[int, Spelling]:
    """`day_first` is for each column, if more rows than these have settled it."""
    readings = infer_readings(batch, decimal)
    spellings = {}
    for index in columns:
        texts, reading = examples(batch.column(index)).to_pylist(), readings[index]
        is_time = reading.kind == "date"
        spellings[index] = (
            Spelling(times=TimeSpelling.of(texts, day_first[index] if day_first else reading.day_first))
            if is_time
            else spelling_of(texts, reading.decimal)
        )
    return spellings


def spelling_of(texts: list[str], decimal: str) -> Spelling:
    numbers = [parts for text in texts if (parts := _split(text, decimal))]
    fractions = [parts["fraction"] or "" for parts in numbers]
    wholes = [parts["whole"] for parts in numbers]
    lengths = Counter(map(len, fractions))
    # Trailing zeros show the fewest decimals that the writer prints. Sentinels such as -200 do not.
    zero_ended = Counter(len(fraction) for fraction in fractions if fraction.endswith("0"))
    fewest = zero_ended.most_common(1)[0][0] if zero_ended else 0
    marks = Counter(mark for whole in wholes for mark in re.findall(r"\D", whole))
    plain = [len(whole) for whole in wholes if whole.isdigit()]
    return Spelling(
        decimal=decimal,
        fewest_decimals=fewest,
        bare_wholes=lengths[0] > 1 and not any(set(fraction) == {"0"} for fraction in fractions),
        group=marks.most_common(1)[0][0] if marks else "",
        grouped_from=5 if plain.count(4) > 1 else 4,
        lakh=any(_LAKH.search(whole) for whole in wholes),
        width=min((len(whole) for whole in wholes if len(whole) > 1 and whole[0] == "0"), default=0),
    )
