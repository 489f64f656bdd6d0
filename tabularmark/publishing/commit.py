"""From a validated source to a release whose secrets are in the vault."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from tabularmark.errors import ValidationError
from tabularmark.progress import report_progress
from tabularmark.publishing.copies import flaw_in_copy
from tabularmark.publishing.decoys import Planting, require_writable, supplied_decoys
from tabularmark.publishing.intake import Intake, content_digest
from tabularmark.publishing.owed import keep_source
from tabularmark.publishing.provenance import Provenance, check_provenance
from tabularmark.searching.void_marks import void_marks
from tabularmark.sources import copy_names, reading_warnings
from tabularmark.validation.guard import Guard
from tabularmark.vault.commitments import terms_of
from tabularmark.vault.releases import Details, ReleaseRecord
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.constraints.tally import lapsed
from tabularmark_core.embedding.appending import DaysSoFar, with_earlier_days
from tabularmark_core.embedding.decoys.screening import ScreenedDecoys
from tabularmark_core.embedding.detectability import breaking_warnings
from tabularmark_core.embedding.drift import density_warning, identity_warning
from tabularmark_core.embedding.echoes import NO_ECHOES, Echoes
from tabularmark_core.embedding.encoder import Encoder, Recipient
from tabularmark_core.embedding.marker import Marker
from tabularmark_core.embedding.protection import Protection, first_biases, shortfall, too_few_marks, untraceable
from tabularmark_core.embedding.selection import SAMPLING, SELECTING, Selector
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.signing import Document

_SPILL_FORMAT = "lean"  # a checkpoint in any other is not read
_FEW_VOID = 0.1  # of the marks; the default density has about as many to spare
_MOST_LOST = 1 / 3  # of a table's rows, from one release to the next. An export that loses more was probably cut off


@dataclass(frozen=True, repr=False)
class Committed:
    release: ReleaseRecord
    warnings: Sequence[str] = ()
    guard: Guard | None = None  # the one that its marks were selected with, which keeps what it has read of the source
    profiles: Sequence[Profile] = ()  # of a product's tables, if they are at hand


def _planting(intake: Intake, profile: Profile, guard: Guard, previous: Codebook | None) -> Planting:
    supplied = supplied_decoys(intake.workspace, intake.dataset, intake.source.runner.scratch)
    planting = Planting.of(ScreenedDecoys(supplied, intake.source, profile, intake.key), guard, previous)
    if previous and intake.dataset.settings.append:  # a real row does not come again each day
        earlier = previous.rows_with(planting.decoys.identities)[0].identities[:, 0]
        planting = replace(planting, decoys=planting.decoys.where(~np.isin(planting.decoys.identities[:, 0], earlier)))
    intake.workspace.vault.decoys.keep(intake.dataset.name, supplied)
    return planting


def require_usable(intake: Intake, codebook: Codebook, guard: Guard) -> None:
    """Once committed a codebook is final, so one that cannot serve even the first buyer is refused while it can be."""
    encoder, first = Encoder(codebook, intake.source.runner.spill_store()), intake.buyers[0].name
    require_writable(intake.dataset, intake.source, encoder)
    if flaw := flaw_in_copy(intake, guard, encoder, encoder.encode({first: Recipient(intake.codewords[first])})[first]):
        raise TabularMarkError(f"No copy of {intake.source.name} can be made. {flaw}")
    encoder.marks.clear()


def _require_enough_marks(intake: Intake, profile: Profile, codebook: Codebook) -> None:
    """A feed's days add up, so one of them need not be traceable by itself."""
    settings = intake.dataset.settings
    if settings.must_trace and not settings.append:
        why = too_few_marks(first_biases([codebook]), len(intake.codewords))
        if why:
            raise untraceable(why, profile.distinct_rows)


def _void_warning(intake: Intake, codebook: Codebook, provenance: Provenance) -> Iterator[str]:
    name = intake.dataset.name
    void = void_marks(intake.workspace, name)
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
    if not intake.may_lack_marks(profile.rows):
        protection = Protection.of(codebook, profile.rows, len(intake.codewords))
        yield from filter(None, [shortfall(profile, plan, protection)])
    yield from provenance.warnings
    yield from _void_warning(intake, codebook, provenance)
    yield from reading_warnings(intake.snapshot, profile, plan)
    if previous and not plan.append:
        yield from filter(None, [identity_warning(previous, codebook, profile), density_warning(previous, codebook)])
    yield from lapsed(plan.rules or (), profile.tallies, profile.file)
    yield from breaking_warnings(Marker.all_of(profile, intake.key, plan))


