"""Writing copies of one part. A job may run on another machine, so it holds marks but no seed and no key."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tabularmark.storage import Entry, Location
from tabularmark.storage.snapshot import Hashed, fetch
from tabularmark_core.arrays import Bools
from tabularmark_core.errors import RetryableError, TabularMarkError
from tabularmark_core.tables.base import Edits, Format, ReadOptions, Template
from tabularmark_core.tables.checking.check import check_template
from tabularmark_core.tables.convert import Conversion
from tabularmark_core.tables.copies.splice import write_chunks
from tabularmark_core.tables.excerpt import excerpt, rows_in_copy
from tabularmark_core.tables.source import Part


@dataclass(frozen=True, repr=False)
class RemotePart:
    """A part for a worker to fetch by itself."""

    entry: Entry
    sha256: str
    options: ReadOptions

    def open(self, scratch: Path) -> Part:
        fetched = fetch(self.entry, scratch)
        if fetched.sha256 != self.sha256:
            raise TabularMarkError(f"{self.entry.name} changed during the release. Put it back, or publish anew.")
        return Part(fetched.path, self.entry.name, scratch, self.options)


@dataclass(frozen=True, repr=False)
class Recipe:
    part: Part | RemotePart
    converted: tuple[Format, Conversion] | None
    edits: Edits

    def press(self, scratch: Path, check: bool = False) -> "Press":
        part = made_from = self.part.open(scratch) if isinstance(self.part, RemotePart) else self.part
        target, edits = None, self.edits
        if self.converted:
            target, conversion = self.converted
            made_from, edits = conversion.apply(part, target, scratch), conversion.edits(edits, part.names)
        template = made_from.template(edits)
        if check:
            check_template(part, target, template, edits, scratch)
        return Press(made_from, template, edits)


@dataclass(frozen=True, repr=False)
class Choice:
    """Which edits or rows a copy has. As bits, since there may be millions of them and thousands of buyers."""

    bits: bytes
    count: int

    @classmethod
    def of(cls, chosen: Bools) -> "Choice":
        return cls(np.packbits(chosen).tobytes(), len(chosen))

    def unpacked(self) -> Bools:
        return np.unpackbits(np.frombuffer(self.bits, np.uint8), count=self.count).view(bool)


@dataclass(frozen=True, repr=False)
class Order:
    buyer: str
    name: str
    chosen: Choice  # of the recipe's edits
    target: Location
    granted: tuple[Choice, Sequence[int]] | None = None  # the part's rows and columns, unless the buyer gets all


@dataclass(frozen=True, repr=False)
class Press:
    """Makes any number of copies of one part."""

    part: Part
    template: Template
    edits: Edits

    def copy(self, order: Order, scratch: Path) -> Iterator[bytes]:
        whole = self.template.render(chosen := order.chosen.unpacked())
        if order.granted is None:
            yield from whole
            return
        rows, columns = rows_in_copy(self.part, order.granted[0].unpacked(), self.edits.where(chosen)), order.granted[1]
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            copy = self.part.copy_at(write_chunks(whole, Path(folder, "copy")), Path(folder))
            yield from excerpt(copy, self.part.names, rows, columns)


@dataclass(frozen=True)
class Written:
    buyer: str
    name: str
    sha256: str = ""
    size: int = 0
    error: str | None = None


class Job:
    """No dataclass, which Prefect and Dask would take apart. `source` is a press where several jobs share one.

    The jobs on one machine share `given_up`, the buyers whose store has failed for good, so that only one waits for it.
    """

    def __init__(
        self,
        label: str,
        source: Recipe | Press,
        orders: Sequence[Order],
        scratch: Path | None,
        given_up: dict[str, str],
    ) -> None:
        self.label, self.source, self.orders, self.scratch = label, source, orders, scratch
        self._given_up, self._done = given_up, dict[str, Written]()

    def run(self, last_try: bool) -> list[Written]:
        """Tries every order. Until the last try, a fault that may pass is raised so that the rest is tried again."""
        results = []
        with tempfile.TemporaryDirectory(dir=self.scratch) as scratch:
            press = self.source.press(Path(scratch)) if isinstance(self.source, Recipe) else self.source
            for order in self.orders:
                if why := self._given_up.get(order.buyer):
                    self._done.setdefault(order.buyer, Written(order.buyer, order.name, error=why))
                copy = press.copy(order, Path(scratch))
                results.append(self._done.get(order.buyer) or self._write(copy, order, last_try))
        for result in results:
            if result.buyer not in self._done:
                raise RetryableError(str(result.error))
        return results

    def _write(self, copy: Iterator[bytes], order: Order, last_try: bool) -> Written:
        chunks = Hashed(copy)
        try:
            order.target.write(chunks)
            result = Written(order.buyer, order.name, chunks.sha256, chunks.size)
        except TabularMarkError as error:
            result = Written(order.buyer, order.name, error=str(error))
            if isinstance(error, RetryableError) and not last_try:
                return result
            self._given_up[order.buyer] = str(error)
        self._done[order.buyer] = result
        return result


class Check(Job):
    """Writes nothing, but compares a copy that has every mark with its source. If it fails, so do its orders."""

    def run(self, last_try: bool) -> list[Written]:
        assert isinstance(self.source, Recipe)
        with tempfile.TemporaryDirectory(dir=self.scratch) as scratch:
            self.source.press(Path(scratch), check=True)
        return []
