"""Looks a new source up among the releases so far, by the search that a suspect goes through.

The guarantee needs a suspect that owes nothing to an innocent buyer's seed. If one buyer's copy became a source, every
copy of that would carry their marks, and whoever leaked it would get them named.

Buyers are scored on all the evidence, and also on just the marks that are there, which finds a few of their rows among
many others. Against a large codebook, a sample of the source is matched, and all its rows are joined to the marked
ones. A small part is missed if its values were converted or noised, and so are summaries that are each too small or too
coarse to name a buyer.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Floats, Hashes
from tabularmark_core.codebook.history import History, ReleasedDataset
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.pools import sample_ids
from tabularmark_core.codebook.stored import PartialHistory
from tabularmark_core.linkage.mapping import ColumnMapping
from tabularmark_core.linkage.match import match
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.tables.cells.encoder import MOST_LABELS, Caseless, encoded_batches, short_texts, without_case
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.cells.values import Reading, as_text
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tables.source import Piece, Source
from tabularmark_core.tables.spread import SpreadGrid
from tabularmark_core.tables.suspect_formats.tokens import TokenTable, is_compound, tokens_of_cells
from tabularmark_core.tracing.observations import OVERLOOKED
from tabularmark_core.tracing.samples import FoundRows
from tabularmark_core.tracing.score import BuyersOf, DatasetBuyers, score_buyers
from tabularmark_core.tracing.search import (
    BeyondRows,
    DerivedMatch,
    Pair,
    RowMatch,
    TableSearch,
    is_exact,
    is_large,
    secret_samples,
)

LOOKING_UP = "Looking the source up"

# Both are log10 p, corrected for the number of buyers. A later slice of the source can hold twice the evidence that its
# marks give here, so they are far above the threshold for accusing. Higher still, and chance would stop releases.
_FROM_A_COPY = -4.0  # by either of two scores, so chance reaches it less than once in 5,000 times
_SUSPICIOUS = -2.0  # on the marks that are there
_SAMPLE_ROWS = 50_000  # that tell how much of a source a large codebook has. The join then finds its marked rows
_ROWS_TO_SHOW_COMPOUNDS = 100  # at the top of a source, that tell whether its cells are to be taken apart
_NO_MARKS = np.empty(0, np.uint64)


@dataclass(frozen=True, repr=False)
class Overlap:
    """What a source has of a dataset: its rows, or figures that follow from them."""

    dataset: str
    rows: int  # about how many; 0 if they may only resemble its rows
    buyers: list[str]  # whose marks they carry
    marks: Callable[[], Hashes]  # all that may bear on them, by the first words of their ids. It may take long
    suspicious: Hashes  # those that they show, if these fit one buyer too well for comfort
    is_unchecked: bool = False  # it is likely to be a summary, and the dataset's rows could not be read to check it

    def joined(self, other: "Overlap | None") -> "Overlap":
        """Returns the overlap together with what another way of lining up the columns has shown."""
        if other is None:
            return self
        return Overlap(
            dataset=self.dataset,
            rows=max(self.rows, other.rows),
            buyers=sorted({*self.buyers, *other.buyers}),
            marks=lambda: np.union1d(self.marks(), other.marks()),
            suspicious=np.union1d(self.suspicious, other.suspicious),
            is_unchecked=self.is_unchecked or other.is_unchecked,
        )


def _marks_in_slabs(history: PartialHistory, source: Grid, mapping: ColumnMapping) -> Hashes:
    """Returns the marks of a large codebook that may bear on the source.

    None may be missed, so all the source's rows are looked up in each slab.
    """
    stored = history.stored
    found = [np.empty(0, np.uint64)]
    for run in stored.runs(stored.segments, stored.most_rows):
        linkage = match(Reference(stored.whole(run)), source, mapping)
        kept = linkage.reference.kept
        cells, _ = kept.cells.find(linkage.pairs.rows[linkage.confidence > OVERLOOKED])
        found.append(kept.cells.ids[cells, 0])
        found += [kept.row_marks.ids[:, 0], FoundRows.of(linkage).ids[:, 0]]
    return np.unique(np.concatenate(found))


def _all_marks(history: History) -> Hashes:
    """Returns every mark of a dataset, and those that put its rows into samples."""
    parts: Iterable[KeptRows] = [history.kept]
    if isinstance(history, PartialHistory):
        parts = (history.stored.read(run).kept for run in history.stored.runs(history.stored.segments))
    has_pools = any(metadata.pools for metadata in history.metadata)
    found = []
    for kept in parts:
        found.append(kept.marks.ids[:, 0])
        if has_pools:
            found.append(sample_ids(kept.identities)[:, 0])
    return np.unique(np.concatenate(found))


def _overlap_in_rows(found: RowMatch, buyers: DatasetBuyers, is_same_dataset: bool) -> Overlap:
    """Scores the buyers on linked rows. A source's own dataset is expected to share rows, unless they name a buyer."""
    dataset = found.dataset
    examined = found.examined
    shown = examined.marks_shown()
    by_shown = score_buyers(shown, buyers, examined.kept, dataset.buyer_count)
    decoders = len(examined.evidence.weights)
    by_all = score_buyers(examined.evidence, buyers, examined.kept, dataset.buyer_count * decoders, examined.found_rows)
    named = sorted({score.buyer for score in (*by_shown, *by_all) if score.log10_p < _FROM_A_COPY})
    is_suspicious = any(score.log10_p < _SUSPICIOUS for score in by_shown)
    is_shared = bool(named) or (not is_same_dataset and found.is_ours(searches=1))

    history = examined.linkage.reference.history
    marks: Callable[[], Hashes] = examined.marks_touched().copy
    if found.notes:  # a table that was reshaped or taken apart may have been so in part only
        marks = partial(_all_marks, history)
    elif isinstance(history, PartialHistory):
        marks = partial(_marks_in_slabs, history, examined.whole, examined.linkage.mapping)
    rows = examined.extent.rows if is_shared else 0
    return Overlap(dataset.name, rows, named, marks, shown.ids[:, 0] if is_suspicious else _NO_MARKS)


