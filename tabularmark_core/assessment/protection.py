"""Finds out by trying whether leaks are traced.

`measure_resistance` finds how far each kind of leak can go before tracing fails. `require_traceable` traces a sample of
a granted copy before any leaves, since marks are of no use in rows that cannot be told apart.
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
from tabularmark_core.tracing.finding import LOG10_THRESHOLD, Finding
from tabularmark_core.tracing.score import DatasetBuyers, score_buyers
from tabularmark_core.tracing.search import examine

WITHOUT_MARKED_COLUMNS = "small leak without marks"

_EVERY_ROW = slice(None)

# The levels of several attacks
_COLLUDERS = (2, 3, 5, 7, 10, 14, 20)
_SHARES = (0.05, 0.1, 0.2)

# The attacks that matter only to marks in cells, and only to withheld or planted rows
_AGAINST_CELLS = ("noise", "alteration", "repair")
_AGAINST_ROWS = ("pooled rows", "shared rows")

# Of a granted copy, the first sample is quick and nearly always enough. The second is for rows that are much alike.
_EDITS_IN_A_SAMPLE = (1000, 20_000)
_MOST_CELLS = 4_000_000  # of such a sample, apart from its marked rows
_MARKS_TO_TRY_A_DAY = 3 * CELLS_IN_A_LEAK  # with fewer, a trial may fail by chance


@dataclass(frozen=True)
class Step:
    """The outcome of one level of an attack."""

    level: float
    description: str
    traced: bool  # in every try
    log10_p: float  # of the strongest guilty buyer, in the weakest try
    innocents_accused: int


@dataclass(frozen=True)
class Resistance:
    """The levels of an attack that were tried, with the harshest that was traced and the mildest that was not."""

    leak: str
    steps: tuple[Step, ...]
    traced_up_to: Step | None
    fails_at: Step | None  # None: no level that was tried
    score_when_traced: float | None = None  # the model's, trained on the leak
    score_when_failing: float | None = None


@dataclass(frozen=True)
class Attack:
    """A kind of leak, with the levels at which it is tried."""

    name: str
    levels: Sequence[float]  # from mild to harsh
    wording: str  # a template that describes one level
    apply: Callable[[Leaker, Floats, float], Floats] | None = None  # None: the level is a number of colluders
    tries: int = 3  # in a row, for a level to count as traced
    strategy: Strategy = "mix"  # of colluders
    trace: Callable[[Floats, float], Finding] | None = None  # makes a leak without rows of them, and traces that

    def describe(self, level: float, columns: int) -> str:
        """Words one level of the attack, on a table of so many columns."""
        return self.wording.format(
            level,
            count=round(level * columns),
            columns=columns,
            decimals=_counted(level, "decimal"),
            digits=f"{_counted(level, 'digit')} more than a cell has" if level else "the digits that a cell has",
        )


def _counted(count: float, thing: str) -> str:
    return f"{count:g} {thing}" if count == 1 else f"{count:g} {thing}s"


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
# With shuffling and sampling, these are the ten by which the field's papers compare. Each is tried once at a level.
FIELD_ATTACKS = (
    Attack("resampling", (1,), "classes balanced by resampling", Leaker.balance, 1),
    Attack("replaced columns", (1, 2, 3), "{:g} of the {columns} columns replaced", Leaker.replace_columns, 1),
    Attack("replaced cells", _SHARES, "{:.0%} of all cells replaced", Leaker.replace_cells, 1),
    Attack("replaced categories", _SHARES, "{:.0%} of the categories replaced", Leaker.replace_categories, 1),
    Attack("cut decimals", (3, 2, 1), "numbers cut to {decimals}", Leaker.cut_decimals, 1),
    Attack("noise by value", _SHARES, "noise of {:.0%} of each value", Leaker.noise_by_value, 1),
    Attack("noise by spread", _SHARES, "noise of {:.0%} of each column's spread", Leaker.noise_by_spread, 1),
    Attack("quantising", (20, 10, 5), "numbers in {:g} bins", Leaker.quantise, 1),
)


def _dropped_columns(marked: int, columns: int) -> Attack:
    """Returns the attack that drops from one to all of the marked columns. Its levels are shares of all columns."""
    counts = sorted({1, 2, marked // 2, marked - 1, marked}.intersection(range(1, marked + 1)))
    wording = "the {count:g} worst of {columns} columns dropped"
    return Attack("dropped columns", [count / columns for count in counts], wording, Leaker.drop_worst_columns)


def kinds_of_leak(plan: Plan, columns: int) -> list[Attack]:
    """Returns the attacks that bear on a plan's marks, in a table of so many columns."""
    idle: list[str] = []
    if not plan.limits:
        idle += _AGAINST_CELLS
    if not plan.marks_rows:
        idle += _AGAINST_ROWS
    attacks = [attack for attack in _KINDS if attack.name not in idle]
    if plan.limits:
        attacks += [_dropped_columns(len(plan.changed), columns), *FIELD_ATTACKS]
    return attacks


