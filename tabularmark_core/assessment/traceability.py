"""Traces a sample of a granted copy before any leaves. Marks are of no use in rows that cannot be told apart."""

from collections.abc import Callable

import numpy as np

from tabularmark_core.arrays import Ints, evenly
from tabularmark_core.codebook.history import History
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.codebook.tardos import CELLS_IN_A_LEAK, tests_among
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.embedding.encoder import Encoder, Encoding
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tables.base import Edits, tidy_name
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.cells.values import infer_readings
from tabularmark_core.tables.source import Source
from tabularmark_core.tracing.finding import LOG10_THRESHOLD
from tabularmark_core.tracing.score import DatasetBuyers, score_buyers
from tabularmark_core.tracing.search import examine

# The first sample is quick and nearly always enough. The second is for rows that are much alike.
_EDITS_IN_A_SAMPLE = (1000, 20_000)
_MOST_CELLS = 4_000_000
_MARKS_TO_TRY_A_DAY = 3 * CELLS_IN_A_LEAK  # with fewer, a trial may fail by chance


def _first_rows(encoder: Encoder, encoding: Encoding, most_edits: int, most_rows: int) -> tuple[Ints, Edits, bool]:
    """Granted rows from the top, the copy's edits in those, and whether they are all. Unmarked rows may be thinned."""
    grant, start = encoding.recipient.grant, 0
    rows, marked, edits = list[Ints](), list[Ints](), list[MarkTable]()
    for part, size in enumerate(encoder.metadata.part_rows):
        marks, shown = encoder.marks[part], encoder.granted.shown(grant, part)
        places = np.sort(marks.rows[encoder.granted.allowed(grant, part) & shown])
        end = size if len(places) <= most_edits else places[most_edits]
        granted = encoder.granted.rows.in_part(grant, part).unpacked()[:end]
        rows.append(start + (own := np.flatnonzero(granted))[evenly(len(own), most_rows)])
        marked.append(start + places[places < end][granted[places[places < end]]])
        edits.append(marks[encoder.chosen(encoding, part) & shown & (marks.rows < end)].moved(start))
        start, most_edits = start + size, most_edits - len(places)
        if most_edits < 0:
            break
    some = np.concatenate(rows)
    return (
        np.union1d(some[evenly(len(some), most_rows)], np.concatenate(marked)),
        MarkTable.joined(edits).edits,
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


def require_traceable(
    source: Source, plan: Plan, history: Callable[[], History], encoder: Encoder, encoding: Encoding, buyers: int
) -> None:
    """`history` is of the encoder's codebook alone. A feed's days add up, so a small one need not trace by itself."""
    grant = encoding.recipient.grant
    if encoder.metadata.append and encoder.granted.count(grant) < _MARKS_TO_TRY_A_DAY:
        if grant.columns and not plan.marks_rows and set(grant.columns).isdisjoint(map(tidy_name, plan.changed)):
            raise TabularMarkError(f"This grant has no marked column. Grant one of {', '.join(plan.changed)}.")
        return
    if not plan.must_trace and any(encoder.part_rows(grant)):
        return
    reference = Reference(history())
    encoder.granted.require_enough_marks(grant, buyers)
    buyer = DatasetBuyers({"buyer": encoding.recipient.codeword}, {"buyer": frozenset([grant])})
    columns = grant.column_numbers(source.names)
    for most_edits in _EDITS_IN_A_SAMPLE if columns else ():
        rows, edits, is_all = _first_rows(encoder, encoding, most_edits, _MOST_CELLS // len(source.names))
        if examined := examine(reference, _as_a_suspect(source, encoder, columns, rows, edits)):
            (score,) = score_buyers(examined.evidence, buyer, examined.kept, tests_among(buyers))
            if score.log10_p < LOG10_THRESHOLD:
                return
        if is_all:
            break
    fix = "more columns, best one that tells rows apart, such as an id" if grant.columns else "more rows"
    raise TabularMarkError(f"A copy under this grant was tried, and could not be traced to its buyer. Grant {fix}.")
