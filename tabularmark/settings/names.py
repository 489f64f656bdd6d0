"""Checks and reads what people type: names, addresses and days."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, timedelta

import pyarrow as pa

from tabularmark_core.characters import is_harmless
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.cells.dates import orders_shown, parse_dates

_HOST = r"(\[[\w:.%]+\]|[^/:@?,]*)(:\d*)?"
# [user[:]@]host[:port], with several hosts for PostgreSQL, or the ARN that names an S3 access point.
_PLAIN_AUTHORITY = re.compile(rf"([^/:]*:?@)?{_HOST}(,{_HOST})*(/|\?[^@]*$|$)|arn:aws[\w-]*:s3[^@]*$")
# Unicode's categories of emoji and accents, with joiners and the newest pictures.
_EMOJI_CATEGORIES = {"So", "Sk", "Mn", "Mc", "Me", "Cf", "Cn"}
_JOINING_CATEGORIES = ("Cf", "Mn")  # these need a character before them
_SECRET_PARAMETER = re.compile(r"(?i)[?&;](\w*pass\w*|pwd|sig|\w*token|\w*secret|odbc_connect)=[^&]")


def _is_emoji_or_accent(character: str) -> bool:
    """Returns whether it is an emoji or an accent, to which no shell, store or file system gives a meaning."""
    return not character.isascii() and is_harmless(character) and unicodedata.category(character) in _EMOJI_CATEGORIES


def check_name(kind: str, name: str) -> str:
    """Checks the name of a "buyer" or a "dataset", and returns it in Unicode's composed form.

    They name folders and runs, so their names are plain. A buyer's may also have emoji and accents.
    """
    if not isinstance(name, str):
        raise TabularMarkError(f"The name of a {kind} is a text, and not a {type(name).__name__}.")
    name = unicodedata.normalize("NFC", name)
    in_letters = name
    if kind == "buyer":
        in_letters = "".join("a" if _is_emoji_or_accent(character) else character for character in name)
    if (
        not re.fullmatch(r"[^\W_][\w .-]{0,63}", in_letters)
        or unicodedata.category(name[0]) in _JOINING_CATEGORIES
        or name.endswith((".", " "))
    ):
        hint = " Any other text can be their display name." if kind == "buyer" else ""
        raise TabularMarkError(
            f'"{printable(name)}" cannot name a {kind}. Use up to 64 letters, digits, spaces, dots, dashes and '
            f"underscores, and start with a letter or a digit.{hint}"
        )
    return name


def printable(text: str) -> str:
    """Returns the text without control characters, direction overrides and a file name's undecodable bytes."""
    return "".join(character if is_harmless(character) else "\ufffd" for character in text)


def _has_password(address: str) -> bool:
    """Returns whether an address, without its scheme, has a password before its host.

    Users and passwords may hold any sign, so a colon is taken for one unless it plainly stands before a port.
    """
    if _PLAIN_AUTHORITY.match(address):
        return False
    return ":" in address.rpartition("@")[0] or ":" in address.partition("/")[0]


def without_secret(uri: str) -> str:
    """Returns the address, or refuses it if it has a password: it reaches settings, messages and Prefect's database."""
    found = re.match(r"([\w+]+)://(.*)", uri, re.DOTALL)
    if not found:
        return uri
    scheme = found[1]
    rest = re.sub(r"\$\{\w+\}", "", found[2])  # ${NAME} only names a variable
    if _has_password(rest) or (scheme not in ("s3", "gs") and _SECRET_PARAMETER.search(rest)):
        raise TabularMarkError(
            "That address holds a password. Put it in a variable: name that in a database's URL, as in "
            "'postgresql://user:${DB_PASSWORD}@host/db', or for a store in `credentials`."
        )
    return uri


def table_name(text: str) -> str:
    """Returns the name of a product's table, from that of a file, a sheet or a database's table.

    It has no dot, and can name a file.
    """
    single_spaced = " ".join(unicodedata.normalize("NFC", text).split())
    return re.sub(r"[^\w -]", "_", single_spaced)[:64].strip(" -") or "table"


def of_product(product: str, table: str) -> str:
    """Returns the name of a product's table as a dataset. Its releases are named alike; no other name has a slash."""
    return f"{product}/{table}"


def product_of(name: str) -> str:
    """Returns PRODUCT for PRODUCT/TABLE, and any other name as it is."""
    return name.partition("/")[0]


def table_of(name: str) -> str:
    """Returns TABLE for PRODUCT/TABLE, and an empty text for any other name."""
    return name.partition("/")[2]


def order_of_days(texts: Sequence[str]) -> bool | None:
    """Returns whether the day comes before the month, where some of these dates prove it and none disproves it."""
    proven = orders_shown(pa.array(texts, pa.string())) - {None}
    return proven.pop() if len(proven) == 1 else None


def _read_day(text: str, day_first: bool) -> date | None:
    (seconds,) = parse_dates(pa.array([text]), day_first, strictly=True).tolist()
    return None if math.isnan(seconds) else date(1970, 1, 1) + timedelta(seconds=seconds)


def day_of(given: date | str, day_first: bool | None = None) -> date:
    """Reads 2031-01-31, 31.01.2031, 1/31/2031 or 31 Jan 2031.

    A date that could be either of two days, such as 01/04/2031, is refused unless `day_first` settles it.
    """
    text = str(given).strip()
    with suppress(ValueError):
        return date.fromisoformat(text)
    orders = (True, False) if day_first is None else (day_first,)
    readings = {_read_day(text, order) for order in orders}
    days = sorted(day for day in readings if day is not None)
    if len(days) > 1:
        raise TabularMarkError(f'"{printable(text)}" could be {days[0]} or {days[1]}. Write it as one of those.')
    if not days:
        raise TabularMarkError(f'"{printable(text)}" is not a day. Write it as YYYY-MM-DD.')
    return days[0]
