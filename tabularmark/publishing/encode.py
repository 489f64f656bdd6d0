"""Works out the marks of each buyer's copy, and refuses a copy that would break the suite or could not be traced."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import chain

import numpy as np

from tabularmark.on_sale import renames_since
from tabularmark.publishing.context import ONLY_TABLE, Committed, ReleaseContext, SourceTable
from tabularmark.publishing.samples import drawn_rows, earlier_samples, require_marks_besides
from tabularmark.publishing.write import WriteJob
from tabularmark.validation.guard import Guard
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.arrays import Hashes, Ints
from tabularmark_core.assessment.protection import require_traceable
from tabularmark_core.assessment.samples import smallest_traced
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.history import History
from tabularmark_core.codebook.stored import StoredHistory
from tabularmark_core.embedding.encoder import Encoder, Encoding, Recipient
from tabularmark_core.embedding.samples import as_limits
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.filters import RowFilter, RowFilters
from tabularmark_core.granting.grant import Grant
from tabularmark_core.granting.rows import GrantedRows
from tabularmark_core.products.encoder import ProductEncoder, TableCopy
from tabularmark_core.products.grants import of_table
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
            encoded.warnings.extend(release_encoding.check_earlier_samples(buyer))
            if context.grants[buyer].sample:
                _require_traceable_sample(committed, release_encoding.history_of, copies, buyer)
            elif context.grants[buyer] not in checked_grants:
                encoded.warnings.extend(release_encoding.check_grant(buyer))
                checked_grants.add(context.grants[buyer])
            if not context.grants[buyer].sample:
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


def _require_traceable_sample(
    committed: Committed, history_of: Callable[[str], History], copies: Mapping[str, TableCopy], prospect: str
) -> None:
    """Raises unless some rows of a prospect's sample name them."""
    context = committed.context
    sample = context.grants[prospect].sample
    assert sample is not None
    if sample.table not in copies:
        raise TabularMarkError(f"A sample is traced by the rows of {sample.table}, so grant that table too.")
    encoder, encoding = copies[sample.table]
    grant = encoding.recipient.grant
    if sample.pool not in encoder.metadata.pools:
        raise TabularMarkError("The table has no rows to draw a sample from.")
    places = np.flatnonzero(encoder.granted.rows.whole(grant))
    source = context.tables[sample.table].source
    codewords = context.codewords
    smallest_traced(
        source, encoder.metadata, history_of(sample.table), grant, places, codewords[prospect], len(codewords)
    )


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

        types = release.details.types
        samples = earlier_samples(context, buyers)
        grants = {buyer: [context.grants[buyer], *samples.get(buyer, ())] for buyer in buyers}
        row_filters = RowFilters(table.source, types, list(chain.from_iterable(grants.values())))
        filters: dict[Grant, RowFilter] = {}
        for buyer in buyers:
            try:
                filters |= {grant: row_filters.of(grant) for grant in grants[buyer]}
            except TabularMarkError as error:
                self._refused[buyer] = str(error)

        codebook = _read_back(table, release)
        limits = as_limits(drawn_rows(committed, filters), table.source.spans(codebook.metadata.part_rows))
        granted = GrantedRows.of(filters, table.source, types, codebook.metadata.categorical, limits)
        encoder = Encoder(codebook, table.source.runner.spill_store(), granted)
        earlier_grants = context.workspace.vault.grants.used(release.dataset)
        self._left_out: dict[str, Hashes] = {}  # by buyer, the marks in their earlier samples
        recipients = {}
        for buyer in [buyer for buyer in buyers if buyer not in self._refused]:
            codeword = context.codewords[buyer]
            if samples.get(buyer):
                self._left_out[buyer] = np.concatenate(list(map(encoder.granted.in_sample, samples[buyer])))
                codeword = codeword.without(self._left_out[buyer])
            recipients[buyer] = Recipient(codeword, context.grants[buyer], earlier_grants.get(buyer, ()))
        self._encoder = encoder
        self._encodings = encoder.encode(recipients)
        self._history = cache(StoredHistory.of([codebook]).history)
        self.tables = {ONLY_TABLE: TableRelease.of(committed, ONLY_TABLE, encoder.marked, encoder.moves_rows)}

    def copies(self, buyer: str) -> Mapping[str, TableCopy]:
        """Returns a buyer's copy of the one table, and raises if their grant does not fit it."""
        if buyer in self._refused:
            raise TabularMarkError(self._refused[buyer])
        return {ONLY_TABLE: (self._encoder, self._encodings[buyer])}

    def history_of(self, table: str) -> History:
        return self._history()

    def check_earlier_samples(self, buyer: str) -> Iterator[str]:
        if buyer in self._left_out:
            yield from require_marks_besides(
                self._left_out[buyer], [self._encoder], buyer, len(self._context.codewords)
            )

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
        self._samples = earlier_samples(context, buyers)
        grants = {context.grants[buyer] for buyer in buyers}.union(*self._samples.values())
        self._encoder = ProductEncoder(context.product(profiles), codebooks, grants, drawn_rows(committed, grants))
        self.history_of = cache(lambda name: StoredHistory.of([codebooks[name]]).history())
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
        for needed in (grant, *self._samples.get(buyer, ())):
            if needed in self._encoder.refused:
                raise TabularMarkError(self._encoder.refused[needed])
        codeword = self._context.codewords[buyer]
        if self._samples.get(buyer):
            codeword = codeword.without(self._left_out(buyer))
        earlier_grants = {name: grants.get(buyer, ()) for name, grants in self._earlier_grants.items()}
        return self._encoder.encode(codeword, grant, earlier_grants)

    def _left_out(self, buyer: str) -> Hashes:
        """Returns the marks that have an effect on any row of a buyer's earlier samples, in whichever table."""
        marks = [
            encoder.granted.in_sample(of_table(sample, name, self._context.relations))
            for sample in self._samples[buyer]
            for name, encoder in self._encoder.encoders.items()
        ]
        return np.concatenate(marks)

    def check_earlier_samples(self, buyer: str) -> Iterator[str]:
        if self._samples.get(buyer):
            encoders = self._encoder.encoders.values()
            yield from require_marks_besides(self._left_out(buyer), encoders, buyer, len(self._context.codewords))

    def check_grant(self, buyer: str) -> Iterator[str]:
        """Raises if what a buyer is granted has to be traceable and is not. Yields warnings about the grant."""
        context = self._context
        buyer_count = len(context.codewords)
        if context.dataset.settings.must_trace:
            self._encoder.require_traceable(context.codewords[buyer], context.grants[buyer], buyer_count)
        yield from self._encoder.warnings(context.grants[buyer], buyer_count)
