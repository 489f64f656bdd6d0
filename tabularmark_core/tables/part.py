"""One file of a source, read strictly."""

import gzip
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa

from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.base import Edits, Format, Notes, ReadOptions, SourceFile, Table, Template, text_table
from tabularmark_core.tables.copies.splice import Gzipped, write_chunks
from tabularmark_core.tables.formats.delimited.reader import Delimited
from tabularmark_core.tables.formats.json_tables import JsonLines, is_json_lines
from tabularmark_core.tables.formats.parquet.reader import Parquet
from tabularmark_core.tables.formats.parquet.storage import int96_unit
from tabularmark_core.tables.formats.sniff import container_of, is_json, reading
from tabularmark_core.tables.formats.workbook import Sheet, source_sheet
from tabularmark_core.tables.naming import renamed
from tabularmark_core.tables.text import TextFile, is_code_page, scratch_file
from tabularmark_core.tables.totals.keeping import following_totals
from tabularmark_core.tables.totals.proving import Totals, find_candidates, prove_totals

_FORMATS = "A source is delimited text or JSON Lines (also gzipped), Parquet or xlsx; save it as one of those."


def _open(path: Path, scratch: Path, options: ReadOptions, names: Sequence[str]) -> SourceFile:
    """Returns the reader for a file's format, which is told from its content."""
    container = container_of(path)
    if container == "parquet":
        return Parquet(path)
    if container == "xlsx":
        return source_sheet(path, scratch, options)
    if container != "text":
        raise UnreadableError(f"it is in {container} format. {_FORMATS}")
    text = TextFile.open(path, scratch, options.encoding, strict=True)
    if not is_json(text):
        return Delimited(text, options, scratch, strict=True, names=names)
    if not is_json_lines(text, strict=True):
        raise UnreadableError(f"it is one JSON document. {_FORMATS}")
    return JsonLines(text, strict=True)


class _ParsedOnce:
    """A table whose text is parsed once. Later passes read the cells back from a scratch file."""

    def __init__(self, file: SourceFile, decimal: str | None, scratch: Path) -> None:
        self._file = file
        self._scratch = scratch
        self.names = file.names
        self.decimal = decimal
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
    """One file of a source. Its rows leave out totals. `scratch` takes working files and must outlive it.

    `names` are the table's, where another part has shown them. This one may lack a header, or have another order.
    `renames` say what its columns have been called since it was written.
    """

    def __init__(
        self,
        path: Path,
        name: str,
        scratch: Path,
        options: ReadOptions,
        names: Sequence[str] = (),
        renames: Mapping[str, str] | None = None,
    ) -> None:
        self.name = name
        self.size = path.stat().st_size
        self._options = options
        self._renames = renames or {}
        with reading(name):
            self.gzipped = container_of(path) == "gzip"
            if self.gzipped:
                with gzip.open(path) as packed:
                    path = write_chunks(iter(lambda: packed.read(1 << 20), b""), scratch_file(scratch))
            file = _open(path, scratch, options, names)
        self.file = file
        self.format: Format = file.format
        self.names = renamed(file.names, self._renames)
        self.decimal = options.decimal or file.decimal
        self.file_names = file.names  # as its header has them, with any that are held back
        self.held_back: list[str] = []  # columns that are not on sale, and were cut out of it
        self.schema = file.schema if isinstance(file, Parquet) else text_table([], self.names).schema
        if self.schema.names != self.names:
            self.schema = pa.schema(map(pa.Field.with_name, self.schema, self.names))
        self.index_names = renamed(file.index_names, self._renames) if isinstance(file, Parquet) else []
        self._all_rows: Table = file if isinstance(file, Parquet) else _ParsedOnce(file, self.decimal, scratch)

    @property
    def empty_names(self) -> list[str]:
        """The columns of a Parquet file that have no value in any row."""
        with reading(self.name):
            return renamed(self.file.empty_names, self._renames) if isinstance(self.file, Parquet) else []

    @property
    def code_page(self) -> str | None:
        """The encoding of a text file that is not Unicode."""
        if isinstance(self.file, Delimited | JsonLines) and is_code_page(self.file.text.encoding):
            return self.file.text.encoding
        return None

    @property
    def doubt(self) -> str | None:
        """Why some cells may not mean what they are read as. A copy that keeps their bytes is right even so."""
        if isinstance(self.file, Delimited):
            return self.file.layout.doubt
        if isinstance(self.file, Sheet):
            return self.file.doubt
        return None

    def open(self, scratch: Path, names: Sequence[str] = ()) -> "Part":
        """Returns the part itself, which is on this machine and stays open from stage to stage."""
        return self

    @cached_property
    def totals(self) -> Totals:
        """The file's rows of totals, and the figures that sum up its cells."""
        if self._options.totals is False:
            return Totals()
        with reading(self.name):
            candidates = find_candidates(self._all_rows)  # this reads to the end, and so finds the margins
            return prove_totals(self._all_rows, candidates, self.file.margins)

    @cached_property
    def other_records(self) -> tuple[int | None, list[int]]:
        """For delimited text, the numbers of the header's record and of all others that are not rows."""
        assert isinstance(self.file, Delimited)
        return self.file.other_records(self.totals.rows)

    def batches(self) -> Iterator[pa.Table]:
        return self.without_totals(self._all_rows.batches())

    def exact_batches(self) -> Iterator[pa.Table]:
        """Returns the rows for converting. Cells that `batches` gives only nearly enough to recognise come in full."""
        if isinstance(self.file, Parquet | JsonLines):
            return self.without_totals(self.file.exact_batches())
        return self.batches()

    def file_batches(self) -> Iterator[pa.Table]:
        """Yields the rows as `exact_batches` does, but with any totals, and with times that keep their type."""
        with reading(self.name):
            if isinstance(self.file, Parquet):
                batches = self.file.batches(int96_unit(self.file.path))
            elif isinstance(self.file, JsonLines):
                batches = self.file.exact_batches()
            else:
                batches = self._all_rows.batches()
            yield from map(self._named, batches)

    def _named(self, batch: pa.Table) -> pa.Table:
        return batch.rename_columns(self.names) if self._renames else batch

    def without_totals(self, batches: Iterable[pa.Table]) -> Iterator[pa.Table]:
        """Yields batches that have all the file's rows, less its totals and under today's names."""
        total_rows = self.totals.rows
        first = 0
        with reading(self.name):
            for batch in map(self._named, batches):
                if len(total_rows):
                    yield batch.filter(~np.isin(first + np.arange(batch.num_rows), total_rows))
                else:
                    yield batch
                first += batch.num_rows

    def in_file_rows(self, edits: Edits) -> Edits:
        """Returns the edits with their rows numbered as the file's are, totals included."""
        return replace(edits, rows=self.totals.file_rows(edits.rows))

    def copy_at(self, path: Path, scratch: Path) -> "Part":
        """Opens a copy that was made of this part, and reads it in the same way."""
        return Part(path, self.name, scratch, self._options, self.file.names, self._renames)

    def template(self, edits: Edits, day_first: Sequence[bool] = ()) -> Template:
        """Returns the template for copies with any of these edits. Their totals follow what the edits add."""
        edits = self.in_file_rows(edits)
        with reading(self.name):
            template = self.file.template(edits, following_totals(self._all_rows, self.totals, edits), day_first)
        return Gzipped(template) if self.gzipped else template
