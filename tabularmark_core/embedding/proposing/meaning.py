"""What a column holds, by its name and its values. Whole numbers are amounts only on evidence.

The limit that suits what a column holds.
"""

import math
import re
from dataclasses import dataclass
from enum import Enum

import numpy as np

from tabularmark_core.arrays import Floats
from tabularmark_core.constraints.domain import Domain, decimals_of, is_clock, plain_number
from tabularmark_core.constraints.plan import Limit
from tabularmark_core.profiling.profile import Profile


class Meaning(Enum):
    """Each value says what such a column holds."""

    DEGREES = "degrees"
    GRID = "a place on a map's grid"
    MONEY = "money"
    MEASUREMENT = "a measurement"
    TIME = "a time"
    DOUBTFUL = "whole numbers that may be codes"

    TEXT = "text or categories"
    IDENTIFIER = "identifiers or codes"
    CALENDAR = "years, clock times or other parts of a date"
    ZONE = "time zones"
    AGE = "ages"
    GRADE = "grades, ranks or scores"
    FEW = "only a few different values"
    UNCLEAR = "a comma that may or may not be a decimal mark (--decimal)"


MARKABLE = (Meaning.DEGREES, Meaning.GRID, Meaning.MONEY, Meaning.MEASUREMENT, Meaning.TIME, Meaning.DOUBTFUL)


def _any_of(words: str, before: str = r"\b", after: str = r"s?\b") -> re.Pattern[str]:
    return re.compile(rf"{before}({'|'.join(words.split())}){after}")


def _last_of(words: str) -> re.Pattern[str]:
    """The last word says what a name means: `account_length` is no account, and `lead_days` no day."""
    return _any_of(words, after=r"( \d+)?$")


_LATITUDE_OR_LONGITUDE = _any_of("lat lon lng long latitude longitude latitud longitud")
_GRID = _any_of("easting northing coord coordinate xcoord ycoord utm")
_MONEY = _any_of(
    "price cost amount amt fee fare revenue sale income salary wage pay paid payment balance tax tip rent "
    "budget spend charge premium profit usd eur gbp dollar euro earning expenditure expense wealth asset debt loan "
    "preis betrag umsatz kosten gehalt miete prix montant salaire precio importe monto prezzo importo "
    "valor prijs bedrag"
)
_QUANTITY = _any_of(
    "count total sum quantity qty volume weight wgt mass height length width depth area size distance dist duration "
    "delay speed altitude alt elevation temperature temp pressure population pop energy power capacity mileage "
    "km kg cm mm ml mg kwh mile meter metre feet sqft gram second sec minute hour byte view visit vote "
    "menge anzahl gewicht poids cantidad peso"
)
_IN_OTHER_SCRIPTS = re.compile("価格|金額|数量|重量|价格|金额|가격|금액|цена|сумма|количество")
_GRADE = _any_of("grade rank ranking rating star tier decile quantile percentile")
_DURATION_OR_COUNT = _any_of("air travel wait response elapsed lead cycle duration total avg mean count")
# These name a label if the numbers are whole. With decimals, as in `price_index` or `water_level`, they do not.
_WHOLE_LABELS = (
    (Meaning.ZONE, _any_of("tz timezone utc gmt dst")),
    (Meaning.IDENTIFIER, _any_of("code cd key no nr ref id", before="^", after=r"(s|no|nr|num)?\b")),
    (Meaning.IDENTIFIER, _any_of("nummer numero code 番号 编号 번호 номер", before="", after="$")),
    (
        Meaning.IDENTIFIER,
        _last_of(
            "key code cd no nr num number index idx serial seq sequence account ref flight route line type status "
            "category class group zone district ward precinct tract block county state region store station version "
            "port customer client user product item order invoice"
        ),
    ),
    (Meaning.CALENDAR, _last_of("year yr quarter month week weekday day hour minute date datetime time dob")),
    (Meaning.GRADE, _last_of("score level")),
)
_IDENTIFIER = _any_of(
    "id uuid guid sku isbn ean upc gtin zip zipcode postcode postal fips naics sic icd phone tel fax ssn iban unnamed"
)
_GLUED_ID = re.compile(r"(?<!pa|ac|gr)(?<!hum|sol|lip|flu)(?<!liqu)(?<!\bb|\bm)id$")  # `userid`, but not `paid`
_TIME = _any_of("time timestamp ts epoch date datetime at created updated unix ms")
_AGE = re.compile(r"\bage[a-z]{0,3}\b(?<!agent)|\b(alter|edad|[mfh]age)\b|(mom|dad|[hw]if?e|hus|mother|father)age")
_YEAR = _last_of("year yr cohort dob")
_ZONE = _any_of("tz timezone utc gmt")
_YEARS, _DATES_AS_DIGITS = (1800, 2100), ((190001, 210012), (19000101, 21001231), (19000101e6, 21001232e6))
_FEWEST_VALUES = 12
# Ages, scores, percentages and most lists of codes stay under this, and their values look like any amount's.
SMALL = 130
_BINS, _RAGGED, _TAPER = 24, 0.12, 0.25
_DECIMALS_OF_DEGREES = range(5, 9)


