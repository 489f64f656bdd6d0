"""Works out the marks of each buyer's copy, and refuses a copy that would break the suite or could not be traced."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from tabularmark.on_sale import renames_since
from tabularmark.publishing.context import ONLY_TABLE, Committed, ReleaseContext, SourceTable
from tabularmark.publishing.write import WriteJob
from tabularmark.validation.guard import Guard
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.arrays import Ints
from tabularmark_core.assessment.protection import require_traceable
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.stored import StoredHistory
from tabularmark_core.embedding.encoder import Encoder, Encoding, Recipient
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.filters import RowFilters
from tabularmark_core.granting.grant import Grant
from tabularmark_core.granting.rows import GrantedRows
from tabularmark_core.products.encoder import ProductEncoder, TableCopy
from tabularmark_core.profiling.profile import profile_source
from tabularmark_core.tables.base import Format
from tabularmark_core.tables.cells.encoder import encoded_batches
from tabularmark_core.tables.convert import Conversion

_NO_MARKS = "It would carry no marks, as the release has too few. Mark more columns, or more rows."


@dataclass(frozen=True, repr=False)
class TableRelease:
    """One table of a release, ready to be copied."""

    table: SourceTable
    release: ReleaseRecord
    guard: Guard

    @classmethod
    def of(cls, committed: Committed, name: str, marked: Collection[str], moves_rows: bool) -> "TableRelease":
        """Returns a table with a guard for the `marked` columns. That of the commit is reused if it covers them."""
        table = committed.context.tables[name]
        release = committed.tables[name]
        guard = committed.guards.get(name)
        if guard is None or not guard.covers(marked, moves_rows):
            guard = table.guard(release.details.types, release.details.rows, marked, moves_rows)
        if release.details.suite != table.suite_digest:
            guard = replace(guard, chose_the_marks=False)
        return cls(table, release, guard)

    def corrected_rows(self) -> Ints:
        """Returns the source's rows that have lost a mark to a correction."""
        marks = self.table.workspace.vault.corrections.marks(self.release.dataset)
        if not len(marks):
            return np.empty(0, np.int64)
        return _in_order_of_source(self.table, self.release).places_of(marks)

    @cached_property
    def conversion(self) -> Conversion:
        """Returns how the source becomes another format, by the types that its columns had in this release."""
        details = self.release.details
        renames = renames_since(self.table.workspace.vault, self.release)
        declared = {renames.get(name, name): kind for name, kind in (details.columns or {}).items()}
        return Conversion.of(self.table.source, details.types, declared)


class TableCopies:
    """The copies of one table, for buyers who share its edits, before they are written."""

    def __init__(self, shared: TableRelease, encoder: Encoder) -> None:
        self.shared = shared
        self.table = shared.table
        self.release = shared.release
        self.encoder = encoder
        self.encodings: dict[str, Encoding] = {}  # by buyer

    def grant(self, buyer: str) -> Grant:
        return self.encodings[buyer].recipient.grant

    def job(self, part: int, target: Format | None) -> WriteJob:
        """Returns a job, as yet without files, that writes a part in the `target` format or else in the source's."""
        source = self.table.source
        types = zip(source.names, self.release.details.types, strict=True)
        day_first = {name: kind.reading.day_first for name, kind in types}
        converted = (target, self.shared.conversion) if target else None
        return WriteJob(source.parts[part], converted, self.encoder.marks[part].edits, day_first)


@dataclass(frozen=True, repr=False)
class Encoded:
    """The copies that may leave, and why the others may not."""

    copies: list[TableCopies] = field(default_factory=list)
    refused: dict[str, str] = field(default_factory=dict)  # the reason, by buyer
    warnings: list[str] = field(default_factory=list)


def encode(committed: Committed, buyers: Collection[str]) -> Encoded:
    """Works out each buyer's copy of every table. One that must not leave keeps their other tables back too."""
    context = committed.context
    release_encoding = _ProductEncoding(committed, buyers) if context.is_product else _TableEncoding(committed, buyers)
    encoded = Encoded()
    checked_grants = {Grant()}  # a whole copy was checked when the release was committed
    by_table = defaultdict[str, dict[Encoder, TableCopies]](dict)
    for buyer in buyers:
        try:
            copies = release_encoding.copies(buyer)
            if context.grants[buyer] not in checked_grants:
                encoded.warnings.extend(release_encoding.check_grant(buyer))
                checked_grants.add(context.grants[buyer])
            _require_sound(context, release_encoding.tables, copies)
        except TabularMarkError as error:
            encoded.refused[buyer] = str(error)
            continue
        for name, (encoder, encoding) in copies.items():
            if encoder not in by_table[name]:
                by_table[name][encoder] = TableCopies(release_encoding.tables[name], encoder)
            by_table[name][encoder].encodings[buyer] = encoding
    for name in context.tables:
        encoded.copies.extend(by_table[name].values())
    return encoded


def _require_sound(
    context: ReleaseContext, tables: Mapping[str, TableRelease], copies: Mapping[str, TableCopy]
) -> None:
    """Raises if any of one buyer's tables has a flaw, or if no table of their product has a mark."""
    if context.is_product and not any(encoding.edits for _, encoding in copies.values()):
        raise TabularMarkError(_NO_MARKS)
    for name, (encoder, encoding) in copies.items():
        if flaw := flaw_in_copy(context.tables[name], tables[name].guard, encoder, encoding):
            raise TabularMarkError(f"In {name}: {flaw}" if name else flaw)


