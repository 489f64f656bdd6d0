"""What a column holds, by its name and its values, and the limit that suits that.

Whole numbers are often codes, so they count as amounts only on evidence: a name that is known to mean one, or values
with one smooth hump that thins out towards the top. Names are understood in English, and a few common ones in other
languages. Text, identifiers, grades, ages, parts of dates and time zones get no limit.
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
    """What a column holds. Each value says that in a message's words. Only the first group can be marked."""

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


_MARKABLE = (Meaning.DEGREES, Meaning.GRID, Meaning.MONEY, Meaning.MEASUREMENT, Meaning.TIME, Meaning.DOUBTFUL)


def _any_of(words: str, before: str = r"\b", after: str = r"s?\b") -> re.Pattern[str]:
    """Returns a pattern for any of these words, by default as a whole word that may be a plural."""
    alternatives = "|".join(words.split())
    return re.compile(rf"{before}({alternatives}){after}")


def _last_of(words: str) -> re.Pattern[str]:
    """Returns a pattern for a name that ends in any of these words, or in one of them and a number.

    The last word says what a name means: `account_length` is no account, and `lead_days` no day.
    """
    return _any_of(words, after=r"( \d+)?$")


# How a column's name is taken apart.
_WORD_BREAK = re.compile(
    r"""
      (?<=[a-z])(?=[A-Z])  # unit|Price
    | (?<=[A-Za-z])(?=\d)  # price|2
    | [\W_]+               # unit_price
    """,
    re.VERBOSE,
)
# "per day" in "price per day", and "number of" in "number of rooms".
_QUALIFIER = re.compile(r"(?<=\w) +(per|at|by|to) +\w+|\b(number|no|nr) of\b")

# What names mean. These are matched against a name's words, in lower case and with spaces between them.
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
# Price, amount, quantity and weight, in Japanese, Chinese, Korean and Russian.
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
_GLUED_ID = re.compile(
    r"""
    (?<!pa|ac|gr)         # not paid, acid or grid
    (?<!hum|sol|lip|flu)  # not humid, solid, lipid or fluid
    (?<!liqu)             # not liquid
    (?<!\bb|\bm)          # not bid or mid
    id$                   # userid
    """,
    re.VERBOSE,
)
_TIME = _any_of("time timestamp ts epoch date datetime at created updated unix ms")
_AGE = re.compile(
    r"""
      \bage[a-z]{0,3}\b(?<!agent)                 # age, ages, agegrp
    | \b(alter|edad|[mfh]age)\b                   # in German and Spanish; mage for a mother's age
    | (mom|dad|[hw]if?e|hus|mother|father)age     # momage, wifeage, husage
    """,
    re.VERBOSE,
)
_YEAR = _last_of("year yr cohort dob")
_ZONE = _any_of("tz timezone utc gmt")

# What values mean.
_FEWEST_VALUES = 12  # different ones. Fewer are a list, in which a marked value would be new
# Ages, scores, percentages and most lists of codes stay under this, and their values look like any amount's.
SMALL = 130
_YEARS = (1800, 2100)
_DATES_AS_DIGITS = ((190001, 210012), (19000101, 21001231), (19000101e6, 21001232e6))  # to the month, day and second
_UTC_OFFSETS = (-12, 14)
_ANGLES = (-360, 360)
# Without a name, degrees need these decimals and this range, and must leave the range of mere shares and z-scores.
_DECIMALS_OF_DEGREES = range(5, 9)
_LONGITUDES = (-180, 180)
_NEAR_ZERO = (-3, 3)

# Whole numbers that number things.
_NEARLY_UNIQUE = 0.99  # of the cells have different values
_NUMBERS_FOR_A_ROW = 3  # unique numbers in a range of fewer for each row were handed out in turn
_FEWEST_ID_DIGITS = 5  # unique numbers that all have one length, of at least this, are ids
_FEWEST_NUMBERED = 50  # things. Small counts also run from one without gaps
_WITHOUT_GAPS = 0.9  # of the numbers in the range are used
_TOP_OF_RANGE = 0.9  # of the largest number
_ABRUPT_END = 0.03  # of the cells lie over that. Amounts thin out sooner

# Whole numbers that were measured.
_BINS = 24
_VALUES_IN_A_BIN = 4  # different ones, on average, for a histogram to show a shape
_MOST_JUMP = 2  # Poisson deviations between the counts of neighbouring values
_RAGGED = 0.12  # of the peak. By so much in all may the bars go against the slopes of one hump, besides chance
_TAPER = 0.25  # of the peak. The last two bars stay under it