def _as_it_is(leaker: Leaker, cells: Floats, level: float) -> Floats:
    return cells


def leaks_without_rows(leaks: DerivedLeaks) -> Iterator[Attack]:
    """Yields the attacks by summaries and by look-ups that the table lends itself to."""
    by_one_buyer = partial(Attack, apply=_as_it_is, tries=2)
    by_colluders = partial(Attack, apply=None, tries=2)
    if leaks.measure is not None and leaks.by:
        means = "means by " + leaks.grouping.replace("{", "{{").replace("}", "}}")  # as it goes into a template
        yield by_one_buyer(
            "few groups",
            (200, 100, 50),
            means + ", in at most {:g} groups",
            trace=lambda cells, level: leaks.means(cells, groups=int(level)),
        )
        yield by_one_buyer(
            "rounded means",
            (3, 2, 1, 0),
            means + ", rounded to {digits}",
            trace=lambda cells, level: leaks.means(cells, digits=int(level)),
        )
        yield by_one_buyer(
            "means of a part",
            (0.001, 0.01),
            means + ", without {:.1%} of the rows",
            trace=lambda cells, level: leaks.means(cells, lost=level),
        )
        yield by_colluders(
            "merged means",
            (2, 3, 5),
            means + ", averaged by {:g} buyers",
            strategy="average",
            trace=lambda cells, _: leaks.means(cells),
        )
    if leaks.sheet():
        yield by_one_buyer(
            "look-ups", (0.05, 0.2, 0.4), "look-ups, {:.0%} of them wrong or missing", trace=leaks.answers
        )
        yield by_colluders(
            "merged look-ups",
            (2, 3),
            "look-ups where {:g} buyers mixed their copies",
            trace=lambda cells, level: leaks.answers(cells, colluders=int(level)),
        )


def small_leaks(expected: int, most: int) -> Attack:
    """Returns an attack with ever fewer rows, around the `expected` smallest leak that is traced.

    Luck counts for much in so few rows, so each level is tried often.
    """
    sizes = {min(max(round(expected * times), 1), most) for times in (4, 2, 1.4, 1, 0.7, 0.5, 0.35, 0.25)}
    return Attack("small leak", sorted(sizes, reverse=True), "{:,} verbatim rows", Leaker.excerpt, tries=20)


def small_leaks_without_marked_columns(rows: int) -> Attack:
    """Returns an attack that drops every marked column, and keeps ever fewer of the table's `rows`."""
    sizes = {max(round(rows * share), 1) for share in (1, 0.5, 0.25, 0.1, 0.05, 0.02, 0.01, 0.005)}
    wording = "{:,} rows without the marked columns"
    return Attack(WITHOUT_MARKED_COLUMNS, sorted(sizes, reverse=True), wording, Leaker.excerpt_without_marks, tries=10)


def _leak(leaker: Leaker, kind: Attack, level: float, rows: Bools | slice = _EVERY_ROW) -> tuple[list[str], Floats]:
    """Draws the guilty buyers, and returns them with the leak that they make of these rows of their copies."""
    guilty = leaker.buyers(1 if kind.apply else int(level))
    copies = [leaker.trial.copy(buyer)[rows] for buyer in guilty]
    if kind.apply:
        return guilty, kind.apply(leaker, copies[0], level)
    return guilty, leaker.collude(copies, kind.strategy)


def _try(leaker: Leaker, kind: Attack, level: float) -> Step:
    """Makes one leak, and traces it."""
    guilty, cells = _leak(leaker, kind, level)
    finding = kind.trace(cells, level) if kind.trace else leaker.trial.trace(cells)
    accused = {entry.buyer for entry in finding.accused}
    strongest = min((entry.log10_p for entry in finding.scores if entry.buyer in guilty), default=0.0)
    description = kind.describe(level, len(leaker.trial.names))
    return Step(level, description, bool(accused & set(guilty)), strongest, len(accused - set(guilty)))


def measure_resistance(leaker: Leaker, kind: Attack, model: Model | None) -> Resistance:
    """Climbs an attack's levels until tracing fails, then steps back to the harshest that is traced in every try.

    With a `model`, it also scores what the leak is still worth at those two levels.
    """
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


