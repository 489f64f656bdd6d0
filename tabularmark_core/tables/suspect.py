"""Reads a suspect: any file, from anywhere.

`read_suspect` decodes it on this machine. `read_large_suspect` leaves a folder of parts with the runner's workers,
from which only a sample and the matches come here.
"""

import math
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Protocol

import numpy as np

from tabularmark_core.arrays import Floats
from tabularmark_core.entropy import new_secret
from tabularmark_core.errors import LimitError, UnreadableError
from tabularmark_core.running import runner as running
from tabularmark_core.running.runner import Openable, Pieces, Runner, runs_of
from tabularmark_core.tables import limits
from tabularmark_core.tables.cells.grid import Grid, most_sample_rows
from tabularmark_core.tables.confined import run_confined
from tabularmark_core.tables.decode import Suspect, decode, first_notes, reason_of
from tabularmark_core.tables.formats.sniff import container_of, reading
from tabularmark_core.tables.spread import SpreadGrid
from tabularmark_core.tables.suspect_formats.reading import head_of, text_kind
from tabularmark_core.tables.suspect_formats.tokens import Tokens

_IN_MEMORY = 256 << 20  # bytes of cells; the rest wait on disk
_STRAY_LINES = 0.01  # of a file. Titles and footers take less, and are not worth a second reading
_FEW_COLUMNS = 3  # with no more, a separator may be chance, and a line no row
_SPARE = 2  # times its share of the sample that a piece sends, as its size says only roughly how many rows it has

_Names = tuple[str, ...]  # of a table's columns


def read_suspect(paths: Sequence[Path], name: str, scratch: Path, caseless: bool = False) -> Suspect:
    """Reads the tables in a file, or in the files of a folder. They live in `scratch`.

    A file that is no table is read as loose tokens. One that is only partly a table gets `as_tokens`, for a second try.
    """
    size = sum(path.stat().st_size for path in paths)
    if size > limits.FILE_BYTES:
        raise LimitError(f"Cannot read {name}: it is over {limits.FILE_BYTES >> 30} GiB. Trace a part of it.")
    with reading(name):
        harmless = len(paths) == 1 and _is_plain_delimited(paths[0])

    @cache
    def read(tokens: Tokens | None, caseless: bool) -> Suspect:
        if harmless:
            return decode(paths, name, scratch, _IN_MEMORY, caseless, tokens)
        return _decode_confined(paths, name, scratch, size, {"caseless": caseless, "tokens": tokens})

    @cache
    def as_tokens(tokens: Tokens) -> Suspect | None:
        with suppress(UnreadableError):
            return read(tokens, caseless).with_caseless(partial(read, tokens, True))
        return None

    try:
        suspect = read(None, caseless).with_caseless(partial(read, None, True))
    except UnreadableError as error:
        if isinstance(error, LimitError):
            raise
        found = as_tokens("lines and cells")
        if found is None:
            raise
        return replace(found, notes=[f"only its tokens were read, as {reason_of(error, name)}"], unread=1)
    is_sure = suspect.unread < _STRAY_LINES and all(len(table.names) > _FEW_COLUMNS for table in suspect.tables)
    if suspect.has_compound_cells or suspect.unread >= _STRAY_LINES:
        return replace(suspect, as_tokens=partial(as_tokens, "cells" if is_sure else "lines and cells"))
    return suspect


def _is_plain_delimited(path: Path) -> bool:
    """Tells a file that needs no process of its own, as it cannot expand and is read a block at a time."""
    return container_of(path) == "text" and text_kind(head_of(path)) == "delimited"


def _decode_confined(paths: Sequence[Path], name: str, scratch: Path, size: int, how: Mapping[str, object]) -> Suspect:
    """Runs `decode` in a confined process, with the arguments in `how`, and raises its errors here."""
    seconds = limits.SECONDS + limits.SECONDS_PER_MEGABYTE * size / 1e6
    request = {"paths": [str(path) for path in paths], "name": name, "scratch": str(scratch), **how}
    with reading(name):
        answer = run_confined("tabularmark_core.tables.decode", request, seconds)
        if answer is None:
            raise LimitError(
                f"it is damaged or needs over {limits.MEMORY_BYTES >> 30} GiB of memory. "
                "If it is a real table, save it as CSV."
            )
    if "errno" in answer:
        raise OSError(answer["errno"], os.strerror(answer["errno"]))
    if "error" in answer:
        error_type = LimitError if answer["limit"] else UnreadableError
        raise error_type(answer["error"])
    tables = [
        Grid(table["names"], table["rows"], list(map(Path, table["pieces"])), stacked=table["stacked"])
        for table in answer["tables"]
    ]
    return Suspect(tables, answer["notes"], answer["unread"], name, answer["has_compound_cells"], answer["texts"])


