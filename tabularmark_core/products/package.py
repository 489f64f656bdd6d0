"""A copy's datapackage.json: a Frictionless Data Package with each table's schema, keys and hash.

`fields_of` finds the types for a Table Schema, `how_to_read` gives a file's Table Dialect, and `package_of` puts them
together.
"""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.constraints.relations import TableColumn
from tabularmark_core.products.joins import Join
from tabularmark_core.tables.base import Format
from tabularmark_core.tables.cells.values import as_text, is_empty
from tabularmark_core.tables.convert import Conversion
from tabularmark_core.tables.formats.delimited.reader import Delimited
from tabularmark_core.tables.formats.delimited.records import Dialect
from tabularmark_core.tables.part import Part
from tabularmark_core.tables.source import Piece, Source

_NO_QUOTE = "\x02"  # the standard cannot say that there is none, so this control character stands in

# A column of text has the first of these types that all its filled cells are written as.
_PATTERNS = {
    "integer": r"^-?(0|[1-9]\d*)$",
    "number": r"^-?((0|[1-9]\d*)(\.\d+)?|\.\d+)([eE][-+]?\d+)?$",
    "date": r"^\d{4}-\d\d-\d\d$",
    "datetime": r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[-+]\d\d:\d\d)?$",
}
# The types that are tried for a column, by how it is read.
_POSSIBLE_TYPES = {"number": ["integer", "number"], "date": ["date", "datetime"], "text": []}
# The type of a Parquet column, by the X for which `pyarrow.types.is_X` holds.
_ARROW_TYPES = {
    "integer": "integer",
    "floating": "number",
    "decimal": "number",
    "boolean": "boolean",
    "date": "date",
    "timestamp": "datetime",
    "string": "string",
    "large_string": "string",
}


@dataclass(frozen=True)
class DescribedFile:
    """One file of a copy."""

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
    gaps: Sequence[str]  # the texts that stand for no value
    row_id: Sequence[str]


def _slugs(names: Sequence[str]) -> Iterator[str]:
    """Yields a distinct name for each, in the a-z, digits, dots, dashes and underscores that the standard allows."""
    taken = set[str]()
    for number, name in enumerate(names, 1):
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
        slug = re.sub(r"[^a-z0-9_-]+", "-", plain).strip("-") or "table"
        if slug in taken:
            slug = f"{slug}.{number}"
        taken.add(slug)
        yield slug


def _can_be_checked(join: Join, tables: Mapping[str, Resource], is_whole: bool) -> bool:
    """Says whether a validator would accept a key.

    It takes an orphan for an error, reads one file as a table, and compares typed values.
    """

    def types_of(end: Sequence[TableColumn]) -> list[str]:
        return [tables[table].types[name].replace("integer", "number") for table, name in end]

    key = join.key
    may_lack_parents = not is_whole and key.child == key.parent  # a grant does not follow a key within one table
    if join.orphans or may_lack_parents or len(tables[key.parent].files) != 1:
        return False
    child_end, parent_end = key.ends
    return types_of(child_end) == types_of(parent_end)


def _field(name: str, kind: str, format: Format) -> dict[str, Any]:
    field: dict[str, Any] = {"name": name, "type": kind}
    if format == "parquet" and kind != "string":
        # Frictionless reads Parquet through pandas, and then knows a null only by how pandas prints it.
        field["missingValues"] = ["nan", "NaT", "<NA>"]
    return field


def _schema(
    name: str, tables: Mapping[str, Resource], slugs: Mapping[str, str], joins: Sequence[Join], is_whole: bool
) -> dict[str, Any]:
    """Returns a table's schema, with the keys whose columns are all granted.

    A key that a validator would refuse goes under `otherKeys`, which it does not check.
    """
    table = tables[name]
    schema: dict[str, Any] = {
        "fields": [_field(column, kind, table.format) for column, kind in table.types.items()],
        "missingValues": list(table.gaps),
    }
    if table.row_id and table.types.keys() >= set(table.row_id):
        schema["primaryKey"] = list(table.row_id)
    for join in joins:
        key = join.key
        if key.child != name or key.parent not in tables:
            continue
        if table.types.keys() >= set(key.columns) and tables[key.parent].types.keys() >= set(key.parent_columns):
            parent = "" if key.parent == name else slugs[key.parent]
            described = {"fields": key.columns, "reference": {"resource": parent, "fields": key.parent_columns}}
            section = "foreignKeys" if _can_be_checked(join, tables, is_whole) else "otherKeys"
            schema.setdefault(section, []).append(described)
    return schema


def package_of(
    product: str, release: str, tables: Mapping[str, Resource], joins: Sequence[Join], is_whole: bool
) -> dict[str, Any]:
    """Returns the contents of a copy's datapackage.json, which say nothing of marks.

    A table of several parts has a resource for each, under one title.
    """
    slugs = dict(zip(tables, _slugs(list(tables)), strict=True))
    resources = []
    for name, table in tables.items():
        schema = _schema(name, tables, slugs, joins, is_whole)
        for number, file in enumerate(table.files, 1):
            resource: dict[str, Any] = {
                "name": f"{slugs[name]}.part-{number}" if len(table.files) > 1 else slugs[name],
                "title": name,
                "type": "table",
                "path": file.path,
                "format": table.format,
                "sha256": file.sha256,
            }
            if table.format != "parquet":  # Frictionless cannot measure Parquet, and takes that for a mismatch
                resource |= {"hash": f"sha256:{file.sha256}", "bytes": file.size}
            resources.append({**resource, **file.reading, "schema": schema})
    return {
        "name": next(_slugs([product])),
        "title": product,
        "version": release,
        "resources": resources,
    }


