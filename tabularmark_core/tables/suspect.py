"""Reads a suspect: any file, from anywhere.

A suspect that is a folder of parts, and stays with the runner's workers. Only a sample and the matches come here.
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


def read_suspect(paths: Sequence[Path], name: str, scratch: Path, caseless: bool = False) -> Suspect:
    """The tables in a file, or in the files of a folder. They live in `scratch`."""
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
        if isinstance(error, LimitError) or not (found := as_tokens("lines and cells")):
            raise
        return replace(found, notes=[f"only its tokens were read, as {reason_of(error, name)}"], unread=1)
    is_sure = suspect.unread < _STRAY_LINES and all(len(table.names) > _FEW_COLUMNS for table in suspect.tables)
    if suspect.has_compound_cells or suspect.unread >= _STRAY_LINES:
        return replace(suspect, as_tokens=partial(as_tokens, "cells" if is_sure else "lines and cells"))
    return suspect


def _is_plain_delimited(path: Path) -> bool:
    """Such a file cannot expand, and is read a block at a time, so it needs no process of its own."""
    return container_of(path) == "text" and text_kind(head_of(path)) == "delimited"


def _decode_confined(paths: Sequence[Path], name: str, scratch: Path, size: int, how: Mapping[str, object]) -> Suspect:
    seconds = limits.SECONDS + limits.SECONDS_PER_MEGABYTE * size / 1e6
    request = {"paths": [str(path) for path in paths], "name": name, "scratch": str(scratch), **how}
    with reading(name):
        if (answer := run_confined("tabularmark_core.tables.decode", request, seconds)) is None:
            raise LimitError(
                f"it is damaged or needs over {limits.MEMORY_BYTES >> 30} GiB of memory. "
                "If it is a real table, save it as CSV."
            )
    if "errno" in answer:
        raise OSError(answer["errno"], os.strerror(answer["errno"]))
    if "error" in answer:
        raise (LimitError if answer["limit"] else UnreadableError)(answer["error"])
    tables = [
        Grid(table["names"], table["rows"], list(map(Path, table["pieces"])), stacked=table["stacked"])
        for table in answer["tables"]
    ]
    return Suspect(tables, answer["notes"], answer["unread"], name, answer["has_compound_cells"], answer["texts"])


Names = tuple[str, ...]

_SPARE = 2  # times its share of the sample that a piece sends, as its size says only roughly how many rows it has


class SuspectFile(Openable[Path], Protocol):
    @property
    def size(self) -> int: ...


@dataclass(frozen=True, repr=False)
class _SuspectFiles:
    name: str
    files: Sequence[SuspectFile]
    caseless: bool

    def open(self, scratch: Path) -> Suspect | UnreadableError:
        """They are decoded as any suspect is, in a limited process. Unreadable ones do not cost the others."""
        try:
            return read_suspect([file.open(scratch) for file in self.files], self.name, scratch, self.caseless)
        except LimitError:
            raise
        except UnreadableError as error:
            return error


def _glance(suspect: Suspect | UnreadableError, share: float, seed: int) -> Suspect | UnreadableError:
    """Each table with its count of rows, and only some of them, in random order."""
    if isinstance(suspect, UnreadableError):
        return suspect

    def sample(table: Grid) -> Grid:
        count = min(math.ceil(_SPARE * share * most_sample_rows(len(table.names))), table.rows)
        return Grid(table.names, table.rows, [table.take(np.random.default_rng(seed).choice(table.rows, count, False))])

    return replace(suspect, tables=list(map(sample, suspect.tables)), as_tokens=None, texts=())


def _chunks(names: Names, suspect: Suspect) -> Iterator[tuple[int, Floats]]:
    return next(table for table in suspect.tables if tuple(table.names) == names).chunks()


def _joined(runner: Runner, parts: Sequence[tuple[_SuspectFiles, Grid]], seed: int) -> Grid:
    """The sample has the same share of every piece's rows."""
    names, counts = parts[0][1].names, [table.rows for _, table in parts]
    samples = [next(table.chunks())[1] for _, table in parts]
    share = min(len(sample) / count for sample, count in zip(samples, counts, strict=True))
    sample = np.concatenate([own[: math.ceil(share * count)] for own, count in zip(samples, counts, strict=True)])
    sample = sample[np.random.default_rng(seed).permutation(len(sample))[: most_sample_rows(len(names))]]
    holders, firsts = Pieces(runner, [files for files, _ in parts]), np.cumsum([0, *counts[:-1]]).tolist()
    stage, chunks = "Matching the suspect's rows", partial(_chunks, tuple(names))
    return SpreadGrid(
        names, sum(counts), (), stage=stage, holders=holders, chunks_of=chunks, firsts=firsts, sample=sample
    )


def _read(files: Sequence[SuspectFile], name: str, runner: Runner, seed: int, caseless: bool) -> Suspect:
    runs = [
        _SuspectFiles(name, [files[at] for at in run], caseless)
        for run in runs_of([f.size for f in files], running.PIECE_BYTES)
    ]
    whole = max(sum(file.size for file in files), 1)
    shares = [sum(file.size for file in run.files) / whole for run in runs]
    glances = Pieces(runner, runs).each("Reading the suspect's parts", _glance, [(share, seed) for share in shares])
    tables, notes = defaultdict[Names, list[tuple[_SuspectFiles, Grid]]](list), defaultdict[str, float](float)
    unread, faults = 0.0, []
    for glance, run, share in zip(glances, runs, shares, strict=True):
        if isinstance(glance, UnreadableError):
            faults.append(glance)
            glance = Suspect([], [f"skipped a file, in whole or part: {reason_of(glance, name)}"], 1)
        for table in glance.tables:
            tables[tuple(table.names)].append((run, table))
        for note in glance.notes:
            notes[note] += share * glance.unread
        unread += share * glance.unread
    if not tables:
        raise faults[0]
    return Suspect([_joined(runner, parts, seed) for parts in tables.values()], first_notes(notes), unread, name)


def read_large_suspect(files: Sequence[SuspectFile], name: str, runner: Runner) -> Suspect:
    """Its sample is drawn under a new secret. A case does not repeat that, as it reads the whole suspect."""
    seed = int.from_bytes(new_secret("sample"))
    suspect = _read(files, name, runner, seed, caseless=False)
    return suspect.with_caseless(cache(partial(_read, files, name, runner, seed, caseless=True)))
