"""A source: one file, or several parts with the same columns. Only jobs read it, a piece at a time."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, chain, pairwise
from pathlib import Path
from typing import Protocol
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import Ints
from tabularmark_core.errors import UnreadableError
from tabularmark_core.running import runner as running
from tabularmark_core.running.runner import Openable, Pieces, Runner, runs_of
from tabularmark_core.tables.base import Format, Notes, ReadOptions, column_names, tidy_name
from tabularmark_core.tables.cells.dates import orders_shown
from tabularmark_core.tables.cells.encoder import opening
from tabularmark_core.tables.cells.values import Reading, as_text, examples, infer_readings
from tabularmark_core.tables.part import Part

_STAGE = "Reading the source"
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def partition_of(part: str) -> dict[str, str | None]:
    """The columns that Hive, Spark and pyarrow keep in the names of a part's folders, as in `year=2025/`."""
    pairs = (folder.partition("=") for folder in part.split("/")[:-1] if "=" in folder[1:])
    return {tidy_name(unquote(name)): None if value == _NO_PARTITION else unquote(value) for name, _, value in pairs}


def with_partitions(rows: pa.Table, part: str, partitions: Sequence[str]) -> pa.Table:
    """With those as columns of text, for where the rows leave their part."""
    for name in partitions:
        rows = rows.append_column(name, pa.repeat(pa.scalar(partition_of(part).get(name), pa.string()), rows.num_rows))
    return rows


class PartFile(Protocol):
    """A part that is open already, or one for a worker to fetch."""

    @property
    def name(self) -> str: ...

    @property
    def size(self) -> int: ...

    def open(self, scratch: Path, /, names: Sequence[str] = ()) -> Part: ...


@dataclass(frozen=True, repr=False)
class _Named:
    """A part that is opened under the table's names."""

    file: PartFile
    names: Sequence[str]

    @property
    def name(self) -> str:
        return self.file.name

    @property
    def size(self) -> int:
        return self.file.size

    def open(self, scratch: Path, names: Sequence[str] = ()) -> Part:
        return self.file.open(scratch, self.names)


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
    file_names: list[str]  # before any was renamed or held back
    held_back: list[str]

    @classmethod
    def of(cls, file: PartFile, scratch: Path) -> "Header":
        part = file.open(scratch)
        columns = part.index_names, part.file_names, part.held_back
        return cls(part.name, part.names, part.format, part.decimal, part.schema, part.gzipped, *columns)

    @property
    def is_unnamed(self) -> bool:
        return self.format == "csv" and self.names == column_names([""] * len(self.names))

    def require_like(self, other: Part, source: str) -> None:
        if (set(other.names), other.format) != (set(self.names), self.format):
            raise UnreadableError(
                f"Cannot read {source}: {other.name} has other columns or another format than {self.name}. Move what "
                "is not a part of this table out of the folder, or give all its parts the same header."
            )


def _types_in(header: Header, source: str, without_empty: bool, file: PartFile, scratch: Path) -> tuple[str, pa.Schema]:
    header.require_like(part := file.open(scratch), source)
    empty = part.empty_names if without_empty else []
    return part.name, pa.schema(
        [(name, pa.null() if name in empty else part.schema.field(name).type) for name in header.names]
    )


def _widened(schemas: Iterable[tuple[str, pa.Schema]], source: str) -> pa.Schema:
    """Parts that were saved one by one may differ in a type: whole numbers in one, and floats around gaps."""
    common: list[pa.Schema] = []
    for name, schema in schemas:
        try:
            common = [pa.unify_schemas([*common, schema], promote_options="permissive")]
        except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
            raise UnreadableError(
                f"Cannot read {source}: {name} has other types than the parts before it ({error}). "
                "Save all parts with one schema."
            ) from None
    return common[0]


def _conform(batch: pa.Table, schema: pa.Schema) -> pa.Table:
    batch = batch if batch.column_names == schema.names else batch.select(schema.names)
    for index, (column, field) in enumerate(zip(batch.columns, schema, strict=True)):
        if column.type != field.type:
            # A float32 stands for its shortest text, and not for the double nearest to it.
            column = column.cast(pa.string()) if column.type == pa.float32() else column
            is_empty = column.null_count == len(column)
            batch = batch.set_column(
                index, field, pa.nulls(len(column), field.type) if is_empty else column.cast(field.type, safe=False)
            )
    return batch


class Piece:
    """Parts that follow each other, open on this machine. Rows are numbered through them."""

    def __init__(self, parts: Sequence[Part], header: Header) -> None:
        self.parts, self.names, self.decimal, self._schema = parts, header.names, header.decimal, header.schema
        self.part_rows: list[int] = []  # these two are known once `batches` has run
        self.notes: Notes = {}

    def batches_of(self, part: Part) -> Iterator[pa.Table]:
        return (_conform(batch, self._schema) for batch in part.batches())

    def batches(self) -> Iterator[pa.Table]:
        counts = []
        for part in self.parts:
            counts.append(0)
            for batch in self.batches_of(part):
                counts[-1] += batch.num_rows
                yield batch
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
class _PieceFiles:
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


def _date_orders_in(columns: Sequence[int], piece: Piece) -> list[set[bool | None]]:
    shown: list[set[bool | None]] = [set() for _ in columns]
    for batch in piece.batches():
        for own, column in zip(shown, columns, strict=True):
            own |= orders_shown(pc.utf8_trim_whitespace(pc.unique(as_text(batch.column(column)))))
    return shown


