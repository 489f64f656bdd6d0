"""Whether two cells say the same, though one may be text and the other typed."""

import json
import re
from collections.abc import Callable
from decimal import Decimal, InvalidOperation

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import Bools
from tabularmark_core.tables.cells.values import as_text, as_true_text, is_empty
from tabularmark_core.tables.formats.columnar import plain_column

_DOUBLE_DIGITS = 15
_PLAIN_NUMBER = r"^-?(0|[1-9]\d{0,7})(\.\d{1,7})?$"
_NULLS = pa.array(["", "\\N", "NULL", "null"])
_NUMBER = re.compile(r"(?P<before>\D*?)(?P<body>[.,]?\d[\d\W]*?)(?P<power>[eE][-+]?\d+)?(?P<after>\D*)")


def _flags(flags: pa.Array) -> Bools:
    """Returns Arrow's booleans as a NumPy array that can be written to, with False for null."""
    return np.array(flags.fill_null(False))


def is_identical(old: pa.Array, new: pa.Array) -> bool:
    """Compares two columns as `equals` does, but takes NaN to equal itself, at any depth."""
    if old.equals(new):
        return True
    if old.type != new.type or len(old) != len(new) or not old.is_null().equals(new.is_null()):
        return False
    if pa.types.is_floating(old.type):
        return np.array_equal(old.to_numpy(zero_copy_only=False), new.to_numpy(zero_copy_only=False), equal_nan=True)
    if isinstance(old, pa.ExtensionArray):
        return is_identical(old.storage, new.storage)
    if pa.types.is_dictionary(old.type):
        return is_identical(old.dictionary_decode(), new.dictionary_decode())
    if pa.types.is_struct(old.type):
        return all(map(is_identical, old.flatten(), new.flatten()))
    if pa.types.is_map(old.type):
        entries = pa.list_(pa.struct([old.type.key_field, old.type.item_field]))
        return is_identical(old.cast(entries), new.cast(entries))
    is_list = pa.types.is_nested(old.type)
    return is_list and old.value_lengths().equals(new.value_lengths()) and is_identical(old.flatten(), new.flatten())


def spells(text: str, number: str) -> bool:
    """Checks that the text is that number to its last digit, with either a point or a comma as its decimal mark."""
    parts = _NUMBER.fullmatch(text.strip())
    if not parts:
        return False
    sign = "-" if re.search("[-\u2212(]", parts["before"]) or parts["after"].endswith("-") else ""
    for mark in ".,":
        try:
            digits = re.sub(rf"[^\d{mark}]", "", parts["body"]).replace(",", ".")
            written = Decimal(sign + digits + (parts["power"] or ""))
            value = Decimal(number)
        except InvalidOperation:
            continue
        shown = len(written.as_tuple().digits)  # a writer may print more digits of a double than its shortest text has
        if written == value or (shown > _DOUBLE_DIGITS and Decimal(f"{float(value):.{shown - 1}e}") == written):
            return True
    return False


def _is_same_value(old: str, new: str) -> bool:
    """Checks that two texts are the same JSON or the same number. A code with a leading zero is no number."""
    if old.startswith(("{", "[")):
        try:
            return json.dumps(json.loads(old)) == json.dumps(json.loads(new, strict=False))
        except ValueError:
            return False
    return not re.match(r"0\d", old) and spells(old, new)


def _is_same_json(old: str, new: str) -> bool:
    return old.startswith(("{", "[")) and _is_same_value(old, new)


def one_by_one(same: Bools, old: pa.Array, new: pa.Array, is_same: Callable[[str, str], bool]) -> Bools:
    """Asks `is_same` of each pair that quicker tests have not found the `same`, and returns those flags updated."""
    rest = np.flatnonzero(~same & _flags(pc.and_(old.is_valid(), new.is_valid())))
    pairs = list(zip(old.take(rest).to_pylist(), new.take(rest).to_pylist(), strict=True))
    verdicts = {pair: is_same(*pair) for pair in set(pairs)}
    same[rest] = [verdicts[pair] for pair in pairs]
    return same


def _plain_values(texts: pa.Array) -> pa.Array:
    """Returns short, plainly written numbers as doubles, and null for any other text."""
    return pc.if_else(pc.match_substring_regex(texts, _PLAIN_NUMBER), texts, None).cast(pa.float64())


def same_as_text(old: pa.Array, new: pa.Array, from_csv: bool) -> Bools:
    """Returns whether each cell of a copy says what the text in its source does.

    `from_csv` says that the copy is text too, and so shows no types and no nulls.
    """
    texts = as_text(new)
    may_be_respelled = from_csv or new.type != pa.string()
    same = _flags(pc.equal(old, texts))
    is_gap = _flags(pc.equal(texts, "")) if from_csv else np.asarray(new.is_null())
    was_empty = np.asarray(old.is_null()) | _flags(pc.is_in(old, _NULLS))
    if is_gap.any() and may_be_respelled:
        was_empty |= is_empty(pc.utf8_trim_whitespace(old))
    same |= is_gap & was_empty
    if may_be_respelled and not same.all():
        same |= _flags(pc.equal(_plain_values(old), _plain_values(texts)))
    return one_by_one(same, old, texts, _is_same_value if may_be_respelled else _is_same_json)


def same_as_typed(old: pa.Array, new: pa.Array) -> bool:
    """Checks a copy's text against a typed source. It is turned back into that type where this can be done."""
    old = plain_column(old)
    texts = pc.if_else(pc.equal(new, ""), None, new)
    if pa.types.is_primitive(old.type) or pa.types.is_decimal(old.type):
        if pa.types.is_timestamp(old.type) and old.type.unit == "us":  # INT96 is written with three more digits
            zone = "Z" if old.type.tz else ""
            texts = pc.replace_substring_regex(texts, r"(\.\d{6})\d{3}$", r"\1" + zone)
        try:
            return is_identical(old, texts.cast(old.type))
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            pass
    written = as_true_text(old)
    return bool(written.null_count == old.null_count and written.fill_null("").equals(new))
