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
from tabularmark.vault.releases import Details, Release
from tabularmark_core.arrays import Hashes
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.allotting import Allotment, Allotter
from tabularmark_core.marking.choose import Chooser
from tabularmark_core.marking.decoys.choosing import Candidates, Decoys
from tabularmark_core.marking.drift import density_warning, identity_warning
from tabularmark_core.marking.giveaways import breaking_warnings
from tabularmark_core.marking.marker import Marker
from tabularmark_core.marking.plan import Plan
from tabularmark_core.marking.protection import Protection, shortfall
from tabularmark_core.marking.rules.tally import lapsed
from tabularmark_core.marking.survey import Survey
from tabularmark_core.stored.reading import StoredPool
from tabularmark_core.stored.writing import Addition

_FEW_VOID = 0.1  # of the marks; the default density has about as many to spare


def _planting(intake: Intake, surveyed: Survey, guard: Guard, previous: StoredPool | None) -> Planting:
    supplied = supplied_decoys(intake.workspace, intake.dataset, intake.scratch)
    planting = Planting.of(Candidates(supplied, intake.source, surveyed, intake.key), guard, previous)
    intake.workspace.vault.decoys.keep(intake.dataset.name, supplied)
    return planting


def _choose(chooser: Chooser, decoys: Decoys | None, addition: Addition, buyers: int) -> Protection:
    """Every stretch is marked as densely, so the first one shows what the pool withstands."""
    protection = None
    for chosen in chooser.in_source(decoys):
        addition.add(chosen)
        if protection is None and len(chosen.pool):
            protection = Protection.of(chosen.pool, chosen.rows, buyers)
    assert protection is not None
    return protection


def _require_usable(intake: Intake, surveyed: Survey, pool: StoredPool, guard: Guard) -> None:
    """Once committed a pool is final, so one that cannot serve even the first buyer is refused while it can be."""
    allotter, first = Allotter(pool, intake.source, surveyed.types, {}), Allotment(intake.seeds[intake.buyers[0].name])
    if allotter.moves_rows:
        require_writable(intake.dataset, intake.source, allotter.marks, surveyed.part_rows)
    allotter.count([first])
    if flaw := flaw_in_copy(guard, allotter, first):
        raise TabularMarkError(f"No copy of {intake.source.name} can be made. {flaw}")


def _warnings(surveyed: Survey, plan: Plan, key: bytes, pool: StoredPool, previous: StoredPool | None) -> Iterator[str]:
    if previous:
        yield from filter(None, [identity_warning(previous, pool, surveyed), density_warning(previous, pool)])
    yield from lapsed(plan.rules or (), surveyed.tallies, surveyed.file)
    yield from breaking_warnings(Marker.all_of(surveyed, key, plan))


def _void_warning(pool: StoredPool, void: Hashes) -> Iterator[str]:
    ids = [np.append(kept.cell_ids[:, 0], kept.row_marks.ids[:, 0]) for kept in pool.segments()] if len(void) else []
    if ids and (share := np.isin(np.concatenate(ids), void).mean()) > _FEW_VOID:
        yield (
            f"{share:.0%} of this release's marks accuse nobody, as a source was made from a copy that had them. "
            "For new marks, add the table again under another name."
        )


def commit_secrets(intake: Intake, surveyed: Survey) -> Release:
    vault, name, source, runner = intake.workspace.vault, intake.dataset.name, intake.source, intake.runner
    plan = intake.dataset.settings.plan().in_terms_of(source.names, source.name)
    provenance = check_provenance(intake, surveyed)
    last = next((release.name for release in reversed(vault.releases.all(name))), "")
    previous = vault.pools.read(last, runner.shelf()) if last else None
    guard = intake.guard(surveyed.types, surveyed.rows, plan.changed, plan.marks_rows)
    planting = _planting(intake, surveyed, guard, previous) if plan.plant else None

    intake.resume(intake.terms, last)
    addition, chooser = Addition(runner, previous), Chooser(surveyed, plan, intake.key, source, guard.suite, previous)
    protection = _choose(chooser, planting.decoys if planting else None, addition, len(intake.seeds))
    report_progress("Committing the secrets")
    _require_usable(intake, surveyed, pool := addition.finish(), guard)
    warnings = [*(planting.warnings if planting else ()), *filter(None, [shortfall(surveyed, plan, protection)])]
    void = np.append(vault.overlaps.void_marks(name), provenance.void_marks.get(name, np.empty(0, np.uint64)))
    warnings += [*provenance.warnings, *_void_warning(pool, void)]
    warnings += reading_warnings(intake.snapshot, surveyed, plan)
    warnings += _warnings(surveyed, plan, intake.key, pool, previous)
    details = Details(
        rows=surveyed.rows,
        key_cells=addition.marks,
        files=copy_names(intake.dataset, intake.snapshot, source),
        is_folder=intake.snapshot.is_folder,
        format=source.header.format,
        read=intake.dataset.settings.read.options(),
        types=surveyed.types,
        manifest=intake.dataset.settings.manifest,
        order=intake.order,
        partitions=source.partitions,
        suite=intake.suite_digest,
    )
    release = vault.releases.commit(name, intake.digest, pool, addition.segments, details, provenance.void_marks)
    chooser.clear()
    intake.warnings += warnings
    return release