def details_of(intake: Intake, profile: Profile) -> Details:
    source, append = intake.source, intake.dataset.settings.append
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
        append=append,
        source=intake.snapshot.uri if append else None,
        content=content_digest(intake.key, intake.snapshot) if append else None,
    )


def _shrinkage(intake: Intake, profile: Profile, current: ReleaseRecord | None) -> list[str]:
    settings = intake.dataset.settings
    if current is None or settings.append or profile.rows >= (1 - _MOST_LOST) * current.details.rows:
        return []
    lost = f"{profile.file} has {profile.rows:,} rows, and release {current.name} had {current.details.rows:,}."
    if settings.if_shrunk == "refuse":
        raise ValidationError(f"{lost} If it was not cut off, publish it with `if_shrunk: warn` in the settings.")
    return [f"{lost} If it was cut off, take it back with `tabularmark recall`. `if_shrunk: refuse` would stop it."]


def _previous(intake: Intake, current: ReleaseRecord | None) -> Codebook | None:
    """Whose marks are to stay. A release that was recalled has no part in it."""
    codebooks = intake.workspace.vault.codebooks
    if intake.dataset.settings.append:
        days = codebooks.standing(intake.dataset.name)
        return DaysSoFar(days, intake.source.runner.spill_store()) if days else None
    if current is None or not (codebook := codebooks.read(current.name, intake.source.runner.spill_store())).rows:
        return None
    return codebook


def terms_for(intake: Intake, codebook: Codebook) -> Document:
    return terms_of(codebook, [file.sha256 for file in intake.snapshot.files])


def _record(intake: Intake, profile: Profile, codebook: Codebook, provenance: Provenance) -> ReleaseRecord:
    """No later source makes up for a feed's day, so from this moment it is owed to its buyers, and kept for them."""
    vault, name, details = intake.workspace.vault, intake.dataset.name, details_of(intake, profile)
    terms = terms_for(intake, codebook)
    with vault.database.turn(name) if details.append else nullcontext(), vault.database.write():
        release = vault.releases.commit(name, intake.digest, codebook, details, provenance.void_marks, terms)
        if details.append:
            keep_source(intake, release)
            vault.copies.promise(release.name, intake.grants)
    return release


class Selection:
    """Of one table's marks, with all that it goes by."""

    def __init__(self, intake: Intake, profile: Profile) -> None:
        source, current = intake.source, intake.workspace.vault.releases.current(intake.dataset.name)
        plan = intake.dataset.settings.plan().in_terms_of(source.names, source.name)
        self._intake, self._plan = intake, plan
        self._shrinkage, self._previous = _shrinkage(intake, profile, current), _previous(intake, current)
        self.profile = with_earlier_days(profile, self._previous) if plan.append and self._previous else profile
        self.checkpoint = intake.checkpoint.given(intake.terms, current.name if current else "", _SPILL_FORMAT)
        self.provenance = check_provenance(intake, self.profile) if profile.rows else Provenance()
        self.guard = Guard.of(source, self.profile.types, profile.rows, intake.rules, plan.changed, plan.marks_rows)
        is_planted = plan.plant and profile.rows
        self._planting = _planting(intake, self.profile, self.guard, self._previous) if is_planted else None

    def select(self, echoes: Echoes = NO_ECHOES) -> Codebook:
        intake, profile = self._intake, self.profile
        if not profile.rows:
            return Codebook.empty(profile.names, profile.part_rows, self._plan.append)
        needs_marks = not intake.may_lack_marks(profile.rows)
        selector = Selector(
            intake.source, profile, self._plan, intake.key, self.guard.suite, self._previous, needs_marks
        )
        return selector.select(self._planting.decoys if self._planting else None, self.checkpoint, echoes=echoes)

    def warnings(self, codebook: Codebook) -> list[str]:
        if not codebook.rows or not self._intake.dataset.settings.is_marked:
            return [*self._shrinkage, *self.provenance.warnings]
        return [
            *self._shrinkage,
            *(self._planting.warnings if self._planting else ()),
            *_warnings(self._intake, self.profile, self._plan, codebook, self._previous, self.provenance),
        ]


def commit_secrets(intake: Intake, profile: Profile) -> Committed:
    codebook = (selection := Selection(intake, profile)).select()
    report_progress("Committing the secrets")
    if profile.rows:
        _require_enough_marks(intake, profile, codebook)
        require_usable(intake, codebook, selection.guard)
    warnings = selection.warnings(codebook)
    release = _record(intake, selection.profile, codebook, selection.provenance)
    selection.checkpoint.clear(SAMPLING, SELECTING)
    return Committed(release, warnings, selection.guard)