def _first_rows(encoder: Encoder, encoding: Encoding, most_edits: int, most_rows: int) -> tuple[Ints, Edits, bool]:
    """Returns the granted rows from the top that hold `most_edits`, the copy's edits in those, and whether they are
    all.

    Past `most_rows`, the unmarked rows are thinned out.
    """
    grant = encoding.recipient.grant
    sampled_rows: list[Ints] = []
    marked_rows: list[Ints] = []
    edits: list[MarkTable] = []
    start = 0
    edits_left = most_edits
    for part, size in enumerate(encoder.metadata.part_rows):
        marks = encoder.marks[part]
        is_shown = encoder.granted.shown(grant, part)
        places = np.sort(marks.rows[encoder.granted.allowed(grant, part) & is_shown])
        end = size if len(places) <= edits_left else places[edits_left]
        is_granted = encoder.granted.rows.in_part(grant, part).unpacked()[:end]
        granted = np.flatnonzero(is_granted)
        sampled_rows.append(start + granted[evenly(len(granted), most_rows)])
        marked = places[places < end]
        marked_rows.append(start + marked[is_granted[marked]])
        edits.append(marks[encoder.chosen(encoding, part) & is_shown & (marks.rows < end)].moved(start))
        start += size
        edits_left -= len(places)
        if edits_left < 0:
            break
    sampled = np.concatenate(sampled_rows)
    rows = np.union1d(sampled[evenly(len(sampled), most_rows)], np.concatenate(marked_rows))
    return rows, MarkTable.joined(edits).edits, edits_left >= 0


def _as_a_suspect(source: Source, encoder: Encoder, columns: list[int], rows: Ints, edits: Edits) -> Grid:
    """Returns these rows and columns of a copy. How to read each column is told from its own cells, as in a suspect."""
    names = [source.names[column] for column in columns]
    texts = source.take(rows, encoder.metadata.part_rows, names).select(names)
    readings = infer_readings(texts, source.decimal)
    cells = np.column_stack(list(map(encode_column, texts.columns, readings)))
    marks = edits.of_cells
    cells[np.searchsorted(rows, marks.rows), np.searchsorted(columns, marks.columns)] = marks.numbers

    decoy_texts = edits.planted(source.names).select(names)
    decoys = np.column_stack(list(map(encode_column, decoy_texts.columns, readings)))
    slots = np.searchsorted(rows, edits.planted_before)
    is_there = np.insert(~np.isin(rows, edits.withheld), slots, True)
    return Grid.of(names, np.insert(cells, slots, decoys, axis=0)[is_there])


def _sample_is_traced(source: Source, reference: Reference, encoder: Encoder, encoding: Encoding, buyers: int) -> bool:
    """Says whether the first rows of a copy would name its buyer, among so many `buyers`."""
    grant = encoding.recipient.grant
    columns = grant.column_numbers(source.names)
    if not columns:
        return False
    buyer = DatasetBuyers({"buyer": encoding.recipient.codeword}, {"buyer": frozenset([grant])})
    for most_edits in _EDITS_IN_A_SAMPLE:
        rows, edits, is_all = _first_rows(encoder, encoding, most_edits, _MOST_CELLS // len(source.names))
        if examined := examine(reference, _as_a_suspect(source, encoder, columns, rows, edits)):
            (score,) = score_buyers(examined.evidence, buyer, examined.kept, tests_among(buyers))
            if score.log10_p < LOG10_THRESHOLD:
                return True
        if is_all:
            break
    return False


def require_traceable(
    source: Source, plan: Plan, history: Callable[[], History], encoder: Encoder, encoding: Encoding, buyers: int
) -> None:
    """Refuses a copy under a grant if it could not be traced. `history` is of the encoder's codebook alone.

    A feed's days add up, so a small one need not trace by itself.
    """
    grant = encoding.recipient.grant
    if encoder.metadata.append and encoder.granted.count(grant) < _MARKS_TO_TRY_A_DAY:
        if grant.columns and not plan.marks_rows and set(grant.columns).isdisjoint(map(tidy_name, plan.changed)):
            raise TabularMarkError(f"This grant has no marked column. Grant one of {', '.join(plan.changed)}.")
        return
    if not plan.must_trace and any(encoder.part_rows(grant)):
        return
    reference = Reference(history())
    encoder.granted.require_enough_marks(grant, buyers)
    if not _sample_is_traced(source, reference, encoder, encoding, buyers):
        fix = "more columns, best one that tells rows apart, such as an id" if grant.columns else "more rows"
        raise TabularMarkError(f"A copy under this grant was tried, and could not be traced to its buyer. Grant {fix}.")
