"""Works out the marks of each buyer's copy, and refuses a copy that would break the suite or could not be traced."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

from tabularmark.publishing.delivery import Delivery
from tabularmark.publishing.intake import Intake
from tabularmark.publishing.write import CopyFile, WriteJob
from tabularmark.validation.guard import Guard
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.arrays import Bits
from tabularmark_core.assessment.traceability import require_traceable
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.stored import StoredHistory
from tabularmark_core.embedding.encoder import Encoder, Encoding, Recipient
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.filters import RowFilters
from tabularmark_core.granting.grant import Grant
from tabularmark_core.granting.rows import GrantedRows
from tabularmark_core.profiling.sample import Identifier
from tabularmark_core.tables.base import Format
from tabularmark_core.tables.convert import Conversion


def flaw_in_copy(intake: Intake, guard: Guard, encoder: Encoder, encoding: Encoding) -> str | None:
    """Why a copy with these marks must not leave."""
    if not encoding.edits and intake.may_lack_marks(sum(encoder.part_rows(encoding.recipient.grant))):
        return None
    if not encoding.edits:
        return "It would carry no marks, as the release has too few. Mark more columns, or more rows."
    if failed := guard.check_copy(encoding.added_rows, lambda: encoder.marks_of(encoding).edits):
        return f"Its marks would break {'; '.join(map(str, failed))}. Loosen that, or mark something else."
    return None


def read_back(intake: Intake, release: ReleaseRecord) -> Codebook:
    """From the vault, so that no copy is made with any mark that is not there."""
    codebook, details = intake.workspace.vault.codebooks.read(release.name), release.details
    if intake.source.names != (names := codebook.metadata.names):
        raise TabularMarkError(
            "An earlier version misread this source's header, so its marks would land in the wrong rows. "
            "Set `read.totals: true`, which makes it a new release."
        )
    if details.order == intake.order or not codebook.index.place_segments:
        return codebook
    identifier = Identifier(intake.key, names, [kind.reading for kind in details.types], codebook.metadata.row_id)
    return codebook.reordered(batch.identities for batch in identifier.batches(intake.source.whole()))


def guard_for(
    intake: Intake, release: ReleaseRecord, marked: Collection[str], moves_rows: bool, guard: Guard | None = None
) -> Guard:
    details = release.details
    if guard is None or not guard.covers(marked, moves_rows):
        guard = Guard.of(intake.source, details.types, details.rows, intake.rules, marked, moves_rows)
    return guard if details.suite == intake.suite_digest else replace(guard, chose_the_marks=False)


@dataclass(frozen=True, repr=False)
class Copies:
    """Of one table, for buyers who share its edits, before they are written."""

    intake: Intake
    release: ReleaseRecord
    encoder: Encoder
    encodings: Mapping[str, Encoding]  # by buyer

    def job(self, conversion: Conversion | None, part: int, target: Format | None) -> WriteJob:
        source = self.intake.source
        types = zip(source.names, self.release.details.types, strict=True)
        day_first = {name: kind.reading.day_first for name, kind in types}
        converted = (target, conversion) if target and conversion else None
        return WriteJob(source.parts[part], converted, self.encoder.marks[part].edits, day_first)

    def has_part(self, buyer: str, part: int) -> bool:
        """Not if it has no row for them. Even its name may tell of rows that are not theirs.

        A single file does stand for a feed's day without any.
        """
        grant = self.encodings[buyer].recipient.grant
        return grant.is_whole or self.encoder.part_rows(grant)[part] > 0 or not self.release.details.is_folder

    def rows(self, buyer: str) -> int:
        encoding = self.encodings[buyer]
        return sum(self.encoder.part_rows(encoding.recipient.grant)) + encoding.added_rows

    def file(self, delivery: Delivery, part: int) -> CopyFile:
        buyer, name, granted = delivery.buyer.name, delivery.tables[self.release.dataset].names[part], None
        grant = self.encodings[buyer].recipient.grant
        if not grant.is_whole:
            granted = self.encoder.granted.rows.in_part(grant, part), grant.columns or self.encoder.metadata.names
        chosen = Bits.of(self.encoder.chosen(self.encodings[buyer], part))
        return CopyFile(buyer, name, chosen, delivery.folder.files / name, granted)


@dataclass(frozen=True, repr=False)
class Encoded:
    copies: Sequence[Copies]
    refused: Mapping[str, str]  # why other buyers get none
    warnings: Sequence[str] = ()


Encode = Callable[[Collection[str]], Encoded]  # for these buyers


def encode_dataset(intake: Intake, release: ReleaseRecord, guard: Guard | None, buyers: Collection[str]) -> Encoded:
    source, types, refused = intake.source, release.details.types, dict[str, str]()
    known, filters = RowFilters(source, types, [intake.grants[buyer] for buyer in buyers]), {}
    earlier, recipients = intake.workspace.vault.grants.used(release.dataset), {}
    for buyer in buyers:
        try:
            filters[intake.grants[buyer]] = known.of(intake.grants[buyer])
            recipients[buyer] = Recipient(intake.codewords[buyer], intake.grants[buyer], earlier.get(buyer, ()))
        except TabularMarkError as error:
            refused[buyer] = str(error)

    codebook = read_back(intake, release)
    granted = GrantedRows.of(filters, source, types, codebook.metadata.categorical)
    encoder = Encoder(codebook, source.runner.spill_store(), granted)
    guard, encodings = guard_for(intake, release, encoder.marked, encoder.moves_rows, guard), encoder.encode(recipients)
    traceable, history = list[Grant](), cache(StoredHistory.of([codebook]).history)
    for buyer, encoding in encodings.items():
        try:
            if not (grant := encoding.recipient.grant).is_whole and grant not in traceable:
                require_traceable(
                    source, intake.dataset.settings.plan(), history, encoder, encoding, len(intake.codewords)
                )
                traceable.append(grant)
            if flaw := flaw_in_copy(intake, guard, encoder, encoding):
                refused[buyer] = flaw
        except TabularMarkError as error:
            refused[buyer] = str(error)
    sound = {buyer: encoding for buyer, encoding in encodings.items() if buyer not in refused}
    warnings = [warning for grant in traceable for warning in encoder.granted.warnings(grant, len(intake.codewords))]
    return Encoded([Copies(intake, release, encoder, sound)], refused, warnings)
