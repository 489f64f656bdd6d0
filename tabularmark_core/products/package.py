"""A copy's datapackage.json: a Frictionless Data Package with each table's schema, keys and hash."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tabularmark_core.products.joins import Join
from tabularmark_core.tables.base import Format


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