def _words(name: str) -> str:
    """`pricePerDay` is a price, and `weight_at_age` a weight."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d)|[\W_]+", " ", name).lower()
    return re.sub(r"(?<=\w) +(per|at|by|to) +\w+|\b(number|no|nr) of\b", "", words).strip()


def _is_named_a_quantity(words: str) -> bool:
    return any(known.search(words) for known in (_MONEY, _QUANTITY, _DURATION_OR_COUNT, _IN_OTHER_SCRIPTS))


def _is_unnamed_degrees(profile: Profile, column: int) -> bool:
    """One of just two neighbouring columns with the decimals and the range of a latitude or a longitude."""

    def fits(at: int) -> bool:
        if not 0 <= at < len(profile.names) or profile.domains[at].decimals not in _DECIMALS_OF_DEGREES:
            return False
        return profile.domains[at].is_within(-180, 180) and not profile.domains[at].is_within(-3, 3)

    return any(fits(at) and fits(at + 1) and not fits(at - 1) and not fits(at + 2) for at in (column - 1, column))


def _is_numbering(profile: Profile, domain: Domain) -> bool:
    """Whole numbers that label things: they count from one without gaps, have one length, or never repeat."""
    distinct, counts = np.unique(domain.values, return_counts=True)
    low, high, is_unique = distinct[0], distinct[-1], len(distinct) > 0.99 * counts.sum()
    if is_unique:
        # Amounts that lie so close together would be equal about half as often as they are one step apart.
        never_meet = (np.diff(distinct) == domain.step).sum() > 10 + 8 * (counts.sum() - len(distinct))
        return bool(never_meet or high - low < 3 * profile.rows or len(f"{low:.0f}") == len(f"{high:.0f}") >= 5)
    ends_abruptly = (domain.values > 0.9 * high).mean() > 0.03
    return bool(low in (0, 1) and len(distinct) > max(0.9 * (high - low), 50) and ends_abruptly)


def _looks_measured(values: Floats) -> bool:
    """Amounts have one hump that thins out towards the top, and no value is far commoner than the ones around it.

    Codes are handed out evenly or in blocks, and the code of a customer or a place comes again and again.
    """
    low, high = np.quantile(values, [0.005, 0.995])
    if high < SMALL or len(distinct := np.unique(values)) < 4 * _BINS:
        return False
    counts = np.diff(np.searchsorted(values, np.append(distinct, np.inf)))
    if len(distinct) < len(values) / 2 and np.median(np.diff(distinct)) > 2 * np.diff(distinct).min():
        return False
    if np.median(np.abs(np.diff(counts)) / np.sqrt(counts[1:] + counts[:-1])) > 2:
        return False
    edges = np.unique(np.append(np.linspace(low, high, _BINS), high + (high - low) / (_BINS - 1)).round())
    heights = np.histogram(values, edges - 0.5)[0][:-1] / np.diff(edges)[:-1]
    top = int(heights.argmax())
    against = np.maximum(-np.diff(heights[: top + 1]), 0).sum() + np.maximum(np.diff(heights[top:]), 0).sum()
    return bool(
        against < (_RAGGED + 10 / np.sqrt(len(values))) * heights[top] and heights[-2:].max() < _TAPER * heights[top]
    )


def _label(profile: Profile, words: str, domain: Domain) -> Meaning | None:
    """What whole numbers stand for, unless they are amounts."""
    if any(domain.is_within(*span) for span in (_YEARS, *_DATES_AS_DIGITS)) or is_clock(domain.values):
        return Meaning.CALENDAR
    if _DURATION_OR_COUNT.search(words):
        return None
    if named := next((meaning for meaning, label in _WHOLE_LABELS if label.search(words)), None):
        return named
    return Meaning.IDENTIFIER if _is_numbering(profile, domain) and not _is_named_a_quantity(words) else None


def _of_numbers(profile: Profile, column: int, words: str) -> Meaning:
    domain = profile.domains[column]
    if _LATITUDE_OR_LONGITUDE.search(words) and domain.is_within(-360, 360):
        return Meaning.DEGREES
    if _GRID.search(words):
        return Meaning.DEGREES if domain.is_within(-360, 360) else Meaning.GRID
    if _TIME.search(words) and domain.is_like_epochs:
        return Meaning.TIME
    if not domain.decimals and (label := _label(profile, words, domain)):
        return label
    if _ZONE.search(words) and domain.is_within(-12, 14):
        return Meaning.ZONE
    if (domain.is_within(*_YEARS) or domain.is_like_epochs) and not _MONEY.search(words):
        return Meaning.CALENDAR
    if _MONEY.search(words):
        return Meaning.MONEY
    if not domain.decimals and not (_is_named_a_quantity(words) or _looks_measured(domain.values)):
        return Meaning.DOUBTFUL
    return Meaning.DEGREES if _is_unnamed_degrees(profile, column) else Meaning.MEASUREMENT


def meaning_of(profile: Profile, name: str) -> Meaning:
    column = profile.names.index(name)
    words, reading, values = _words(name), profile.types[column].reading, profile.domains[column].values
    if reading.kind == "text":
        return Meaning.TEXT
    if name in profile.index_names or reading.padded or _IDENTIFIER.search(words) or _GLUED_ID.search(words):
        return Meaning.IDENTIFIER
    if reading.ambiguous:
        return Meaning.UNCLEAR
    if _GRADE.search(words):
        return Meaning.GRADE
    if _AGE.search(words) and reading.kind == "number":
        return Meaning.AGE
    if _YEAR.search(words) and reading.kind == "number":
        return Meaning.CALENDAR
    if not len(values):
        return Meaning.FEW
    meaning = Meaning.TIME if reading.kind == "date" else _of_numbers(profile, column, words)
    return Meaning.FEW if meaning in MARKABLE and len(np.unique(values)) < _FEWEST_VALUES else meaning


_METRES_IN_A_DEGREE = 111_000
_DEGREES = (0.00005, 0.0001)  # about the error of a satellite fix; the second for columns with only four decimals
_GRID_UNITS = (2, 10)  # metres or feet
_SECONDS = (10, 60)  # the second for times without seconds
_MOST_OF_SIZE, _MOST_OF_SPREAD = 0.01, 0.02  # what a measurement may lose
_STEPS, _LEAST_OF_SPREAD = 20, 0.005  # a precise column moves by fewer steps, but not so little that rounding undoes it
_COARSE_OF_SIZE, _COARSE_OF_SPREAD = 0.02, 0.6  # past these, even one step is too much
# A limit, in deviations of the noise. At a third of this, a whole copy may only just be traced.
_OF_THE_NOISE = 0.7
_BEARABLE = 0.05  # the share of a measurement that one step may be
_WIDE = 3  # the ninth decile over the first, past which a limit is a share of each value


class Unfit(Exception):  # noqa: N818
    """A column is passed over. The message says why, to follow its name."""


@dataclass(frozen=True)
class Allowance:
    limit: Limit
    why: str
    cost: float  # the share of the column's spread that a usual mark takes, beyond what noise was asked for


def round_down(size: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(size))
    return float(f"{max(m for m in (1, 2, 5) if m * power <= size * (1 + 1e-9)) * power:.1g}")


@dataclass(frozen=True)
class _Scale:
    step: float  # of most values; a few may have more decimals
    small: float  # the first decile, without signs
    size: float  # the median
    spread: float
    is_wide: bool

    @classmethod
    def of(cls, domain: Domain) -> "_Scale":
        low, high = np.quantile(domain.values, [0.1, 0.9]).tolist()
        decimals = float(np.quantile(decimals_of(domain.values), 0.7, method="higher"))
        small, size, large = np.quantile(np.abs(domain.values), [0.1, 0.5, 0.9]).tolist()
        is_wide = large > _WIDE * (small if low >= 0 else size * _WIDE)
        return cls(max(domain.step, 10.0**-decimals), small, size, (high - low) / 2.56, is_wide)

    def allowance(self, limit: Limit, why: str) -> Allowance:
        return Allowance(limit, why, float(limit.allowed(np.array([self.size]))[0]) / self.spread)

    def first_that_fits(self, sizes: tuple[float, ...], otherwise: str) -> float:
        if not (fitting := [size for size in sizes if size >= self.step * (1 - 1e-9)]):
            raise Unfit(otherwise)
        return fitting[0]


def _for_amount(scale: _Scale, meaning: Meaning) -> Allowance:
    meaning = Meaning.MEASUREMENT if meaning is Meaning.DOUBTFUL else meaning
    # The last decimal of a measurement is uncertain anyway. A count is exact.
    is_uncertain = meaning is Meaning.MEASUREMENT and scale.step < 1
    if scale.step > min(
        (_BEARABLE if is_uncertain else _COARSE_OF_SIZE) * scale.size, _COARSE_OF_SPREAD * scale.spread
    ):
        raise Unfit("too coarse: one step would be a large change")
    # Where a share is less than a step, small values take no marks. One step for all is better, if they can bear it.
    is_one_step = meaning is Meaning.MEASUREMENT and _MOST_OF_SIZE * scale.small < scale.step <= _BEARABLE * scale.small
    if scale.is_wide and not is_one_step and scale.step <= _COARSE_OF_SIZE * scale.size:
        share = _MOST_OF_SIZE if scale.step <= _MOST_OF_SIZE * scale.size else _COARSE_OF_SIZE
        why = f"{meaning.value} of all sizes, so each value moves by a share of itself"
        return scale.allowance(Limit(100 * share, percent=True), why)
    precise = max(_STEPS * scale.step, _LEAST_OF_SPREAD * scale.spread)
    size = max(round_down(min(_MOST_OF_SPREAD * scale.spread, _MOST_OF_SIZE * scale.size, precise)), scale.step)
    return scale.allowance(
        Limit(size), f"{meaning.value}; {plain_number(size)} is {size / scale.spread:.1%} of its spread"
    )


def limit_for_noise(domain: Domain, noise: float) -> float:
    """The amount by which marks must move to show under noise of this share of the column's spread or of its values."""
    return _OF_THE_NOISE * noise * max(float(domain.values.std()), float(np.median(np.abs(domain.values))))


