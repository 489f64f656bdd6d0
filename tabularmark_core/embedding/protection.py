"""What a codebook should withstand and what that costs, by rules of thumb. An assessment measures the real thing."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from tabularmark_core.arrays import Floats
from tabularmark_core.codebook import tardos
from tabularmark_core.codebook.biases import BiasLaw, typical_biases
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.marks import MarkKind
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.embedding.withholding import rows_to_trace_by_withholding
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.profiling.profile import Profile

_LEEWAY = 1.1  # the estimates of the smallest leak, and of the number of key cells, are no finer than this
_LEEWAY_OF_A_DAY = 2  # a feed's day has few marks, and their number varies more
_MOST_OF_THE_CELLS = 0.9  # if `trace_from` asks for this share of the key cells, it is what sets their number
_MARKS_TO_SPARE = 3 * tardos.CELLS_IN_A_LEAK  # with more, a leak needs few of them, so repeated rows count too
_ROWS_TO_WITHHOLD = 125  # a copy lacks nearly so many, which names its buyer with a wide margin
_FEWEST_TO_WITHHOLD = 75  # that gives about 100 marks, of which tracing takes 60
_WITHHELD_PERCENTS = (0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 2, 3, 4, 5, 10, 20)
_FEW_MARKS = 10  # do not show the law of their biases, so the usual one stands in
_USUAL_BIASES = typical_biases(5)
_LARGER_TRACE_FROM = "A larger --trace-from changes fewer cells, and traces only larger leaks."


@dataclass(frozen=True)
class Protection:
    """The smallest leak that a codebook should trace, and the most buyers whose merged copies it should."""

    smallest_leak: int  # in verbatim rows; more than the table has when even a whole copy is too little
    colluders: int

    @classmethod
    def of(cls, codebook: Codebook, rows_marked: int, buyers: int) -> "Protection":
        """Estimates both from the codebook's first rows, as all are marked as densely.

        The codebook is of `rows_marked` of its source's rows. Against c colluders a mark is taken to give
        1 / (2 c²) nats of evidence. An accusation takes log(tests * 10⁶) nats, and as much again is set aside for bad
        luck. So 4,400 marks among 20 buyers, which is 280 tests, withstand sqrt(4400 / (4 * 19.45)) = 7.5 colluders.
        A rare mark of the bias q counts as (2q)² of a mark, since colluders who vote seldom leave it in.
        """
        kept, placed, share = codebook.at_the_top()
        tests = tardos.tests_among(buyers)
        rows = max(round(rows_marked * share), 1)
        is_entity = kept.marks.kinds == MarkKind.ENTITY
        metadata = codebook.metadata
        is_rare = np.isin(kept.marks.biases, [metadata.rare_cells["bias"], metadata.rare_withheld["bias"]])
        worth = np.where(is_rare, (2 * kept.marks.biases) ** 2, 1)
        marks = worth[kept.marks.leads & ~is_entity].sum() * metadata.source_rows / rows
        marks += len(np.unique(kept.marks.ids[is_entity, 0]))
        colluders = int(math.sqrt(marks / (4 * tardos.nats_to_accuse(tests))))
        # A repeated row tells nothing new. Its repeats count only where the table has key cells to spare.
        has_only_single_cells = kept.cells.mark_numbers is None and not len(kept.row_marks)
        if has_only_single_cells and marks > _MARKS_TO_SPARE:
            return cls(tardos.rows_to_trace(placed.biases, rows, tests), colluders)
        return cls(tardos.rows_to_name_a_buyer(kept.marks, rows, tests), colluders)


def more_marks(plan: Plan) -> str:
    """Returns how to get more marks of the kinds that the plan has, as the start of a sentence."""
    ways = []
    if plan.limits:
        ways.append("mark more columns")
    if plan.withhold:
        ways.append("withhold more rows")
    if plan.plant:
        ways.append("supply more decoys")
    return " or ".join(ways).capitalize()


def shortfall(profile: Profile, plan: Plan, protection: Protection) -> str | None:
    """Returns a warning if the table cannot give what `trace_from` asks."""
    if plan.limits:
        marks = "key cells"
    elif plan.withhold:
        marks = "marks"
    else:
        marks = "decoys"
    if protection.smallest_leak > profile.rows and not plan.append:
        return f"The {marks} are too few to trace any part of a copy for sure. {more_marks(plan)}."
    is_too_small_to_tell = plan.append and profile.rows < plan.trace_from
    leeway = _LEEWAY_OF_A_DAY if plan.append else _LEEWAY
    if is_too_small_to_tell or protection.smallest_leak <= leeway * plan.trace_from:
        return None
    by_withholding = ""
    if not plan.limits:
        reason = f"the {marks} are too few"
        by_withholding = withhold_for_small_leaks(profile.distinct_rows, plan)
    elif all(limit.categorical for limit in plan.limits.values()):
        reason = "only one cell in forty of a category may change"
    else:
        reason = "too few of its cells can take a mark, for this many buyers"
    return (
        f"This table cannot be traced from {plan.trace_from:,} rows, only from about {protection.smallest_leak:,}: "
        f"{reason}. {more_marks(plan)}, or change --trace-from (`trace_from` in the settings). {by_withholding}"
    ).rstrip()


def what_is_left(profile: Profile, protection: Protection) -> str:
    """Says what a table that has shrunk can still trace."""
    if protection.smallest_leak <= profile.rows:
        merged = f", and a merge of {protection.colluders} buyers' copies" if protection.colluders > 1 else ""
        traces = f"the smaller table traces a leak of about {protection.smallest_leak:,} rows{merged}"
    else:
        traces = "even a whole copy may not name its buyer"
    return (
        f"Rows that buyers have get no further marks, so {traces}. A lower `trace_from` marks them more densely, "
        "which shows buyers the new marks."
    )


def first_biases(codebooks: Iterable[Codebook]) -> Floats:
    """Returns a bias for each of these codebooks' marks, or for enough of them to name any buyer.

    The effects of related tables' marks do not count.
    """
    biases: dict[int, float] = {}  # by the mark's id, since an entity's mark stands in many rows
    segments = chain.from_iterable(codebook.segments() for codebook in codebooks)
    for kept in segments:
        marks = kept.marks[kept.marks.kinds != MarkKind.ECHO]
        words, first = np.unique(marks.ids[:, 0], return_index=True)
        biases.update(zip(words[: tardos.SMALL_CODEBOOK].tolist(), marks.biases[first].tolist(), strict=False))
        if len(biases) >= tardos.SMALL_CODEBOOK:
            break
    return np.array(list(biases.values()))


def too_few_marks(biases: Floats, buyers: int, share_marked: float = 1) -> str | None:
    """Returns the reason if marks with these biases cannot name the buyer of a whole copy.

    They are the marks in `share_marked` of its rows.
    """
    marks = round(len(biases) / share_marked)
    needed = tardos.marks_to_name_a_buyer(biases if len(biases) > _FEW_MARKS else _USUAL_BIASES, buyers)
    return f"it has {marks:,} marks, and tracing takes about {needed:,}" if marks < needed else None


def withhold_that_would_do(rows: int) -> str | None:
    """Returns the least share that names the buyer of a whole copy with a wide margin, or else at all."""
    for least in (_ROWS_TO_WITHHOLD, _FEWEST_TO_WITHHOLD):
        for percent in _WITHHELD_PERCENTS:
            if percent / 100 * rows >= least:
                return f"{percent:g}%"
    return None


def withhold_for_small_leaks(rows: int, plan: Plan) -> str:
    """Says which `withhold` would trace `trace_from` rows by itself. It says nothing if none within reason would."""
    for percent in _WITHHELD_PERCENTS:
        if rows_to_trace_by_withholding(replace(plan, withhold=percent / 100), rows) <= _LEEWAY * plan.trace_from:
            return f"--withhold {percent:g}% would trace {plan.trace_from:,} rows."
    return ""


def untraceable(why: str, distinct_rows: int, table: str = "") -> TabularMarkError:
    """Returns the refusal of copies that would name nobody. In a product, `table` is the one with those rows."""
    if share := withhold_that_would_do(distinct_rows):
        setting = f"{table}={share}" if table else share
        fix = f"Add --withhold {setting} (`withhold` in the settings), or mark more columns."
    else:
        fix = "It has too few rows for --withhold to mend that. Plant some hundred decoys (--plant), or mark more."
    return TabularMarkError(
        f"Even a whole copy would not name its buyer: {why}. {fix} "
        "To sell it all the same, set `if_untraceable: deliver` (--if-untraceable deliver)."
    )


def unmarkable_warning(profile: Profile, plan: Plan) -> str | None:
    """Returns a warning if the rows with nothing to mark are enough for a leak by themselves.

    Other rows make up for them, unless a leak holds no others.
    """
    if plan.marks_rows:
        return None
    cells = profile.sample[profile.position_rows]
    is_empty = []
    for name in plan.limits:
        column = profile.names.index(name)
        is_empty.append(np.isnan(cells[:, column]) | np.isin(cells[:, column], profile.domains[column].sentinels))
    rows = float(np.all(is_empty, axis=0).mean()) * profile.rows
    if rows < plan.trace_from:
        return None
    rounded = float(f"{rows:.2g}")
    return (
        f"About {rounded:,.0f} rows have no value in any marked column, so a leak of only "
        "those cannot be traced. Mark a column that they have."
    )


def single_column_warning(profile: Profile, plan: Plan) -> str | None:
    """Returns a warning if all marks are in one column."""
    if len(plan.changed) != 1 or plan.marks_rows:
        return None
    share = withhold_that_would_do(profile.distinct_rows)
    cover = f"--withhold {share}" if share else "Some hundred decoys (--plant)"
    return (
        f"Only one column is marked, so a buyer who drops it drops every mark. {cover} would still trace a whole copy."
    )


def how_to_lower_the_cost(profile: Profile, plan: Plan, codebook: Codebook, rows_marked: int) -> str:
    """Says which setting would change fewer cells: that of the larger demand, which sets the codebook's size."""
    if not plan.limits:
        return ""
    cells = sum(kept.cells.leads.sum() for kept in codebook.segments()) * profile.rows / rows_marked
    if plan.append:
        return _LARGER_TRACE_FROM
    law = BiasLaw(plan.colluders, codebook.metadata.rare_cells)
    for_small_leaks = tardos.density(plan.trace_from, law) * profile.distinct_rows
    if for_small_leaks > min(tardos.wanted_cells(plan.colluders), _MOST_OF_THE_CELLS * cells):
        return _LARGER_TRACE_FROM
    if cells > _LEEWAY * tardos.wanted_cells(1):
        return "A smaller --colluders changes fewer cells; --trace-from asks for fewer than these."
    return "That is the least for a table of this size, whatever --trace-from and --colluders ask."
