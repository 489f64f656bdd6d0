"""Works out the marks of each buyer's copy, and refuses a copy that would break the suite or could not be traced."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

from tabularmark.on_sale import renames_since
from tabularmark.publishing.context import ONLY_TABLE, Committed, SourceTable
from tabularmark.publishing.write import WriteJob
from tabularmark.validation.guard import Guard
from tabularmark.vault.releases import ReleaseRecord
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


def flaw_in_copy(table: SourceTable, guard: Guard, encoder: Encoder, encoding: Encoding) -> str | None:
    """Returns why a copy with these marks must not leave, if there is a reason."""
    if not encoding.edits:
        return None if table.may_lack_marks(sum(encoder.part_rows(encoding.recipient.grant))) else _NO_MARKS
    if failed := guard.check_copy(encoding.added_rows, lambda: encoder.marks_of(encoding).edits):
        return f"Its marks would break {'; '.join(map(str, failed))}. Loosen that, or mark something else."
    return None


def _read_back(table: SourceTable, release: ReleaseRecord) -> Codebook:
    """Reads the codebook from the vault, so that no copy is made with any mark that is not there."""
    codebook, details = table.workspace.vault.codebooks.read(release.name), release.details
    if table.source.names != codebook.metadata.names:
        raise TabularMarkError(
            "An earlier version misread this source's header, so its marks would land in the wrong rows. "
            "Set `read.totals: true`, which makes it a new release."
        )
    if details.order == table.order or not codebook.index.place_segments:
        return codebook
    batches = encoded_batches(table.source.whole(), [kind.reading for kind in details.types])
    return codebook.reordered(rows for _, _, rows in batches)


@dataclass(frozen=True, repr=False)
class TableRelease:
    """One table of a release, ready to be copied."""

    table: SourceTable
    release: ReleaseRecord
    guard: Guard

    @classmethod
    def of(cls, committed: Committed, name: str, marked: Collection[str], moves_rows: bool) -> "TableRelease":
        table, release, guard = committed.context.tables[name], committed.tables[name], committed.guards.get(name)
        if guard is None or not guard.covers(marked, moves_rows):
            guard = table.guard(release.details.types, release.details.rows, marked, moves_rows)
        if release.details.suite != table.suite_digest:
            guard = replace(guard, chose_the_marks=False)
        return cls(table, release, guard)

    @cached_property
    def conversion(self) -> Conversion:
        details, renames = self.release.details, renames_since(self.table.workspace.vault, self.release)
        declared = {renames.get(name, name): kind for name, kind in (details.columns or {}).items()}
        return Conversion.of(self.table.source, details.types, declared)


class TableCopies:
    """The copies of one table, for buyers who share its edits, before they are written."""

    def __init__(self, shared: TableRelease, encoder: Encoder) -> None:
        self.shared, self.table, self.release, self.encoder = shared, shared.table, shared.release, encoder
        self.encodings: dict[str, Encoding] = {}  # by buyer

    def grant(self, buyer: str) -> Grant:
        return self.encodings[buyer].recipient.grant

    def job(self, part: int, target: Format | None) -> WriteJob:
        source = self.table.source
        types = zip(source.names, self.release.details.types, strict=True)
        day_first = {name: kind.reading.day_first for name, kind in types}
        converted = (target, self.shared.conversion) if target else None
        return WriteJob(source.parts[part], converted, self.encoder.marks[part].edits, day_first)


@dataclass(frozen=True, repr=False)
class Encoded:
    copies: list[TableCopies] = field(default_factory=list)
    refused: dict[str, str] = field(default_factory=dict)  # why other buyers get none
    warnings: list[str] = field(default_factory=list)


class _OneTable:
    """Encodes all buyers together, so that each part's marks are read once."""

    def __init__(self, committed: Committed, buyers: Collection[str]) -> None:
        context, release, table = committed.context, committed.release, committed.context.tables[ONLY_TABLE]
        self._context, self._table, self._refused = context, table, dict[str, str]()
        known = RowFilters(table.source, release.details.types, [context.grants[buyer] for buyer in buyers])
        earlier, filters, recipients = context.workspace.vault.grants.used(release.dataset), {}, {}
        for buyer in buyers:
            try:
                filters[context.grants[buyer]] = known.of(context.grants[buyer])
                recipients[buyer] = Recipient(context.codewords[buyer], context.grants[buyer], earlier.get(buyer, ()))
            except TabularMarkError as error:
                self._refused[buyer] = str(error)
        codebook = _read_back(table, release)
        granted = GrantedRows.of(filters, table.source, release.details.types, codebook.metadata.categorical)
        self._encoder = encoder = Encoder(codebook, table.source.runner.spill_store(), granted)
        self._encodings, self._history = encoder.encode(recipients), cache(StoredHistory.of([codebook]).history)
        self.tables = {ONLY_TABLE: TableRelease.of(committed, ONLY_TABLE, encoder.marked, encoder.moves_rows)}

    def of(self, buyer: str) -> Mapping[str, TableCopy]:
        if buyer in self._refused:
            raise TabularMarkError(self._refused[buyer])
        return {ONLY_TABLE: (self._encoder, self._encodings[buyer])}

    def try_grant(self, buyer: str) -> Iterator[str]:
        plan, encoding, count = (
            self._table.dataset.settings.plan(),
            self._encodings[buyer],
            len(self._context.codewords),
        )
        require_traceable(self._table.source, plan, self._history, self._encoder, encoding, count)
        yield from self._encoder.granted.warnings(encoding.recipient.grant, count)


