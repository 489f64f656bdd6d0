"""Which marks a copy could lack: undone by its buyer, or left out under a grant.

That those are missing does not show that a file is the source.
"""

from collections.abc import Iterable

import numpy as np

from tabularmark_core.arrays import Bools
from tabularmark_core.constraints.domain import Domain
from tabularmark_core.constraints.learning import RuleSample, learn_rules
from tabularmark_core.constraints.rules import AtMost, Band
from tabularmark_core.granting.grant import Grant
from tabularmark_core.linkage.reference import Reference

_ROWS = 10_000


def _tied_columns(reference: Reference) -> set[str]:
    """For a release that was made without rules. Its kept rows show all of them but the order down the rows."""
    sample = reference.original[reference.pick(_ROWS)]
    domains, share = [Domain.of(column) for column in sample.T], len(sample) / reference.source_rows
    rules = learn_rules(RuleSample(reference.names, sample, domains, (), sample[:0], share))
    labels = {rule.label for rule in rules if isinstance(rule, Band)}
    return labels.union(*(rule.columns for rule in rules if not isinstance(rule, AtMost | Band)))


def repairable(reference: Reference) -> Bools:
    """For each column, in any release."""
    if not reference.has_keys.any():
        return reference.has_keys
    known = [metadata.repairable for metadata in reference.history.metadata]
    names = {name for own in known for name in own or ()} | (_tied_columns(reference) if None in known else set())
    return np.array([name in names for name in reference.names])


def narrowed(reference: Reference, grants: Iterable[Grant]) -> Bools:
    """Columns with a border that marks do not cross, or with categories that some granted rows may lack."""
    bordered = {condition.column for grant in grants for condition in grant.conditions}
    columns = zip(reference.names, reference.columns, strict=True)
    return np.array([name in bordered or (column.nominal and bool(bordered)) for name, column in columns])