def _overlap_in_figures(found: DerivedMatch, buyers: DatasetBuyers) -> Overlap:
    """Scores the buyers on a summary or on answers.

    Any mark may bear on a summary, also through the groups and columns that were not reproduced.
    """
    derived = found.derived
    scores = score_buyers(derived.evidence, buyers, derived.kept, found.dataset.buyer_count)
    named = sorted(score.buyer for score in scores if score.log10_p < _FROM_A_COPY)
    return Overlap(found.dataset.name, 0, named, partial(np.unique, derived.kept.marks.ids[:, 0]), _NO_MARKS)


def _unchecked_overlap(dataset: ReleasedDataset) -> Overlap:
    return Overlap(dataset.name, 0, [], lambda: _all_marks(dataset.history()), _NO_MARKS, is_unchecked=True)


def find_overlaps(
    source: Suspect,
    datasets: Sequence[ReleasedDataset],
    buyers_of: BuyersOf,
    beyond: BeyondRows,
    released_as: str,
    progress: Callable[[str], None] = lambda _: None,
) -> list[Overlap]:
    """Returns what a source has of each dataset. `released_as` is the dataset that it is to be a release of.

    A sample shows a dataset that makes up much of the source. A part can be too small for that, or hidden among rows
    that only resemble ours, and still be leaked by itself. So unless all its rows were matched exactly, every row is
    looked up too.
    """
    overlaps: dict[str, Overlap] = {}

    def note(overlap: Overlap) -> None:
        overlaps[overlap.dataset] = overlap.joined(overlaps.get(overlap.dataset))

    with secret_samples(datasets):
        search = TableSearch(source, datasets, beyond, progress, _SAMPLE_ROWS)
        to_join: dict[Pair, ColumnMapping | None] = dict.fromkeys(search.pairs)
        for found in search.matches():
            name = found.dataset.name
            if isinstance(found, DerivedMatch):
                note(_overlap_in_figures(found, buyers_of(name)))
                continue
            examined = found.examined
            linkage = examined.linkage
            overlap = _overlap_in_rows(found, buyers_of(name), name == released_as)
            note(replace(overlap, rows=examined.rows_in_whole) if overlap.rows else overlap)
            if examined.is_verbatim and examined.extent.most >= linkage.suspect.rows:
                search.explained.add(found.table)
            is_as_written = is_exact(linkage.mapping) and not found.notes
            if overlap.buyers or (is_as_written and not is_large(linkage.reference)):
                del to_join[found.dataset, found.table]
            elif is_as_written:
                to_join[found.dataset, found.table] = linkage.mapping
        for found in search.matches_in_all_rows(to_join):
            name = found.dataset.name
            note(_overlap_in_rows(found, buyers_of(name), name == released_as))
    for dataset in {dataset for dataset, question in search.questions if question.is_likely}:
        note(_unchecked_overlap(dataset))
    return list(overlaps.values())


