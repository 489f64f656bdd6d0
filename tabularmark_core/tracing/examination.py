"""What a suspect's linked rows show: the evidence to score, and the counts that a finding reports. It reads no seed."""

import math
from collections.abc import Collection, Iterable

import numpy as np

from tabularmark_core.arrays import Hashes
from tabularmark_core.codebook import tardos
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.granting.grant import Grant
from tabularmark_core.linkage.match import Linkage
from tabularmark_core.tracing.attribution import attribution
from tabularmark_core.tracing.decoders import weigh
from tabularmark_core.tracing.describe import describe_columns, describe_row_marks, paper_z
from tabularmark_core.tracing.evidence import Evidence
from tabularmark_core.tracing.finding import FindingRecord
from tabularmark_core.tracing.presence import sight_rows
from tabularmark_core.tracing.provenance import is_ours
from tabularmark_core.tracing.repairs import narrowed, repairable
from tabularmark_core.tracing.sightings import cells_as_marked, sight

_MOSTLY_TRUE = 0.5  # the mean confidence that `unmarked` needs; higher, and a noised source is only `inconclusive`


class Examination:
    def __init__(self, linkage: Linkage) -> None:
        self._linkage, self._reference, self._kept = linkage, linkage.reference, linkage.reference.kept
        self._sightings, self._row_sightings = sight(linkage), sight_rows(linkage)
        self._drawn_on = attribution(linkage, self._sightings, self._row_sightings)
        self._row_marks = self._kept.row_marks[self._drawn_on.row_marks]
        self.evidence = weigh(self._kept, self._sightings, self._row_sightings, self._drawn_on)

        self.releases = self._drawn_on.releases  # all that have any of the suspect's rows, best fit first
        self._metadata = self._reference.history.metadata[self.releases[0]]
        self.source_rows, self.marks = self._metadata.source_rows, self._drawn_on.own_cells + len(self._row_marks)
        self.is_verbatim = linkage.mapping.is_verbatim

    def is_ours(self, searches: int) -> bool:
        """`searches` is how many datasets and tables could be tried."""
        return is_ours(self._linkage, searches)

    def rows_copied(self) -> int:
        """Rows under a release's horizon are a random sample of its source, so their matches scale up to all rows."""
        linkage, pairs, metadata = self._linkage, self._linkage.pairs, self._metadata
        ranks, confidence = self._kept.ranks[pairs.rows], linkage.confidence * self._drawn_on.rows[pairs.rows]
        # Padding can match by chance, so only matches beyond the false-match rate count.
        caution = linkage.true_matches(1) / max(linkage.true_matches(0), 1e-9)

        def matches(lowest: float) -> float:
            inside = confidence * ((ranks >= lowest) & (ranks <= metadata.horizon))
            return float(caution * np.bincount(pairs.group, inside).clip(None, 1).sum())

        estimate = matches(0) * metadata.source_rows / max(metadata.covered_rows, 1)
        # A leaker who drops the rows in which copies differ thins out the key rows, but not the control rows.
        controls, share = matches(metadata.threshold), metadata.horizon - metadata.threshold
        if controls - 3 * math.sqrt(controls) > estimate * share > 0:
            estimate = controls / share
        seen = int(np.count_nonzero(np.bincount(pairs.group[confidence > 0.5])))
        return min(max(round(estimate), seen), linkage.suspect.rows)

    def report(self) -> FindingRecord:
        """What was seen, without a verdict."""
        linkage, cells = self._linkage, self._drawn_on.cells
        is_key = np.zeros(len(self._reference), bool)
        is_key[self._kept.cells.rows[self._drawn_on.all_cells]] = is_key[self._row_marks.rows] = True
        found = linkage.pairs[(linkage.confidence > 0.5) & is_key[linkage.pairs.rows]]
        return FindingRecord(
            verdict="inconclusive",
            explanation="",
            rows=linkage.suspect.rows,
            rows_copied=self.rows_copied(),
            key_rows=int(is_key.sum()),
            key_rows_matched=int(np.count_nonzero(np.bincount(found.rows[found.is_best]))),
            columns=describe_columns(linkage, self._drawn_on.all_cells),
            row_marks=describe_row_marks(self._row_marks, self._row_sightings.found[self._drawn_on.row_marks]),
            z=paper_z(self._reference, self._sightings, cells) if len(cells) else None,
        )

    def rows_needed(self, tests: int) -> int:
        """The verbatim rows of its likeliest release that would name a buyer."""
        cells = self._kept.cells
        own = cells[self._reference.history.holds(self.releases[0])[cells.rows]]
        return tardos.rows_to_name_a_buyer(MarkTable.joined([own, self._row_marks]), self.source_rows, tests)

    def lacks_marks(self, apart_from: Collection[str] = ()) -> bool:
        """Whether it has no marks where a copy would show them, without counting those of some columns."""
        counted, confidence = ~np.isin(self._reference.names, list(apart_from)), self._linkage.confidence
        # Rows that only resemble ours carry no marks either, so this needs matches that are mostly true.
        return self._drawn_on.lacks_marks(counted) and bool(confidence @ confidence > _MOSTLY_TRUE * confidence.sum())

    def may_be_undone(self, grants: Iterable[Grant]) -> list[str]:
        """The marked columns whose marks a buyer's copy could lack."""
        reference = self._reference
        undone = (repairable(reference) | narrowed(reference, grants)) & reference.has_keys
        return [name for name, is_undone in zip(reference.names, undone, strict=True) if is_undone]

    def marks_shown(self) -> Evidence:
        """Of the marked values and decoys that are there. Other rows around them do not dilute it."""
        decoys = self._kept.row_marks[self._kept.row_marks.is_planted & self._row_sightings.found]
        marks = MarkTable.joined([self._kept.cells[cells_as_marked(self._linkage)], decoys])
        marks = marks[np.unique(marks.ids[:, 0], return_index=True)[1]]
        return Evidence(marks.ids, marks.biases, -np.log(marks.biases)[None])

    def marks_touched(self) -> Hashes:
        """All that may bear on its rows. Missing rows cannot be pinned to a part of it, so all row marks do."""
        return np.union1d(self._kept.cells.ids[self._sightings.cells, 0], self._kept.row_marks.ids[:, 0])