# The limits of places and times. The first that is at least one step of the column is taken.
_METRES_IN_A_DEGREE = 111_000
_DEGREES = (0.00005, 0.0001)  # about the error of a satellite fix; the second for columns with only four decimals
_GRID_UNITS = (2, 10)  # metres or feet
_SECONDS = (10, 60)  # the second for times without seconds
_LEAST_MILLISECONDS = 1e11  # a larger time since 1970 counts milliseconds

# The limits of amounts. The size is the median, and the spread is a robust standard deviation.
_MOST_OF_SIZE = 0.01  # what a measurement may lose
_MOST_OF_SPREAD = 0.02
_STEPS = 20  # a precise column moves by no more ...
_LEAST_OF_SPREAD = 0.005  # ... but not by so little that rounding undoes it
_COARSE_OF_SIZE = 0.02  # past these, even one step is too much
_COARSE_OF_SPREAD = 0.6
_BEARABLE = 0.05  # the share of a measurement that one step may be
_WIDE = 3  # the ninth decile over the first, past which a limit is a share of each value
_OF_THE_NOISE = 0.7  # a limit, in deviations of the noise. At a third of this, a whole copy may only just be traced
_USUAL_DECIMALS = 0.7  # the quantile of the values' decimals that sets the step, as a few may have more
_DEVIATIONS_BETWEEN_DECILES = 2.56  # from the first to the ninth, under a normal law


def meaning_of(profile: Profile, name: str) -> Meaning:
    """Returns what a column holds."""
    column = profile.names.index(name)
    words = _words(name)
    reading = profile.types[column].reading
    values = profile.domains[column].values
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
    meaning = Meaning.TIME if reading.kind == "date" else _meaning_of_numbers(profile, column, words)
    if meaning in _MARKABLE and len(np.unique(values)) < _FEWEST_VALUES:
        return Meaning.FEW
    return meaning


def _words(name: str) -> str:
    """Returns the words of a name that say what it means: `pricePerDay` is a price, and `weight_at_age` a weight."""
    words = _WORD_BREAK.sub(" ", name).lower()
    return _QUALIFIER.sub("", words).strip()


def _meaning_of_numbers(profile: Profile, column: int, words: str) -> Meaning:
    domain = profile.domains[column]
    is_whole = not domain.decimals
    if _LATITUDE_OR_LONGITUDE.search(words) and domain.is_within(*_ANGLES):
        return Meaning.DEGREES
    if _GRID.search(words):
        return Meaning.DEGREES if domain.is_within(*_ANGLES) else Meaning.GRID
    if _TIME.search(words) and domain.is_like_epochs:
        return Meaning.TIME
    if is_whole and (label := _meaning_as_label(profile, words, domain)):
        return label
    if _ZONE.search(words) and domain.is_within(*_UTC_OFFSETS):
        return Meaning.ZONE
    if _MONEY.search(words):
        return Meaning.MONEY
    if domain.is_within(*_YEARS) or domain.is_like_epochs:
        return Meaning.CALENDAR
    if is_whole and not (_is_named_a_quantity(words) or _looks_measured(domain.values)):
        return Meaning.DOUBTFUL
    return Meaning.DEGREES if _is_unnamed_degrees(profile, column) else Meaning.MEASUREMENT


def _meaning_as_label(profile: Profile, words: str, domain: Domain) -> Meaning | None:
    """Returns what whole numbers stand for, or None if they may be amounts."""
    if any(domain.is_within(*span) for span in (_YEARS, *_DATES_AS_DIGITS)) or is_clock(domain.values):
        return Meaning.CALENDAR
    if _DURATION_OR_COUNT.search(words):
        return None
    for meaning, pattern in _WHOLE_LABELS:
        if pattern.search(words):
            return meaning
    if _is_numbering(profile, domain) and not _is_named_a_quantity(words):
        return Meaning.IDENTIFIER
    return None


def _is_named_a_quantity(words: str) -> bool:
    return any(pattern.search(words) for pattern in (_MONEY, _QUANTITY, _DURATION_OR_COUNT, _IN_OTHER_SCRIPTS))


def _is_unnamed_degrees(profile: Profile, column: int) -> bool:
    """Says whether this is one of just two neighbouring columns with the decimals and the range of coordinates."""

    def fits(index: int) -> bool:
        if not 0 <= index < len(profile.names):
            return False
        domain = profile.domains[index]
        is_in_range = domain.is_within(*_LONGITUDES) and not domain.is_within(*_NEAR_ZERO)
        return domain.decimals in _DECIMALS_OF_DEGREES and is_in_range

    def starts_a_pair(first: int) -> bool:
        return fits(first) and fits(first + 1) and not fits(first - 1) and not fits(first + 2)

    return starts_a_pair(column - 1) or starts_a_pair(column)