def flaw_in_copy(table: SourceTable, guard: Guard, encoder: Encoder, encoding: Encoding) -> str | None:
    """Returns why a copy with these marks must not leave, if there is a reason."""
    if not encoding.edits:
        rows = sum(encoder.part_rows(encoding.recipient.grant))
        return None if table.may_lack_marks(rows) else _NO_MARKS
    if failed := guard.check_copy(encoding.added_rows, lambda: encoder.marks_of(encoding).edits):
        return f"Its marks would break {'; '.join(map(str, failed))}. Loosen that, or mark something else."
    return None


def _read_back(table: SourceTable, release: ReleaseRecord) -> Codebook:
    """Reads the codebook from the vault, so that no copy has a mark that is not there, or that was taken back."""
    return _in_order_of_source(table, release).without(table.workspace.vault.corrections.marks(release.dataset))


def _in_order_of_source(table: SourceTable, release: ReleaseRecord) -> Codebook:
    """Returns a release's codebook, with its marks in the places that its rows have in this source."""
    codebook = table.workspace.vault.codebooks.read(release.name)
    if table.source.names != codebook.metadata.names:
        raise TabularMarkError(
            "An earlier version misread this source's header, so its marks would land in the wrong rows. "
            "Set `read.totals: true`, which makes it a new release."
        )
    if release.details.order == table.order or not codebook.index.place_segments:
        return codebook
    # A query has given the same rows in another order, so the marks have to follow their rows.
    batches = encoded_batches(table.source.whole(), [kind.reading for kind in release.details.types])
    return codebook.reordered(rows for _, _, rows in batches)


class _TableEncoding:
    """Encodes a dataset for all buyers together, so that each part's marks are read once."""

    def __init__(self, committed: Committed, buyers: Collection[str]) -> None:
        context = committed.context
        release = committed.release
        table = context.tables[ONLY_TABLE]
        self._context = context
        self._table = table
        self._refused: dict[str, str] = {}  # the reason, by buyer

        row_filters = RowFilters(table.source, release.details.types, [context.grants[buyer] for buyer in buyers])
        earlier_grants = context.workspace.vault.grants.used(release.dataset)
        filters = {}
        recipients = {}
        for buyer in buyers:
            grant = context.grants[buyer]
            try:
                filters[grant] = row_filters.of(grant)
                recipients[buyer] = Recipient(context.codewords[buyer], grant, earlier_grants.get(buyer, ()))
            except TabularMarkError as error:
                self._refused[buyer] = str(error)

        codebook = _read_back(table, release)
        granted = GrantedRows.of(filters, table.source, release.details.types, codebook.metadata.categorical)
        encoder = Encoder(codebook, table.source.runner.spill_store(), granted)
        self._encoder = encoder
        self._encodings = encoder.encode(recipients)
        self._history = cache(StoredHistory.of([codebook]).history)
        self.tables = {ONLY_TABLE: TableRelease.of(committed, ONLY_TABLE, encoder.marked, encoder.moves_rows)}

    def copies(self, buyer: str) -> Mapping[str, TableCopy]:
        """Returns a buyer's copy of the one table, and raises if their grant does not fit it."""
        if buyer in self._refused:
            raise TabularMarkError(self._refused[buyer])
        return {ONLY_TABLE: (self._encoder, self._encodings[buyer])}

    def check_grant(self, buyer: str) -> Iterator[str]:
        """Raises if what a buyer is granted has to be traceable and is not. Yields warnings about the grant."""
        plan = self._table.dataset.settings.plan()
        encoding = self._encodings[buyer]
        buyer_count = len(self._context.codewords)
        require_traceable(self._table.source, plan, self._history, self._encoder, encoding, buyer_count)
        yield from self._encoder.granted.warnings(encoding.recipient.grant, buyer_count)


class _ProductEncoding:
    """Encodes a product for one buyer at a time, as their marks in one table set off changes in others."""

    def __init__(self, committed: Committed, buyers: Collection[str]) -> None:
        context = committed.context
        self._context = context
        profiles = committed.profiles or {
            name: profile_source(table.source, table.key, table.plan) for name, table in context.tables.items()
        }
        codebooks = {name: _read_back(table, committed.tables[name]) for name, table in context.tables.items()}
        grants = {context.grants[buyer] for buyer in buyers}
        self._encoder = ProductEncoder(context.product(profiles), codebooks, grants)
        self._earlier_grants = {}  # by table, and then by buyer
        self.tables: dict[str, TableRelease] = {}
        cascade = self._encoder.cascade
        for name, encoder in self._encoder.encoders.items():
            followers = [column for table, column in cascade.followers if table == name]
            moves_rows = encoder.moves_rows or cascade.takes_rows_of(name)
            self.tables[name] = TableRelease.of(committed, name, {*encoder.marked, *followers}, moves_rows)
            self._earlier_grants[name] = context.workspace.vault.grants.used(context.tables[name].dataset.name)

    def copies(self, buyer: str) -> Mapping[str, TableCopy]:
        """Returns a buyer's copy of each table that they get, and raises if their grant does not fit the product."""
        grant = self._context.grants[buyer]
        if grant in self._encoder.refused:
            raise TabularMarkError(self._encoder.refused[grant])
        earlier_grants = {name: grants.get(buyer, ()) for name, grants in self._earlier_grants.items()}
        return self._encoder.encode(self._context.codewords[buyer], grant, earlier_grants)

    def check_grant(self, buyer: str) -> Iterator[str]:
        """Raises if what a buyer is granted has to be traceable and is not. Yields warnings about the grant."""
        context = self._context
        buyer_count = len(context.codewords)
        if context.dataset.settings.must_trace:
            self._encoder.require_traceable(context.codewords[buyer], context.grants[buyer], buyer_count)
        yield from self._encoder.warnings(context.grants[buyer], buyer_count)
