"""Looks a new source up among the releases so far.

The guarantee needs a suspect that owes nothing to an innocent buyer's seed. If one buyer's copy became a source, every
copy of that would carry their marks, and whoever leaked it would get them named.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from tabularmark_core.arrays import Floats, Hashes
from tabularmark_core.codebook.history import ReleasedDataset
from tabularmark_core.codebook.stored import PartialHistory
from tabularmark_core.linkage.calibration import FOOTHOLD
from tabularmark_core.linkage.joins import JoinKey, join_keys, rows_joined
from tabularmark_core.linkage.mapping import ColumnMapping
from tabularmark_core.linkage.match import match
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.linkage.schema_matching import Alignment, match_schemas, promise
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.tables.cells.caseless import Caseless, without_case
from tabularmark_core.tables.cells.encoder import encoded_batches
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.cells.values import Reading
from tabularmark_core.tables.source import Piece, Source
from tabularmark_core.tables.spread import SpreadGrid
from tabularmark_core.tracing.examination import Examination
from tabularmark_core.tracing.score import BuyersOf, DatasetBuyers, score_buyers
from tabularmark_core.tracing.sightings import OVERLOOKED
from tabularmark_core.tracing.trace import aligned, views

LOOKING_UP = "Looking the source up"
# Both are log10 p, corrected for the number of buyers. A later slice of the source can hold twice the evidence that its
# marks give here, so they are far above the threshold for accusing. Higher still, and chance would stop releases.
_FROM_A_COPY, _SUSPICIOUS = -4.0, -2.0
_SAMPLE_ROWS = 50_000  # that tell how much of a source a large codebook has. The join then finds its marked rows


@dataclass(frozen=True, repr=False)
class Overlap:
    """A source's rows that a dataset has too."""

    dataset: str
    rows: int  # about how many; 0 if they may only resemble its rows
    buyers: list[str]  # whose marks they carry
    marks: Callable[[], Hashes]  # all that may bear on them, by the first words of their ids. It may take long
    suspicious: Hashes  # those that they show, if these fit one buyer too well for comfort

    def joined(self, other: "Overlap | None") -> "Overlap":
        """With what another way of lining up the columns has shown."""
        if other is None:
            return self
        buyers, rows = sorted({*self.buyers, *other.buyers}), max(self.rows, other.rows)
        suspicious = np.union1d(self.suspicious, other.suspicious)
        return Overlap(self.dataset, rows, buyers, lambda: np.union1d(self.marks(), other.marks()), suspicious)


@dataclass(frozen=True, repr=False)
class _Found:
    """How a source lines up with a dataset, and those of its rows that are to be examined."""

    alignment: Alignment
    source: Grid
    rows: Grid
    stands_for: float = 1.0  # of the source's rows, for each of those


def _chunks(readings: Sequence[Reading], caseless: bool, piece: Piece) -> Iterator[tuple[int, Floats]]:
    first = 0
    for _, _, cells in encoded_batches(Caseless(piece) if caseless else piece, readings):
        yield first, cells
        first += len(cells)


def as_suspect(source: Source, profile: Profile, caseless: bool = False) -> Grid:
    readings, sample = [kind.reading for kind in profile.types], profile.sample
    if caseless:
        places = profile.positions[np.unique(profile.position_rows, return_index=True)[1]]
        sample = without_case(source.take(places, profile.part_rows), readings)
    other = None if caseless else cache(partial(as_suspect, source, profile, caseless=True))
    if len(profile.positions) == profile.rows:
        return Grid(profile.names, profile.rows, Grid.of(profile.names, sample[profile.position_rows]).pieces, other)
    return SpreadGrid(
        profile.names,
        profile.rows,
        (),
        other,
        stage=LOOKING_UP,
        holders=source.pieces,
        chunks_of=partial(_chunks, readings, caseless),
        firsts=[span.start for span in source.spans(profile.part_rows)],
        sample=sample,
    )


def _marks_in_slabs(history: PartialHistory, source: Grid, mapping: ColumnMapping) -> Hashes:
    """None may be missed, so all the source's rows are looked up in each slab."""
    stored, found = history.stored, [np.empty(0, np.uint64)]
    for run in stored.runs(stored.segments, stored.most_rows):
        linkage = match(Reference(stored.whole(run)), source, mapping)
        kept = linkage.reference.kept
        found += [kept.cells.ids[kept.cells.find(linkage.pairs.rows[linkage.confidence > OVERLOOKED])[0], 0]]
        found += [kept.row_marks.ids[:, 0]]
    return np.unique(np.concatenate(found))


