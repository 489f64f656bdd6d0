"""The fields of a table's copies, as a Frictionless Table Schema has them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial, reduce

import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.tables.base import Format
from tabularmark_core.tables.cells.values import as_text, is_empty
from tabularmark_core.tables.convert import Conversion
from tabularmark_core.tables.source import Piece, Source

# A column of text has the first of these types that all its filled cells are written as.
_PATTERNS = {
    "integer": r"^-?(0|[1-9]\d*)$",
    "number": r"^-?((0|[1-9]\d*)(\.\d+)?|\.\d+)([eE][-+]?\d+)?$",
    "date": r"^\d{4}-\d\d-\d\d$",
    "datetime": r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[-+]\d\d:\d\d)?$",
}
_OF_ARROW = {"integer": "integer", "floating": "number", "decimal": "number", "boolean": "boolean", "date": "date"}
_OF_ARROW |= {"timestamp": "datetime", "string": "string", "large_string": "string"}


@dataclass(frozen=True)
class _Written:
    types: list[str]  # that fit so far
    gaps: set[str]

    def joined(self, other: "_Written") -> "_Written":
        return _Written([own for own in self.types if own in other.types], self.gaps | other.gaps)


def _written_in(start: Mapping[str, _Written], piece: Piece) -> dict[str, _Written]:
    found = dict(start)
    for batch in piece.batches():
        for name, so_far in ((name, own) for name, own in found.items() if own.types):
            texts = as_text(pc.unique(batch[name])).drop_null()
            filled = texts.filter(~(empty := is_empty(pc.utf8_trim_whitespace(texts))))
            first = next((at for at, own in enumerate(so_far.types) if _all_match(filled, own)), len(so_far.types))
            types = [own for own in so_far.types[first:] if own == so_far.types[first] or own == "number" or not filled]
            found[name] = _Written(types, so_far.gaps | set(texts.filter(empty).to_pylist()))
    return found


def _all_match(texts: pa.Array, kind: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(texts, _PATTERNS[kind]), min_count=0).as_py())


def _of_arrow(kind: pa.DataType, as_csv: bool) -> str:
    found = next((own for name, own in _OF_ARROW.items() if getattr(pa.types, f"is_{name}")(kind)), "any")
    return "string" if as_csv and found in ("any", "datetime") else found


def fields_of(source: Source, target: Format | None, conversion: Conversion | None) -> tuple[dict[str, str], list[str]]:
    """Each column's type in copies of this format, and the texts that stand for no value."""
    if source.header.format == "parquet":
        return {own.name: _of_arrow(own.type, target == "csv") for own in source.header.schema}, [""]
    if conversion:
        numbers = {name: "integer" if kind.whole else "number" for name, kind in conversion.numbers.items()}
        return dict.fromkeys(source.names, "string") | numbers, [""]
    patterns = {"number": ["integer", "number"], "date": ["date", "datetime"], "text": []}
    start = {name: _Written(patterns[how.kind], set()) for name, how in zip(source.names, source.readings, strict=True)}
    by_piece = list(source.pieces.each("Describing the columns", partial(_written_in, start)))
    found = {name: reduce(_Written.joined, (own[name] for own in by_piece)) for name in source.names}
    other, gaps = (
        "string" if source.header.format == "csv" else "any",
        (own.gaps for own in found.values() if own.types),
    )
    return {name: next(iter(own.types), other) for name, own in found.items()}, sorted({""}.union(*gaps))
