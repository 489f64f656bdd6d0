"""Decodes untrusted files into grids. Run as a module, it does so under a cap on memory."""

import gc
import json
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from tabularmark_core.arrays import Floats
from tabularmark_core.errors import LimitError, UnreadableError
from tabularmark_core.tables import limits
from tabularmark_core.tables.base import Notes, Table
from tabularmark_core.tables.cells.encoder import MOST_LABELS, Caseless, encoded_batches, short_texts
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.confined import limit_memory
from tabularmark_core.tables.delta import superseded
from tabularmark_core.tables.formats.sniff import reading
from tabularmark_core.tables.suspect_formats.legibility import Legible
from tabularmark_core.tables.suspect_formats.reading import lines_in, read_delimited, tables_in
from tabularmark_core.tables.suspect_formats.spool import Embedded, Found, too_many_tables
from tabularmark_core.tables.suspect_formats.tokens import Tokens, tokens_of_cells, tokens_of_lines
from tabularmark_core.tables.text import scratch_file
from tabularmark_core.tables.unpack import Member, Unpacker

_MOST_NOTES = 20


@dataclass(frozen=True)
class Suspect:
    """The tables that were read from a file that may have leaked, and what could not be read."""

    tables: Sequence[Grid]
    notes: Sequence[str] = ()  # what was passed over and why, the largest first
    unread: float = 0  # the share of the whole that was passed over, once unpacked
    name: str = "the suspect"
    has_compound_cells: bool = False
    texts: Sequence[str] = ()  # the first distinct texts in its cells, which a grid has only as codes
    as_tokens: Callable[[], "Suspect | None"] | None = None  # reads it again, if that could show more

    def with_caseless(self, read: Callable[[], "Suspect"]) -> "Suspect":
        """Gives each table its `caseless`. `read` returns the same tables without the letter case of their text."""

        def caseless(index: int) -> Grid:
            return read().tables[index]

        tables = [replace(table, caseless=partial(caseless, index)) for index, table in enumerate(self.tables)]
        return replace(self, tables=tables)


def reason_of(error: UnreadableError, name: str) -> str:
    """Returns the cause in an error's message, without the file's name or the fix."""
    return str(error).removeprefix(f"Cannot read {name}: ").partition(". ")[0].rstrip(".")


def first_notes(sizes: Mapping[str, float]) -> list[str]:
    """Returns the notes that cover the most, the largest first, and a count of any others."""
    notes = sorted(sizes, key=lambda note: -sizes[note])
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"and {len(notes) - _MOST_NOTES:,} smaller things"]
    return notes


def _printable(name: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in name[-100:])


def _as_tokens(found: Found) -> Found:
    """Yields the tokens of each table's cells in its place, and embedded files as they are."""
    for item in found:
        if isinstance(item, Embedded):
            yield item
        else:
            yield from tokens_of_cells(item)


