"""Writing copies of one part. A job may run on another machine, so it holds marks but no seed and no key."""

import hashlib
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from tabularmark.errors import with_retries
from tabularmark.storage import Location
from tabularmark.storage.snapshot import Hashed
from tabularmark_core.arrays import Bits
from tabularmark_core.errors import RetryableError, TabularMarkError, explain
from tabularmark_core.tables.base import Edits, Format, Template
from tabularmark_core.tables.checking.check import check_template
from tabularmark_core.tables.convert import Conversion
from tabularmark_core.tables.copies.splice import write_chunks
from tabularmark_core.tables.excerpt import excerpt, rows_in_copy
from tabularmark_core.tables.part import Part
from tabularmark_core.tables.source import PartFile


@dataclass(frozen=True, repr=False)
class Recipe:
    part: PartFile
    converted: tuple[Format, Conversion] | None
    edits: Edits
    day_first: Mapping[str, bool]  # by column, in the order in which the edits number them

    def press(self, scratch: Path, check: bool = False) -> "Press":
        part = made_from = self.part.open(scratch)
        target, edits = None, self.edits.in_order_of(part.names, list(self.day_first))
        if self.converted:
            target, conversion = self.converted
            made_from, edits = conversion.apply(part, target, scratch), conversion.edits(edits, part.names)
        template = made_from.template(edits, [self.day_first[name] for name in part.names])
        if check:
            check_template(part, target, template, edits, scratch)
        return Press(made_from, template, edits)


@dataclass(frozen=True, repr=False)
class Order:
    buyer: str
    name: str
    chosen: Bits  # of the recipe's edits
    target: Location
    granted: tuple[Bits, Sequence[str]] | None = None  # the part's rows and columns, unless the buyer gets all

    @property
    def receipt(self) -> str:
        """The same for the same file of a release."""
        return hashlib.sha256(self.target.uri.encode(errors="surrogateescape") + self.chosen.packed).hexdigest()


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
        rows = rows_in_copy(self.part, order.granted[0].unpacked(), self.edits.where(chosen))
        columns = [at for at, name in enumerate(self.part.names) if name in order.granted[1]]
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
    receipt: str = ""


class Job:
    """`source` is a press where several jobs share one.

    The jobs on one machine share `given_up`, the buyers whose store has failed for good, so that only one waits for it.
    """

    def __init__(self, source: Recipe | Press, orders: Sequence[Order], given_up: dict[str, str]) -> None:
        self._source, self._orders, self._given_up, self._done = source, orders, given_up, dict[str, Written]()

    def run(self, scratch: Path) -> list[Written]:
        """A result for each order, whatever happens."""
        try:
            return with_retries(partial(self._try, scratch))
        except Exception as error:
            failed = {
                order.buyer: Written(order.buyer, order.name, error=str(explain(error))) for order in self._orders
            }
            return list((failed | self._done).values())

    def _try(self, scratch: Path, last_try: bool) -> list[Written]:
        """Tries every order. Until the last try, a fault that may pass is raised so that the rest is tried again."""
        results, press = [], self._source.press(scratch) if isinstance(self._source, Recipe) else self._source
        for order in self._orders:
            if why := self._given_up.get(order.buyer):
                self._done.setdefault(order.buyer, Written(order.buyer, order.name, error=why))
            results.append(self._done.get(order.buyer) or self._write(press.copy(order, scratch), order, last_try))
        for result in results:
            if result.buyer not in self._done:
                raise RetryableError(str(result.error))
        return results

    def _write(self, copy: Iterator[bytes], order: Order, last_try: bool) -> Written:
        chunks = Hashed(copy)
        try:
            order.target.write(chunks)
            result = Written(order.buyer, order.name, chunks.sha256, chunks.size, receipt=order.receipt)
        except TabularMarkError as error:
            result = Written(order.buyer, order.name, error=str(error))
            if isinstance(error, RetryableError) and not last_try:
                return result
            self._given_up[order.buyer] = str(error)
        self._done[order.buyer] = result
        return result


def fault_in(recipe: Recipe, scratch: Path) -> str | None:
    """Writes nothing, but compares a copy that has every mark with its source."""
    try:
        with_retries(lambda _: recipe.press(scratch, check=True))
    except Exception as error:
        return str(explain(error))
    return None
