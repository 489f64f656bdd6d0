"""A source: one file, or several parts with the same columns. Only jobs read it, a piece at a time."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, chain, pairwise
from pathlib import Path
from typing import Protocol

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Ints
from tabularmark_core.errors import UnreadableError
from tabularmark_core.running import pieces
from tabularmark_core.running.pieces import Openable, Pieces, runs_of
from tabularmark_core.running.runner import Runner
from tabularmark_core.tables.base import Format, Notes, ReadOptions
from tabularmark_core.tables.cells.encoder import opening
from tabularmark_core.tables.part import Part

_STAGE = "Reading the source"


class PartFile(Openable[Part], Protocol):
    """A part that is open already, or one for a worker to fetch."""

    @property
    def size(self) -> int: ...


@dataclass(frozen=True)
class Header:
    """What a part says of itself before its rows are read."""

    name: str
    names: list[str]
    format: Format
    decimal: str | None
    schema: pa.Schema
    gzipped: bool
    index_names: list[str]  # columns that the file itself says label its rows

    @classmethod
    def of(cls, file: PartFile, scratch: Path) -> "Header":
        part = file.open(scratch)
        return cls(part.name, part.names, part.format, part.decimal, part.schema, part.gzipped, part.index_names)

    def require_like(self, other: "Header | Part", source: str) -> None:
        if (other.names, other.format) != (self.names, self.format):
            raise UnreadableError(
                f"Cannot read {source}: {other.name} has other columns or another format than {self.name}. "
                "Keep only the parts of one table in the folder."
            )

    def widened(self, other: "Header", source: str) -> "Header":
        """Parts that were saved one by one may differ in a type: whole numbers in one, and floats around gaps."""
        self.require_like(other, source)
        try:
            return replace(self, schema=pa.unify_schemas([self.schema, other.schema], promote_options="permissive"))
        except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
            raise UnreadableError(
                f"Cannot read {source}: {other.name} has other types than the parts before it ({error}). "
                "Save all parts with one schema."
            ) from None


def _conform(batch: pa.Table, schema: pa.Schema) -> pa.Table:
    for index, (column, field) in enumerate(zip(batch.columns, schema, strict=True)):
        if column.type != field.type:
            # A float32 stands for its shortest text, and not for the double nearest to it.
            column = column.cast(pa.string()) if column.type == pa.float32() else column
            batch = batch.set_column(index, field, column.cast(field.type, safe=False))
    return batch


class Piece:
    """Parts that follow each other, open on this machine. Rows are numbered through them."""

    def __init__(self, parts: Sequence[Part], header: Header) -> None:
        self.parts, self.names, self.decimal, self._schema = parts, header.names, header.decimal, header.schema
        self.part_rows: list[int] = []  # these two are known once `batches` has run
        self.notes: Notes = {}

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
        """These rows, which ascend. Other `columns` are left empty, as there may be a million rows."""
        first, found = 0, []
        for batch in chain([self._schema.empty_table()], self.batches()):
            start, stop = np.searchsorted(rows, [first, first + batch.num_rows])
            cells = [
                batch[name] if columns is None or name in columns else pa.nulls(batch.num_rows) for name in self.names
            ]
            found.append(pa.table(cells, names=self.names).take(rows[start:stop] - first))
            first += batch.num_rows
        return pa.concat_tables(found)


@dataclass(frozen=True, repr=False)
class _Files:
    source: str
    header: Header
    files: Sequence[PartFile]

    def open(self, scratch: Path) -> Piece:
        parts = [file.open(scratch) for file in self.files]
        for part in parts:
            self.header.require_like(part, self.source)
        return Piece(parts, self.header)


def _opening_of(files: Openable[Piece], scratch: Path) -> list[pa.Table]:
    return opening(files.open(scratch).batches())


class Source:
    """Rows are numbered through all parts, in order. The pieces go by the parts' sizes alone, whatever the runner."""

    def __init__(self, name: str, parts: Sequence[PartFile], runner: Runner) -> None:
        self.name, self.parts, self.runner = name, parts, runner
        self.header = runner.run(_STAGE, Header.of, parts[0])
        if self.header.format == "parquet":  # only there can types differ
            for other in runner.map(_STAGE, Header.of, parts[1:], len(parts) - 1):
                self.header = self.header.widened(other, name)
        self.names, self.decimal = self.header.names, self.header.decimal
        self._runs = runs_of([part.size for part in parts], pieces.PIECE_BYTES)
        self.pieces = Pieces(runner, [_Files(name, self.header, [parts[at] for at in run]) for run in self._runs])

    @classmethod
    def open(cls, path: Path, scratch: Path, options: ReadOptions | None = None) -> "Source":
        return cls(path.name, [Part(path, path.name, scratch, options or ReadOptions())], Runner(scratch))

    def whole(self) -> Piece:
        """For a source that is on this machine."""
        assert not self.runner.is_remote
        return _Files(self.name, self.header, self.parts).open(self.runner.scratch)

    @cached_property
    def opening(self) -> pa.Table:
        """The first rows, which settle how the columns are read and spelled."""
        batches = chain.from_iterable(self.runner.run(_STAGE, _opening_of, files) for files in self.pieces.items)
        return pa.concat_tables(opening(batches) or [self.header.schema.empty_table()])

    def spans(self, part_rows: Sequence[int]) -> list[range]:
        """Each piece's rows."""
        starts = list(accumulate(part_rows, initial=0))
        return [range(starts[run.start], starts[run.stop]) for run in self._runs]

    def take(self, rows: Ints, part_rows: Sequence[int], columns: Collection[str] | None = None) -> pa.Table:
        """These rows, in this order. It reads every part, so ask for all that are wanted at once."""
        order, spans = np.argsort(rows, kind="stable"), self.spans(part_rows)
        cuts = pairwise(np.searchsorted(rows[order], [*(span.start for span in spans), spans[-1].stop]))
        own = ((rows[order[slice(*cut)]] - span.start,) for cut, span in zip(cuts, spans, strict=True))
        found = self.pieces.each("Reading sampled rows", partial(Piece.take, columns=columns), own)
        return pa.concat_tables(found).take(np.argsort(order))
