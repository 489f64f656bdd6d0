"""Collects the rows of a file's tables as they come, in any order, and keeps most of them on disk."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import pyarrow as pa

from tabularmark_core.errors import LimitError
from tabularmark_core.tables import limits
from tabularmark_core.tables.base import Notes, ReadOptions, Table, column_names
from tabularmark_core.tables.formats.header import first_table_row, read_header
from tabularmark_core.tables.text import scratch_file

Row = Sequence[str | bytes | None]

_HELD_CELLS = 400_000  # in memory as rows, over all tables
_OPENING_ROWS = 200  # are searched for a header
_FEW_CHARACTERS = 200  # outside any table need no note, unless they are over a tenth of the text


@dataclass(frozen=True)
class Embedded:
    """Text that was found inside a file, and is to be read as a file of its own."""

    path: Path
    options: ReadOptions | None = None  # for delimited text whose dialect is known


Found = Iterator[Table | Embedded]


class _SpooledTable:
    """One table of a spool: the rows that are still held, and the pieces into which earlier ones were put."""

    decimal: str | None = None

    def __init__(self, header: Sequence[str] | None, decode: Callable[[pa.Array], pa.Array] | None) -> None:
        self.header = None if header is None else list(header)  # None: it is among the first rows, if anywhere
        self.fields: dict[str, None] = {}
        self.held: list[Row] = []
        self.names: list[str] = []
        self.notes: Notes = {}
        self._decode = decode
        self._width = 0
        self._rows_above = 0  # titles and the header, at the top of the first piece
        self._pieces: list[Path | pa.Table] = []

    def put_away(self, scratch: Path | None) -> None:
        """Turns the held rows into a piece, which goes into a file in `scratch`, or stays in memory if that is None."""
        if not self.held:
            return
        self._width = max(self._width, *map(len, self.held))
        if self._width > limits.COLUMNS:
            raise LimitError(f"it has over {limits.COLUMNS:,} columns. Keep the ones that matter and try again.")
        columns = [pa.array(cells, pa.string()) for cells in zip_longest(*self.held)]
        if self._decode:
            columns = list(map(self._decode, columns))
        piece = pa.table(columns, [""] * len(columns))
        if self.header is None:
            self._find_header(piece)
        self.held = []
        if scratch is None:
            self._pieces.append(piece)
            return
        path = scratch_file(scratch)
        with pa.ipc.new_stream(str(path), piece.schema) as writer:
            writer.write_table(piece)
        self._pieces.append(path)

    def _find_header(self, piece: pa.Table) -> None:
        columns = (column.slice(0, _OPENING_ROWS).fill_null("").to_pylist() for column in piece.columns)
        rows = list(zip(*columns, strict=True))
        first = first_table_row(rows)
        self.header, lines = read_header(rows[first:], piece.num_columns, ReadOptions())
        self._rows_above = first + lines

    def finish(self) -> None:
        self.put_away(None)
        self.names = column_names([*(self.header or []), *[""] * self._width][: self._width])

    def batches(self) -> Iterator[pa.Table]:
        for number, stored in enumerate(self._pieces):
            piece = _take_back(stored) if isinstance(stored, Path) else stored
            missing = [pa.nulls(piece.num_rows, pa.string())] * (self._width - piece.num_columns)
            yield pa.table([*piece.columns, *missing], self.names).slice(self._rows_above if number == 0 else 0)


def _take_back(path: Path) -> pa.Table:
    """Reads a piece from its file, and deletes the file."""
    with pa.OSFile(str(path)) as file:
        piece = pa.ipc.open_stream(file).read_all()
    path.unlink()
    return piece


class Spool:
    """Takes the rows of several tables, each under a key of its own. The tables can then be read once."""

    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self._held_cells = 0
        self._tables: dict[Hashable, _SpooledTable] = {}

    def __contains__(self, key: Hashable) -> bool:
        return key in self._tables

    def start(
        self, key: Hashable, header: Sequence[str] | None, decode: Callable[[pa.Array], pa.Array] | None = None
    ) -> None:
        """Starts a table, unless it is known. Without a `header` one is looked for. `decode` converts each column."""
        if key not in self._tables:
            if len(self._tables) >= limits.TABLES:
                raise too_many_tables()
            self._tables[key] = _SpooledTable(header, decode)

    def add(self, key: Hashable, row: Row) -> None:
        """Adds a row to a table that has been started. An empty row is dropped."""
        if row:
            self._tables[key].held.append(row)
            self._held_cells += len(row)
        if self._held_cells >= _HELD_CELLS:
            # Small tables stay, or each of them would get a file each time.
            for table in sorted(self._tables.values(), key=lambda table: -len(table.held)):
                if self._held_cells > _HELD_CELLS / 2:
                    self._held_cells -= sum(map(len, table.held))
                    table.put_away(self._scratch)

    def add_record(self, key: Hashable, record: Mapping[str, str | None]) -> None:
        """Adds a row with named cells, and starts its table if need be. Later rows may bring further names."""
        self.start(key, [])
        table = self._tables[key]
        if not record.keys() <= table.fields.keys():
            table.fields |= dict.fromkeys(record)
            table.header = list(table.fields)
            column_names(table.header)  # refuses too many
        self.add(key, [record.get(name) for name in table.fields])

    def tables(self) -> Iterator[Table]:
        for table in self._tables.values():
            table.finish()
            if table.names:
                yield table


def note_the_rest(notes: Notes, unread: int, size: int) -> None:
    """Notes that `unread` of a text's `size` characters were in no table. A line such as "(5000 rows)" gets no note."""
    if unread > min(_FEW_CHARACTERS, size / 10):
        notes[f"skipped {unread:,} characters that are in no table"] = unread / size


def too_many_tables() -> LimitError:
    return LimitError(f"it holds over {limits.TABLES:,} different tables. Trace them in smaller groups.")
