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
_DAY_AND_MONTH_FIRST = r"(^|[^\d:./-])\d\d?[-/. ]+\d\d?[-/. ]+\d"


def partition_of(part: str) -> dict[str, str | None]:
    """Returns the cells that Hive, Spark and pyarrow keep in the names of a part's folders, as in `year=2025/`."""
    cells: dict[str, str | None] = {}
    for folder in part.split("/")[:-1]:
        if "=" in folder[1:]:
            name, _, value = folder.partition("=")
            cells[tidy_name(unquote(name))] = None if value == _NO_PARTITION else unquote(value)
    return cells


def with_partitions(rows: pa.Table, part: str, partitions: Sequence[str]) -> pa.Table:
    """Adds the part's `partitions` as columns of text, for where the rows leave their part."""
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
    code_page: str | None  # its encoding, if it is text and not Unicode

    @classmethod
    def of(cls, file: PartFile, scratch: Path) -> "Header":
        part = file.open(scratch)
        return cls(
            name=part.name,
            names=part.names,
            format=part.format,
            decimal=part.decimal,
            schema=part.schema,
            gzipped=part.gzipped,
            index_names=part.index_names,
            file_names=part.file_names,
            held_back=part.held_back,
            code_page=part.code_page,
        )

    @property
    def is_unnamed(self) -> bool:
        """Whether it is delimited text without names, whose columns are called by their places."""
        return self.format == "csv" and self.names == column_names([""] * len(self.names))

    def require_like(self, other: Part, source: str) -> None:
        """Checks that another part has this one's format and columns, in any order."""
        if (set(other.names), other.format) != (set(self.names), self.format):
            raise UnreadableError(
                f"Cannot read {source}: {other.name} has other columns or another format than {self.name}. Move what "
                "is not a part of this table out of the folder, or give all its parts the same header."
            )


def _types_in(header: Header, source: str, without_empty: bool, file: PartFile, scratch: Path) -> tuple[str, pa.Schema]:
    """Returns a part's name and its types. With `without_empty`, a column that has no values has no type."""
    part = file.open(scratch)
    header.require_like(part, source)
    empty = part.empty_names if without_empty else []
    fields = [(name, pa.null() if name in empty else part.schema.field(name).type) for name in header.names]
    return part.name, pa.schema(fields)


def _widened(schemas: Iterable[tuple[str, pa.Schema]], source: str) -> pa.Schema:
    """Returns a schema that holds the values of all these, each of which comes after its part's name.

    Parts that were saved one by one may differ in a type: whole numbers in one, and floats around gaps.
    """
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
    """Returns the batch with the schema's order of columns and its types."""
    if batch.column_names != schema.names:
        batch = batch.select(schema.names)
    for index, (column, field) in enumerate(zip(batch.columns, schema, strict=True)):
        if column.type == field.type:
            continue
        if column.type == pa.float32():  # it stands for its shortest text, and not for the double nearest to it
            column = column.cast(pa.string())
        if column.null_count == len(column):
            column = pa.nulls(len(column), field.type)
        else:
            column = column.cast(field.type, safe=False)
        batch = batch.set_column(index, field, column)
    return batch


class Piece:
    """Parts that follow each other, open on this machine. Rows are numbered through them."""

    def __init__(self, parts: Sequence[Part], header: Header) -> None:
        self.parts = parts
        self.names = header.names
        self.decimal = header.decimal
        self._schema = header.schema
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
        """Returns these rows, which ascend. Only `columns` are filled, if given, as there may be a million rows."""
        first = 0
        found = []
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
    """The files of a piece, before they are opened."""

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
    """Returns what `orders_shown` gives for each of these columns of a piece."""
    shown: list[set[bool | None]] = [set() for _ in columns]
    for batch in piece.batches():
        for orders, column in zip(shown, columns, strict=True):
            orders |= orders_shown(pc.utf8_trim_whitespace(pc.unique(as_text(batch.column(column)))))
    return shown


def _may_be_either(texts: pa.Array) -> bool:
    """Checks whether these dates leave the order of day and month open. 01/01/2025 does, and 2025-01-01 does not."""
    has_day_and_month = pc.any(pc.match_substring_regex(texts, _DAY_AND_MONTH_FIRST)).as_py()
    return bool(has_day_and_month) and len(orders_shown(texts) - {None}) != 1


