"""What one buyer gets of a release, and where it goes."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial

from tabularmark.publishing.manifest import CopyFolder
from tabularmark.publishing.preparing import Intake
from tabularmark.publishing.sources import converted_name, without_partitions
from tabularmark.validation.guard import Guard
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.assessment.traceability import require_traced
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.embedding.encoder import Allotment, Encoder
from tabularmark_core.embedding.relocating import relocated
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.filters import RowFilters
from tabularmark_core.granting.grant import Grant
from tabularmark_core.profiling.sample import Identifier
from tabularmark_core.tables.base import Format


def flaw_in_copy(guard: Guard, encoder: Encoder, counted: Allotment) -> str | None:
    """Why a copy with these marks must not leave."""
    if not counted.edits:
        return "It would carry no marks, as the pool is too small. Mark more columns, or more rows."
    if failed := guard.check_copy(counted.added_rows, partial(encoder.all_edits, counted)):
        return f"Its marks would break {'; '.join(map(str, failed))}. Loosen that, or mark something else."
    return None


def folder_name(release: str, grant: Grant) -> str:
    """Each grant's copy has a folder of its own, so no file of a wider one is ever left among a narrower one's."""
    return release if grant.is_whole else f"{release}-{grant.label}"


@dataclass(frozen=True)
class Address:
    folder: CopyFolder
    format: Format | None  # None: the source's
    names: Sequence[str]  # of each part
    is_folder: bool

    @classmethod
    def of(cls, intake: Intake, release: ReleaseRecord, buyer: Buyer) -> "Address":
        root, details = intake.workspace.destination(buyer.delivery), release.details
        wanted = buyer.delivery.format or intake.dataset.settings.format
        wanted = None if wanted == details.format else wanted
        names = [converted_name(name, wanted) if wanted else name for name in details.files]
        grant = intake.grants[buyer.name]
        hidden = set(details.partitions).difference(grant.columns or details.partitions)
        names = [without_partitions(name, number, hidden) for number, name in enumerate(names)]
        name = folder_name(release.name, grant)
        folder = CopyFolder(root / buyer.name / release.dataset, name, details.manifest)
        return cls(folder, wanted, names, details.is_folder)

    @property
    def uri(self) -> str:
        return (self.folder.files if self.is_folder else self.folder.files / self.names[0]).uri


@dataclass(frozen=True, repr=False)
class Parcel:
    address: Address
    allotment: Allotment
    parts: frozenset[int]  # those with any row for the buyer. Even the name of another may tell of rows not theirs
    rows: int


def _pool(intake: Intake, release: ReleaseRecord) -> Codebook:
    """Read back from the vault, so that no copy is made from any marks that are not there."""
    details = release.details
    pool = intake.workspace.vault.codebooks.read(release.name)
    if intake.source.names != pool.metadata.names:
        raise TabularMarkError(
            "An earlier version misread this source's header, so its marks would land in the wrong rows. "
            "Set `read.totals: true`, which makes it a new release."
        )
    if details.order == intake.order:
        return pool
    identifier = Identifier(
        intake.key, pool.metadata.names, [kind.reading for kind in details.types], pool.metadata.row_id
    )
    return Codebook.around(relocated(pool.whole(), identifier.batches(intake.source.whole())))


@contextmanager
def _noting(failures: dict[str, str], buyer: str) -> Iterator[None]:
    try:
        yield
    except TabularMarkError as error:
        failures[buyer] = str(error)


def pack(
    intake: Intake, release: ReleaseRecord, addresses: Mapping[str, Address]
) -> tuple[Encoder, dict[str, Parcel], dict[str, str]]:
    """Each buyer's parcel, or else why they get none."""
    source, types, parcels, failures = intake.source, release.details.types, {}, dict[str, str]()
    known, filters = RowFilters(source, types, [intake.grants[buyer] for buyer in addresses]), {}
    earlier, allotments = intake.workspace.vault.grants.used(release.dataset), {}
    for buyer in addresses:
        with _noting(failures, buyer):
            filters[intake.grants[buyer]] = known.of(intake.grants[buyer])
            allotments[buyer] = Allotment(intake.seeds[buyer], intake.grants[buyer], earlier.get(buyer, ()))
    encoder = Encoder(pool := _pool(intake, release), source, types, filters)
    guard = intake.guard(types, encoder.metadata.source_rows, encoder.marked, encoder.moves_rows)
    guard = guard if release.details.suite == intake.suite_digest else replace(guard, has_vetoed=False)
    encoder.count(allotments.values())
    tried, whole_pool = {Grant()}, cache(pool.whole)
    for buyer, own in allotments.items():
        with _noting(failures, buyer):
            if own.grant not in tried:
                encoder.portions.require_enough_marks(own.grant, len(intake.seeds))
                require_traced(source, whole_pool(), encoder, own, len(intake.seeds))
                intake.warnings += filter(None, [encoder.portions.warning(own.grant)])
                tried.add(own.grant)
            if flaw := flaw_in_copy(guard, encoder, own):
                raise TabularMarkError(flaw)
            rows = encoder.part_rows(own.grant)
            parts = frozenset(at for at, count in enumerate(rows) if count or own.grant.is_whole)
            parcels[buyer] = Parcel(addresses[buyer], own, parts, sum(rows) + own.added_rows)
    return encoder, parcels, failures