def _characters(dialect: Dialect) -> dict[str, Any]:
    """Returns the terms of a Table Dialect that say how cells are separated and quoted."""
    terms: dict[str, Any] = {"delimiter": dialect.separator.decode(), "doubleQuote": dialect.quoting == "double"}
    if not dialect.has_quotes:
        terms["quoteChar"] = _NO_QUOTE
    if dialect.known_escapes:
        terms["escapeChar"] = "\\"
    return terms | {"skipInitialSpace": dialect.padded}


def _registered_name(encoding: str) -> str:
    """Turns Python's name of an encoding into IANA's, which the standard wants."""
    name = re.sub(r"^cp(125\d)$", r"windows-\1", encoding).replace("iso8859", "iso-8859")
    return re.sub(r"-([lb]e)$", r"\1", name)


def how_to_read(part: Part, is_cut: bool = False) -> dict[str, Any]:
    """Returns a resource's `encoding` and `dialect`. What `is_cut` from a part has only its header and rows."""
    file = part.file
    if not isinstance(file, Delimited):
        return {}
    if is_cut:
        header = 1 if file.has_names else None
        other_rows = list(range(2, file.layout.header_lines + 1))
    else:
        header, other_rows = part.other_records
    dialect = _characters(file.layout.dialect)
    if header is None:
        dialect["header"] = False
    elif header > 1:
        dialect["headerRows"] = [header]
    if other_rows:
        dialect["commentRows"] = other_rows
    encoding = file.text.encoding
    if file.text.start:  # it has a byte order mark, which tells the order in UTF-16 and UTF-32
        encoding = re.sub(r"-[lb]e$", "", encoding)
    return {"encoding": _registered_name(encoding), "dialect": dialect}


@dataclass(frozen=True)
class _Written:
    """How the cells of a column that were read so far are written."""

    types: list[str]  # that fit them all, the narrowest first
    gaps: set[str]  # their texts for no value

    def with_cells(self, cells: pa.ChunkedArray) -> "_Written":
        texts = as_text(pc.unique(cells)).drop_null()
        is_gap = is_empty(pc.utf8_trim_whitespace(texts))
        gaps = self.gaps | set(texts.filter(is_gap).to_pylist())
        filled = texts.filter(~is_gap)
        if not len(filled):
            return _Written(self.types, gaps)
        for index, kind in enumerate(self.types):
            if _all_match(filled, kind):
                # Every integer is a number too, but a date is no datetime.
                wider = [other for other in self.types[index + 1 :] if other == "number"]
                return _Written([kind, *wider], gaps)
        return _Written([], gaps)

    def joined(self, other: "_Written") -> "_Written":
        return _Written([kind for kind in self.types if kind in other.types], self.gaps | other.gaps)


def _written_in(start: Mapping[str, _Written], piece: Piece) -> dict[str, _Written]:
    """Reads a piece of a source, and returns how each column is written. One that no type fits is read no further."""
    written = dict(start)
    for batch in piece.batches():
        for name, so_far in written.items():
            if so_far.types:
                written[name] = so_far.with_cells(batch[name])
    return written


def _all_match(texts: pa.Array, kind: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(texts, _PATTERNS[kind]), min_count=0).as_py())


def _type_of_arrow(arrow_type: pa.DataType, as_csv: bool) -> str:
    matching = (kind for name, kind in _ARROW_TYPES.items() if getattr(pa.types, f"is_{name}")(arrow_type))
    kind = next(matching, "any")
    return "string" if as_csv and kind in ("any", "datetime") else kind


def fields_of(source: Source, target: Format | None, conversion: Conversion | None) -> tuple[dict[str, str], list[str]]:
    """Returns each column's type in copies of the `target` format, and the texts that stand for no value."""
    if source.header.format == "parquet":
        return {field.name: _type_of_arrow(field.type, target == "csv") for field in source.header.schema}, [""]
    if conversion:
        numbers = {name: "integer" if kind.whole else "number" for name, kind in conversion.numbers.items()}
        return dict.fromkeys(source.names, "string") | numbers, [""]
    readings = zip(source.names, source.readings, strict=True)
    start = {name: _Written(_POSSIBLE_TYPES[reading.kind], set()) for name, reading in readings}
    by_piece = list(source.pieces.each("Describing the columns", partial(_written_in, start)))
    types = {}
    gaps = {""}
    for name in source.names:
        written = reduce(_Written.joined, (piece[name] for piece in by_piece))
        if written.types:
            types[name] = written.types[0]
            gaps |= written.gaps
        else:
            types[name] = "string" if source.header.format == "csv" else "any"
    return types, sorted(gaps)
