"""Writes a new number the way its neighbours are written, so that spelling never gives a mark away."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import pyarrow as pa

from tabularmark_core.tables.cells.numbers import GROUP_MARKS
from tabularmark_core.tables.cells.values import examples, infer_readings
from tabularmark_core.tables.copies.times import TimeSpelling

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
