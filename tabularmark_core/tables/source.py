"""A source: one file, or several parts with the same columns, read strictly."""

import gzip
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Ints
from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.base import Edits, Format, Notes, ReadOptions, SourceFile, Table, Template, text_table
from tabularmark_core.tables.copies.splice import Gzipped, write_chunks
from tabularmark_core.tables.formats.delimited.reader import Delimited
from tabularmark_core.tables.formats.json_tables import JsonLines, is_json_lines
from tabularmark_core.tables.formats.parquet.reader import Parquet
from tabularmark_core.tables.formats.sniff import container_of, is_json, reading
from tabularmark_core.tables.formats.workbook import source_sheet
from tabularmark_core.tables.text import TextFile, scratch_file
from tabularmark_core.tables.totals.candidates import find_candidates
from tabularmark_core.tables.totals.keeping import following_totals
from tabularmark_core.tables.totals.proving import Totals, prove_totals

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


class _ParsedOnce:
    """Text is parsed once. Later passes read the cells back from a scratch file."""

    def __init__(self, file: SourceFile, decimal: str | None, scratch: Path) -> None:
        self._file, self._scratch, self.names, self.decimal = file, scratch, file.names, decimal
        self._parsed: Path | None = None
        self.notes: Notes = {}

    def batches(self) -> Iterator[pa.Table]:
        if self._parsed is None:
            path = scratch_file(self._scratch)
            with pa.ipc.new_stream(str(path), text_table([], self.names).schema) as writer:
                for batch in self._file.batches():
                    writer.write_table(batch.combine_chunks())
                    yield batch
            self._parsed = path
        else:
            with pa.OSFile(str(self._parsed)) as file:
                yield from (pa.table(batch) for batch in pa.ipc.open_stream(file))


class Part:
    """One file of a source. Its rows leave out totals. `scratch` takes working files and must outlive it."""

    def __init__(self, path: Path, name: str, scratch: Path, options: ReadOptions) -> None:
        self.name, self._options = name, options
        with reading(name):
            self.gzipped = container_of(path) == "gzip"
            if self.gzipped:
                with gzip.open(path) as packed:
                    path = write_chunks(iter(lambda: packed.read(1 << 20), b""), scratch_file(scratch))
            self.file = file = _open(path, scratch, options)
        self.format: Format = file.format
        self.names, self.decimal = file.names, options.decimal or file.decimal
        self.schema = file.schema if isinstance(file, Parquet) else text_table([], self.names).schema
        self.index_names = file.index_names if isinstance(file, Parquet) else []
        self.doubt = file.layout.doubt if isinstance(file, Delimited) else None
        self._all_rows: Table = file if isinstance(file, Parquet) else _ParsedOnce(file, self.decimal, scratch)

    @cached_property
    def totals(self) -> Totals:
        if self._options.totals is False:
            return Totals()
        with reading(self.name):
            candidates = find_candidates(self._all_rows)  # this reads to the end, and so finds the margins
            return prove_totals(self._all_rows, candidates, self.file.margins)

    def batches(self) -> Iterator[pa.Table]:
        return self.without_totals(self._all_rows.batches())

    def exact_batches(self) -> Iterator[pa.Table]:
        """For converting. Cells that `batches` gives only nearly enough to be recognised are given in full."""
        file = self.file
        return self.without_totals(file.exact_batches()) if isinstance(file, Parquet | JsonLines) else self.batches()

    def without_totals(self, batches: Iterable[pa.Table]) -> Iterator[pa.Table]:
        """Of batches with all the file's rows."""
        totals, first = self.totals.rows, 0
        with reading(self.name):
            for batch in batches:
                yield batch.filter(~np.isin(first + np.arange(batch.num_rows), totals)) if len(totals) else batch
                first += batch.num_rows

    def in_file_rows(self, edits: Edits) -> Edits:
        return replace(edits, rows=self.totals.file_rows(edits.rows))

    def copy_at(self, path: Path, scratch: Path) -> "Part":
        """A copy that was made of this part, read in the same way."""
        return Part(path, self.name, scratch, self._options)

    def template(self, edits: Edits) -> Template:
        edits = self.in_file_rows(edits)
        with reading(self.name):
            template = self.file.template(edits, following_totals(self._all_rows, self.totals, edits))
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
        self.notes: Notes = {}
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
        self.notes = {note: share for part in self.parts for note, share in part.file.notes.items()}

    def take(self, rows: Ints, columns: Collection[str] | None = None) -> pa.Table:
        """These rows, in this order. Other `columns` are left empty, as there may be a million rows."""
        order, first, found = np.argsort(rows, kind="stable"), 0, []
        for batch in self.batches():
            start, stop = np.searchsorted(rows[order], [first, first + batch.num_rows])
            cells = [
                batch[name] if columns is None or name in columns else pa.nulls(batch.num_rows) for name in self.names
            ]
            found.append(pa.table(cells, names=self.names).take(rows[order[start:stop]] - first))
            first += batch.num_rows
        return pa.concat_tables(found).take(np.argsort(order))
