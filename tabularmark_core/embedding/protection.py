"""What a codebook should withstand and what that costs, by rules of thumb. An assessment measures the real thing."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Floats
from tabularmark_core.codebook import tardos
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkKind
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.profiling.profile import Profile

_LEEWAY = 1.1  # the estimate of the smallest leak is no finer than this
_LEEWAY_OF_A_DAY = 2  # a feed's day has few marks, and their number varies more
_ROWS_TO_WITHHOLD = 125  # a copy lacks nearly so many, which names its buyer with a wide margin
_FEWEST_TO_WITHHOLD = 75  # that gives about 100 marks, of which tracing takes 60
_USUAL_BIASES = tardos.arcsine(np.linspace(0, 1, 101), tardos.cutoff(5))  # where a few marks do not show their law
_LARGER_TRACE_FROM = "A larger --trace-from changes fewer cells, and traces only larger leaks."
_WITHHELD_PERCENTS = (0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 2, 5, 10, 20)


@dataclass(frozen=True)
class Protection:
    smallest_leak: int  # in verbatim rows; more than the table has when even a whole copy is too little
    colluders: int

    @classmethod
    def of(cls, codebook: Codebook, rows_marked: int, buyers: int) -> "Protection":
        """The codebook is of `rows_marked` of its source's rows. All are marked as densely, so the first ones tell."""
        (kept, placed, share), tests = codebook.at_the_top(), tardos.tests_among(buyers)
        rows, is_entity = max(round(rows_marked * share), 1), kept.marks.kinds == MarkKind.ENTITY
        marks = (kept.marks.leads & ~is_entity).sum() * codebook.metadata.source_rows / rows
        marks += len(np.unique(kept.marks.ids[is_entity, 0]))
        # Evidence in nats: what an accusation takes, and as much again for bad luck.
        colluders = int(math.sqrt(marks / (4 * math.log(tests * 1e6))))
        # A repeated row tells nothing new. Its repeats count only where the table has key cells to spare.
        if kept.cells.mark_numbers is None and not len(kept.row_marks) and marks > 3 * tardos.CELLS_IN_A_LEAK:
            return cls(tardos.rows_to_trace(placed.biases, rows, tests), colluders)
        return cls(tardos.rows_to_name_a_buyer(kept.marks, rows, tests), colluders)


def more_marks(plan: Plan) -> str:
    """How to get them, as the start of a sentence."""
    ways = {"mark more columns": plan.limits, "withhold more rows": plan.withhold, "supply more decoys": plan.plant}
    return " or ".join(way for way, applies in ways.items() if applies).capitalize()


def shortfall(profile: Profile, plan: Plan, protection: Protection) -> str | None:
    """Says so if the table cannot give what `trace_from` asks."""
    marks = "key cells" if plan.limits else "decoys" if not plan.withhold else "marks"
    if protection.smallest_leak > profile.rows and not plan.append:
        return f"The {marks} are too few to trace any part of a copy for sure. {more_marks(plan)}."
    is_too_small_to_tell = plan.append and profile.rows < plan.trace_from
    if (
        is_too_small_to_tell
        or protection.smallest_leak <= (_LEEWAY_OF_A_DAY if plan.append else _LEEWAY) * plan.trace_from
    ):
        return None
    reason = "too few of its cells can take a mark, for this many buyers"
    if not plan.limits:
        reason = f"the {marks} are too few"
    elif all(limit.categorical for limit in plan.limits.values()):
        reason = "only one cell in twenty of a category may be a key cell"
    return (
        f"This table cannot be traced from {plan.trace_from:,} rows, only from about {protection.smallest_leak:,}: "
        f"{reason}. {more_marks(plan)}, or change --trace-from (`trace_from` in the settings)."
    )


def what_is_left(profile: Profile, protection: Protection) -> str:
    """Says what a table that has shrunk can still trace."""
    traces = "even a whole copy may not name its buyer"
    if protection.smallest_leak <= profile.rows:
        merged = f", and a merge of {protection.colluders} buyers' copies" if protection.colluders > 1 else ""
        traces = f"the smaller table traces a leak of about {protection.smallest_leak:,} rows{merged}"
    return (
        f"Rows that buyers have get no further marks, so {traces}. A lower `trace_from` marks them more densely, "
        "which shows buyers the new marks."
    )


