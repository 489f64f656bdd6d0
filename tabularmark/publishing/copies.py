"""Works out the marks of each buyer's copy, and refuses a copy that would break the suite or could not be traced."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

from tabularmark.publishing.delivery import Delivery
from tabularmark.publishing.intake import Intake
from tabularmark.publishing.write import CopyFile
from tabularmark.validation.guard import Guard
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.arrays import Bits
from tabularmark_core.assessment.traceability import require_traceable
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.history import History
from tabularmark_core.embedding.encoder import Encoder, Encoding, Recipient
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.filters import RowFilters
from tabularmark_core.granting.grant import Grant
from tabularmark_core.granting.rows import GrantedRows
from tabularmark_core.profiling.sample import Identifier


def flaw_in_copy(intake: Intake, guard: Guard, encoder: Encoder, encoding: Encoding) -> str | None:
    """Why a copy with these marks must not leave."""
    if not encoding.edits and intake.may_lack_marks(sum(encoder.part_rows(encoding.recipient.grant))):
        return None
    if not encoding.edits:
        return "It would carry no marks, as the release has too few. Mark more columns, or more rows."
    if failed := guard.check_copy(encoding.added_rows, lambda: encoder.marks_of(encoding).edits):
        return f"Its marks would break {'; '.join(map(str, failed))}. Loosen that, or mark something else."
    return None


def _read_back(intake: Intake, release: ReleaseRecord) -> Codebook:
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


def _guard_for(intake: Intake, release: ReleaseRecord, encoder: Encoder, guard: Guard | None) -> Guard:
    details = release.details
    if guard is None or not guard.covers(encoder.marked, encoder.moves_rows):
        guard = Guard.of(intake.source, details.types, details.rows, intake.rules, encoder.marked, encoder.moves_rows)
    return guard if details.suite == intake.suite_digest else replace(guard, chose_the_marks=False)


@dataclass(frozen=True, repr=False)
class Copies:
    """Of one release, before they are written."""

    encoder: Encoder
    encodings: Mapping[str, Encoding]  # by buyer
    refused: Mapping[str, str]  # why the other buyers get none
    warnings: Sequence[str]
    is_one_file: bool

    @classmethod
    def of(cls, intake: Intake, release: ReleaseRecord, buyers: Collection[str], guard: Guard | None) -> "Copies":
        source, types, refused = intake.source, release.details.types, dict[str, str]()
        known, filters = RowFilters(source, types, [intake.grants[buyer] for buyer in buyers]), {}
        earlier, recipients = intake.workspace.vault.grants.used(release.dataset), {}
        for buyer in buyers:
            try:
                filters[intake.grants[buyer]] = known.of(intake.grants[buyer])
                recipients[buyer] = Recipient(intake.codewords[buyer], intake.grants[buyer], earlier.get(buyer, ()))
            except TabularMarkError as error:
                refused[buyer] = str(error)

        codebook = _read_back(intake, release)
        granted = GrantedRows.of(filters, source, types, codebook.metadata.categorical)
        encoder = Encoder(codebook, source.runner.spill_store(), granted)
        guard, encodings = _guard_for(intake, release, encoder, guard), encoder.encode(recipients)
        traceable, history = list[Grant](), cache(partial(History.of, [codebook]))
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
        return cls(
            encoder, sound, refused, list(filter(None, map(granted.warning, traceable))), not release.details.is_folder
        )

    def has_part(self, buyer: str, part: int) -> bool:
        """Not if it has no row for them. Even its name may tell of rows that are not theirs.

        A single file does stand for a feed's day without any.
        """
        grant = self.encodings[buyer].recipient.grant
        return grant.is_whole or self.encoder.part_rows(grant)[part] > 0 or self.is_one_file

    def rows(self, buyer: str) -> int:
        encoding = self.encodings[buyer]
        return sum(self.encoder.part_rows(encoding.recipient.grant)) + encoding.added_rows

    def file(self, delivery: Delivery, part: int) -> CopyFile:
        buyer, grant, name, granted = delivery.buyer.name, delivery.grant, delivery.names[part], None
        if not grant.is_whole:
            granted = self.encoder.granted.rows.in_part(grant, part), grant.columns or self.encoder.metadata.names
        chosen = Bits.of(self.encoder.chosen(self.encodings[buyer], part))
        return CopyFile(buyer, name, chosen, delivery.folder.files / name, granted)
