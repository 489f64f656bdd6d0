"""From a validated source to a release whose secrets are in the vault."""

from collections.abc import Iterator

import numpy as np

from tabularmark.progress import report_progress
from tabularmark.publishing.parcels import flaw_in_copy
from tabularmark.publishing.planting import Planting, require_writable, supplied_decoys
from tabularmark.publishing.preparing import Intake
from tabularmark.publishing.provenance import check_provenance
from tabularmark.publishing.sources import copy_names, reading_warnings
from tabularmark.validation.guard import Guard
from tabularmark.vault.releases import Details, ReleaseRecord
from tabularmark_core.arrays import Hashes
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.writer import CodebookWriter
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.constraints.tally import lapsed
from tabularmark_core.embedding.decoys.screening import Decoys, ScreenedDecoys
from tabularmark_core.embedding.detectability import breaking_warnings
from tabularmark_core.embedding.drift import density_warning, identity_warning
from tabularmark_core.embedding.encoder import Allotment, Encoder
from tabularmark_core.embedding.marker import Marker
from tabularmark_core.embedding.protection import Protection, shortfall
from tabularmark_core.embedding.selection import Selector
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.profiling.profile import Profile

_FEW_VOID = 0.1  # of the marks; the default density has about as many to spare


def _planting(intake: Intake, profile: Profile, guard: Guard, previous: Codebook | None) -> Planting:
    supplied = supplied_decoys(intake.workspace, intake.dataset, intake.scratch)
    planting = Planting.of(ScreenedDecoys(supplied, intake.source, profile, intake.key), guard, previous)
    intake.workspace.vault.decoys.keep(intake.dataset.name, supplied)
    return planting


def _choose(selector: Selector, decoys: Decoys | None, writer: CodebookWriter, buyers: int) -> Protection:
    """Every partition is marked as densely, so the first one shows what the codebook withstands."""
    protection = None
    for chosen in selector.in_source(decoys):
        writer.add(chosen)
        if protection is None and len(chosen.pool):
            protection = Protection.of(chosen.pool, chosen.rows, buyers)
    assert protection is not None
    return protection


def _require_usable(intake: Intake, profile: Profile, pool: Codebook, guard: Guard) -> None:
    """Once committed a codebook is final, so one that cannot serve even the first buyer is refused while it can be."""
    encoder, first = Encoder(pool, intake.source, profile.types, {}), Allotment(intake.seeds[intake.buyers[0].name])
    if encoder.moves_rows:
        require_writable(intake.dataset, intake.source, encoder.marks, profile.part_rows)
    encoder.count([first])
    if flaw := flaw_in_copy(guard, encoder, first):
        raise TabularMarkError(f"No copy of {intake.source.name} can be made. {flaw}")


def _warnings(profile: Profile, plan: Plan, key: bytes, pool: Codebook, previous: Codebook | None) -> Iterator[str]:
    if previous:
        yield from filter(None, [identity_warning(previous, pool, profile), density_warning(previous, pool)])
    yield from lapsed(plan.rules or (), profile.tallies, profile.file)
    yield from breaking_warnings(Marker.all_of(profile, key, plan))


def _void_warning(pool: Codebook, void: Hashes) -> Iterator[str]:
    ids = [np.append(kept.cell_ids[:, 0], kept.row_marks.ids[:, 0]) for kept in pool.segments()] if len(void) else []
    if ids and (share := np.isin(np.concatenate(ids), void).mean()) > _FEW_VOID:
        yield (
            f"{share:.0%} of this release's marks accuse nobody, as a source was made from a copy that had them. "
            "For new marks, add the table again under another name."
        )


def commit_secrets(intake: Intake, profile: Profile) -> ReleaseRecord:
    vault, name, source, runner = intake.workspace.vault, intake.dataset.name, intake.source, intake.runner
    plan = intake.dataset.settings.plan().in_terms_of(source.names, source.name)
    provenance = check_provenance(intake, profile)
    last = next((release.name for release in reversed(vault.releases.all(name))), "")
    previous = vault.codebooks.read(last, runner.spill_store()) if last else None
    guard = intake.guard(profile.types, profile.rows, plan.changed, plan.marks_rows)
    planting = _planting(intake, profile, guard, previous) if plan.plant else None

    intake.resume(intake.terms, last)
    writer, selector = (
        CodebookWriter(runner, previous),
        Selector(profile, plan, intake.key, source, guard.suite, previous),
    )
    protection = _choose(selector, planting.decoys if planting else None, writer, len(intake.seeds))
    report_progress("Committing the secrets")
    _require_usable(intake, profile, pool := writer.finish(), guard)
    warnings = [*(planting.warnings if planting else ()), *filter(None, [shortfall(profile, plan, protection)])]
    void = np.append(vault.overlaps.void_marks(name), provenance.void_marks.get(name, np.empty(0, np.uint64)))
    warnings += [*provenance.warnings, *_void_warning(pool, void)]
    warnings += reading_warnings(intake.snapshot, profile, plan)
    warnings += _warnings(profile, plan, intake.key, pool, previous)
    details = Details(
        rows=profile.rows,
        key_cells=writer.marks,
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
    release = vault.releases.commit(name, intake.digest, pool, writer.segments, details, provenance.void_marks)
    selector.clear()
    intake.warnings += warnings
    return release