def _is_numbering(profile: Profile, domain: Domain) -> bool:
    """Says whether whole numbers label things: they count from one without gaps, have one length, or never repeat."""
    distinct, counts = np.unique(domain.values, return_counts=True)
    low, high = distinct[0], distinct[-1]
    if len(distinct) > _NEARLY_UNIQUE * counts.sum():
        # Amounts that lie so close together would be equal about half as often as they are one step apart. This allows
        # four times as many such steps, and ten more.
        repeats = counts.sum() - len(distinct)
        avoid_each_other = (np.diff(distinct) == domain.step).sum() > 10 + 8 * repeats
        is_dense = high - low < _NUMBERS_FOR_A_ROW * profile.rows
        has_one_length = len(f"{low:.0f}") == len(f"{high:.0f}") >= _FEWEST_ID_DIGITS
        return bool(avoid_each_other or is_dense or has_one_length)
    counts_from_one = low in (0, 1) and len(distinct) > max(_WITHOUT_GAPS * (high - low), _FEWEST_NUMBERED)
    ends_abruptly = (domain.values > _TOP_OF_RANGE * high).mean() > _ABRUPT_END
    return bool(counts_from_one and ends_abruptly)


def _looks_measured(values: Floats) -> bool:
    """Says whether these sorted whole numbers are spread as amounts are.

    Amounts have one hump that thins out towards the top, and no value is far commoner than the ones around it. Codes
    are handed out evenly or in blocks, and the code of a customer or a place comes again and again.
    """
    low, high = np.quantile(values, [0.005, 0.995])
    distinct, counts = np.unique(values, return_counts=True)
    if high < SMALL or len(distinct) < _VALUES_IN_A_BIN * _BINS:
        return False
    gaps = np.diff(distinct)
    repeats_despite_gaps = len(distinct) < len(values) / 2 and np.median(gaps) > 2 * gaps.min()
    if repeats_despite_gaps:
        return False
    jumps = np.abs(np.diff(counts)) / np.sqrt(counts[1:] + counts[:-1])
    if np.median(jumps) > _MOST_JUMP:
        return False
    return _has_one_tapering_hump(values, low, high)


def _has_one_tapering_hump(values: Floats, low: float, high: float) -> bool:
    """Says whether the histogram from `low` to `high` rises to one peak, and then falls to a fraction of it."""
    # The last bin of a histogram includes its upper edge. So there is one more, which is dropped.
    edges = np.unique(np.append(np.linspace(low, high, _BINS), high + (high - low) / (_BINS - 1)).round())
    heights = np.histogram(values, edges - 0.5)[0][:-1] / np.diff(edges)[:-1]
    peak = int(heights.argmax())
    falls_before = np.maximum(-np.diff(heights[: peak + 1]), 0).sum()
    rises_after = np.maximum(np.diff(heights[peak:]), 0).sum()
    by_chance = 10 / np.sqrt(len(values))
    is_smooth = falls_before + rises_after < (_RAGGED + by_chance) * heights[peak]
    return bool(is_smooth and heights[-2:].max() < _TAPER * heights[peak])


class Unfit(Exception):  # noqa: N818
    """A column is passed over. The message says why, to follow its name."""


@dataclass(frozen=True)
class Allowance:
    """A proposed limit, with its reason in a message's words."""

    limit: Limit
    why: str
    cost: float  # the share of the column's spread that a usual mark takes, beyond what noise was asked for


@dataclass(frozen=True)
class _Scale:
    """How large, how spread out and how precise a column's values are."""

    step: float  # of most values; a few may have more decimals
    small: float  # the first decile, without signs
    size: float  # the median, without signs
    spread: float  # the standard deviation, estimated from the first and the ninth decile
    is_wide: bool  # the values are of all sizes

    @classmethod
    def of(cls, domain: Domain) -> "_Scale":
        low, high = np.quantile(domain.values, [0.1, 0.9]).tolist()
        decimals = float(np.quantile(decimals_of(domain.values), _USUAL_DECIMALS, method="higher"))
        small, size, large = np.quantile(np.abs(domain.values), [0.1, 0.5, 0.9]).tolist()
        # Values of both signs pass through zero, so their first decile is small anyway.
        is_wide = large > _WIDE * (small if low >= 0 else size * _WIDE)
        step = max(domain.step, 10.0**-decimals)
        return cls(step, small, size, (high - low) / _DEVIATIONS_BETWEEN_DECILES, is_wide)

    def allowance(self, limit: Limit, why: str) -> Allowance:
        usual_change = float(limit.allowed(np.array([self.size]))[0])
        return Allowance(limit, why, cost=usual_change / self.spread)

    def first_that_fits(self, sizes: tuple[float, ...], otherwise: str) -> float:
        """Returns the first size that is at least one step, or raises Unfit with the message `otherwise`."""
        for size in sizes:
            if size >= self.step * (1 - 1e-9):
                return size
        raise Unfit(otherwise)