def _overlap(dataset: ReleasedDataset, buyers: DatasetBuyers, found: _Found, own: str) -> Overlap:
    history, tried = found.alignment.reference.history, found.rows
    examined = Examination(found.alignment.link(tried))
    shown, weighed = examined.marks_shown(), examined.evidence
    by_shown = score_buyers(shown, buyers, examined.kept, dataset.buyer_count)
    by_all = score_buyers(weighed, buyers, examined.kept, dataset.buyer_count * len(weighed.weights))
    named = sorted({score.buyer for score in (*by_shown, *by_all) if score.log10_p < _FROM_A_COPY})
    is_suspicious = any(score.log10_p < _SUSPICIOUS for score in by_shown)
    is_shared = bool(named) or (dataset.name != own and examined.is_ours(searches=1))
    rows = round(examined.extent.rows * found.stands_for) if is_shared else 0
    marks: Callable[[], Hashes] = examined.marks_touched().copy
    if isinstance(history, PartialHistory):
        marks = partial(_marks_in_slabs, history, found.source, found.alignment.mapping)
    return Overlap(dataset.name, rows, named, marks, shown.ids[: None if is_suspicious else 0, 0])


def _in_the_sample(reference: Reference, source: Grid) -> _Found | None:
    """As any suspect is searched. The thorough search takes seconds, so a glance must show cause for it."""
    for ours, theirs in views(reference, source):
        found = aligned(ours, theirs, thorough=False)
        if found is None and promise(ours, theirs)[0] > FOOTHOLD / 2:
            found = aligned(ours, theirs, thorough=True)
        if found and _is_large(found.reference) and _is_exact(found.mapping):
            some = Grid.of(theirs.names, theirs.pick(min(theirs.sample_rows, _SAMPLE_ROWS)))
            return _Found(found, theirs, some, theirs.rows / some.rows)
        if found:
            return _Found(found, theirs, theirs)
    return None


def _is_large(reference: Reference) -> bool:
    return isinstance(reference.history, PartialHistory)


def _is_exact(mapping: ColumnMapping) -> bool:
    """Then matching under it has found every verbatim row, and a join would find no more."""
    return mapping.is_verbatim and not any(column.freedom for column in mapping.used)


def _among(reference: Reference, source: Grid, probes: Sequence[Grid]) -> _Found | None:
    """From the rows that each key has found. Keys of more columns find fewer by chance, so those go first."""
    for probe in sorted(probes, key=lambda probe: probe.rows):
        if found := match_schemas(reference, probe, thorough=False):
            return _Found(found, source, probe if _is_large(reference) else source)
    return None


def find_overlaps(
    source: Grid,
    datasets: Sequence[ReleasedDataset],
    buyers_of: BuyersOf,
    own: str,
    progress: Callable[[str], None] = lambda _: None,
) -> list[Overlap]:
    """`own` is the dataset that the source is to be a release of.

    A sample shows a dataset that makes up much of the source. A part can be too small for that, or hidden among rows
    that only resemble ours, and still be leaked by itself. So unless all its rows were matched exactly, one pass joins
    every row to the kept ones.
    """
    overlaps: dict[str, Overlap] = {}
    to_join: list[tuple[ReleasedDataset, Grid, list[JoinKey]]] = []
    for dataset in datasets:
        progress(LOOKING_UP)
        if found := _in_the_sample(reference := Reference(dataset.history()), source):
            overlaps[dataset.name] = _overlap(dataset, buyers_of(dataset.name), found, own)
        exact = found.alignment.mapping if found and _is_exact(found.alignment.mapping) else None
        if not found or not ((exact and found.rows.rows == source.rows) or overlaps[dataset.name].buyers):
            *_, (last, table) = views(reference, source)
            to_join.append((dataset, table, join_keys(last, table, exact)))
    for table in dict.fromkeys(table for _, table, _ in to_join):
        wanted = [(dataset, keys) for dataset, its_table, keys in to_join if its_table is table]
        joined = rows_joined(table, [key for _, keys in wanted for key in keys])
        for dataset, keys in wanted:
            if probes := list(filter(None, [next(joined) for _ in keys])):
                *_, (last, _) = views(Reference(dataset.history()), source)
                if found := _among(last, table, probes):
                    overlap = _overlap(dataset, buyers_of(dataset.name), found, own)
                    overlaps[dataset.name] = overlap.joined(overlaps.get(dataset.name))
    return list(overlaps.values())
