"""Tells from the kept rows alone whether a table may be a summary, and of which groups. Most tables end here."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations, product

import numpy as np

from tabularmark_core.arrays import Bools, Floats, row_hashes
from tabularmark_core.granting.grant import Condition
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.cells.values import is_text
from tabularmark_core.tracing.summaries.labels import FEWEST_GROUPS, Grouping, Labels
from tabularmark_core.tracing.summaries.layouts import JUDGED_ROWS, MOST_KEYS, holds_numbers, long_forms

MOST_RENAMED = 12  # labels of one column that are not ours, such as "Newark" for EWR
_MOST_GROUPS, _MOST_KEY_COLUMNS = 500_000, 6  # of the suspect's
_MOST_JUDGED, _MOST_GROUPINGS = 60, 10  # groupings that are held against the kept rows, and against the whole table
# Figures that look like cells, for few of our groups, are taken for rows. As means, they are too coarse to show marks.
_FEW_OF_OURS = 0.05
_MOST_REPEATED = 0.02  # of its groups


@dataclass(frozen=True)
class Hints:
    """What the publisher knows of a summary, where the search fails."""

    where: tuple[Condition, ...] = ()
    by: tuple[str, ...] = ()  # columns, or parts of times as a finding writes them


def _one_for_each_group(cells: Floats, keys: Sequence[int], is_numbers: Bools) -> Floats | None:
    """None unless these columns are its key. Margins are left out: they have a label such as "Total", or none."""
    cells = cells[~(np.isnan(cells[:, keys]) | (is_text(cells[:, keys]) & is_numbers[list(keys)])).any(axis=1)]
    first = np.sort(np.unique(row_hashes(cells[:, keys]), return_index=True)[1])
    distinct = len(np.unique(row_hashes(cells)))
    return cells[first] if len(first) >= max((1 - _MOST_REPEATED) * distinct, FEWEST_GROUPS) else None


def _side_by_side(keys: Floats, renamed: Floats, figures: Floats) -> tuple[Floats, Floats]:
    """With a row for each key, and the figures in columns of their own for each row of `renamed` labels."""
    _, first, groups = np.unique(row_hashes(keys), return_index=True, return_inverse=True)
    distinct, which = np.unique(row_hashes(renamed), return_inverse=True)
    spread = np.full((len(first), len(distinct), figures.shape[1]), np.nan)
    spread[groups, which] = figures
    return keys[first], spread.reshape(len(first), -1)


def _of_long(labels: Labels, table: Grid) -> Iterator[tuple[float, Grouping]]:
    """Some of its rows rule most groupings out."""
    is_numbers = holds_numbers(some := table.pick(JUDGED_ROWS))
    alike = {at: own for at, name in enumerate(table.names) if (own := labels.likeness(name, some[:, at]))}
    columns = sorted(alike, key=lambda at: -max(alike[at].values()))[:_MOST_KEY_COLUMNS]
    texts, found = set([at for at in columns if not is_numbers[at]][:MOST_KEYS]), []
    strange = [at for at in np.flatnonzero(~is_numbers).tolist() if at not in alike]
    renamings = [(), *((at,) for at in strange if 1 < len(np.unique(some[:, at])) <= MOST_RENAMED)]
    for keys in (own for size in range(1, MOST_KEYS + 1) for own in combinations(columns, size)):
        if not np.delete(is_numbers, keys).any() or not texts.issubset(keys):
            continue
        fitting = (own for own in renamings if _one_for_each_group(some, keys + own, is_numbers) is not None)
        if (renamed := next(fitting, None)) is not None:
            for dimensions in (own for own in product(*(alike[at] for at in keys)) if len(set(own)) == len(keys)):
                likeness = float(np.mean([alike[at][own] for at, own in zip(keys, dimensions, strict=True)]))
                found.append(((0.1 + likeness) * 1.05 ** len(keys), keys, renamed, dimensions))
    in_all = cache(lambda keys: _one_for_each_group(table.pick(table.rows), keys, is_numbers))
    are_cells = cache(lambda at: labels.are_cells(some[:, at]))
    for likeness, keys, renamed, dimensions in sorted(found, key=lambda own: -own[0])[:_MOST_JUDGED]:
        of_theirs, of_ours = labels.overlap(dimensions, some[:, keys])
        figures = [at for at in np.flatnonzero(is_numbers) if at not in keys]
        are_rows = of_ours < _FEW_OF_OURS and all(map(are_cells, figures))
        if of_theirs and not are_rows and (rows := in_all(keys + renamed)) is not None:
            groups, values = rows[:, keys], rows[:, figures]
            values[values == 0] = np.nan  # it often stands for a group without rows
            if renamed:
                groups, values = _side_by_side(groups, rows[:, renamed], values)
            yield of_theirs * of_ours * likeness * len(groups), Grouping(dimensions, groups, values)


def may_be_a_summary(labels: Labels, table: Grid) -> bool:
    return table.rows <= min(_MOST_GROUPS, labels.rows)


def groupings(labels: Labels, table: Grid) -> list[Grouping]:
    """The likeliest first."""
    found = [own for long in long_forms(labels, table) for own in _of_long(labels, long)]
    return [grouping for _, grouping in sorted(found, key=lambda own: -own[0])[:_MOST_GROUPINGS]]
