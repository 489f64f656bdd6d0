"""A copy's datapackage.json: a Frictionless Data Package with each table's schema, keys and hash.

How a file of delimited text is read, in the terms of the Data Package standard's Table Dialect.

The fields of a table's copies, as a Frictionless Table Schema has them.
"""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.products.joins import Join
from tabularmark_core.tables.base import Format
from tabularmark_core.tables.cells.values import as_text, is_empty
from tabularmark_core.tables.convert import Conversion
from tabularmark_core.tables.formats.delimited.reader import Delimited
from tabularmark_core.tables.formats.delimited.records import Dialect
from tabularmark_core.tables.part import Part
from tabularmark_core.tables.source import Piece, Source


@dataclass(frozen=True)
class DescribedFile:
    path: str
    sha256: str
    size: int
    reading: Mapping[str, Any]  # its encoding and dialect


@dataclass(frozen=True)
class Resource:
    """One table of one copy."""

    files: Sequence[DescribedFile]
    format: Format
    types: Mapping[str, str]  # of its granted columns
    gaps: Sequence[str]
    row_id: Sequence[str]


def _slugs(names: Sequence[str]) -> Iterator[str]:
    """The standard allows only a-z, digits, dots, dashes and underscores."""
    taken = set[str]()
    for number, name in enumerate(names, 1):
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
        slug = re.sub(r"[^a-z0-9_-]+", "-", plain).strip("-") or "table"
        taken.add(slug := f"{slug}.{number}" if slug in taken else slug)
        yield slug


def _can_be_checked(join: Join, tables: Mapping[str, Resource], is_whole: bool) -> bool:
    """A validator takes an orphan for an error, reads one file as a table, and compares typed values."""
    key = join.key
    kinds = ([tables[table].types[name].replace("integer", "number") for table, name in end] for end in key.ends)
    is_complete = is_whole or key.child != key.parent
    return not join.orphans and len(tables[key.parent].files) == 1 and is_complete and next(kinds) == next(kinds)


def _field(name: str, kind: str, format: Format) -> dict[str, Any]:
    """Frictionless reads Parquet through pandas, and then knows a null only by how pandas prints it."""
    has_nulls = format == "parquet" and kind != "string"
    return {"name": name, "type": kind} | ({"missingValues": ["nan", "NaT", "<NA>"]} if has_nulls else {})


def _schema(
    name: str, tables: Mapping[str, Resource], slugs: Mapping[str, str], joins: Sequence[Join], is_whole: bool
) -> dict[str, Any]:
    table = tables[name]
    schema: dict[str, Any] = {"fields": [_field(own, kind, table.format) for own, kind in table.types.items()]}
    schema["missingValues"] = list(table.gaps)
    if table.row_id and table.types.keys() >= set(table.row_id):
        schema["primaryKey"] = list(table.row_id)
    for join in (join for join in joins if join.key.child == name and join.key.parent in tables):
        if all(column in tables[own].types for end in join.key.ends for own, column in end):
            parent = "" if join.key.parent == name else slugs[join.key.parent]
            key = {"fields": join.key.columns, "reference": {"resource": parent, "fields": join.key.parent_columns}}
            schema.setdefault("foreignKeys" if _can_be_checked(join, tables, is_whole) else "otherKeys", []).append(key)
    return schema


def package_of(
    product: str, release: str, tables: Mapping[str, Resource], joins: Sequence[Join], is_whole: bool
) -> dict[str, Any]:
    """A table of several parts has a resource for each, under one title. It says nothing of marks."""
    slugs, resources = dict(zip(tables, _slugs(list(tables)), strict=True)), []
    for name, table in tables.items():
        schema = _schema(name, tables, slugs, joins, is_whole)
        for number, file in enumerate(table.files, 1):
            facts = {"name": slugs[name] + f".part-{number}" * (len(table.files) > 1), "title": name, "type": "table"}
            facts |= {"path": file.path, "format": table.format, "sha256": file.sha256}
            # Frictionless cannot measure Parquet, and takes that for a mismatch.
            measured = {} if table.format == "parquet" else {"hash": f"sha256:{file.sha256}", "bytes": file.size}
            resources.append({**facts, **measured, **file.reading, "schema": schema})
    return {
        "name": next(_slugs([product])),
        "title": product,
        "version": release,
        "resources": resources,
    }


_NO_QUOTE = "\x02"  # the standard cannot say that there is none, so this control character stands in


def _characters(dialect: Dialect) -> dict[str, Any]:
    terms: dict[str, Any] = {"delimiter": dialect.separator.decode(), "doubleQuote": dialect.quoting == "double"}
    if not dialect.has_quotes:
        terms["quoteChar"] = _NO_QUOTE
    if dialect.known_escapes:
        terms["escapeChar"] = "\\"
    return terms | {"skipInitialSpace": dialect.padded}


def _registered_name(encoding: str) -> str:
    """The standard wants IANA's names, where Python has its own."""
    name = re.sub(r"^cp(125\d)$", r"windows-\1", encoding).replace("iso8859", "iso-8859")
    return re.sub(r"-([lb]e)$", r"\1", name)


def how_to_read(part: Part, is_cut: bool = False) -> dict[str, Any]:
    """Returns a resource's `encoding` and `dialect`. What `is_cut` from a part has only its header and rows."""
    if not isinstance(file := part.file, Delimited):
        return {}
    if is_cut:
        header, others = 1 if file.has_names else None, list(range(2, file.layout.header_lines + 1))
    else:
        header, others = file.other_records(part.totals.rows)
    dialect = _characters(file.layout.dialect)
    if header is None:
        dialect["header"] = False
    elif header > 1:
        dialect["headerRows"] = [header]
    if others:
        dialect["commentRows"] = others
    encoding = file.text.encoding
    if file.text.start:  # a byte order mark, by which these two are read
        encoding = re.sub(r"-[lb]e$", "", encoding)
    return {"encoding": _registered_name(encoding), "dialect": dialect}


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
