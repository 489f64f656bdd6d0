"""What the seller may suggest to the checker, and what that costs them.

A seller who has the seeds could try suggestions until one names an innocent buyer. So each multiplies the number of
tests by how many like it there are, and none picks marks: those follow from the suspect.
"""

import math
from collections.abc import Sequence

import numpy as np

from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.granting.grant import Condition

_SIGNS = 5  # = < <= > >=


def choices_of_a_sheet(codebooks: Sequence[Codebook], keys: Sequence[str]) -> int:
    """Returns how many sheets there are of this kind: a release, a marked column, and as many columns to search by."""
    last = codebooks[-1].metadata
    releases = 1 if last.append else len(codebooks)
    marked = max(int(next(codebooks[-1].segments()).has_keys.sum()), 1)
    if any(set(keys) == set(own) for own in (last.id_columns, *(entity["keys"] for entity in last.entities))):
        return releases * marked
    return releases * marked * math.comb(len(last.names), len(keys)) * len(keys) * (len(keys) + 1)


def choices_of_a_query(codebook: Codebook, where: Sequence[Condition], by: Sequence[str]) -> int:
    """Returns how many queries there are with as many conditions, values and columns to group by."""
    kept = next(codebook.segments())
    choices: int = (2 * len(kept.names)) ** len(by)
    for condition in where:
        values = codebook.metadata.source_rows
        if condition.column in kept.names:
            distinct = len(np.unique(kept.rows[:, kept.names.index(condition.column)]))
            values = distinct if distinct < len(kept.rows) / 10 else values
        choices *= len(kept.names) * _SIGNS * (values + 1) ** len(condition.values)
    return choices