def _chunks(readings: Sequence[Reading], caseless: bool, piece: Piece) -> Iterator[tuple[int, Floats]]:
    """Yields a piece's encoded cells in batches, each after the number of its first row in the piece."""
    first = 0
    for _, _, cells in encoded_batches(Caseless(piece) if caseless else piece, readings):
        yield first, cells
        first += len(cells)


def _sample_as_written(source: Source, profile: Profile) -> pa.Table:
    """Returns the rows of the profile's sample as the source has them, before they are encoded."""
    places = profile.positions[np.unique(profile.position_rows, return_index=True)[1]]
    return source.take(places, profile.part_rows)


def as_grid(source: Source, profile: Profile, caseless: bool = False) -> Grid:
    """Returns a source's cells as a grid. It reuses the profile's sample, and reads the rest only if it is asked to."""
    readings = [kind.reading for kind in profile.types]
    sample = profile.sample
    if caseless:
        sample = without_case(_sample_as_written(source, profile), readings)
    caseless_grid = None if caseless else cache(partial(as_grid, source, profile, caseless=True))
    if len(profile.positions) == profile.rows:
        pieces = Grid.of(profile.names, sample[profile.position_rows]).pieces  # the sample is the whole source
        return Grid(profile.names, profile.rows, pieces, caseless_grid)
    return SpreadGrid(
        profile.names,
        profile.rows,
        (),
        caseless_grid,
        stage=LOOKING_UP,
        holders=source.pieces,
        chunks_of=partial(_chunks, readings, caseless),
        firsts=[span.start for span in source.spans(profile.part_rows)],
        sample=sample,
    )


def _as_tokens(source: Source, profile: Profile) -> Suspect | None:
    """Returns the sample with its compound cells taken apart; None if it has none."""
    first_rows = source.opening[:_ROWS_TO_SHOW_COMPOUNDS]
    if not any(is_compound(pa.chunked_array([as_text(column)])) for column in first_rows.columns):
        return None
    written = dict(zip(profile.names, map(as_text, _sample_as_written(source, profile).columns), strict=True))
    grids = []
    for tokens in tokens_of_cells(TokenTable(written, decimal=source.decimal)):
        grids += [Grid.of(tokens.names, cells) for _, _, cells in encoded_batches(tokens)]
    return Suspect(grids)


def as_suspect(source: Source, profile: Profile) -> Suspect:
    """Gives a profiled source the form of a suspect, without reading all of it again."""
    first_rows = source.opening[: min(len(profile.head), MOST_LABELS)]
    texts = short_texts(first_rows, profile.head[: first_rows.num_rows])
    return Suspect([as_grid(source, profile)], texts=texts, as_tokens=cache(partial(_as_tokens, source, profile)))