def allowance_for(meaning: Meaning, domain: Domain, noise: float = 0) -> Allowance:
    """Returns the limit that suits a column, or raises Unfit. `noise` is the share of noise that marks must outlast.

    Places and times keep their small limits under any noise, since a large one would make them wrong.
    """
    if meaning not in _MARKABLE:
        raise Unfit(meaning.value)
    scale = _Scale.of(domain)
    if not scale.spread or not scale.size:
        raise Unfit("nearly always the same")
    if meaning is Meaning.DEGREES:
        size = scale.first_that_fits(_DEGREES, "coordinates so coarse that one step is over 100 m")
        return scale.allowance(Limit(size), f"a coordinate, which moves by {size * _METRES_IN_A_DEGREE:.0f} m at most")
    if meaning is Meaning.GRID:
        size = scale.first_that_fits(_GRID_UNITS, "coordinates so coarse that one step is over 10 units")
        return scale.allowance(Limit(size), "a coordinate on a grid, which moves by a few of its units")
    if meaning is Meaning.TIME:
        ticks = 1000 if scale.size > _LEAST_MILLISECONDS else 1
        size = scale.first_that_fits(tuple(ticks * seconds for seconds in _SECONDS), "dates, or whole hours") / ticks
        return scale.allowance(Limit(size, is_time=True), "a time, which stays in its hour")
    return _allowance_against_noise(scale, domain, noise) if noise else _allowance_for_amount(scale, meaning)


def _allowance_for_amount(scale: _Scale, meaning: Meaning) -> Allowance:
    """Returns the limit of money or a measurement, or raises Unfit if one step is already a large change.

    Amounts of all sizes move by 1% of each value, or by 2% if that is needed to reach one step. Others move by the
    least of 1% of the median, 2% of the spread, and 20 steps (or 0.5% of the spread, if more), and by at least one
    step. With a median of 170, a spread of 10 and a step of 0.1, that is the least of 1.7, 0.2 and 2.
    """
    if meaning is Meaning.DOUBTFUL:
        meaning = Meaning.MEASUREMENT
    is_measurement = meaning is Meaning.MEASUREMENT
    # The last decimal of a measurement is uncertain anyway. A count is exact.
    most_of_size = _BEARABLE if is_measurement and scale.step < 1 else _COARSE_OF_SIZE
    if scale.step > min(most_of_size * scale.size, _COARSE_OF_SPREAD * scale.spread):
        raise Unfit("too coarse: one step would be a large change")
    # Where a share is less than a step, small values take no marks. One step for all is better, if they can bear it.
    one_step_is_better = is_measurement and _MOST_OF_SIZE * scale.small < scale.step <= _BEARABLE * scale.small
    if scale.is_wide and not one_step_is_better and scale.step <= _COARSE_OF_SIZE * scale.size:
        share = _MOST_OF_SIZE if scale.step <= _MOST_OF_SIZE * scale.size else _COARSE_OF_SIZE
        why = f"{meaning.value} of all sizes, so each value moves by a share of itself"
        return scale.allowance(Limit(100 * share, percent=True), why)
    for_its_precision = max(_STEPS * scale.step, _LEAST_OF_SPREAD * scale.spread)
    least = min(_MOST_OF_SPREAD * scale.spread, _MOST_OF_SIZE * scale.size, for_its_precision)
    size = max(round_down(least), scale.step)
    why = f"{meaning.value}; {plain_number(size)} is {size / scale.spread:.1%} of its spread"
    return scale.allowance(Limit(size), why)


def _allowance_against_noise(scale: _Scale, domain: Domain, noise: float) -> Allowance:
    """Returns a limit that shows under noise of this share of the column's spread or of its values, or raises Unfit.

    For noise of 10%, that is 7% of the standard deviation or of the median, whichever is more.
    """
    spread = float(domain.values.std())
    needed = _OF_THE_NOISE * noise * max(spread, float(np.median(np.abs(domain.values))))
    size = max(float(f"{needed:.2g}"), scale.step)
    if size > _COARSE_OF_SPREAD * spread:
        raise Unfit("a mark that outlasts the noise would be most of its spread")
    why = f"{plain_number(size)} is {size / spread:.0%} of its spread, to outlast the noise"
    return Allowance(Limit(size), why, cost=size / spread - _OF_THE_NOISE * noise)


def round_down(size: float) -> float:
    """Rounds down to 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(size))
    digit = max(digit for digit in (1, 2, 5) if digit * power <= size * (1 + 1e-9))
    return float(f"{digit * power:.1g}")
