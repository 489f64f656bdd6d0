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

_ODD = object()


def _tolerant(read: Callable[..., object]) -> Callable[..., object]:
    def attempt(*arguments: object) -> object:
        try:
            return read(*arguments)
        except (ArithmeticError, ValueError):
            return _ODD

    return attempt


def _cells(name: str, value: object) -> Iterator[tuple[str, object]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _cells(f"{name}.{key}" if name else key, item)
    else:
        yield name or "value", value


def _single_precision(schema: Any) -> set[str]:
    fields = schema.get("fields", []) if isinstance(schema, dict) else []
    return {field["name"] for field in fields if field["type"] in ("float", ["null", "float"], ["float", "null"])}


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value).lower() if isinstance(value, bool) else str(value)


def read_avro(path: Path, scratch: Path, notes: Notes) -> Found:
    spool, strict = Spool(scratch), dict(LOGICAL_READERS)
    # One time that Python cannot hold would otherwise end the file. This table is fastavro's way to be extended.
    LOGICAL_READERS.update({name: _tolerant(read) for name, read in strict.items()})
    try:
        with path.open("rb") as file:
            reader = fastavro.reader(file, handle_unicode_errors="replace")
            singles = _single_precision(reader.writer_schema)
            for record in reader:
                row: dict[str, str | None] = {}
                for name, value in _cells("", record):
                    if value is _ODD:
                        notes[passed_over(name)], value = 0, None
                    row[name] = None if value is None else _text(np.float32(value) if name in singles else value)  # type: ignore[arg-type]
                spool.add_record("records", row)
                reached = file.tell()
    except (LimitError, MemoryError, OSError):
        raise
    except Exception:  # each codec has errors of its own
        if "records" not in spool:
            raise
        notes["the file is damaged or cut off; it was read up to the fault"] = 1 - reached / path.stat().st_size
    finally:
        LOGICAL_READERS.update(strict)
    return spool.tables()
