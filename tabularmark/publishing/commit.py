"""From a validated source to a release whose secrets are in the vault."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tabularmark.progress import report_progress
from tabularmark.publishing.copies import flaw_in_copy
from tabularmark.publishing.decoys import Planting, require_writable, supplied_decoys
from tabularmark.publishing.intake import Intake
from tabularmark.publishing.provenance import Provenance, check_provenance
from tabularmark.publishing.sources import copy_names, reading_warnings
from tabularmark.validation.guard import Guard
from tabularmark.vault.releases import Details, ReleaseRecord
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.constraints.tally import lapsed
from tabularmark_core.embedding.decoys.screening import ScreenedDecoys
from tabularmark_core.embedding.detectability import breaking_warnings
from tabularmark_core.embedding.drift import density_warning, identity_warning
from tabularmark_core.embedding.encoder import Encoder, Recipient
from tabularmark_core.embedding.marker import Marker
from tabularmark_core.embedding.protection import Protection, shortfall
from tabularmark_core.embedding.selection import SAMPLING, SELECTING, Selector
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.profiling.profile import Profile

_FEW_VOID = 0.1  # of the marks; the default density has about as many to spare


@dataclass(frozen=True, repr=False)
class Committed:
    release: ReleaseRecord
    warnings: Sequence[str] = ()
    guard: Guard | None = None  # the one that its marks were selected with, which keeps what it has read of the source


def _planting(intake: Intake, profile: Profile, guard: Guard, previous: Codebook | None) -> Planting:
    supplied = supplied_decoys(intake.workspace, intake.dataset, intake.source.runner.scratch)
    planting = Planting.of(ScreenedDecoys(supplied, intake.source, profile, intake.key), guard, previous)
    intake.workspace.vault.decoys.keep(intake.dataset.name, supplied)
    return planting


def _require_usable(intake: Intake, codebook: Codebook, guard: Guard) -> None:
    """Once committed a codebook is final, so one that cannot serve even the first buyer is refused while it can be."""
    encoder, first = Encoder(codebook, intake.source.runner.spill_store()), intake.buyers[0].name
    require_writable(intake.dataset, intake.source, encoder)
    if flaw := flaw_in_copy(guard, encoder, encoder.encode({first: Recipient(intake.codewords[first])})[first]):
        raise TabularMarkError(f"No copy of {intake.source.name} can be made. {flaw}")


def _void_warning(intake: Intake, codebook: Codebook, provenance: Provenance) -> Iterator[str]:
    name = intake.dataset.name
    void = intake.workspace.vault.overlaps.void_marks(name)
    void = np.union1d(void, provenance.void_marks.get(name, void))
    ids = [kept.marks.ids[:, 0] for kept in codebook.segments()] if len(void) else []
    if ids and (share := np.isin(np.concatenate(ids), void).mean()) > _FEW_VOID:
        yield (
            f"{share:.0%} of this release's marks accuse nobody, as a source was made from a copy that had them. "
            "For new marks, add the table again under another name."
        )


def _warnings(
    intake: Intake, profile: Profile, plan: Plan, codebook: Codebook, previous: Codebook | None, provenance: Provenance
) -> Iterator[str]:
    yield from filter(None, [shortfall(profile, plan, Protection.of(codebook, profile.rows, len(intake.codewords)))])
    yield from provenance.warnings
    yield from _void_warning(intake, codebook, provenance)
    yield from reading_warnings(intake.snapshot, profile, plan)
    if previous:
        yield from filter(None, [identity_warning(previous, codebook, profile), density_warning(previous, codebook)])
    yield from lapsed(plan.rules or (), profile.tallies, profile.file)
    yield from breaking_warnings(Marker.all_of(profile, intake.key, plan))


def _details(intake: Intake, profile: Profile) -> Details:
    source = intake.source
    return Details(
        rows=profile.rows,
        files=copy_names(intake.dataset, intake.snapshot, source),
        is_folder=intake.snapshot.is_folder,
        format=source.header.format,
        read=intake.dataset.settings.read.options(),
        types=profile.types,
        manifest=intake.dataset.settings.manifest,
        order=intake.order,
        partitions=source.partitions,
        suite=intake.suite_digest,
    )


def commit_secrets(intake: Intake, profile: Profile) -> Committed:
    vault, name, source = intake.workspace.vault, intake.dataset.name, intake.source
    plan = intake.dataset.settings.plan().in_terms_of(source.names, source.name)
    provenance = check_provenance(intake, profile)
    last = next((release.name for release in reversed(vault.releases.all(name))), "")
    previous = vault.codebooks.read(last, source.runner.spill_store()) if last else None
    guard = Guard.of(source, profile.types, profile.rows, intake.rules, plan.changed, plan.marks_rows)
    planting = _planting(intake, profile, guard, previous) if plan.plant else None

    checkpoint = intake.checkpoint.given(intake.terms, last)
    selector = Selector(source, profile, plan, intake.key, guard.suite, previous)
    codebook = selector.select(planting.decoys if planting else None, checkpoint)

    report_progress("Committing the secrets")
    _require_usable(intake, codebook, guard)
    warnings = [
        *(planting.warnings if planting else ()),
        *_warnings(intake, profile, plan, codebook, previous, provenance),
    ]
    release = vault.releases.commit(name, intake.digest, codebook, _details(intake, profile), provenance.void_marks)
    checkpoint.clear(SAMPLING, SELECTING)
    return Committed(release, warnings, guard)