class Source:
    """A table in one or more parts, whose rows are numbered through all of them in order.

    The parts are grouped into pieces by their sizes alone, whatever the runner.
    """

    def __init__(self, name: str, files: Sequence[PartFile], runner: Runner, day_first: bool | None = None) -> None:
        self.name = name
        self.runner = runner
        self.day_first = day_first

        # On this machine a part is opened and parsed once. A worker fetches it for each job.
        first = files[0] if runner.is_remote else files[0].open(runner.scratch)
        self.header = runner.run(_STAGE, Header.of, first)
        if self.header.is_unnamed and len(files) > 1:
            others = runner.map(_STAGE, Header.of, files[1:], len(files) - 1)
            self.header = next((other for other in others if not other.is_unnamed), self.header)
            first = files[0]  # to be opened again, under those names
        self.names = self.header.names
        self.decimal = self.header.decimal

        named = [_Named(file, self.header.file_names) for file in (first, *files[1:])]
        self.parts: Sequence[PartFile] = named if runner.is_remote else [file.open(runner.scratch) for file in named]
        if self.header.format == "parquet" and len(files) > 1:  # only there can types differ
            self.header = replace(self.header, schema=self._common_types())

        self._runs = runs_of([part.size for part in files], running.PIECE_BYTES)
        pieces = [_PieceFiles(name, self.header, self.parts[run.start : run.stop]) for run in self._runs]
        self.pieces = Pieces(runner, pieces)

    @classmethod
    def open(cls, path: Path, scratch: Path, options: ReadOptions | None = None) -> "Source":
        """Opens a source of one file on this machine."""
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
        """Returns all the parts as one piece. The source must be on this machine."""
        assert not self.runner.is_remote
        return _PieceFiles(self.name, self.header, self.parts).open(self.runner.scratch)

    @property
    def held_back(self) -> list[str]:
        """The columns that were cut out of its parts. On a cluster, only the first part's are known."""
        names = list(self.header.held_back)
        for part in self.parts:
            if isinstance(part, Part):
                names += part.held_back
        return list(dict.fromkeys(names))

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
        """How each column's text is understood, as the first rows show it.

        Where those leave the order of day and month open, the other rows settle it, or else the setting.
        """
        if not self.opening:
            return [Reading()] * len(self.names)
        readings = infer_readings(self.opening, self.decimal)
        if self.day_first is not None:
            for column, cells in enumerate(self.opening.columns):
                if not len(examples(cells)):
                    readings[column] = replace(readings[column], day_first=self.day_first)
        in_doubt = [
            column
            for column, reading in enumerate(readings)
            if reading.kind == "date" and _may_be_either(examples(self.opening.column(column)))
        ]
        if in_doubt:
            for column, shown in zip(in_doubt, self._date_orders(in_doubt), strict=True):
                readings[column] = self._with_date_order(readings[column], shown)
        return readings

    def _date_orders(self, columns: Sequence[int]) -> list[set[bool | None]]:
        """Returns what `orders_shown` gives for each of these columns, over all the rows."""
        shown: list[set[bool | None]] = [set() for _ in columns]
        for in_piece in self.pieces.each("Reading dates", partial(_date_orders_in, columns)):
            for orders, more in zip(shown, in_piece, strict=True):
                orders |= more
        return shown

    def _with_date_order(self, reading: Reading, shown: set[bool | None]) -> Reading:
        proven = [order for order in shown if order is not None]
        day_first = proven[0] if len(proven) == 1 else self.day_first
        if day_first is None:
            return replace(reading, either_order=None in shown)
        return replace(reading, day_first=day_first)

    def spans(self, part_rows: Sequence[int]) -> list[range]:
        """Returns the numbers of each piece's rows, given how many rows each part has."""
        starts = list(accumulate(part_rows, initial=0))
        return [range(starts[run.start], starts[run.stop]) for run in self._runs]

    def take(self, rows: Ints, part_rows: Sequence[int], columns: Collection[str] | None = None) -> pa.Table:
        """Returns these rows, in this order. It reads every piece that has any, so ask for all of them at once."""
        order = np.argsort(rows, kind="stable")
        ascending = rows[order]
        spans = self.spans(part_rows)
        cuts = np.searchsorted(ascending, [*(span.start for span in spans), spans[-1].stop])
        by_piece = [
            ascending[start:stop] - span.start for (start, stop), span in zip(pairwise(cuts), spans, strict=True)
        ]
        # Where no row is wanted, the first piece gives the empty table.
        wanted = [index for index, numbers in enumerate(by_piece) if len(numbers)] or [0]
        holders = Pieces(self.runner, [self.pieces.items[index] for index in wanted])
        arguments = [(by_piece[index],) for index in wanted]
        found = holders.each("Reading sampled rows", partial(Piece.take, columns=columns), arguments)
        return pa.concat_tables(found).take(np.argsort(order))
