"""A source: one file, or several parts with the same columns, read strictly."""

import gzip
from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa

from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.base import Edits, Format, ReadOptions, SourceFile, Template
from tabularmark_core.tables.copies.splice import Gzipped, write_chunks
from tabularmark_core.tables.formats.columnar import Parquet
from tabularmark_core.tables.formats.delimited import Delimited
from tabularmark_core.tables.formats.json_tables import JsonLines, is_json_lines
from tabularmark_core.tables.formats.sniff import container_of, is_json, reading
from tabularmark_core.tables.formats.workbook import source_sheet
from tabularmark_core.tables.text import TextFile, scratch_file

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
        return Delimited(text, options, scratch, strict=True)
    if not is_json_lines(text):
        raise UnreadableError(f"it is one JSON document. {_FORMATS}")
    return JsonLines(text, strict=True)


class Part:
    """One file of a source. `scratch` takes working files and must outlive it."""

    def __init__(self, path: Path, name: str, scratch: Path, options: ReadOptions) -> None:
        self.name, self._scratch = name, scratch
        self._parsed: Path | None = None
        with reading(name):
            self.gzipped = container_of(path) == "gzip"
            if self.gzipped:
                with gzip.open(path) as file:
                    path = write_chunks(iter(lambda: file.read(1 << 20), b""), scratch_file(scratch))
            self._file = _open(path, scratch, options)
        self.format: Format = self._file.format
        self.names = self._file.names
        text = pa.schema((name, pa.string()) for name in self.names)
        self.schema = self._file.schema if isinstance(self._file, Parquet) else text
        self.index_names = self._file.index_names if isinstance(self._file, Parquet) else []
        self.decimal = options.decimal or self._file.decimal
        self.notes: list[str] = []

    def batches(self) -> Iterator[pa.Table]:
        """Text is parsed once. Later passes read the cells back from a scratch file."""
        if self._parsed is not None:
            with pa.OSFile(str(self._parsed)) as file:
                yield from (pa.table(batch) for batch in pa.ipc.open_stream(file))
        elif self.format == "parquet":
            with reading(self.name):
                yield from self._file.batches()
        else:
            path = scratch_file(self._scratch)
            with pa.ipc.new_stream(str(path), self.schema) as writer, reading(self.name):
                for batch in self._file.batches():
                    writer.write_table(batch.combine_chunks())
                    yield batch
            self._parsed, self.notes = path, self._file.notes

    def template(self, edits: Edits) -> Template:
        with reading(self.name):
            template = self._file.template(edits)
        return Gzipped(template) if self.gzipped else template


def _common_schema(name: str, parts: Sequence[Part]) -> pa.Schema:
    """Parts that were saved one by one may differ in a type: whole numbers in one, and floats where there are gaps."""
    schema = parts[0].schema
    for part in parts[1:]:
        if (part.names, part.format) != (parts[0].names, parts[0].format):
            raise UnreadableError(
                f"Cannot read {name}: {part.name} has other columns or another format than {parts[0].name}. "
                "Keep only the parts of one table in the folder."
            )
        try:
            schema = pa.unify_schemas([schema, part.schema], promote_options="permissive")
        except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
            raise UnreadableError(
                f"Cannot read {name}: {part.name} has other types than the parts before it ({error}). "
                "Save all parts with one schema."
            ) from None
    return schema


def _conform(batch: pa.Table, schema: pa.Schema) -> pa.Table:
    for index, (column, field) in enumerate(zip(batch.columns, schema, strict=True)):
        if column.type != field.type:
            # A float32 stands for its shortest text, and not for the double nearest to it.
            column = column.cast(pa.string()) if column.type == pa.float32() else column
            batch = batch.set_column(index, field, column.cast(field.type, safe=False))
    return batch


class Source:
    """Rows are numbered through all parts, in order."""

    def __init__(self, name: str, parts: Sequence[Part]) -> None:
        self.name, self.parts = name, parts
        self.names, self.decimal = parts[0].names, parts[0].decimal
        self.part_rows: list[int] = []  # known once `batches` has run
        self.notes: list[str] = []
        self._schema = _common_schema(name, parts)

    @classmethod
    def open(cls, path: Path, scratch: Path, options: ReadOptions | None = None) -> "Source":
        return cls(path.name, [Part(path, path.name, scratch, options or ReadOptions())])

    def batches(self) -> Iterator[pa.Table]:
        counts = []
        for part in self.parts:
            counts.append(0)
            for batch in part.batches():
                counts[-1] += batch.num_rows
                yield _conform(batch, self._schema)
        self.part_rows = counts
        self.notes = list(dict.fromkeys(note for part in self.parts for note in part.notes))