def first_biases(codebooks: Iterable[Codebook]) -> Floats:
    """Returns a bias for each of these codebooks' own marks, or for enough of them to name any buyer."""
    biases: dict[int, float] = {}  # by the mark's id, since an entity's mark stands in many rows
    for kept in (kept for codebook in codebooks for kept in codebook.segments()):
        marks = kept.marks[kept.marks.kinds != MarkKind.ECHO]
        words, first = np.unique(marks.ids[:, 0], return_index=True)
        biases.update(zip(words[: tardos.SMALL_CODEBOOK].tolist(), marks.biases[first].tolist(), strict=False))
        if len(biases) >= tardos.SMALL_CODEBOOK:
            break
    return np.array(list(biases.values()))


def withhold_that_would_do(rows: int) -> str | None:
    """Returns the least share that names the buyer of a whole copy with a wide margin, or else at all."""
    for least in (_ROWS_TO_WITHHOLD, _FEWEST_TO_WITHHOLD):
        for percent in _WITHHELD_PERCENTS:
            if percent / 100 * rows >= least:
                return f"{percent:g}%"
    return None


def untraceable(why: str, distinct_rows: int, table: str = "") -> TabularMarkError:
    """Returns the refusal of copies that would name nobody. In a product, `table` is the one with those rows."""
    if share := withhold_that_would_do(distinct_rows):
        fix = (
            f"Add --withhold {f'{table}=' if table else ''}{share} (`withhold` in the settings), or mark more columns."
        )
    else:
        fix = "It has too few rows for --withhold to mend that. Plant some hundred decoys (--plant), or mark more."
    return TabularMarkError(
        f"Even a whole copy would not name its buyer: {why}. {fix} "
        "To sell it all the same, set `if_untraceable: deliver` (--if-untraceable deliver)."
    )


def too_few_marks(biases: Floats, buyers: int, share_marked: float = 1) -> str | None:
    """Says so if marks with these biases cannot name the buyer of a whole copy. They are those of a share of it."""
    marks, needed = (
        round(len(biases) / share_marked),
        tardos.marks_to_name_a_buyer(biases if len(biases) > 10 else _USUAL_BIASES, buyers),
    )
    return f"it has {marks:,} marks, and tracing takes about {needed:,}" if marks < needed else None


def unmarkable_warning(profile: Profile, plan: Plan) -> str | None:
    """Other rows make up for rows with nothing to mark, unless a leak holds no others."""
    if plan.marks_rows:
        return None
    columns = [profile.names.index(name) for name in plan.limits]
    cells = profile.sample[profile.position_rows]
    empty = [np.isnan(cells[:, c]) | np.isin(cells[:, c], profile.domains[c].sentinels) for c in columns]
    share = float(np.all(empty, axis=0).mean())
    if share * profile.rows < plan.trace_from:
        return None
    return (
        f"About {float(f'{share * profile.rows:.2g}'):,.0f} rows have no value in any marked column, so a leak of only "
        "those cannot be traced. Mark a column that they have."
    )


def single_column_warning(profile: Profile, plan: Plan) -> str | None:
    if len(plan.changed) != 1 or plan.marks_rows:
        return None
    share = withhold_that_would_do(profile.distinct_rows)
    cover = f"--withhold {share}" if share else "Some hundred decoys (--plant)"
    return (
        f"Only one column is marked, so a buyer who drops it drops every mark. {cover} would still trace a whole copy."
    )


def how_to_lower_the_cost(profile: Profile, plan: Plan, kept: KeptRows, rows_marked: int) -> str:
    """The larger of the two demands sets the codebook's size."""
    if not plan.limits:
        return ""
    cells = kept.cells.leads.sum() * profile.rows / rows_marked
    if plan.append:
        return _LARGER_TRACE_FROM
    by_density = tardos.density(plan.trace_from, plan.colluders) * profile.distinct_rows
    if by_density > min(tardos.wanted_cells(plan.colluders), 0.9 * cells):
        return _LARGER_TRACE_FROM
    if cells > 1.1 * tardos.wanted_cells(1):
        return "A smaller --colluders changes fewer cells; --trace-from asks for fewer than these."
    return "That is the least for a table of this size, whatever --trace-from and --colluders ask."
