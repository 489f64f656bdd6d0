"""Which marks a copy could lack: undone by its buyer, or left out under a grant.

That those are missing does not show that a file is the source.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Bools, is_among
from tabularmark_core.constraints.domain import Domain
from tabularmark_core.constraints.learning import RuleSample, learn_rules
from tabularmark_core.constraints.rules import AtMost, Band
from tabularmark_core.granting.grant import Grant
from tabularmark_core.linkage.reference import Reference

_ROWS_TO_LEARN_RULES = 10_000
# The share of a release's rows that another must replace, or share, for comparing the two to undo marks. With fewer,
# most marks stay put.
_MANY_ROWS = 0.3


@dataclass(frozen=True)
class Undoable:
    """The marks that a copy could lack."""

    columns: Mapping[str, str]  # how each marked column could have lost its marks, to follow "Those in it"
    withheld: bool  # whether withheld rows could have come back. Decoys can always be dropped, by a join


def _columns_tied_by_rules(reference: Reference) -> set[str]:
    """Learns the table's rules from the kept rows, and returns the columns that could be restored by one.

    It is for a release that was made without rules. Kept rows show all of them but the order down the rows.
    """
    sample = reference.original[reference.pick(_ROWS_TO_LEARN_RULES)]
    domains = [Domain.of(column) for column in sample.T]
    share = len(sample) / reference.source_rows
    tied: set[str] = set()
    for rule in learn_rules(RuleSample(reference.names, sample, domains, (), sample[:0], share)):
        if isinstance(rule, Band):
            tied.add(rule.label)
        elif not isinstance(rule, AtMost):
            tied.update(rule.columns)
    return tied


def _break_a_rule(reference: Reference) -> Bools:
    """Returns, for each column, whether its marks break a rule of the table in any release."""
    if not reference.has_keys.any():
        return reference.has_keys
    by_release = [metadata.repairable for metadata in reference.history.metadata]
    repairable = {name for names in by_release for name in names or ()}
    if None in by_release:
        repairable |= _columns_tied_by_rules(reference)
    return np.array([name in repairable for name in reference.names])


def _meet_a_border(reference: Reference, grants: Iterable[Grant]) -> Bools:
    """Returns, for each column, whether it has a border that marks do not cross, or categories that grants may lack."""
    bordered = {condition.column for grant in grants for condition in grant.conditions}
    columns = zip(reference.names, reference.columns, strict=True)
    return np.array([name in bordered or (column.nominal and bool(bordered)) for name, column in columns])


def _has_moving_marks(reference: Reference, release: int) -> bool:
    """Returns whether many of this release's rows may stand in another release with other marks.

    Without a row id, rows that were replaced may be the same rows with one cell updated, and so with other marks.
    """
    history = reference.history
    row_ids = {metadata.id_columns for metadata in history.metadata}
    if len(history.metadata) == 1 or (len(row_ids) == 1 and all(row_ids)):
        return False
    identities = reference.kept.identities[:, 0]
    for other, metadata in enumerate(history.metadata):
        is_comparable = reference.kept.ranks <= min(metadata.horizon, history.metadata[release].horizon)
        in_this = history.holds(release) & is_comparable
        in_other = history.holds(other) & is_comparable
        only_in_this = identities[in_this & ~in_other]
        only_in_other = identities[in_other & ~in_this]
        replaced = min(len(only_in_this), len(only_in_other)) - np.isin(only_in_this, only_in_other).sum()
        if replaced > _MANY_ROWS * in_this.sum():
            return True
    return False


def _once_unmarked(reference: Reference, release: int) -> Bools:
    """Returns, for each column, whether it had no marks in another release that held many of the same rows."""
    history = reference.history
    cells = reference.kept.cells
    identities = reference.kept.identities[history.rows_of(release), 0]
    was_unmarked = np.zeros(len(reference.names), bool)
    for other in range(len(history.metadata)):
        if other == release:
            continue
        has_marks = np.bincount(cells.columns[history.holds(other)[cells.rows]], minlength=len(reference.names)) > 0
        if (reference.has_keys & ~has_marks & ~was_unmarked).any():
            is_shared = is_among(identities, reference.kept.identities[history.rows_of(other), 0])
            if is_shared.mean() > _MANY_ROWS:
                was_unmarked |= ~has_marks
    return was_unmarked


def possible_repairs(reference: Reference, release: int, altered: Sequence[int], grants: Iterable[Grant]) -> Undoable:
    """Returns the marks that could be missing from a buyer's copy of this release, each column with its first reason.

    The suspect's `altered` columns differ from the source in control cells too, as after taking medians.
    """
    have_moved = _has_moving_marks(reference, release)
    is_altered = np.isin(np.arange(len(reference.names)), altered)
    ways = {
        "break a rule of the table": _break_a_rule(reference),
        "meet the border of a grant": _meet_a_border(reference, grants),
        "differ from release to release": _once_unmarked(reference, release) | have_moved,
        "would be lost in an estimate, and its values are not the source's": is_altered,
    }
    columns = {}
    for column, name in enumerate(reference.names):
        reasons = [way for way, applies in ways.items() if applies[column]]
        if reference.has_keys[column] and reasons:
            columns[name] = reasons[0]
    return Undoable(columns, have_moved)
