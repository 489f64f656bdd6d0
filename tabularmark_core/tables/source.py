"""A source: one file, or several parts with the same columns, read strictly."""

import gzip
from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa

from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.base import Edits, Format, ReadOptions, SourceFile, Template
from tabularmark_core.tables.columnar import Parquet
from tabularmark_core.tables.delimited import Delimited
from tabularmark_core.tables.json_tables import JsonLines, is_json_lines
from tabularmark_core.tables.sniff import container_of, is_json, reading
from tabularmark_core.tables.splice import Gzipped, write_chunks
from tabularmark_core.tables.text import TextFile, scratch_file
from tabularmark_core.tables.workbook import source_sheet

_FORMATS = "A source is delimited text or JSON Lines (also gzipped), Parquet or xlsx; save it as one of those."


def _open(path: Path, scratch: Path, options: ReadOptions) -> SourceFile:
    container = container_of(path)
    if container == "parquet":
        return Parquet(path)
    if container == "xlsx":
        return source_sheet(path, scratch, options)
    if container != "text":
        raise UnreadableError(f"it is in {container} format. {_FORMATS}")
    text = TextFile.open(path, scratch, options.encoding, strict=True)
    if not is_json(text):
        return Delimited(text, options, strict=True)
    if not is_json_lines(text):
        raise UnreadableError(f"it is one JSON document. {_FORMATS}")
    return JsonLines(text, strict=True)


class Part:
    """One file of a source. `scratch` takes working files and must outlive it."""

    def __init__(self, path: Path, name: str, scratch: Path, options: ReadOptions) -> None:
        self.name = name
        with reading(name):
            self._gzipped = container_of(path) == "gzip"
            if self._gzipped:
                with gzip.open(path) as file:
                    path = write_chunks(iter(lambda: file.read(1 << 20), b""), scratch_file(scratch))
            self._file = _open(path, scratch, options)
        self.format: Format = self._file.format
        self.names = self._file.names
        self.decimal = options.decimal or self._file.decimal
        self.notes: list[str] = []

    def batches(self) -> Iterator[pa.Table]:
        with reading(self.name):
            yield from self._file.batches()
        self.notes = self._file.notes

    def template(self, edits: Edits) -> Template:
        with reading(self.name):
            template = self._file.template(edits)
        return Gzipped(template) if self._gzipped else template


class Source:
    """Rows are numbered through all parts, in order."""

    def __init__(self, name: str, parts: Sequence[Part]) -> None:
        self.name, self.parts = name, parts
        self.names, self.decimal = parts[0].names, parts[0].decimal
        self.part_rows: list[int] = []  # known once `batches` has run
        self.notes: list[str] = []
        for part in parts[1:]:
            if (part.names, part.format) != (self.names, parts[0].format):
                raise UnreadableError(
                    f"Cannot read {name}: {part.name} has other columns or another format than {parts[0].name}. "
                    "Keep only the parts of one table in the folder."
                )

    @classmethod
    def open(cls, path: Path, scratch: Path, options: ReadOptions | None = None) -> "Source":
        return cls(path.name, [Part(path, path.name, scratch, options or ReadOptions())])

    def batches(self) -> Iterator[pa.Table]:
        counts = []
        for part in self.parts:
            counts.append(0)
            for batch in part.batches():
                counts[-1] += batch.num_rows
                yield batch
        self.part_rows = counts
        self.notes = list(dict.fromkeys(note for part in self.parts for note in part.notes))
