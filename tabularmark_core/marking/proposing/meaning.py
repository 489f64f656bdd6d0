"""What a column stands for, as far as its name and its values tell."""

import re
from enum import Enum

import numpy as np

from tabularmark_core.marking.profile import Profile, is_clock
from tabularmark_core.marking.survey import Survey


class Meaning(Enum):
    """Each value says what such a column holds."""

    DEGREES = "degrees"
    GRID = "a place on a map's grid"
    MONEY = "money"
    MEASUREMENT = "a measurement"
    TIME = "a time"

    TEXT = "text or categories"
    IDENTIFIER = "identifiers or codes"
    CALENDAR = "years, clock times or other parts of a date"
    ZONE = "time zones"
    AGE = "ages"
    GRADE = "grades, ranks or scores"
    FEW = "only a few different values"
    UNCLEAR = "a comma that may or may not be a decimal mark (--decimal)"


MARKABLE = (Meaning.DEGREES, Meaning.GRID, Meaning.MONEY, Meaning.MEASUREMENT, Meaning.TIME)


def _any_of(words: str, before: str = r"\b", after: str = r"s?\b") -> re.Pattern[str]:
    return re.compile(rf"{before}({'|'.join(words.split())}){after}")


def _last_of(words: str) -> re.Pattern[str]:
    """The last word says what a name means: `account_length` is no account, and `lead_days` no day."""
    return _any_of(words, after=r"( \d+)?$")


_LATITUDE_OR_LONGITUDE = _any_of("lat lon lng long latitude longitude latitud longitud")
_GRID = _any_of("easting northing coord coordinate xcoord ycoord utm")
_MONEY = _any_of(
    "price cost amount amt fee fare revenue sale income salary wage pay paid payment balance tax tip rent "
    "budget spend charge premium profit usd eur gbp dollar euro"
)
_GRADE = _any_of("grade rank ranking rating star tier decile quantile percentile")
_DURATION_OR_COUNT = _any_of("air travel wait response elapsed lead cycle duration total avg mean count")
# These name a label if the numbers are whole. With decimals, as in `price_index` or `water_level`, they do not.
_WHOLE_LABELS = (
    (Meaning.ZONE, _any_of("tz timezone utc gmt dst")),
    (Meaning.IDENTIFIER, _any_of("code cd key no nr ref", before="^")),
    (
        Meaning.IDENTIFIER,
        _last_of(
            "key code cd no nr num number index idx serial seq sequence account ref flight route line type status "
            "category class group zone district ward precinct tract block county state region store station version "
            "port customer client user product item order invoice"
        ),
    ),
    (Meaning.CALENDAR, _last_of("year yr quarter month week weekday day hour minute date datetime time dob")),
    (Meaning.AGE, _any_of("age")),
    (Meaning.GRADE, _last_of("score level")),
)
_IDENTIFIER = _any_of(
    "id uuid guid sku isbn ean upc gtin zip zipcode postcode postal fips naics sic icd phone tel fax ssn iban unnamed"
)
_GLUED_ID = re.compile(r"(?<!pa|ac|gr)(?<!hum|sol|lip|flu)(?<!liqu)(?<!\bb|\bm)id$")  # `userid`, but not `paid`
_TIME = _any_of("time timestamp ts epoch date datetime at created updated unix ms")
_ZONE = _any_of("tz timezone utc gmt")
_YEARS, _DATES_AS_DIGITS = (1800, 2100), ((190001, 210012), (19000101, 21001231), (19000101e6, 21001232e6))
_FEWEST_VALUES = 12
_DECIMALS_OF_DEGREES = range(5, 9)


def _words(name: str) -> str:
    """`pricePerDay` is a price, and `weight_at_age` a weight."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d)|[\W_]+", " ", name).lower()
    return re.sub(r"(?<=\w) +(per|at|by|to) +\w+|\b(number|no|nr) of\b", "", words).strip()


def _is_unnamed_degrees(survey: Survey, column: int) -> bool:
    """One of just two neighbouring columns with the decimals and the range of a latitude or a longitude."""

    def fits(at: int) -> bool:
        if not 0 <= at < len(survey.names) or survey.profiles[at].decimals not in _DECIMALS_OF_DEGREES:
            return False
        return survey.profiles[at].is_within(-180, 180) and not survey.profiles[at].is_within(-3, 3)

    return any(fits(at) and fits(at + 1) and not fits(at - 1) and not fits(at + 2) for at in (column - 1, column))


def _is_numbering(survey: Survey, profile: Profile) -> bool:
    """Whole numbers that label things: they leave few gaps and are about equally common, or have one length."""
    distinct, counts = np.unique(profile.values, return_counts=True)
    low, high, is_unique = distinct[0], distinct[-1], len(distinct) > 0.99 * counts.sum()
    if is_unique:
        return bool(high - low < 3 * survey.rows or len(f"{low:.0f}") == len(f"{high:.0f}") >= 5)
    is_even = counts.std() <= 1.2 * np.sqrt(counts.mean())
    return bool(low in (0, 1) and len(distinct) > max(0.9 * (high - low), 100) and is_even)


def _label(survey: Survey, words: str, profile: Profile) -> Meaning | None:
    """What whole numbers stand for, unless they are amounts."""
    if any(profile.is_within(*span) for span in (_YEARS, *_DATES_AS_DIGITS)) or is_clock(profile.values):
        return Meaning.CALENDAR
    if _DURATION_OR_COUNT.search(words):
        return None
    if named := next((meaning for meaning, label in _WHOLE_LABELS if label.search(words)), None):
        return named
    return Meaning.IDENTIFIER if _is_numbering(survey, profile) and not _MONEY.search(words) else None


def _of_numbers(survey: Survey, column: int, words: str) -> Meaning:
    profile = survey.profiles[column]
    if _LATITUDE_OR_LONGITUDE.search(words) and profile.is_within(-360, 360):
        return Meaning.DEGREES
    if _GRID.search(words):
        return Meaning.DEGREES if profile.is_within(-360, 360) else Meaning.GRID
    if _TIME.search(words) and profile.is_like_epochs:
        return Meaning.TIME
    if not profile.decimals and (label := _label(survey, words, profile)):
        return label
    if _ZONE.search(words) and profile.is_within(-12, 14):
        return Meaning.ZONE
    if (profile.is_within(*_YEARS) or profile.is_like_epochs) and not _MONEY.search(words):
        return Meaning.CALENDAR
    if _MONEY.search(words):
        return Meaning.MONEY
    return Meaning.DEGREES if _is_unnamed_degrees(survey, column) else Meaning.MEASUREMENT


def meaning_of(survey: Survey, name: str) -> Meaning:
    column = survey.names.index(name)
    words, reading, values = _words(name), survey.types[column].reading, survey.profiles[column].values
    if reading.kind == "text":
        return Meaning.TEXT
    if name in survey.index_names or reading.padded or _IDENTIFIER.search(words) or _GLUED_ID.search(words):
        return Meaning.IDENTIFIER
    if reading.ambiguous:
        return Meaning.UNCLEAR
    if _GRADE.search(words):
        return Meaning.GRADE
    if not len(values):
        return Meaning.FEW
    meaning = Meaning.TIME if reading.kind == "date" else _of_numbers(survey, column, words)
    return Meaning.FEW if meaning in MARKABLE and len(np.unique(values)) < _FEWEST_VALUES else meaning
