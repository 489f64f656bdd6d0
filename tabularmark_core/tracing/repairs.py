"""Which marks a copy could lack: undone by its buyer, or left out under a grant.

That those are missing does not show that a file is the source.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Bools
from tabularmark_core.constraints.domain import Domain
from tabularmark_core.constraints.learning import RuleSample, learn_rules
from tabularmark_core.constraints.rules import AtMost, Band
from tabularmark_core.granting.grant import Grant
from tabularmark_core.linkage.reference import Reference

_ROWS = 10_000
_REPLACED = 0.3  # of each of two releases' rows. With fewer, most marks stay put, and comparing the two leaves those


@dataclass(frozen=True)
class Undoable:
    columns: Mapping[str, str]  # how each marked column could have lost its marks, to follow "Those in it"
    withheld: bool  # whether withheld rows could have come back. Decoys can always be dropped, by a join


def _tied_columns(reference: Reference) -> set[str]:
    """For a release that was made without rules. Its kept rows show all of them but the order down the rows."""
    sample = reference.original[reference.pick(_ROWS)]
    domains, share = [Domain.of(column) for column in sample.T], len(sample) / reference.source_rows
    rules = learn_rules(RuleSample(reference.names, sample, domains, (), sample[:0], share))
    labels = {rule.label for rule in rules if isinstance(rule, Band)}
    return labels.union(*(rule.columns for rule in rules if not isinstance(rule, AtMost | Band)))


def _repairable(reference: Reference) -> Bools:
    """For each column, in any release."""
    if not reference.has_keys.any():
        return reference.has_keys
    known = [metadata.repairable for metadata in reference.history.metadata]
    names = {name for own in known for name in own or ()} | (_tied_columns(reference) if None in known else set())
    return np.array([name in names for name in reference.names])


def _narrowed(reference: Reference, grants: Iterable[Grant]) -> Bools:
    """Columns with a border that marks do not cross, or with categories that some granted rows may lack."""
    bordered = {condition.column for grant in grants for condition in grant.conditions}
    columns = zip(reference.names, reference.columns, strict=True)
    return np.array([name in bordered or (column.nominal and bool(bordered)) for name, column in columns])


def _has_moving_marks(reference: Reference, release: int) -> bool:
    """Without a row id, rows that were replaced may be the same rows with one cell updated, and so with other marks."""
    history = reference.history
    row_ids = {metadata.id_columns for metadata in history.metadata}
    if len(history.metadata) == 1 or (len(row_ids) == 1 and all(row_ids)):
        return False
    identities, ranks = reference.kept.identities[:, 0], reference.kept.ranks
    for other, metadata in enumerate(history.metadata):
        comparable = ranks <= min(metadata.horizon, history.metadata[release].horizon)
        ours, theirs = (history.holds(own) & comparable for own in (release, other))
        only_ours, only_theirs = identities[ours & ~theirs], identities[theirs & ~ours]
        if min(len(only_ours), len(only_theirs)) - np.isin(only_ours, only_theirs).sum() > _REPLACED * ours.sum():
            return True
    return False


def _once_unmarked(reference: Reference, release: int) -> Bools:
    """Columns that had no marks in another release, which held many of the same rows."""
    history, cells, found = reference.history, reference.kept.cells, np.zeros(len(reference.names), bool)
    own = reference.kept.identities[history.rows_of(release), 0]
    for other in (other for other in range(len(history.metadata)) if other != release):
        has_marks = np.bincount(cells.columns[history.holds(other)[cells.rows]], minlength=len(found)) > 0
        if (reference.has_keys & ~has_marks & ~found).any():
            is_shared = np.isin(own, reference.kept.identities[history.rows_of(other), 0])
            found |= ~has_marks & (is_shared.mean() > _REPLACED)
    return found


def possible_repairs(reference: Reference, release: int, altered: Sequence[int], grants: Iterable[Grant]) -> Undoable:
    """For a suspect that fits this release, and whose `altered` columns differ from the source in control cells too."""
    have_moved = _has_moving_marks(reference, release)
    ways = {
        "break a rule of the table": _repairable(reference),
        "meet the border of a grant": _narrowed(reference, grants),
        "differ from release to release": _once_unmarked(reference, release) | have_moved,
        "would be lost in an estimate, and its values are not the source's": np.isin(
            np.arange(len(reference.names)), altered
        ),
    }
    columns = {
        name: next(way for way, applies in ways.items() if applies[at])
        for at, name in enumerate(reference.names)
        if reference.has_keys[at] and any(applies[at] for applies in ways.values())
    }
    return Undoable(columns, have_moved)
