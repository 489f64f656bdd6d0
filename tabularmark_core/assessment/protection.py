"""How far each kind of leak can go before tracing fails.

Traces a sample of a granted copy before any leaves. Marks are of no use in rows that cannot be told apart.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints, evenly
from tabularmark_core.assessment.cost import Model
from tabularmark_core.assessment.leaks import DerivedLeaks, Leaker, Strategy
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
from tabularmark_core.tracing.finding import LOG10_THRESHOLD, FindingRecord
from tabularmark_core.tracing.score import DatasetBuyers, score_buyers
from tabularmark_core.tracing.search import examine

_EVERY_ROW = slice(None)


@dataclass(frozen=True)
class Attack:
    name: str
    levels: Sequence[float]  # from mild to harsh
    wording: str
    apply: Callable[[Leaker, Floats, float], Floats] | None = None  # None: the level is a number of colluders
    tries: int = 3  # in a row, for a level to count as traced
    strategy: Strategy = "mix"  # of colluders
    trace: Callable[[Floats, float], FindingRecord] | None = None  # makes a leak without rows of them, and traces that


_COLLUDERS = (2, 3, 5, 7, 10, 14, 20)
_AGAINST_CELLS = ("noise", "alteration", "repair")
_AGAINST_ROWS = ("pooled rows", "shared rows")
_KINDS = (
    Attack("sampling", (1, 0.5, 0.25, 0.1, 0.05, 0.02, 0.01, 0.005), "{:.1%} of the rows kept", Leaker.share_of_table),
    Attack("noise", (0.5, 1, 2, 4, 8, 16), "noise of {:g} times the limit", Leaker.noise),
    Attack("alteration", (0.2, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99), "{:.0%} of marked columns overwritten", Leaker.alter),
    Attack("insertion", (0.5, 1, 4, 10), "{:g} invented rows for each real one", Leaker.insert),
    Attack("repair", (0.5, 1), "{:.0%} of the rows repaired by the table's rules", Leaker.repair),
    Attack("collusion", _COLLUDERS, "{:g} buyers mixing their copies"),
    Attack("pooled rows", _COLLUDERS, "{:g} buyers putting all their rows together", strategy="average"),
    Attack("shared rows", _COLLUDERS, "{:g} buyers keeping the rows they share", strategy="drop"),
)
_SHARES = (0.05, 0.1, 0.2)
# With shuffling and sampling, these are the ten by which the field's papers compare. Each is tried once at a level.
FIELD_ATTACKS = (
    Attack("resampling", (1,), "classes balanced by resampling", Leaker.balance, 1),
    Attack("replaced columns", (1, 2, 3), "{:g} column(s) replaced", Leaker.replace_columns, 1),
    Attack("replaced cells", _SHARES, "{:.0%} of all cells replaced", Leaker.replace_cells, 1),
    Attack("replaced categories", _SHARES, "{:.0%} of the categories replaced", Leaker.replace_categories, 1),
    Attack("cut decimals", (3, 2, 1), "numbers cut to {:g} decimal(s)", Leaker.cut_decimals, 1),
    Attack("noise by value", _SHARES, "noise of {:.0%} of each value", Leaker.noise_by_value, 1),
    Attack("noise by spread", _SHARES, "noise of {:.0%} of each column's spread", Leaker.noise_by_spread, 1),
    Attack("quantising", (20, 10, 5), "numbers in {:g} bins", Leaker.quantise, 1),
)


def _dropped_columns(marked: int, columns: int) -> Attack:
    counts = sorted({1, 2, marked // 2, marked - 1, marked}.intersection(range(1, marked + 1)))
    wording = "the {count:g} worst of {columns} columns dropped"
    return Attack("dropped columns", [count / columns for count in counts], wording, Leaker.drop_worst_columns)


def kinds_of_leak(plan: Plan, columns: int) -> list[Attack]:
    """Those that bear on its marks."""
    idle = (*(() if plan.limits else _AGAINST_CELLS), *(() if plan.marks_rows else _AGAINST_ROWS))
    of_columns = [_dropped_columns(len(plan.changed), columns), *FIELD_ATTACKS] if plan.limits else []
    return [*(kind for kind in _KINDS if kind.name not in idle), *of_columns]


def _as_it_is(leaker: Leaker, cells: Floats, level: float) -> Floats:
    return cells


def leaks_without_rows(leaks: DerivedLeaks) -> Iterator[Attack]:
    """Those that the table lends itself to."""
    alone = partial(Attack, apply=_as_it_is, tries=2)
    if leaks.measure is not None and leaks.by:
        of_all = "means by " + leaks.grouping.replace("{", "{{").replace("}", "}}")
        yield alone(
            "few groups",
            (200, 100, 50),
            of_all + ", in at most {:g} groups",
            trace=lambda cells, level: leaks.means(cells, groups=int(level)),
        )
        yield alone(
            "rounded means",
            (3, 2, 1, 0),
            of_all + ", to {:g} more digit(s) than a cell",
            trace=lambda cells, level: leaks.means(cells, digits=int(level)),
        )
        yield alone(
            "means of a part",
            (0.001, 0.01),
            of_all + ", without {:.1%} of the rows",
            trace=lambda cells, level: leaks.means(cells, lost=level),
        )
        yield Attack(
            "merged means",
            (2, 3, 5),
            of_all + ", averaged by {:g} buyers",
            None,
            2,
            "average",
            lambda cells, _: leaks.means(cells),
        )
    if leaks.sheet():
        yield alone("look-ups", (0.05, 0.2, 0.4), "look-ups, {:.0%} of them wrong or missing", trace=leaks.answers)
        wording = "look-ups where {:g} buyers mixed their copies"
        yield Attack(
            "merged look-ups",
            (2, 3),
            wording,
            None,
            2,
            trace=lambda cells, level: leaks.answers(cells, colluders=int(level)),
        )


def small_leaks(expected: int, most: int) -> Attack:
    """Ever fewer rows, around the `expected` smallest leak that is traced. Luck counts for much in so few."""
    sizes = {min(max(round(expected * times), 1), most) for times in (4, 2, 1.4, 1, 0.7, 0.5, 0.35, 0.25)}
    return Attack("small leak", sorted(sizes, reverse=True), "{:,} verbatim rows", Leaker.excerpt, tries=20)


@dataclass(frozen=True)
class Step:
    level: float
    description: str
    traced: bool  # in every try
    log10_p: float  # of the strongest guilty buyer, in the weakest try
    innocents_accused: int


@dataclass(frozen=True)
class Resistance:
    leak: str
    steps: tuple[Step, ...]
    traced_up_to: Step | None
    fails_at: Step | None  # None: no level that was tried
    score_when_traced: float | None = None  # the model's, trained on the leak
    score_when_failing: float | None = None


def _leak(leaker: Leaker, kind: Attack, level: float, rows: Bools | slice = _EVERY_ROW) -> tuple[list[str], Floats]:
    guilty = leaker.buyers(1 if kind.apply else int(level))
    copies = [leaker.trial.copy(buyer)[rows] for buyer in guilty]
    return guilty, kind.apply(leaker, copies[0], level) if kind.apply else leaker.collude(copies, kind.strategy)


def _try(leaker: Leaker, kind: Attack, level: float) -> Step:
    guilty, cells = _leak(leaker, kind, level)
    finding = kind.trace(cells, level) if kind.trace else leaker.trial.trace(cells)
    accused = {entry.buyer for entry in finding.accused}
    strongest = min((entry.log10_p for entry in finding.scores if entry.buyer in guilty), default=0.0)
    columns = len(leaker.trial.names)
    description = kind.wording.format(level, count=round(level * columns), columns=columns)
    return Step(level, description, bool(accused & set(guilty)), strongest, len(accused - set(guilty)))


def measure_resistance(leaker: Leaker, kind: Attack, model: Model | None) -> Resistance:
    """Climbs until tracing fails, then steps back to the harshest level that is traced in every try."""
    steps = []
    for level in kind.levels:
        steps.append(_try(leaker, kind, level))
        if not steps[-1].traced:
            break
    for index in reversed(range(len(steps))):
        if steps[index].traced:
            again = [_try(leaker, kind, steps[index].level) for _ in range(kind.tries - 1)]
            steps[index] = max([steps[index], *again], key=lambda step: (step.innocents_accused, step.log10_p))
            if steps[index].traced:
                break
    traced = next((step for step in reversed(steps) if step.traced), None)
    failing = next((step for step in steps if not step.traced), None)

    def score(step: Step | None) -> float | None:
        if model is None or step is None or kind.trace:
            return None
        return model.score(lambda rows: _leak(leaker, kind, step.level, leaker.trial.with_decoys(rows))[1], seed=0)

    return Resistance(kind.name, tuple(steps), traced, failing, score(traced), score(failing))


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