def _may_be_either(texts: pa.Array) -> bool:
    """Whether these dates leave the order of day and month open. 01/01/2025 does, and 2025-01-01 does not."""
    has_day_and_month = pc.any(pc.match_substring_regex(texts, r"(^|[^\d:./-])\d\d?[-/. ]+\d\d?[-/. ]+\d")).as_py()
    return bool(has_day_and_month) and len(orders_shown(texts) - {None}) != 1


class Source:
    """Rows are numbered through all parts, in order. The pieces go by the parts' sizes alone, whatever the runner."""

    def __init__(self, name: str, files: Sequence[PartFile], runner: Runner, day_first: bool | None = None) -> None:
        """On this machine a part is opened and parsed once. A worker fetches it for each job."""
        self.name, self.runner, self.day_first = name, runner, day_first
        first = files[0] if runner.is_remote else files[0].open(runner.scratch)
        self.header = runner.run(_STAGE, Header.of, first)
        if self.header.is_unnamed and len(files) > 1:
            others = runner.map(_STAGE, Header.of, files[1:], len(files) - 1)
            self.header, first = next((other for other in others if not other.is_unnamed), self.header), files[0]
        self.names, self.decimal = self.header.names, self.header.decimal
        named = [_Named(file, self.header.file_names) for file in (first, *files[1:])]
        self.parts: Sequence[PartFile] = named if runner.is_remote else [file.open(runner.scratch) for file in named]
        if self.header.format == "parquet" and len(files) > 1:  # only there can types differ
            self.header = replace(self.header, schema=self._common_types())
        self._runs = runs_of([part.size for part in files], running.PIECE_BYTES)
        self.pieces = Pieces(
            runner, [_PieceFiles(name, self.header, [self.parts[at] for at in run]) for run in self._runs]
        )

    @classmethod
    def open(cls, path: Path, scratch: Path, options: ReadOptions | None = None) -> "Source":
        options = options or ReadOptions()
        return cls(path.name, [Part(path, path.name, scratch, options)], Runner(scratch), options.day_first)

    def _common_types(self) -> pa.Schema:
        def widened(without_empty: bool) -> pa.Schema:
            work = partial(_types_in, self.header, self.name, without_empty)
            return _widened(self.runner.map(_STAGE, work, self.parts, len(self.parts)), self.name)

        try:
            return widened(without_empty=False)
        except UnreadableError:
            return widened(without_empty=True)  # which takes a look at the rows

    def whole(self) -> Piece:
        """For a source that is on this machine."""
        assert not self.runner.is_remote
        return _PieceFiles(self.name, self.header, self.parts).open(self.runner.scratch)

    @property
    def held_back(self) -> list[str]:
        """The columns that were cut out of its parts. On a cluster, only the first part's are known."""
        opened = [part for part in self.parts if isinstance(part, Part)]
        return list(dict.fromkeys([*self.header.held_back, *(name for part in opened for name in part.held_back)]))

    @cached_property
    def partitions(self) -> list[str]:
        """The columns that stand only in the parts' names."""
        names = dict.fromkeys(name for part in self.parts for name in partition_of(part.name))
        return [name for name in names if name not in self.names]

    @cached_property
    def opening(self) -> pa.Table:
        """The first rows, which settle how the columns are read and spelled."""
        batches = chain.from_iterable(self.runner.run(_STAGE, _opening_of, files) for files in self.pieces.items)
        return pa.concat_tables(opening(batches) or [self.header.schema.empty_table()])

    @cached_property
    def readings(self) -> list[Reading]:
        """Where the first rows leave the order of day and month open, the others settle it, or else the setting."""
        if not self.opening:
            return [Reading()] * len(self.names)
        readings = infer_readings(self.opening, self.decimal)
        for at, column in enumerate(self.opening.columns if self.day_first is not None else ()):
            readings[at] = (
                readings[at] if len(examples(column)) else replace(readings[at], day_first=bool(self.day_first))
            )
        dates = (at for at, reading in enumerate(readings) if reading.kind == "date")
        if in_doubt := [at for at in dates if _may_be_either(examples(self.opening.column(at)))]:
            by_piece = zip(*self.pieces.each("Reading dates", partial(_date_orders_in, in_doubt)), strict=True)
            for at, shown in zip(in_doubt, (set[bool | None]().union(*own) for own in by_piece), strict=True):
                proven = [order for order in shown if order is not None]
                if (order := proven[0] if len(proven) == 1 else self.day_first) is not None:
                    readings[at] = replace(readings[at], day_first=order)
                else:
                    readings[at] = replace(readings[at], either_order=None in shown)
        return readings

    def spans(self, part_rows: Sequence[int]) -> list[range]:
        """Each piece's rows."""
        starts = list(accumulate(part_rows, initial=0))
        return [range(starts[run.start], starts[run.stop]) for run in self._runs]

    def take(self, rows: Ints, part_rows: Sequence[int], columns: Collection[str] | None = None) -> pa.Table:
        """These rows, in this order. It reads every piece that has any, so ask for all that are wanted at once."""
        order, spans = np.argsort(rows, kind="stable"), self.spans(part_rows)
        cuts = pairwise(np.searchsorted(rows[order], [*(span.start for span in spans), spans[-1].stop]))
        own = [rows[order[slice(*cut)]] - span.start for cut, span in zip(cuts, spans, strict=True)]
        wanted = [at for at, some in enumerate(own) if len(some)] or [0]
        holders = Pieces(self.runner, [self.pieces.items[at] for at in wanted])
        found = holders.each(
            "Reading sampled rows", partial(Piece.take, columns=columns), [(own[at],) for at in wanted]
        )
        return pa.concat_tables(found).take(np.argsort(order))
