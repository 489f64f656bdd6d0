"""Decodes untrusted files into grids. Run as a module, it does so under a cap on memory."""

import json
import sys
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from tabularmark_core.arrays import Floats
from tabularmark_core.errors import LimitError, UnreadableError
from tabularmark_core.tables import limits
from tabularmark_core.tables.base import Table
from tabularmark_core.tables.cells.encoder import encoded_batches
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.formats.sniff import reading
from tabularmark_core.tables.text import scratch_file
from tabularmark_core.tables.unpack import Unpacker


class _Decoder:
    def __init__(self, scratch: Path, size: int, memory: int) -> None:
        self.scratch, self.unpacker, self.memory_left = scratch, Unpacker(scratch, size), memory
        self.cells_left = min(limits.CELLS, max(limits.FREE_CELLS, size * limits.CELLS_PER_BYTE))
        # Tables with the same columns, such as the parts of one export, count as one.
        self.pieces: dict[tuple[str, ...], list[Floats | Path]] = defaultdict(list)
        self.rows: Counter[tuple[str, ...]] = Counter()
        self.notes: list[str] = []
        self.faults: list[UnreadableError] = []

    def add_file(self, path: Path, name: str) -> None:
        try:
            with reading(name):
                for file in self.unpacker.files(path):
                    self._add_member(file, name)
        except LimitError:
            raise
        except UnreadableError as error:
            self.faults.append(error)

    def _add_member(self, path: Path, name: str) -> None:
        try:
            with reading(name):
                for table in self.unpacker.tables(path):
                    self._add_table(table)
        except LimitError:
            raise
        except UnreadableError as error:
            self.faults.append(error)

    def _add_table(self, table: Table) -> None:
        names = tuple(table.names)
        for _, _, cells in encoded_batches(table):
            self.rows[names] += len(cells)
            self.cells_left -= cells.size
            if self.cells_left < 0:
                raise LimitError("it expands to far more cells than a real table of its size. Save it as CSV.")
            if len(self.rows) > limits.TABLES:
                raise LimitError(f"it holds over {limits.TABLES} different tables. Trace them in smaller groups.")
            self.pieces[names].append(self._keep(cells))
        self.notes += table.notes

    def _keep(self, cells: Floats) -> Floats | Path:
        self.memory_left -= cells.nbytes
        if self.memory_left >= 0:
            return cells
        np.save(path := scratch_file(self.scratch).with_suffix(".npy"), cells, allow_pickle=False)
        return path


def decode(paths: Sequence[Path], name: str, scratch: Path, memory: int = 0) -> tuple[list[Grid], list[str]]:
    """The tables in these files, and notes on what was skipped. Cells past `memory` bytes are kept in `scratch`."""
    decoder = _Decoder(scratch, sum(path.stat().st_size for path in paths), memory)
    for path in paths:
        decoder.add_file(path, name)
    if not decoder.rows:
        empty = UnreadableError(f"Cannot read {name}: it holds no table with rows. Check that it was written in full.")
        raise decoder.faults[0] if decoder.faults else empty
    notes = [*decoder.unpacker.notes, *decoder.notes]
    notes += [f"skipped {len(decoder.faults)} file(s), in whole or part, that could not be read"] * bool(decoder.faults)
    tables = [Grid(names, rows, decoder.pieces[names]) for names, rows in decoder.rows.items()]
    return tables, list(dict.fromkeys(notes))


def _main() -> None:
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (limits.MEMORY_BYTES, limits.MEMORY_BYTES))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    request = json.load(sys.stdin)
    try:
        tables, notes = decode([Path(path) for path in request["paths"]], request["name"], Path(request["scratch"]))
        print(json.dumps({"tables": [asdict(table) for table in tables], "notes": notes}, default=str))
    except UnreadableError as error:
        print(json.dumps({"error": str(error), "limit": isinstance(error, LimitError)}))
    except OSError as error:
        print(json.dumps({"errno": error.errno}))


if __name__ == "__main__":
    _main()