class _Decoder:
    """Gathers the encoded tables of one suspect, within its limits on cells and memory."""

    def __init__(self, name: str, scratch: Path, size: int, memory: int, caseless: bool, tokens: Tokens | None) -> None:
        self.name = name
        self.scratch = scratch
        self.unpacker = Unpacker(scratch, size)
        self.memory_left = memory
        self.caseless = caseless
        self.tokens = tokens
        self.has_compound_cells = False
        self.cells_left = min(limits.CELLS, max(limits.FREE_CELLS, size * limits.CELLS_PER_BYTE))
        # Tables with the same columns, such as the parts of one export, count as one.
        self.pieces: dict[tuple[str, ...], list[Floats | Path]] = defaultdict(list)
        self.stacked: dict[tuple[str, ...], list[int]] = defaultdict(list)
        self.rows: Counter[tuple[str, ...]] = Counter()
        self.size = 0.0  # in bytes, once unpacked
        self.unread: dict[str, float] = defaultdict(float)  # bytes, by note
        self.faults: list[UnreadableError] = []
        self.texts: dict[str, None] = {}

    def _note(self, member: Member, note: str, size: float) -> None:
        self.unread[f'in "{_printable(member.name)}": {note}' if member.name else note] += size

    @contextmanager
    def _passing_over_faults(self, member: Member) -> Iterator[None]:
        """Turns a failure to read this file into a note, so that it does not cost the others."""
        try:
            with reading(self.name):
                yield
        except LimitError:
            raise
        except UnreadableError as error:
            self.faults.append(error)
            why = reason_of(error, self.name)
            what = f'"{_printable(member.name)}"' if member.name else "a file"
            self.unread[f"skipped {what}, in whole or part: {why}"] += member.path.stat().st_size

    def add_file(self, member: Member, depth: int = 0) -> None:
        """Adds a file's tables, or those of all the files in an archive. `depth` counts the archives around it."""
        size = member.path.stat().st_size
        self.size += size + member.lost
        if member.lost:
            self._note(
                member, "a packed file is damaged, cut off or encrypted; it was read up to the fault", member.lost
            )
        if not size and depth:
            return
        with self._passing_over_faults(member):
            members = self.unpacker.members(member, depth)
            if members is None:
                if self.tokens == "lines and cells":
                    self._add_found(member, depth, tokens_of_lines(lines_in(member.path, self.scratch)), {})
                self._add_tables(member, depth)
                return
            for inner in self._live_members(member, members):
                self.add_file(inner, depth + 1)
            self.size -= size  # an archive counts as its contents

    def _live_members(self, archive: Member, members: Iterator[Member]) -> Iterator[Member]:
        """Returns an archive's members up to any fault in it, without what a Delta table has left behind."""
        found: list[Member] = []
        with self._passing_over_faults(archive):
            found += members
        paths = {member.name: member.path for member in found}
        left_behind, notes = superseded(paths, paths.__getitem__, self.scratch)
        self.unread |= dict.fromkeys(notes, 0)
        return (member for member in found if member.name not in left_behind)

    def _add_tables(self, member: Member, depth: int, embedded: Embedded | None = None) -> None:
        notes: Notes = {}
        found: Found
        if embedded and embedded.options:
            found = read_delimited(member.path, self.scratch, embedded.options)
        else:
            found = tables_in(member.path, self.scratch, notes, with_lists=bool(self.tokens))
        if self.tokens:
            found = _as_tokens(found)
        self._add_found(member, depth, found, notes)

    def _add_found(self, member: Member, depth: int, found: Found, notes: Notes) -> None:
        """Adds the tables and embedded files that were found in a member, and notes what was passed over."""
        sizes: list[tuple[int, Notes]] = []
        for item in found:
            if not isinstance(item, Embedded):
                sizes.append(self._add_table(item))
            elif depth < limits.NESTING and item.path.stat().st_size:
                inner = Member(item.path, member.name)
                with self._passing_over_faults(inner):
                    self._add_tables(inner, depth + 1, item)
        # A table's notes are shares of that table, and the tables share the file.
        total_size = sum(size + 1 for size, _ in sizes)
        for table_size, table_notes in sizes:
            table_share = (table_size + 1) / total_size
            for note, share in table_notes.items():
                notes[note] = notes.get(note, 0) + share * table_share
        for note, share in notes.items():
            self._note(member, note, member.path.stat().st_size * share / max(sum(notes.values()), 1))

    def _add_table(self, table: Table) -> tuple[int, Notes]:
        """Encodes and keeps a table's rows. Returns its size in bytes, and its notes."""
        legible = Legible(table)
        size = 0
        table = Caseless(legible) if self.caseless else legible
        self.has_compound_cells |= legible.has_compound_cells
        names = tuple(table.names)
        rows_before = self.rows[names]
        for batch, _, cells in encoded_batches(table):
            if self.rows[names] < MOST_LABELS and len(self.texts) < MOST_LABELS:
                self.texts |= dict.fromkeys(short_texts(batch, cells))
            self.rows[names] += len(cells)
            self.cells_left -= cells.size
            size += batch.nbytes
            if self.cells_left < 0:
                raise LimitError("it expands to far more cells than a real table of its size. Save it as CSV.")
            if len(self.rows) > limits.TABLES:
                raise too_many_tables()
            self.pieces[names].append(self._keep(cells))
        if self.rows[names] > rows_before:
            self.stacked[names].append(self.rows[names] - rows_before)
        return size, table.notes

    def _keep(self, cells: Floats) -> Floats | Path:
        """Returns the cells while there is memory left for them, and after that a file that has them."""
        self.memory_left -= cells.nbytes
        if self.memory_left >= 0:
            return cells
        path = scratch_file(self.scratch).with_suffix(".npy")
        np.save(path, cells, allow_pickle=False)
        return path


def decode(
    paths: Sequence[Path],
    name: str,
    scratch: Path,
    memory: int = 0,
    caseless: bool = False,
    tokens: Tokens | None = None,
) -> Suspect:
    """Reads all the tables in these files, in this process. Cells past `memory` bytes are kept in `scratch`."""
    decoder = _Decoder(name, scratch, sum(path.stat().st_size for path in paths), memory, caseless, tokens)
    for path in paths:
        decoder.add_file(Member(path))
    notes = first_notes(decoder.unread)
    if not decoder.rows:
        if decoder.faults:
            raise decoder.faults[0]
        empty = f"it holds no table with rows ({notes[0]})" if notes else "it holds no table with rows"
        raise UnreadableError(f"Cannot read {name}: {empty}. Check that it was written in full.")
    tables = [
        Grid(names, rows, decoder.pieces[names], stacked=decoder.stacked[names]) for names, rows in decoder.rows.items()
    ]
    unread = min(sum(decoder.unread.values()) / decoder.size, 1)
    return Suspect(tables, notes, unread, name, decoder.has_compound_cells, list(decoder.texts))


def _main() -> None:
    limit_memory()
    gc.set_threshold(200_000)  # rows form no cycles, and looking for some would take a third of the time
    request = json.load(sys.stdin)
    try:
        paths = [Path(path) for path in request["paths"]]
        scratch = Path(request["scratch"])
        suspect = decode(paths, request["name"], scratch, 0, request["caseless"], request["tokens"])
        print(json.dumps(asdict(suspect), default=str))
    except UnreadableError as error:
        print(json.dumps({"error": str(error), "limit": isinstance(error, LimitError)}))
    except OSError as error:
        print(json.dumps({"errno": error.errno}))


if __name__ == "__main__":
    _main()
