"""What a suspect's linked rows show: the evidence to score, and the counts that a finding reports. It reads no seed.

Puts what matching saw into the terms of a finding.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Hashes, Ints
from tabularmark_core.codebook import tardos
from tabularmark_core.codebook.marks import MarkTable, green_side, is_green_category
from tabularmark_core.constraints.domain import plain_number
from tabularmark_core.granting.grant import Grant
from tabularmark_core.linkage.mapping import MappedColumn
from tabularmark_core.linkage.match import Linkage
from tabularmark_core.linkage.noise import Noise
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.linkage.rework import CellReader, cell_readers
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tracing.attribution import attribution
from tabularmark_core.tracing.decoders import weigh
from tabularmark_core.tracing.evidence import Evidence
from tabularmark_core.tracing.finding import ColumnReport, FindingRecord, RowMarkReport
from tabularmark_core.tracing.provenance import Extent, extent, is_ours
from tabularmark_core.tracing.repairs import Undoable, possible_repairs
from tabularmark_core.tracing.seen import SeenMarks, seen_in_rows
from tabularmark_core.tracing.sightings import MARKED, ORIGINAL, Sightings, cells_as_marked, sight, sight_rows

_NEARLY_CONSTANT = 0.98  # matched rows cannot vouch for such a column, so its name is taken on trust


def _reading(mapped: MappedColumn, spread: float) -> str:
    if mapped.recoding is not None:
        return "recoded"
    if not mapped.converted:
        return "as it is"
    if mapped.scale == 1:
        return "shifted"
    shifted = ", and shifted" if abs(mapped.shift) > spread / 20 else ""
    return f"converted (times {1 / mapped.scale:.4g}{shifted})"


def _disturbance(noise: Noise) -> tuple[float, str | None, float]:
    changed = noise.changed
    size = noise.size(noise.exact + 0.9 * (1 - noise.exact))
    spelled = f"{plain_number(100 * size, 2)}%" if noise.relative else plain_number(size, 2)
    return round(changed, 3), None if noise.column.nominal or changed < 0.02 else spelled, round(noise.blank, 3)


def _safe_names(linkage: Linkage) -> Sequence[str]:
    """A first row of text may have been taken for a header. Only words above numbers are surely names, not cells."""
    reference, names = linkage.reference, linkage.suspect.names
    above_numbers = [names[c.suspect] for c in linkage.mapping.columns if not reference.columns[c.source].nominal]
    if above_numbers and all(any(letter.isalpha() for letter in name) for name in above_numbers):
        return [name[:100] for name in names]
    return [name if name in reference.names else f"column_{position}" for position, name in enumerate(names, 1)]


def describe_columns(
    linkage: Linkage, readers: Sequence[CellReader], cells: Ints, is_untouched: bool
) -> list[ColumnReport]:
    """`cells` are the key cells of the releases that the suspect draws on."""
    reference, mapping, suspect_names = linkage.reference, linkage.mapping, _safe_names(linkage)
    found = {mapped.source: mapped for mapped in mapping.columns}
    noises = {mapped.source: noise for mapped, noise in zip(mapping.used, mapping.noises, strict=True)}
    is_marked = np.bincount(reference.kept.cells.columns[cells], minlength=len(reference.names)) > 0
    reworked, reports = {reader.source: reader for reader in readers}, []
    for index, (name, column) in enumerate(zip(reference.names, reference.columns, strict=True)):
        marked = bool(is_marked[index])
        if (reader := reworked.get(index)) and reader.rework:
            reports.append(ColumnReport(name, suspect_names[reader.suspect], marked, reader.rework))
        elif mapped := found.get(index):
            seen = _disturbance(noises[index]) if index in noises else (None, None, None)
            seen = (0.0, None, 0.0) if is_untouched and index in noises else seen
            reading = _reading(mapped, column.spread)
            reports.append(ColumnReport(name, suspect_names[mapped.suspect], marked, reading, *seen))
        elif column.collision < 1:
            is_there = name in suspect_names and column.collision > _NEARLY_CONSTANT
            reports.append(ColumnReport(name, name if is_there else None, marked))
    return reports


def describe_row_marks(marks: MarkTable, found: Bools, row_counts: Floats) -> list[RowMarkReport]:
    counts, planted = row_counts[marks.rows], marks.is_planted
    reports = [
        RowMarkReport("withheld", round(counts[~planted].sum()), int(found[~planted].sum())),
        RowMarkReport("planted", round(counts[planted].sum()), int(found[planted].sum())),
    ]
    return [report for report in reports if report.marks]


def paper_z(reference: Reference, sightings: Sightings, cells: Ints) -> float:
    """Of the key cells that deviate, each is green with a chance of one half unless our marks are there."""
    kept, balance, count = reference.kept, 0, 0
    shown = np.isin(sightings.cells, cells) & ~np.isnan(sightings.seen)
    for source in np.flatnonzero(reference.has_keys):
        own, column = shown & (kept.cells.columns[sightings.cells] == source), reference.columns[source]
        ids, seen = kept.cells.ids[sightings.cells[own]], sightings.seen[own]
        original = kept.rows[kept.cells.rows[sightings.cells[own]], source]
        green = is_green_category(ids, seen) if column.nominal else np.sign(seen - original) == green_side(ids)
        green = green[column.differ(original, seen)]
        balance, count = balance + 2 * int(green.sum()) - len(green), count + len(green)
    return round(balance / math.sqrt(max(count, 1)), 2)


_MOSTLY_TRUE = 0.5  # the mean confidence that `unmarked` needs
_UNREADABLE = 0.5  # the share of a column's cells past which another reading of the suspect may show more
_ALTERED = 0.03  # the share of a column's cells that may differ from the source, since a few links are always wrong
_THINNED = "it has so many of our rows that only {:.1%} of the key rows were looked for"
_STRAY_MARKS = 2  # a source that was corrected may have a few cells that happen to be as marked


class Examination:
    def __init__(self, linkage: Linkage, whole: Grid) -> None:
        """`whole` is the table whose rows were linked, or of which they are a sample."""
        self.whole = whole
        self.linkage, self._reference, self.kept = linkage, linkage.reference, linkage.reference.kept
        self._readers = cell_readers(linkage)
        self._sightings, self._row_sightings = sight(linkage, self._readers), sight_rows(linkage)
        self._drawn_on = attribution(linkage, self._sightings, self._row_sightings)
        self._row_marks = self.kept.row_marks[self._drawn_on.row_marks]
        self.evidence = weigh(self.kept, self._sightings, self._row_sightings, self._drawn_on)

        self.releases = self._drawn_on.releases  # all that have any of the suspect's rows, best fit first
        self.releases_alike = self._drawn_on.alike
        self._metadata = self._reference.history.metadata[self.releases[0]]
        self.source_rows = self._metadata.source_rows
        self.marks = round((self._drawn_on.own_cells + len(self._row_marks)) / self._share_held)

    @property
    def _share_held(self) -> float:
        """Of its likeliest release's kept rows, the share that is in memory."""
        history, release = self._reference.history, self.releases[0]
        return max(len(history.rows_of(release)), 1) * history.searched / float(history.sizes[release])

    @cached_property
    def _is_untouched(self) -> bool:
        """Wrong links teach a mapping a little noise, so then the rows themselves are asked."""
        has_noise = any(noise.changed or noise.blank > _ALTERED / 3 for noise in self.linkage.mapping.noises)
        return has_noise and self.linkage.is_untouched

    @property
    def is_verbatim(self) -> bool:
        return self.linkage.mapping.is_verbatim or self._is_untouched

    def is_ours(self, searches: int) -> bool:
        """`searches` is how many datasets and tables could be tried."""
        return is_ours(self.linkage, searches)

    @cached_property
    def extent(self) -> Extent:
        return extent(self.linkage, self.releases[0], self.is_verbatim)

    @property
    def rows_in_whole(self) -> int:
        """About how many of the whole table's rows are ours, if the linked ones are all or a sample."""
        return round(self.extent.rows * self.whole.rows / max(self.linkage.suspect.rows, 1))

    @property
    def reads_marks(self) -> bool:
        return any(reader.rework or reader.noise.changed < _UNREADABLE for reader in self._readers)

    @property
    def reads_all_columns(self) -> bool:
        return len(self.linkage.mapping.columns) == len(self.linkage.suspect.names)

    def report(self) -> FindingRecord:
        """What was seen, without a verdict."""
        linkage, cells = self.linkage, self._drawn_on.cells
        is_key, searched = np.zeros(len(self._reference), bool), self._reference.history.searched
        is_key[self.kept.cells.rows[self._drawn_on.all_cells]] = is_key[self._row_marks.rows] = True
        found = linkage.pairs[(linkage.confidence > 0.5) & is_key[linkage.pairs.rows]]
        return FindingRecord(
            verdict="inconclusive",
            explanation="",
            rows=linkage.suspect.rows,
            rows_copied=self.extent.rows,
            rows_copied_range=(self.extent.least, self.extent.most),
            key_rows=round(self._drawn_on.row_counts[is_key].sum()),
            key_rows_matched=int(np.count_nonzero(np.bincount(found.rows[found.is_best]))),
            columns=describe_columns(linkage, self._readers, self._drawn_on.all_cells, self._is_untouched),
            row_marks=describe_row_marks(
                self._row_marks, self._row_sightings.found[self._drawn_on.row_marks], self._drawn_on.row_counts
            ),
            skipped=[_THINNED.format(searched)] * (searched < 1),
            z=paper_z(self._reference, self._sightings, cells) if len(cells) else None,
        )

    def rows_needed(self, tests: int) -> int:
        """The verbatim rows of its likeliest release that would name a buyer."""
        cells = self.kept.cells
        own = cells[self._reference.history.holds(self.releases[0])[cells.rows]]
        marks, rows = MarkTable.joined([own, self._row_marks]), round(self.source_rows * self._share_held)
        return tardos.rows_to_name_a_buyer(marks if len(marks) else self.kept.marks, max(rows, 1), tests)

    def lacks_marks(self, apart_from: Undoable | None = None) -> bool:
        """Whether it has no marks where a copy would show them, without counting those that a buyer could undo."""
        counted, confidence = np.ones(len(self._reference.names) + 2, bool), self.linkage.confidence
        if apart_from:
            counted = ~np.append(np.isin(self._reference.names, list(apart_from.columns)), [apart_from.withheld, True])
        # Rows that only resemble ours carry no marks either, so this needs matches that are mostly true.
        return self._drawn_on.lacks_marks(counted) and bool(confidence @ confidence > _MOSTLY_TRUE * confidence.sum())

    def has_stray_marks(self) -> bool:
        """Whether more of its cells are just as marked than wrong links or noise would explain."""
        by_chance = max((reader.noise.changed for reader in self._readers), default=0) * len(self._sightings.cells)
        return len(cells_as_marked(self.linkage, self._readers)) > _STRAY_MARKS + by_chance

    def repairs(self, grants: Iterable[Grant]) -> Undoable:
        altered = [
            own.source for own in self._readers if own.rework or (own.noise.changed > _ALTERED and not self.is_verbatim)
        ]
        # A number that was read through a recoding may have come from any column that determines it.
        recoded = (own.source for own in self.linkage.mapping.columns if own.recoding is not None)
        altered += [source for source in recoded if not self._reference.columns[source].nominal]
        return possible_repairs(self._reference, self.releases[0], altered, grants)

    def cells_seen(self) -> Evidence:
        """For each mark that it surely has a cell of, the nats for the marked value against the original."""
        sightings, cells = self._sightings, self.kept.cells[self._sightings.cells]
        seen = ~np.isnan(sightings.seen) & np.isin(sightings.cells, self._drawn_on.cells)
        marked, original = (sightings.shown[seen, outcome] + 1e-6 for outcome in (MARKED, ORIGINAL))
        return Evidence(cells.ids[seen], cells.biases[seen], np.log(marked / original)[None])

    def seen(self) -> SeenMarks:
        return seen_in_rows(self.linkage, self._sightings, self._row_sightings, self.evidence, self._drawn_on.cells)

    def marks_shown(self) -> Evidence:
        """Of the marked values and decoys that are there. Other rows around them do not dilute it."""
        decoys = self.kept.row_marks[self.kept.row_marks.is_planted & self._row_sightings.found]
        marks = MarkTable.joined([self.kept.cells[cells_as_marked(self.linkage, self._readers)], decoys])
        marks = marks[np.unique(marks.ids[:, 0], return_index=True)[1]]
        return Evidence(marks.ids, marks.biases, -np.log(marks.biases)[None])

    def marks_touched(self) -> Hashes:
        """All that may bear on its rows. Missing rows cannot be pinned to a part of it, so all row marks do."""
        return np.union1d(self.kept.cells.ids[self._sightings.cells, 0], self.kept.row_marks.ids[:, 0])
