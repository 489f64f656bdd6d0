"""Numbers as people write them: decimal commas, digit groups, currency and percent signs.

Whole columns are parsed at once, by Arrow's regular expressions.
"""

import re
from collections.abc import Iterable
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import Floats, Ints

GROUP_MARKS = " '\u2019\u00a0\u202f\u2009"
_CURRENCY = "(?:[A-Z]{0,2}[$€£¥₹₽₩₺]|USD|EUR|GBP|CHF|JPY|kr\\.?|zł)"
_GAP = "[ \u00a0\u202f]*"
_PLAIN = r"^-?\d+(\.\d+)?$"
_NEGATIVE = "^[^0-9]*[-\u2212(]|-$"
# Spellings that prove a decimal comma, those that prove a point, and the one that proves neither.
_ONLY_COMMA = re.compile(r"\d+,(\d{1,2}|\d{4,})|(0|\d{4,}),\d+|\d{1,3}(\.\d{3})+,\d+|\d{1,3}(\.\d{3}){2,}")
_ONLY_POINT = re.compile(r"\d*\.(\d{1,2}|\d{4,})|(0|\d{4,})\.\d+|\d{1,3}(,\d{2,3})+\.\d+|\d{1,3}(,\d{2,3})+,\d{3}")
_EITHER = re.compile(r"\d{1,3},\d{3}")
# All that may stand around a number's digits and its points or commas.
_DRESSING = re.compile(f"{_CURRENCY}|[-+\u2212()%{GROUP_MARKS}]|[eE][-+]?\\d+$")


def extract(texts: pa.Array, pattern: str) -> pa.StructArray | None:
    """Returns the named groups of each text, or null where it does not match. Returns None if no text matches."""
    matches = pc.match_substring_regex(texts, pattern)  # a failing extraction is far slower than this test
    if not pc.any(matches).as_py():
        return None
    return pc.extract_regex(pc.if_else(matches, texts, None), pattern)


def all_match(texts: pa.Array, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(texts, pattern), skip_nulls=False).as_py())


def _pattern(decimal: str) -> str:
    """Returns the pattern of a number with this decimal mark. Its group `body` leaves out signs and units."""
    group = "[" + ("," if decimal == "." else ".") + GROUP_MARKS + "]"
    whole = rf"(?:\d+|\d{{1,3}}(?:{group}\d{{2,3}})*{group}\d{{3}})"
    body = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    sign = "[-+\u2212(]?"
    return f"^{sign}{_GAP}(?:{_CURRENCY}{_GAP}{sign})?(?P<body>{body}){_GAP}(?:%|{_CURRENCY})?[)-]?$"


def false_zeros(texts: pa.Array | pa.ChunkedArray, numbers: Floats) -> Ints:
    """Returns the indexes of ids such as 0e12345678, which all come out as zero.

    A zero that a program writes has a sign in its exponent, as 0E-10 has.
    """
    zeros = np.flatnonzero(numbers == 0)
    zeros = zeros[np.asarray(pc.binary_length(texts.take(zeros))) > len("0.")]
    return zeros.compress(np.asarray(pc.match_substring_regex(texts.take(zeros), r"[eE](\d*[1-9]|-\d{3})"), bool))


def parse_numbers(texts: pa.Array, decimal: str) -> Floats:
    """Returns each text's number, or NaN for text that is none. 12% reads as 12."""
    if decimal == "." and all_match(texts, _PLAIN):
        return np.array(pc.cast(texts, pa.float64()))
    parts = extract(texts, _pattern(decimal))
    if parts is None:
        return np.full(len(texts), np.nan)
    plain = pc.replace_substring_regex(pc.struct_field(parts, "body"), rf"[^-+\deE{decimal}]", "")
    size = np.array(pc.cast(pc.replace_substring(plain, ",", "."), pa.float64()).fill_null(np.nan))
    size[false_zeros(texts, size)] = np.nan
    negative = pc.match_substring_regex(texts, _NEGATIVE).fill_null(False)
    return np.where(np.asarray(negative), -size, size)


def units_of(numbers: pa.Array) -> set[str]:
    """Returns the currencies and percent signs that these texts have, and "" if one has none."""
    bare = pc.replace_substring_regex(numbers, f"[0-9][eE][-+0-9]|[-+0-9.,()\u2212{GROUP_MARKS}]", "")
    return set(pc.unique(bare).to_pylist())


def is_number(text: str, decimal: str) -> bool:
    return bool(re.fullmatch(_pattern(decimal), text, re.ASCII))


def exact_number(text: str, decimal: str) -> Decimal:
    """Returns the number that a text must be, with every digit and decimal that it shows."""
    body = re.search(rf"[{decimal}]?\d(?:[.,{GROUP_MARKS}]?\d)*(?:[eE][-+]?\d+)?", text)
    assert body is not None
    size = Decimal(re.sub(rf"[^-+\deE{decimal}]", "", body[0]).replace(",", "."))
    return size.copy_negate() if re.search(_NEGATIVE, text.strip()) else size


def decimal_mark(texts: Iterable[str]) -> str | None:
    """Returns the mark that most of the texts prove, "?" if all commas are like the one in 1,234, or else None."""
    commas = points = either = 0
    for text in texts:
        if "," in text or "." in text:
            bare = _DRESSING.sub("", text)
            if _ONLY_COMMA.fullmatch(bare):
                commas += 1
            if _ONLY_POINT.fullmatch(bare):
                points += 1
            if _EITHER.fullmatch(bare):
                either += 1
    if commas or points:
        return "," if commas > points else "."
    return "?" if either else None
