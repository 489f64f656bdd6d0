"""Compares a release with what each buyer of changes holds."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from tabularmark.publishing.changes.cutting import Share
from tabularmark.publishing.changes.standing import Standing
from tabularmark.publishing.copies import Copies
from tabularmark.publishing.intake import Intake
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.arrays import Bits, Bools
from tabularmark_core.changes.difference import Comparison, Day, compared_by
from tabularmark_core.changes.fingerprints import ColumnSet, Fingerprints
from tabularmark_core.changes.layout import RowLayout
from tabularmark_core.changes.roster import Holding, Roster
from tabularmark_core.running.memory import release_memory


@dataclass(frozen=True, repr=False)
class Compared:
    share: Share
    holding: bytes  # packed: what they have once it is applied
    roster: str | None


def _ids(roster: Roster, rows: Bools) -> pa.Array:
    return pa.concat_arrays([pa.array([], pa.string()), *roster.ids_of(rows)])


def _without_ids(layout: RowLayout, copies: Copies, due: Mapping[str, Standing]) -> Iterator[tuple[str, Compared]]:
    """No row can be known again, so all are sent."""
    for buyer, standing in due.items():
        _, in_copy, chosen = layout.of_copy(copies.encodings[buyer])
        share = Share(Bits.of(in_copy), Bits.of(np.zeros(layout.rows, bool)), chosen, pa.array([], pa.string()))
        yield buyer, Compared(share, Holding(standing.terms, standing.columns, in_copy[:0], in_copy[:0]).packed(), None)


def compare(
    intake: Intake, release: ReleaseRecord, layout: RowLayout, copies: Copies, due: Mapping[str, Standing]
) -> Iterator[tuple[str, Compared]]:
    """It stores the rosters that the new holdings stand on."""
    vault, source, terms = intake.workspace.vault, intake.source, next(iter(due.values())).terms
    if terms.row_id is None:
        yield from _without_ids(layout, copies, due)
        return
    alike = defaultdict[tuple[str | None, ColumnSet | None, ColumnSet], list[str]](list)
    for buyer, standing in due.items():
        before, now = tuple(sorted(standing.before.columns)), tuple(sorted(standing.columns))
        alike[standing.roster, compared_by(before, now, [*source.names, *source.partitions]), now].append(buyer)
    column_sets = sorted({own for _, *both in alike for own in both if own})
    today = Fingerprints.of(source, layout.decoys, intake.key, terms.row_id, column_sets)
    day = (
        Day(release.number, [own.number for own in vault.releases.recalled(release.dataset)]) if terms.append else None
    )
    release_memory()
    rosters: dict[object, str] = {}
    for (name, by, columns), buyers in alike.items():
        comparison = Comparison(vault.holdings.roster(name) if name else Roster.empty(), today, by, day)
        if (own := (columns, name if day else None)) not in rosters:  # only a feed's roster goes by the one before
            rosters[own] = vault.holdings.put_roster(release.dataset, comparison.roster(columns))
        gone = {}
        for buyer in buyers:
            granted, in_copy, chosen = layout.of_copy(copies.encodings[buyer])
            found = comparison.difference(due[buyer].before, granted, in_copy)
            if (deleted := Bits.of(found.deleted)) not in gone:  # most buyers lose the same rows
                gone = {deleted: _ids(comparison.before, found.deleted)}
            holding = Holding(due[buyer].terms, due[buyer].columns, found.granted, found.held).packed()
            yield (
                buyer,
                Compared(
                    Share(Bits.of(found.sent), Bits.of(found.updated), chosen, gone[deleted]), holding, rosters[own]
                ),
            )
