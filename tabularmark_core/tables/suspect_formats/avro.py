"""Avro files, read with fastavro."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import fastavro
import numpy as np
from fastavro.logical_readers import LOGICAL_READERS

from tabularmark_core.errors import LimitError
from tabularmark_core.tables.base import Notes, passed_over
from tabularmark_core.tables.suspect_formats.spool import Found, Spool

_UNREADABLE = object()  # in place of a value that Python cannot hold


def _tolerant(read: Callable[..., object]) -> Callable[..., object]:
    """Wraps a reader of a logical type, so that it gives `_UNREADABLE` where it would fail."""

    def attempt(*arguments: object) -> object:
        try:
            return read(*arguments)
        except (ArithmeticError, ValueError):
            return _UNREADABLE

    return attempt


def _cells(name: str, value: object) -> Iterator[tuple[str, object]]:
    """Yields the name and value of each cell of a record, with dots in the names of nested ones."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _cells(f"{name}.{key}" if name else key, item)
    else:
        yield name or "value", value


def _single_precision(schema: Any) -> set[str]:
    """Returns the names of the fields of 32-bit floats, which as doubles would show digits that they never had."""
    fields = schema.get("fields", []) if isinstance(schema, dict) else []
    return {field["name"] for field in fields if field["type"] in ("float", ["null", "float"], ["float", "null"])}


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value).lower() if isinstance(value, bool) else str(value)


def _row(record: object, single_precision: set[str], notes: Notes) -> dict[str, str | None]:
    """Returns a record's cells as text, and notes the columns in which one could not be read."""
    row: dict[str, str | None] = {}
    for name, value in _cells("", record):
        if value is _UNREADABLE:
            notes[passed_over(name)] = 0
            row[name] = None
        elif value is None:
            row[name] = None
        elif name in single_precision:
            row[name] = _text(np.float32(value))  # type: ignore[arg-type]
        else:
            row[name] = _text(value)
    return row


def read_avro(path: Path, scratch: Path, notes: Notes) -> Found:
    """Returns the records as one table. A damaged file is read up to the fault."""
    spool = Spool(scratch)
    usual_readers = dict(LOGICAL_READERS)
    # One time that Python cannot hold would otherwise end the file. This table is fastavro's way to be extended.
    LOGICAL_READERS.update({name: _tolerant(read) for name, read in usual_readers.items()})
    try:
        with path.open("rb") as file:
            reader = fastavro.reader(file, handle_unicode_errors="replace")
            single_precision = _single_precision(reader.writer_schema)
            for record in reader:
                spool.add_record("records", _row(record, single_precision, notes))
                bytes_read = file.tell()
    except (LimitError, MemoryError, OSError):
        raise
    except Exception:  # each codec has errors of its own
        if "records" not in spool:
            raise
        notes["the file is damaged or cut off; it was read up to the fault"] = 1 - bytes_read / path.stat().st_size
    finally:
        LOGICAL_READERS.update(usual_readers)
    return spool.tables()
