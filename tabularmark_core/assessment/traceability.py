"""Traces a sample of a granted copy before any leaves. Marks are of no use in rows that cannot be told apart."""

import numpy as np

from tabularmark_core.arrays import Ints, evenly
from tabularmark_core.assessment.trial import MemoryDataset
from tabularmark_core.codebook.marks import Placed, Pool
from tabularmark_core.embedding.encoder import Allotment, Encoder
from tabularmark_core.embedding.protection import tests_among
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tables.base import Edits
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.cells.values import infer_readings
from tabularmark_core.tables.source import Source
from tabularmark_core.tracing.trace import trace_table

# The first sample is quick and nearly always enough. The second is for rows that are much alike.
_EDITS_IN_A_SAMPLE = (1000, 20_000)
_MOST_CELLS = 4_000_000


def _first_rows(encoder: Encoder, allotment: Allotment, most_edits: int, most_rows: int) -> tuple[Ints, Edits, bool]:
    """Granted rows from the top, the copy's edits in those, and whether they are all. Unmarked rows may be thinned."""
    grant, portions, start = allotment.grant, encoder.portions, 0
    rows, marked, edits = list[Ints](), list[Ints](), list[Placed]()
    for part, size in enumerate(encoder.metadata.part_rows):
        marks, shown = encoder.marks[part], portions.shown(grant, part)
        places = np.sort(marks.edits.rows[portions.allowed(grant, part) & shown])
        end = size if len(places) <= most_edits else places[most_edits]
        granted = portions.rows(grant, part).unpacked()[:end]
        rows.append(start + (own := np.flatnonzero(granted))[evenly(len(own), most_rows)])
        marked.append(start + places[places < end][granted[places[places < end]]])
        edits.append(
            marks[np.flatnonzero(encoder.chosen(allotment, part) & shown & (marks.edits.rows < end))].moved(start)
        )
        start, most_edits = start + size, most_edits - len(places)
        if most_edits < 0:
            break
    some = np.concatenate(rows)
    return (
        np.union1d(some[evenly(len(some), most_rows)], np.concatenate(marked)),
        Placed.joined(edits).edits,
        most_edits >= 0,
    )


def _as_a_suspect(source: Source, encoder: Encoder, columns: list[int], rows: Ints, edits: Edits) -> Grid:
    """It is read from its own cells, as a suspect is, without the columns that were not granted."""
    names = [source.names[at] for at in columns]
    texts = source.take(rows, encoder.metadata.part_rows, names).select(names)
    readings, decoys = infer_readings(texts, source.decimal), edits.planted(source.names).select(names)
    cells, planted = (np.column_stack(list(map(encode_column, own.columns, readings))) for own in (texts, decoys))
    marks = edits.of_cells
    cells[np.searchsorted(rows, marks.rows), np.searchsorted(columns, marks.columns)] = marks.numbers
    is_there = np.insert(~np.isin(rows, edits.withheld), slots := np.searchsorted(rows, edits.planted_before), True)
    return Grid.of(names, np.insert(cells, slots, planted, axis=0)[is_there])


def require_traced(source: Source, pool: Pool, encoder: Encoder, allotment: Allotment, buyers: int) -> None:
    grant, columns = allotment.grant, allotment.grant.column_numbers(source.names)
    dataset = MemoryDataset([pool], {"buyer": allotment.seed}, granted={"buyer": frozenset([grant])})
    reference = Reference(dataset.history())
    for most_edits in _EDITS_IN_A_SAMPLE if columns else ():
        rows, edits, is_all = _first_rows(encoder, allotment, most_edits, _MOST_CELLS // len(source.names))
        suspect = _as_a_suspect(source, encoder, columns, rows, edits)
        if (finding := trace_table(dataset, reference, suspect, tests_among(buyers))[1]) and finding.accused:
            return
        if is_all:
            break
    fix = "more columns, best one that tells rows apart, such as an id" if grant.columns else "more rows"
    raise TabularMarkError(f"A copy under this grant was tried, and could not be traced to its buyer. Grant {fix}.")