class _RelatedTables:
    """Encodes one buyer at a time, as their marks in one table set off changes in others."""

    def __init__(self, committed: Committed, buyers: Collection[str]) -> None:
        self._context = context = committed.context
        profiles = committed.profiles or {
            name: profile_source(table.source, table.key, table.plan) for name, table in context.tables.items()
        }
        codebooks = {name: _read_back(table, committed.tables[name]) for name, table in context.tables.items()}
        self._encoder = ProductEncoder(context.product(profiles), codebooks, {context.grants[name] for name in buyers})
        self._earlier, self.tables, cascade = {}, dict[str, TableRelease](), self._encoder.cascade
        for name, encoder in self._encoder.encoders.items():
            marked = {*encoder.marked, *(column for table, column in cascade.followers if table == name)}
            moves_rows = encoder.moves_rows or cascade.takes_rows_of(name)
            self.tables[name] = TableRelease.of(committed, name, marked, moves_rows)
            self._earlier[name] = context.workspace.vault.grants.used(context.tables[name].dataset.name)

    def of(self, buyer: str) -> Mapping[str, TableCopy]:
        grant = self._context.grants[buyer]
        if grant in self._encoder.refused:
            raise TabularMarkError(self._encoder.refused[grant])
        earlier = {name: grants.get(buyer, ()) for name, grants in self._earlier.items()}
        return self._encoder.encode(self._context.codewords[buyer], grant, earlier)

    def try_grant(self, buyer: str) -> Iterator[str]:
        context, count = self._context, len(self._context.codewords)
        if context.dataset.settings.must_trace:
            self._encoder.require_traceable(context.codewords[buyer], context.grants[buyer], count)
        yield from self._encoder.warnings(context.grants[buyer], count)


def encode(committed: Committed, buyers: Collection[str]) -> Encoded:
    """Works out each buyer's copy of every table. One that must not leave keeps their other tables back too."""
    context, encoded, tried = committed.context, Encoded(), {Grant()}
    encoders = _RelatedTables(committed, buyers) if context.is_product else _OneTable(committed, buyers)
    by_table = defaultdict[str, dict[Encoder, TableCopies]](dict)
    for buyer in buyers:
        try:
            copies = encoders.of(buyer)
            if context.grants[buyer] not in tried:
                encoded.warnings.extend(encoders.try_grant(buyer))
                tried.add(context.grants[buyer])
            if context.is_product and not any(encoding.edits for _, encoding in copies.values()):
                raise TabularMarkError(_NO_MARKS)
            for name, copy in copies.items():
                if flaw := flaw_in_copy(context.tables[name], encoders.tables[name].guard, *copy):
                    raise TabularMarkError(f"In {name}: {flaw}" if name else flaw)
        except TabularMarkError as error:
            encoded.refused[buyer] = str(error)
            continue
        for name, (encoder, encoding) in copies.items():
            by_table[name].setdefault(encoder, TableCopies(encoders.tables[name], encoder)).encodings[buyer] = encoding
    encoded.copies.extend(copies for name in context.tables for copies in by_table[name].values())
    return encoded
