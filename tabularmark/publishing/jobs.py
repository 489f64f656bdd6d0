"""Writing copies of one part. A job may run on another machine, so it holds marks but no seed and no key."""

import tempfile
from collections.abc import Sequence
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

    def template(self, scratch: Path, check: bool = False) -> Template:
        part = made_from = self.part.open(scratch) if isinstance(self.part, RemotePart) else self.part
        target, edits = None, self.edits
        if self.converted:
            target, conversion = self.converted
            made_from, edits = conversion.apply(part, target, scratch), conversion.edits(edits, part.names)
        template = made_from.template(edits)
        if check:
            check_template(part, target, template, edits, scratch)
        return template


@dataclass(frozen=True, repr=False)
class Choice:
    """Which edits a copy has. As bits, since there may be a million edits and thousands of buyers."""

    bits: bytes
    count: int

    @classmethod
    def of(cls, chosen: Bools) -> "Choice":
        return cls(np.packbits(chosen).tobytes(), len(chosen))

    def edits(self) -> Bools:
        return np.unpackbits(np.frombuffer(self.bits, np.uint8), count=self.count).view(bool)


@dataclass(frozen=True, repr=False)
class Order:
    buyer: str
    name: str
    chosen: Choice  # of the recipe's edits
    target: Location


@dataclass(frozen=True)
class Written:
    buyer: str
    name: str
    sha256: str = ""
    size: int = 0
    error: str | None = None


class Job:
    """No dataclass, which Prefect and Dask would take apart. `source` is a template where several jobs share one."""

    def __init__(self, label: str, source: Recipe | Template, orders: Sequence[Order], scratch: Path | None) -> None:
        self.label, self.source, self.orders, self.scratch = label, source, orders, scratch
        self._done: dict[str, Written] = {}

    def run(self, last_try: bool) -> list[Written]:
        """Tries every order. Until the last try, a fault that may pass is raised so that the rest is tried again."""
        results = []
        with tempfile.TemporaryDirectory(dir=self.scratch) as scratch:
            template = self.source.template(Path(scratch)) if isinstance(self.source, Recipe) else self.source
            for order in self.orders:
                results.append(self._done.get(order.buyer) or self._write(template, order, last_try))
        for result in results:
            if result.buyer not in self._done:
                raise RetryableError(str(result.error))
        return results

    def _write(self, template: Template, order: Order, last_try: bool) -> Written:
        chunks = Hashed(template.render(order.chosen.edits()))
        try:
            order.target.write(chunks)
            result = Written(order.buyer, order.name, chunks.sha256, chunks.size)
        except TabularMarkError as error:
            result = Written(order.buyer, order.name, error=str(error))
            if isinstance(error, RetryableError) and not last_try:
                return result
        self._done[order.buyer] = result
        return result


class Check(Job):
    """Writes nothing, but compares a copy that has every mark with its source. If it fails, so do its orders."""

    def run(self, last_try: bool) -> list[Written]:
        assert isinstance(self.source, Recipe)
        with tempfile.TemporaryDirectory(dir=self.scratch) as scratch:
            self.source.template(Path(scratch), check=True)
        return []
