"""What a codebook should withstand and what that costs, by rules of thumb. An assessment measures the real thing."""

import math
from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Floats, Ints
from tabularmark_core.codebook import tardos
from tabularmark_core.codebook.marks import KeptRows, MarkKind, Pool, RowMarks
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.profiling.profile import Profile

_TESTS_FOR_A_BUYER = 14  # seven decoders, twice once there are several releases
_FEWEST_BUYERS = 10
_LEEWAY = 1.1  # the estimate of the smallest leak is no finer than this


def rows_to_name_a_buyer(kept: KeptRows, cells: Ints, row_marks: RowMarks, rows: int, tests: int) -> int:
    """Of verbatim rows, if `rows` of them hold these marks. A mark counts once, in however many rows it stands."""
    spans = None
    if kept.marks is not None:
        _, first, spans = np.unique(
            kept.marks[cells := cells[kept.leads[cells]]], return_index=True, return_counts=True
        )
        cells = cells[first]
    of_rows = row_marks.biases[:: tardos.ROW_MARKS_FOR_A_CELL]
    spans = None if spans is None else np.append(spans, np.ones(len(of_rows), np.int64))
    return tardos.rows_to_trace(np.append(kept.biases[cells], of_rows), rows, tests, spans)


def tests_among(buyers: int) -> int:
    return _TESTS_FOR_A_BUYER * max(buyers, _FEWEST_BUYERS)


def marks_to_name_a_buyer(biases: Floats, buyers: int) -> int:
    """Of marks with biases like these, in a whole copy, where row marks tell as much as cells do."""
    return tardos.rows_to_trace(biases, len(biases), tests_among(buyers))


@dataclass(frozen=True)
class Protection:
    smallest_leak: int  # in verbatim rows; more than the table has when even a whole copy is too little
    colluders: int

    @classmethod
    def of(cls, pool: Pool, rows_marked: int, buyers: int) -> "Protection":
        """`codebook` is of `rows_marked` of its source's rows."""
        tests = tests_among(buyers)
        is_entity = pool.kinds == MarkKind.ENTITY
        cells = ((pool.leads & ~is_entity).sum() + len(pool.row_marks)) * pool.metadata.source_rows / rows_marked
        cells += len(np.unique(pool.cell_ids[is_entity, 0]))
        # Evidence in nats: what an accusation takes, and as much again for bad luck.
        colluders = int(math.sqrt(cells / (4 * math.log(tests * 1e6))))
        if pool.marks is not None or len(pool.row_marks):
            return cls(
                rows_to_name_a_buyer(pool, np.arange(len(pool.cell_ids)), pool.row_marks, rows_marked, tests), colluders
            )
        # A repeated row tells nothing new. Its repeats count only where the table has key cells to spare.
        biases = pool.biases[pool.edit_cells] if cells > 3 * tardos.CELLS_IN_A_LEAK else pool.biases
        return cls(tardos.rows_to_trace(biases, rows_marked, tests), colluders)


def more_marks(plan: Plan) -> str:
    """How to get them, as the start of a sentence."""
    ways = {"mark more columns": plan.limits, "withhold more rows": plan.withhold, "supply more decoys": plan.plant}
    return " or ".join(way for way, applies in ways.items() if applies).capitalize()


def shortfall(profile: Profile, plan: Plan, protection: Protection) -> str | None:
    """Says so if the table cannot give what `trace_from` asks."""
    marks = "key cells" if plan.limits else "decoys" if not plan.withhold else "marks"
    if protection.smallest_leak > profile.rows:
        return f"The {marks} are too few to trace even a whole copy for sure. {more_marks(plan)}."
    if protection.smallest_leak <= _LEEWAY * plan.trace_from:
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


def how_to_lower_the_cost(profile: Profile, plan: Plan, pool: Pool, rows_marked: int) -> str:
    """The larger of the two demands sets the codebook's size."""
    if not plan.limits:
        return ""
    cells = pool.leads.sum() * profile.rows / rows_marked
    by_density = tardos.density(plan.trace_from, plan.colluders) * profile.distinct_rows
    if by_density > min(tardos.wanted_cells(plan.colluders), 0.9 * cells):
        return "A larger --trace-from changes fewer cells, and traces only larger leaks."
    if cells > 1.1 * tardos.wanted_cells(1):
        return "A smaller --colluders changes fewer cells; --trace-from asks for fewer than these."
    return "That is the least for a table of this size, whatever --trace-from and --colluders ask."
