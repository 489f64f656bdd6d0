"""What one buyer gets of a release, and where it goes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import accumulate

import numpy as np

from tabularmark.publishing.jobs import Choice
from tabularmark.publishing.preparing import Intake, flaw_in_copy
from tabularmark.publishing.sources import converted_name
from tabularmark.storage import Location
from tabularmark.validation.guard import Guard
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.releases import Release
from tabularmark_core.arrays import Bools, Floats
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant
from tabularmark_core.granting.portion import Portion
from tabularmark_core.granting.reach import crosses
from tabularmark_core.marking.pool import Pool
from tabularmark_core.marking.relocating import relocated
from tabularmark_core.marking.seeds import chosen_edits
from tabularmark_core.tables.base import Format


def folder_name(release: str, grant: Grant) -> str:
    """Each grant's copy has a folder of its own, so no file of a wider one is ever left among a narrower one's."""
    return release if grant.is_whole else f"{release}-{grant.label}"


@dataclass(frozen=True)
class Address:
    folder: Location
    format: Format | None  # None: the source's
    names: Sequence[str]  # of each part
    is_folder: bool

    @classmethod
    def of(cls, intake: Intake, release: Release, buyer: Buyer) -> "Address":
        root, details = intake.workspace.destination(buyer.delivery), release.details
        wanted = buyer.delivery.format or intake.dataset.settings.format
        wanted = None if wanted == details.format else wanted
        names = [converted_name(name, wanted) if wanted else name for name in details.files]
        folder = root / buyer.name / release.dataset / folder_name(release.name, intake.grants[buyer.name])
        return cls(folder, wanted, names, details.is_folder)

    @property
    def uri(self) -> str:
        return (self.folder if self.is_folder else self.folder / self.names[0]).uri


@dataclass(frozen=True, repr=False)
class Parcel:
    address: Address
    chosen: Choice  # of the pool's edits
    parts: Sequence[int]  # those with any row for the buyer
    granted: tuple[Choice, Sequence[int]] | None  # the source's rows and columns, unless they get all
    rows: int
    changed_cells: int


class Packer:
    def __init__(self, intake: Intake, release: Release) -> None:
        self._intake, self._release = intake, release
        self._portion = lru_cache(8)(self._portion_of)

    @cached_property
    def _secrets(self) -> tuple[Pool, Floats]:
        """Read back from the vault, so that no copy is made from any that are not there.

        The kept rows' values are most of a pool, and copies need only those that its edits replace.
        """
        intake, pool = self._intake, self._intake.workspace.vault.pools.read(self._release.name)[1]
        if self._release.details.order != intake.order:
            pool = relocated(pool, intake.source, intake.key)
        originals = np.append(pool.originals[pool.edit_cells], np.full(len(pool.edit_row_marks), np.nan))
        return replace(pool, rows=np.empty((len(pool.rows), 0)), caseless=None), originals

    @property
    def pool(self) -> Pool:
        return self._secrets[0]

    @cached_property
    def part_starts(self) -> list[int]:
        """The number of each part's first row, and then the count of all."""
        return list(accumulate(self.pool.outline.part_rows, initial=0))

    @cached_property
    def _guard(self) -> Guard:
        if self._intake.source.names != self.pool.names:
            raise TabularMarkError(
                "An earlier version misread this source's header, so its marks would land in the wrong rows. "
                "Set `read.totals: true`, which makes it a new release."
            )
        marked = [self.pool.names[column] for column in np.unique(self.pool.cell_columns)]
        types, rows = self._release.details.types, self.pool.outline.source_rows
        return self._intake.guard(types, rows, marked, moves_rows=len(self.pool.row_marks) > 0)

    @cached_property
    def _earlier_grants(self) -> dict[str, frozenset[Grant]]:
        return self._intake.workspace.vault.grants.used(self._release.dataset)

    def _portion_of(self, grant: Grant) -> Portion:
        portion = Portion.of(grant, self._intake.source, self._release.details.types, self.pool)
        portion.require_traceable(self.pool, len(self._intake.seeds))
        return portion

    def _allowed(self, buyer: str, portion: Portion | None) -> Bools | None:
        """A mark that an earlier grant's border kept from a buyer stays out, or their two copies would differ there."""
        allowed, (pool, originals) = portion.edits if portion else None, self._secrets
        for grant in self._earlier_grants.get(buyer, ()):
            was_outside, is_outside = (
                crosses(grant, pool.names, pool.edits().columns, cells) for cells in (originals, pool.edits().numbers)
            )
            is_kept = ~np.isin(pool.edit_marks, pool.edit_marks[is_outside & ~was_outside])
            allowed = is_kept if allowed is None else allowed & is_kept
        return allowed

    def pack(self, buyer: str, address: Address) -> Parcel:
        guard, grant, starts = self._guard, self._intake.grants[buyer], self.part_starts
        portion = None if grant.is_whole else self._portion(grant)
        rows = int(portion.rows.sum()) if portion else starts[-1]
        chosen = chosen_edits(self._intake.seeds[buyer], self.pool, self._allowed(buyer, portion), rows)
        parts = list(range(len(address.names)))
        if portion:  # even the name of a part may tell of rows that are not theirs
            parts = [at for at in parts if portion.rows[starts[at] : starts[at + 1]].any()]
            chosen &= np.isin(np.searchsorted(starts, self.pool.edits().rows, "right") - 1, parts)
        if flaw := flaw_in_copy(guard, edits := self.pool.edits(chosen)):
            raise TabularMarkError(flaw)
        changed = len(self.pool.edits(chosen & portion.shown).of_cells if portion else edits.of_cells)
        granted = (Choice.of(portion.rows), portion.columns) if portion else None
        return Parcel(address, Choice.of(chosen), parts, granted, rows + edits.added_rows, changed)
