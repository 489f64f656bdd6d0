"""What a suspect's linked rows show: the evidence to score, and the counts that a finding reports. It reads no seed."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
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
from tabularmark_core.tracing.finding import NOTICEABLE, ColumnReport, Finding, RowMarkReport
from tabularmark_core.tracing.observations import (
    LIKELY,
    MARKED,
    ORIGINAL,
    CellObservations,
    observe_cells,
    observe_rows,
    read_linked_cells,
)
from tabularmark_core.tracing.provenance import Extent, extent, is_ours
from tabularmark_core.tracing.repairs import Undoable, possible_repairs
from tabularmark_core.tracing.samples import FoundRows
from tabularmark_core.tracing.seen import SeenMarks, seen_in_rows

# The chance that two rows agree, past which matched rows cannot vouch for a column, so its name is taken on trust.
_NEARLY_CONSTANT = 0.98
_SHIFTS_IN_A_SPREAD = 20  # beside a change of scale, a shift is mentioned if it is over this part of a column's spread
_LONGEST_NAME = 100  # characters of a suspect's column name that a finding shows
_MOSTLY_TRUE = 0.5  # the mean confidence that `unmarked` needs
_UNREADABLE = 0.5  # the share of a column's cells past which another reading of the suspect may show more
_ALTERED = 0.03  # the share of a column's cells that may differ from the source, since a few links are always wrong
_MOSTLY_THE_LEAKERS = 0.8  # under this share of a column's changes, their size may be that of the seller's corrections
_STRAY_MARKS = 2  # a source that was corrected may have a few cells that happen to be as marked
_THINNED = "it has so many of our rows that only {:.1%} of the key rows were looked for"


def _describe_reading(mapped: MappedColumn, spread: float) -> str:
    if mapped.recoding is not None:
        return "recoded"
    if not mapped.converted:
        return "as it is"
    if mapped.scale == 1:
        return "shifted"
    shifted = ", and shifted" if abs(mapped.shift) > spread / _SHIFTS_IN_A_SPREAD else ""
    return f"converted (times {1 / mapped.scale:.4g}{shifted})"


def _with_noise(report: ColumnReport, noise: Noise, share_by_the_leaker: float) -> ColumnReport:
    """Adds the shares of changed and of emptied cells, and the size that nine in ten of the changes stay under."""
    size = noise.size(noise.exact + 0.9 * (1 - noise.exact))
    spelled = f"{plain_number(100 * size, 2)}%" if noise.relative else plain_number(size, 2)
    changed = noise.changed * share_by_the_leaker
    blank = noise.blank * share_by_the_leaker
    has_no_size = noise.column.nominal or changed < NOTICEABLE or share_by_the_leaker < _MOSTLY_THE_LEAKERS
    return replace(report, changed=round(changed, 3), noise=None if has_no_size else spelled, blank=round(blank, 3))


def _safe_names(linkage: Linkage) -> Sequence[str]:
    """Returns names for the suspect's columns that are surely no cells, as a finding must not hold any.

    A first row of text may have been taken for a header. Only words above numbers are surely names.
    """
    reference = linkage.reference
    names = linkage.suspect.names
    above_numbers = [
        names[mapped.suspect] for mapped in linkage.mapping.columns if not reference.columns[mapped.source].nominal
    ]
    if above_numbers and all(any(letter.isalpha() for letter in name) for name in above_numbers):
        return [name[:_LONGEST_NAME] for name in names]
    return [name if name in reference.names else f"column_{position}" for position, name in enumerate(names, 1)]


def _describe_columns(
    linkage: Linkage, readers: Sequence[CellReader], cells: Ints, is_untouched: bool
) -> list[ColumnReport]:
    """Says what became of each of our columns. `cells` are the key cells of the releases that the suspect draws on."""
    reference = linkage.reference
    mapping = linkage.mapping
    suspect_names = _safe_names(linkage)
    mapped_by_source = {mapped.source: mapped for mapped in mapping.columns}
    place_among_used = {mapped.source: place for place, mapped in enumerate(mapping.used)}
    reader_by_source = {reader.source: reader for reader in readers}
    is_marked = np.bincount(reference.kept.cells.columns[cells], minlength=len(reference.names)) > 0
    reports = []
    for index, (name, column) in enumerate(zip(reference.names, reference.columns, strict=True)):
        marked = bool(is_marked[index])
        reader = reader_by_source.get(index)
        if reader and reader.rework:
            reports.append(ColumnReport(name, suspect_names[reader.suspect], marked, reader.rework))
        elif mapped := mapped_by_source.get(index):
            report = ColumnReport(name, suspect_names[mapped.suspect], marked, _describe_reading(mapped, column.spread))
            place = place_among_used.get(index)
            if place is not None and is_untouched:
                report = replace(report, changed=0.0, blank=0.0)
            elif place is not None:
                report = _with_noise(report, mapping.noises[place], float(linkage.shares_by_the_leaker[place]))
            reports.append(report)
        elif column.collision < 1:
            is_there = name in suspect_names and column.collision > _NEARLY_CONSTANT
            reports.append(ColumnReport(name, name if is_there else None, marked))
    return reports


def _describe_row_marks(marks: MarkTable, found: Bools, row_counts: Floats) -> list[RowMarkReport]:
    counts = row_counts[marks.rows]
    planted = marks.is_planted
    reports = [
        RowMarkReport("withheld", round(counts[~planted].sum()), int(found[~planted].sum())),
        RowMarkReport("planted", round(counts[planted].sum()), int(found[planted].sum())),
    ]
    return [report for report in reports if report.marks]


def _paper_z(reference: Reference, observations: CellObservations, cells: Ints) -> float:
    """Returns the TabularMark paper's z over these key cells. It says whether our marks are there, not whose.

    Of the cells that deviate, each is green with a chance of one half unless our marks are there. So z is
    (green - red) / sqrt(green + red): 6 for 80 green cells of 100.
    """
    kept = reference.kept
    is_seen = np.isin(observations.cells, cells) & ~np.isnan(observations.values)
    green = deviating = 0
    for source in np.flatnonzero(reference.has_keys):
        column = reference.columns[source]
        in_column = is_seen & (kept.cells.columns[observations.cells] == source)
        seen_cells = observations.cells[in_column]
        ids = kept.cells.ids[seen_cells]
        seen = observations.values[in_column]
        original = kept.rows[kept.cells.rows[seen_cells], source]
        is_green = is_green_category(ids, seen) if column.nominal else np.sign(seen - original) == green_side(ids)
        is_green = is_green[column.differ(original, seen)]
        green += int(is_green.sum())
        deviating += len(is_green)
    return round((2 * green - deviating) / math.sqrt(max(deviating, 1)), 2)


class Examination:
    """Reads and weighs the marks in one table's linked rows, and answers what a verdict needs to know of them."""

    def __init__(self, linkage: Linkage, whole: Grid) -> None:
        """`whole` is the table whose rows were linked, or of which they are a sample."""
        self.whole = whole
        self.linkage = linkage
        self.kept = linkage.reference.kept
        self._reference = linkage.reference

        self._readers = cell_readers(linkage)
        self._linked_cells = read_linked_cells(linkage, self._readers)
        self._in_cells = observe_cells(self.kept, self._linked_cells)
        self._in_rows = observe_rows(linkage)
        self._drawn_on = attribution(linkage, self._in_cells, self._in_rows)
        self._row_marks = self.kept.row_marks[self._drawn_on.row_marks]
        self.evidence = weigh(self.kept, self._in_cells, self._in_rows, self._drawn_on)
        self.found_rows = FoundRows.of(linkage)

        self.releases = self._drawn_on.releases  # all that have any of the suspect's rows, best fit first
        self.releases_alike = self._drawn_on.alike
        # The numbers of rows and of marks in the release that fits best.
        self.source_rows = self._reference.history.metadata[self.releases[0]].source_rows
        self.marks = round((self._drawn_on.cells_of_the_best + len(self._row_marks)) / self._share_held)

    @property
    def _share_held(self) -> float:
        """The share of the best release's kept rows that is in memory."""
        history = self._reference.history
        release = self.releases[0]
        return max(len(history.rows_of(release)), 1) * history.searched / float(history.sizes[release])

    @cached_property
    def _is_untouched(self) -> bool:
        """Whether the rows are exactly ours although the mapping has noise, as wrong links teach it a little."""
        has_noise = any(noise.changed or noise.blank > _ALTERED / 3 for noise in self.linkage.mapping.noises)
        return has_noise and self.linkage.is_untouched

    @property
    def is_verbatim(self) -> bool:
        return self.linkage.mapping.is_verbatim or self._is_untouched

    def is_ours(self, searches: int) -> bool:
        """Returns whether the rows are the dataset's. `searches` is how many datasets and tables could be tried."""
        return is_ours(self.linkage, searches)

    @cached_property
    def extent(self) -> Extent:
        """About how many of the linked table's rows are ours."""
        return extent(self.linkage, self.releases[0], self.is_verbatim)

    @property
    def rows_in_whole(self) -> int:
        """About how many of the whole table's rows are ours, if the linked ones are all or a sample."""
        return round(self.extent.rows * self.whole.rows / max(self.linkage.suspect.rows, 1))

    @property
    def reads_marks(self) -> bool:
        """Whether any marked column was found and is mostly unchanged, or could be read back from another."""
        return any(reader.rework or reader.noise.changed < _UNREADABLE for reader in self._readers)

    @property
    def reads_all_columns(self) -> bool:
        """Whether each of the suspect's columns was matched to one of ours."""
        return len(self.linkage.mapping.columns) == len(self.linkage.suspect.names)

    def report(self) -> Finding:
        """Returns what was seen, as a finding that has no verdict yet."""
        linkage = self.linkage
        drawn_on = self._drawn_on
        is_key_row = np.zeros(len(self._reference), bool)
        is_key_row[self.kept.cells.rows[drawn_on.all_cells]] = True
        is_key_row[self._row_marks.rows] = True
        matches = linkage.pairs[(linkage.confidence > LIKELY) & is_key_row[linkage.pairs.rows]]
        searched = self._reference.history.searched
        row_marks_found = self._in_rows.found[drawn_on.row_marks]
        return Finding(
            verdict="inconclusive",
            explanation="",
            rows=linkage.suspect.rows,
            rows_copied=self.extent.rows,
            rows_copied_range=(self.extent.least, self.extent.most),
            key_rows=round(drawn_on.row_counts[is_key_row].sum()),
            key_rows_matched=int(np.count_nonzero(np.bincount(matches.rows[matches.is_best]))),
            columns=tuple(_describe_columns(linkage, self._readers, drawn_on.all_cells, self._is_untouched)),
            row_marks=tuple(_describe_row_marks(self._row_marks, row_marks_found, drawn_on.row_counts)),
            skipped=(_THINNED.format(searched),) if searched < 1 else (),
            z=_paper_z(self._reference, self._in_cells, drawn_on.cells) if len(drawn_on.cells) else None,
        )

    def rows_needed(self, tests: int) -> int:
        """Estimates the verbatim rows of the best release that would name a buyer."""
        cells = self.kept.cells
        of_the_best = cells[self._reference.history.holds(self.releases[0])[cells.rows]]
        marks = MarkTable.joined([of_the_best, self._row_marks])
        rows = round(self.source_rows * self._share_held)
        return tardos.rows_to_name_a_buyer(marks if len(marks) else self.kept.marks, max(rows, 1), tests)

    def lacks_marks(self, apart_from: Undoable | None = None) -> bool:
        """Returns whether marks are missing where a copy would show them, `apart_from` any that a buyer could undo."""
        names = self._reference.names
        is_counted = np.ones(len(names) + 2, bool)  # each column, then withheld rows, then decoys
        if apart_from:
            is_counted = ~np.append(np.isin(names, list(apart_from.columns)), [apart_from.withheld, True])
        # Rows that only resemble ours carry no marks either, so this needs matches that are mostly true.
        confidence = self.linkage.confidence
        is_mostly_true = bool(confidence @ confidence > _MOSTLY_TRUE * confidence.sum())
        return self._drawn_on.lacks_marks(is_counted) and is_mostly_true

    def has_stray_marks(self) -> bool:
        """Returns whether more of the cells are just as marked than wrong links or noise would explain."""
        by_chance = max((reader.noise.changed for reader in self._readers), default=0) * len(self._in_cells.cells)
        return len(self._linked_cells.as_marked()) > _STRAY_MARKS + by_chance

    def repairs(self, grants: Iterable[Grant]) -> Undoable:
        """Returns the marks that could be missing even if the suspect came from a buyer with one of these grants."""
        altered = []
        for reader in self._readers:
            if reader.rework or (reader.noise.changed > _ALTERED and not self.is_verbatim):
                altered.append(reader.source)
        # A number that was read through a recoding may have come from any column that determines it.
        for mapped in self.linkage.mapping.columns:
            if mapped.recoding is not None and not self._reference.columns[mapped.source].nominal:
                altered.append(mapped.source)
        return possible_repairs(self._reference, self.releases[0], altered, grants)

    def cells_seen(self) -> Evidence:
        """Returns the marks that it surely has a cell of, each with the nats for the marked value over the original."""
        observations = self._in_cells
        cells = self.kept.cells[observations.cells]
        is_seen = ~np.isnan(observations.values) & np.isin(observations.cells, self._drawn_on.cells)
        marked = observations.likelihoods[is_seen, MARKED] + 1e-6
        original = observations.likelihoods[is_seen, ORIGINAL] + 1e-6
        return Evidence(cells.ids[is_seen], cells.biases[is_seen], np.log(marked / original)[None])

    def seen(self) -> SeenMarks:
        """Returns what was seen of each mark, for an exhibit."""
        seen = seen_in_rows(self.linkage, self._in_cells, self._in_rows, self.evidence, self._drawn_on.cells)
        return replace(seen, found_rows=self.found_rows)

    def marks_shown(self) -> Evidence:
        """Returns the evidence of just the marked values and decoys that are there. Other rows do not dilute it."""
        decoys = self.kept.row_marks[self.kept.row_marks.is_planted & self._in_rows.found]
        marks = MarkTable.joined([self.kept.cells[self._linked_cells.as_marked()], decoys])
        marks = marks[np.unique(marks.ids[:, 0], return_index=True)[1]]
        return Evidence(marks.ids, marks.biases, -np.log(marks.biases)[None])

    def marks_touched(self) -> Hashes:
        """Returns all marks that may bear on the suspect's rows, by the first words of their ids.

        Missing rows cannot be pinned to a part of the suspect, so all row marks do.
        """
        in_cells = self.kept.cells.ids[self._in_cells.cells, 0]
        return np.unique(np.concatenate([in_cells, self.kept.row_marks.ids[:, 0], self.found_rows.ids[:, 0]]))
