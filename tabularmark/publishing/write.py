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
    chosen: Bits  # of the job's edits
    target: Location
    granted: tuple[Bits, Sequence[str]] | None = None  # the part's rows and columns, unless the buyer gets all

    @property
    def receipt(self) -> str:
        """The same for the same file of a release."""
        return hashlib.sha256(self.target.uri.encode(errors="surrogateescape") + self.chosen.packed).hexdigest()


@dataclass(frozen=True)
class Written:
    buyer: str
    name: str
    sha256: str = ""
    size: int = 0
    error: str | None = None
    receipt: str = ""
    reading: Mapping[str, Any] = field(default_factory=dict)  # what a Data Package tells the reader of this file


@dataclass(frozen=True, repr=False)
class OpenedPart:
    part: Part  # in the copies' format
    edits: Edits
    template: Template

    def chunks(self, file: CopyFile, scratch: Path) -> Iterator[bytes]:
        whole = self.template.render(chosen := file.chosen.unpacked())
        if file.granted is None:
            yield from whole
            return
        rows = rows_in_copy(self.part, file.granted[0].unpacked(), self.edits.where(chosen))
        columns = [at for at, name in enumerate(self.part.names) if name in file.granted[1]]
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            copy = self.part.copy_at(write_chunks(whole, Path(folder, "copy")), Path(folder))
            yield from excerpt(copy, self.part.names, rows, columns)

    def reading(self, file: CopyFile, scratch: Path) -> dict[str, Any]:
        """Lines that are no rows stand at other numbers in each copy, so a copy that has any is made again and read."""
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
    part: PartFile
    converted: tuple[Format, Conversion] | None
    edits: Edits  # all that any copy may have
    day_first: Mapping[str, bool]  # by column, in the order in which the edits number them
    files: Sequence[CopyFile] = ()
    describes: bool = False
    _opened: OpenedPart | None = None

    def open(self, scratch: Path, check: bool = False) -> OpenedPart:
        part = made_from = self.part.open(scratch)
        target, edits = None, self.edits.in_order_of(part.names, list(self.day_first))
        if self.converted:
            target, conversion = self.converted
            made_from, edits = conversion.apply(part, target, scratch), conversion.edits(edits, part.names)
        template = made_from.template(edits, [self.day_first[name] for name in part.names])
        if check:
            check_template(part, target, template, edits, scratch)
        return OpenedPart(made_from, edits, template)

    def opened(self, scratch: Path) -> "WriteJob":
        """For several jobs on this machine, which then share one reading of the part."""
        return replace(self, _opened=self.open(scratch))

    def fault(self, scratch: Path) -> str | None:
        """Writes nothing, but compares a copy that has every mark with its source."""
        try:
            with_retries(lambda _: self.open(scratch, check=True))
        except Exception as error:
            return str(explain(error))
        return None

    def run(self, scratch: Path) -> list[Written]:
        """A result for each file, whatever happens."""
        done: dict[str, Written] = {}

        def attempt(last_try: bool) -> None:
            """Tries every file that is left. Until the last try, a fault that may pass leaves its file for the next."""
            opened, passing = self._opened or self.open(scratch), None
            for file in (file for file in self.files if file.buyer not in done):
                try:
                    file.target.write(chunks := Hashed(opened.chunks(file, scratch)), opened.part.size)
                    written = Written(file.buyer, file.name, chunks.sha256, chunks.size, receipt=file.receipt)
                    done[file.buyer] = replace(written, reading=opened.reading(file, scratch) if self.describes else {})
                except TabularMarkError as error:
                    if isinstance(error, RetryableError) and not last_try:
                        passing = error
                    else:
                        done[file.buyer] = Written(file.buyer, file.name, error=str(error))
            if passing:
                raise passing

        try:
            with_retries(attempt)
        except Exception as error:
            why = str(explain(error))
            return [done.get(file.buyer) or Written(file.buyer, file.name, error=why) for file in self.files]
        return list(done.values())