class SuspectFile(Openable[Path], Protocol):
    """One file of a large suspect, which a worker can fetch."""

    @property
    def size(self) -> int: ...


@dataclass(frozen=True, repr=False)
class _SuspectFiles:
    """The files of one piece of a large suspect."""

    name: str
    files: Sequence[SuspectFile]
    caseless: bool

    def open(self, scratch: Path) -> Suspect | UnreadableError:
        """Decodes the files as any suspect's. An error is returned, so that it does not cost the other pieces."""
        try:
            return read_suspect([file.open(scratch) for file in self.files], self.name, scratch, self.caseless)
        except LimitError:
            raise
        except UnreadableError as error:
            return error


def _sampled(suspect: Suspect | UnreadableError, share: float, seed: int) -> Suspect | UnreadableError:
    """Returns a piece's tables with their full counts of rows, but only a sample of those, in random order.

    `share` is the piece's share of the suspect's bytes.
    """
    if isinstance(suspect, UnreadableError):
        return suspect

    def sample(table: Grid) -> Grid:
        count = min(math.ceil(_SPARE * share * most_sample_rows(len(table.names))), table.rows)
        numbers = np.random.default_rng(seed).choice(table.rows, count, replace=False)
        return Grid(table.names, table.rows, [table.take(numbers)])

    return replace(suspect, tables=list(map(sample, suspect.tables)), as_tokens=None, texts=())


def _chunks(names: _Names, suspect: Suspect) -> Iterator[tuple[int, Floats]]:
    """Returns the chunks of the piece's table that has these columns."""
    return next(table for table in suspect.tables if tuple(table.names) == names).chunks()


def _joined(runner: Runner, parts: Sequence[tuple[_SuspectFiles, Grid]], seed: int) -> Grid:
    """Joins the pieces' samples of one table into a grid, whose sample has the same share of every piece's rows."""
    tables = [table for _, table in parts]
    names = tables[0].names
    counts = [table.rows for table in tables]
    samples = [next(table.chunks())[1] for table in tables]
    share = min(len(cells) / count for cells, count in zip(samples, counts, strict=True))
    sample = np.concatenate([cells[: math.ceil(share * count)] for cells, count in zip(samples, counts, strict=True)])
    sample = sample[np.random.default_rng(seed).permutation(len(sample))[: most_sample_rows(len(names))]]
    return SpreadGrid(
        names=names,
        rows=sum(counts),
        pieces=(),
        stage="Matching the suspect's rows",
        holders=Pieces(runner, [files for files, _ in parts]),
        chunks_of=partial(_chunks, tuple(names)),
        firsts=np.cumsum([0, *counts[:-1]]).tolist(),
        sample=sample,
    )


def _read_in_pieces(files: Sequence[SuspectFile], name: str, runner: Runner, seed: int, caseless: bool) -> Suspect:
    """Has the runner sample each piece, and joins the tables that have the same columns."""
    sizes = [file.size for file in files]
    runs = runs_of(sizes, running.PIECE_BYTES)
    pieces = [_SuspectFiles(name, files[run.start : run.stop], caseless) for run in runs]
    total_size = max(sum(sizes), 1)
    shares = [sum(sizes[run.start : run.stop]) / total_size for run in runs]
    samples = Pieces(runner, pieces).each("Reading the suspect's parts", _sampled, [(share, seed) for share in shares])

    tables: dict[_Names, list[tuple[_SuspectFiles, Grid]]] = defaultdict(list)
    notes: dict[str, float] = defaultdict(float)
    unread = 0.0
    faults = []
    for sample, piece, share in zip(samples, pieces, shares, strict=True):
        if isinstance(sample, UnreadableError):
            faults.append(sample)
            sample = Suspect([], [f"skipped a file, in whole or part: {reason_of(sample, name)}"], unread=1)
        for table in sample.tables:
            tables[tuple(table.names)].append((piece, table))
        for note in sample.notes:
            notes[note] += share * sample.unread
        unread += share * sample.unread
    if not tables:
        raise faults[0]
    return Suspect([_joined(runner, parts, seed) for parts in tables.values()], first_notes(notes), unread, name)


def read_large_suspect(files: Sequence[SuspectFile], name: str, runner: Runner) -> Suspect:
    """Reads a folder of parts on the runner's workers.

    Its sample is drawn under a new secret. A case does not repeat that, as it reads the whole suspect.
    """
    seed = int.from_bytes(new_secret("sample"))
    suspect = _read_in_pieces(files, name, runner, seed, caseless=False)
    return suspect.with_caseless(cache(partial(_read_in_pieces, files, name, runner, seed, caseless=True)))