def _against_noise(scale: _Scale, domain: Domain, noise: float) -> Allowance:
    size = max(float(f"{limit_for_noise(domain, noise):.2g}"), scale.step)
    if size > _COARSE_OF_SPREAD * (spread := float(domain.values.std())):
        raise Unfit("a mark that outlasts the noise would be most of its spread")
    why = f"{plain_number(size)} is {size / spread:.0%} of its spread, to outlast the noise"
    return Allowance(Limit(size), why, size / spread - _OF_THE_NOISE * noise)


def allowance_for(meaning: Meaning, domain: Domain, noise: float = 0) -> Allowance:
    """Places and times keep their small limits under any `noise`, since a large one would make them wrong."""
    if meaning not in MARKABLE:
        raise Unfit(meaning.value)
    if not (scale := _Scale.of(domain)).spread or not scale.size:
        raise Unfit("nearly always the same")
    if meaning is Meaning.DEGREES:
        size = scale.first_that_fits(_DEGREES, "coordinates so coarse that one step is over 100 m")
        return scale.allowance(Limit(size), f"a coordinate, which moves by {size * _METRES_IN_A_DEGREE:.0f} m at most")
    if meaning is Meaning.GRID:
        size = scale.first_that_fits(_GRID_UNITS, "coordinates so coarse that one step is over 10 units")
        return scale.allowance(Limit(size), "a coordinate on a grid, which moves by a few of its units")
    if meaning is Meaning.TIME:
        ticks = 1000 if scale.size > 1e11 else 1  # some numbers count milliseconds
        size = scale.first_that_fits(tuple(ticks * seconds for seconds in _SECONDS), "dates, or whole hours") / ticks
        return scale.allowance(Limit(size, is_time=True), "a time, which stays in its hour")
    return _against_noise(scale, domain, noise) if noise else _for_amount(scale, meaning)
