"""Writes copies of one part. A job may run on another machine, so it holds edits, but no seed, key or mark's id."""

import hashlib
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from tabularmark.retries import with_retries
from tabularmark.storage import Location
from tabularmark.storage.snapshot import Hashed
from tabularmark_core.arrays import Bits
from tabularmark_core.errors import RetryableError, TabularMarkError, explain
from tabularmark_core.products.package import how_to_read
from tabularmark_core.tables.base import Edits, Format, Template
from tabularmark_core.tables.checking.check import check_template
from tabularmark_core.tables.convert import Conversion
from tabularmark_core.tables.copies.splice import write_chunks
from tabularmark_core.tables.excerpt import excerpt, rows_in_copy
from tabularmark_core.tables.part import Part
from tabularmark_core.tables.source import PartFile


@dataclass(frozen=True, repr=False)
class CopyFile:
    """One file of one buyer's copy."""

    buyer: str
    name: str
    chosen: Bits  # for each of the job's edits, whether this file has it
    target: Location
    granted: tuple[Bits, Sequence[str]] | None = None  # the part's rows and columns, unless the buyer gets all

    @property
    def receipt(self) -> str:
        """Returns the name under which a checkpoint notes this file. It is the same in every run of a release."""
        return hashlib.sha256(self.target.uri.encode(errors="surrogateescape") + self.chosen.packed).hexdigest()


@dataclass(frozen=True)
class Written:
    """A file that was written, or the error that kept it from being written."""

    buyer: str
    name: str
    sha256: str = ""
    size: int = 0
    error: str | None = None
    receipt: str = ""
    reading: Mapping[str, Any] = field(default_factory=dict)  # what a Data Package tells the reader of this file


@dataclass(frozen=True, repr=False)
class OpenedPart:
    """A part that has been read once, and from which any buyer's file can be made."""

    part: Part  # in the copies' format
    edits: Edits
    template: Template

    def chunks(self, file: CopyFile, scratch: Path) -> Iterator[bytes]:
        """Yields the bytes of a buyer's file. Under a partial grant, they are cut out of a whole marked copy."""
        chosen = file.chosen.unpacked()
        whole = self.template.render(chosen)
        if file.granted is None:
            yield from whole
            return
        granted_rows, granted_names = file.granted
        rows = rows_in_copy(self.part, granted_rows.unpacked(), self.edits.where(chosen))
        columns = [column for column, name in enumerate(self.part.names) if name in granted_names]
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            copy = self.part.copy_at(write_chunks(whole, Path(folder, "copy")), Path(folder))
            yield from excerpt(copy, self.part.names, rows, columns)

    def reading(self, file: CopyFile, scratch: Path) -> dict[str, Any]:
        """Returns what a Data Package tells the reader of a buyer's file.

        Lines that are not rows stand at other numbers in each copy, so a copy that has any is made again and read.
        """
        if file.granted is not None:
            return how_to_read(self.part, is_cut=True)
        if "commentRows" not in self._reading.get("dialect", {}):
            return self._reading
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            path = write_chunks(self.chunks(file, scratch), Path(folder, "copy"))
            return how_to_read(self.part.copy_at(path, Path(folder)))

    @cached_property
    def _reading(self) -> dict[str, Any]:
        return how_to_read(self.part)


@dataclass(frozen=True, repr=False)
class WriteJob:
    """Writes some buyers' files of one part, in one format."""

    part: PartFile
    converted: tuple[Format, Conversion] | None
    edits: Edits  # all that any copy may have
    day_first: Mapping[str, bool]  # by column, in the order in which the edits number them
    files: Sequence[CopyFile] = ()
    describes: bool = False  # whether each result is to say how its file is read
    _opened: OpenedPart | None = None

    def open(self, scratch: Path, check: bool = False) -> OpenedPart:
        """Reads the part and converts it if need be. With `check`, it raises if a copy would change any other value."""
        source_part = self.part.open(scratch)
        edits = self.edits.in_order_of(source_part.names, list(self.day_first))
        part = source_part
        target = None
        if self.converted:
            target, conversion = self.converted
            part = conversion.apply(source_part, target, scratch)
            edits = conversion.edits(edits, source_part.names)
        template = part.template(edits, [self.day_first[name] for name in source_part.names])
        if check:
            check_template(source_part, target, template, edits, scratch)
        return OpenedPart(part, edits, template)

    def opened(self, scratch: Path) -> "WriteJob":
        """Returns the job with its part read, so that several jobs on this machine can share that one reading."""
        return replace(self, _opened=self.open(scratch))

    def fault(self, scratch: Path) -> str | None:
        """Compares a copy that has every mark with its source, and returns what is wrong. It delivers nothing."""
        try:
            with_retries(lambda _: self.open(scratch, check=True))
        except Exception as error:
            return str(explain(error))
        return None

    def run(self, scratch: Path) -> list[Written]:
        """Writes the files, and returns a result for each, whatever happens."""
        done: dict[str, Written] = {}  # by buyer

        def attempt(last_try: bool) -> None:
            """Tries every file that is left. Until the last try, a fault that may pass leaves its file for the next."""
            opened = self._opened or self.open(scratch)
            passing_fault = None
            for file in self.files:
                if file.buyer in done:
                    continue
                try:
                    done[file.buyer] = self._write(opened, file, scratch)
                except TabularMarkError as error:
                    if isinstance(error, RetryableError) and not last_try:
                        passing_fault = error
                    else:
                        done[file.buyer] = Written(file.buyer, file.name, error=str(error))
            if passing_fault:
                raise passing_fault

        try:
            with_retries(attempt)
        except Exception as error:
            reason = str(explain(error))
            return [done.get(file.buyer) or Written(file.buyer, file.name, error=reason) for file in self.files]
        return list(done.values())

    def _write(self, opened: OpenedPart, file: CopyFile, scratch: Path) -> Written:
        chunks = Hashed(opened.chunks(file, scratch))
        file.target.write(chunks, opened.part.size)
        reading = opened.reading(file, scratch) if self.describes else {}
        return Written(file.buyer, file.name, chunks.sha256, chunks.size, receipt=file.receipt, reading=reading)
