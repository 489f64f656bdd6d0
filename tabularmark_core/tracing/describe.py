"""Puts what matching saw into the terms of a finding."""

import math
from collections.abc import Sequence

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints
from tabularmark_core.codebook.colours import green_side, is_green_category
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.constraints.domain import plain_number
from tabularmark_core.linkage.mapping import MappedColumn
from tabularmark_core.linkage.match import Linkage
from tabularmark_core.linkage.noise import Noise
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.linkage.rework import CellReader
from tabularmark_core.tracing.finding import ColumnReport, RowMarkReport
from tabularmark_core.tracing.sightings import Sightings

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
