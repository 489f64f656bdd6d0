"""Compares the days that buyers of changes are due with what they hold, and cuts out the rows that differ."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from tabularmark.publishing.changes.planning import TablePlan
from tabularmark.publishing.changes.reading import DayRows
from tabularmark.publishing.days import opened_day
from tabularmark.publishing.delivering import DeliveryRun
from tabularmark.publishing.encode import TableCopies
from tabularmark.results.releases import Copy
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.arrays import Bits, Bools
from tabularmark_core.changes.difference import Fold, Share, compared_by
from tabularmark_core.changes.roster import ColumnSet, Fingerprints, HeldRows, Roster, ids_of
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant


@dataclass(repr=False)
class Comparison:
    """What takes one buyer from what they hold to what is due. Its lists are in the order of the days, newest first."""

    plan: TablePlan
    shares: list[Share] = field(default_factory=list)  # the rows to send of each day
    deleted: list[pa.Array] = field(default_factory=list)  # ids, as text
    # Joined, each of these two has a bit for each row of the next roster. The rows that stay as they were come first.
    granted: list[Bits] = field(default_factory=list)
    held: list[Bits] = field(default_factory=list)
    roster: str | None = None  # the name of the next one
    is_whole: bool = False  # it replaces all that they have
    forgone: list[ReleaseRecord] = field(default_factory=list)  # the days that are due and cannot be read

    def holding(self) -> HeldRows:
        """Returns what the buyer holds once they have applied these changes."""
        plan = self.plan
        days = {day.number: plan.standing.get(day.number, plan.grant.label) for day in plan.due}
        return HeldRows(plan.terms, plan.columns, days, _joined(self.granted), _joined(self.held), plan.holding.naming)


class Comparer:
    """Compares one table for all its buyers of changes.

    Today's release is read once for all of them. Buyers who hold and are due the same days and columns form a group,
    and an earlier day is read once for each group.
    """

    def __init__(self, run: DeliveryRun, copies: TableCopies, plans: Sequence[TablePlan]) -> None:
        self._run = run
        self._vault = run.vault
        self._plans = plans
        self._today = DayRows(run, copies)
        self._release = copies.release
        self._scratch = copies.table.source.runner.scratch
        self._row_id = plans[0].terms.row_id
        self._todays_fingerprints: Fingerprints | None = None
        self._roster_names: dict[object, str] = {}  # of those that this run has stored
        self._last_ids: tuple[object, Bits, pa.Array] | None = None  # the last arguments of `_ids`, and its answer

    def compare(self) -> list[Comparison]:
        """Returns a comparison for each buyer who has not failed, and stores the rosters of their new holdings."""
        groups = defaultdict[object, list[Comparison]](list)
        for plan in self._plans:
            groups[_group_key(plan)].append(Comparison(plan))
        for group in groups.values():
            try:
                if self._row_id:
                    self._compare_by_id(group)
                else:
                    self._compare_without_ids(group)
            except TabularMarkError as error:
                self._run.fail([comparison.plan.buyer.name for comparison in group], str(error))
        # These are large, and cutting needs the memory.
        self._todays_fingerprints = None
        self._last_ids = None
        self._today.cut(self._scratch)
        return [comparison for group in groups.values() for comparison in self._waiting(group)]

    def _compare_by_id(self, group: Sequence[Comparison]) -> None:
        """Folds the days that are due, newest first, so that the newest day that has an id decides its row.

        An orphan is a row of the last roster that no day decides so far. A day that the group holds already is read
        only if it may have one, and the orphans that are left at the end are deleted.
        """
        plan = group[0].plan
        last_roster = self._vault.holdings.roster(plan.roster) if plan.roster else Roster.empty()
        fold = Fold(last_roster, plan.standing)
        for day in reversed(plan.due):
            is_held = day.number in plan.standing
            if is_held and not fold.has_orphans:
                continue
            keys = self._vault.days.keys(day.name, self._row_id) if day.details.append else None
            if is_held and not fold.orphans_of(day.number, keys).any():
                continue
            with self._open_day(day, group) as rows:
                if rows:
                    self._fold_in_day(fold, rows, self._waiting(group))
                else:
                    self._give_up_day(day, fold.give_up(day.number, keys), self._waiting(group))
        self._add_empty_shares(group)
        self._finish_fold(fold, group)

    def _fold_in_day(self, fold: Fold, rows: DayRows, group: Sequence[Comparison]) -> None:
        """Adds to each comparison what one day inserts, updates and deletes for its buyer."""
        if not group:
            return
        plan = group[0].plan
        fingerprints = self._fingerprints(rows, plan)
        remembered_columns, compared_columns = _column_sets(plan, rows.names)
        folded = fold.take(rows.copies.release.number, fingerprints, remembered_columns, compared_columns)
        for comparison in group:
            granted, in_copy, chosen = rows.of_copy(comparison.plan.buyer.name)
            difference = folded.difference(comparison.plan.holding, granted, in_copy)
            self._add_share(comparison, rows, difference.sent, difference.updated, chosen)
            comparison.deleted.append(self._ids(fingerprints, difference.deleted))
            comparison.granted.append(Bits.of(difference.granted))
            comparison.held.append(Bits.of(difference.held))

    def _give_up_day(self, day: ReleaseRecord, stale: Bools, group: Sequence[Comparison]) -> None:
        """Notes that a day cannot be read, and warns of the rows that stay wrong for it.

        `stale` has the shape (rows of the last roster,), and is true of those that should go back to how the day had
        them.
        """
        for comparison in group:
            if day.number not in comparison.plan.standing:
                comparison.forgone.append(day)
            if count := np.count_nonzero(stale):
                self._run.warnings.append(
                    f"For {comparison.plan.buyer.name}, up to {count:,} row(s) stay as a recalled release left them. "
                    f"Release {day.name} had them before, and cannot be read any more. Publish those rows again."
                )

    def _finish_fold(self, fold: Fold, group: Sequence[Comparison]) -> None:
        """Stores the next roster, and adds to each comparison the rows that stay and the orphans to delete."""
        plan = group[0].plan
        untouched = fold.untouched
        orphans = fold.orphans
        # Groups with the same columns share a table's roster. A feed's builds on the one before, so each has its own.
        roster_key = tuple(sorted(plan.columns)), (id(group) if plan.terms.append else None)
        if roster_key not in self._roster_names:
            self._roster_names[roster_key] = self._vault.holdings.put_roster(self._release.dataset, fold.roster())
        for comparison in self._waiting(group):
            before = comparison.plan.holding
            comparison.roster = self._roster_names[roster_key]
            comparison.is_whole = not before.days and not (before.held & untouched).any()
            comparison.granted.insert(0, Bits.of(before.granted[untouched]))
            comparison.held.insert(0, Bits.of(before.held[untouched]))
            comparison.deleted.append(self._ids(fold.before, before.held & orphans))

    def _compare_without_ids(self, group: Sequence[Comparison]) -> None:
        """Adds the new days, or sends all days anew if a held one is no longer due, as no row can be known again."""
        plan = group[0].plan
        is_whole = len(plan.standing) < len(plan.holding.days) or not plan.standing
        if is_whole and any(day.forgotten for day in plan.due if day.number in plan.standing):
            is_whole = False
            self._run.warnings += [
                f"The table of {comparison.plan.buyer.name} keeps the rows of a recalled release, as it has no "
                "`row_id` and cannot be made again of days that were forgotten. `buyer resend` makes it of the others."
                for comparison in group
            ]
        for day in reversed(plan.due if is_whole else plan.new_days):
            with self._open_day(day, group) as rows:
                for comparison in self._waiting(group):
                    if rows:
                        _, in_copy, chosen = rows.of_copy(comparison.plan.buyer.name)
                        self._add_share(comparison, rows, in_copy, np.zeros_like(in_copy), chosen)
                    else:
                        comparison.forgone.append(day)
        self._add_empty_shares(group)
        for comparison in group:
            comparison.is_whole = is_whole

    def _waiting(self, group: Sequence[Comparison]) -> list[Comparison]:
        """Returns the comparisons of the buyers who have not failed."""
        return [comparison for comparison in group if comparison.plan.buyer.name not in self._run.failures]

    @contextmanager
    def _open_day(self, day: ReleaseRecord, group: Sequence[Comparison]) -> Iterator[DayRows | None]:
        """Yields a day's rows, or None if it cannot be read or all of the group have failed.

        A day that has to be opened from the vault has its wanted rows cut out before it is closed again.
        """
        plans = [comparison.plan for comparison in self._waiting(group)]
        grants = {plan.buyer.name: self._grant_for(day, plan) for plan in plans}
        is_today = day.name == self._release.name
        if is_today and all(self._today.copies.grant(buyer) == grant for buyer, grant in grants.items()):
            yield self._today
            return
        try:
            with opened_day(self._run.today.context, day, grants) as committed:
                encoded = self._run.encode(committed, grants) if committed else []
                rows = DayRows(self._run, encoded[0]) if encoded else None
                yield rows
                if rows:
                    rows.cut(self._scratch)
        except TabularMarkError as error:
            raise TabularMarkError(f"Release {day.name} has to come first. {error}") from None

    def _grant_for(self, day: ReleaseRecord, plan: TablePlan) -> Grant:
        """Returns the grant under which to read a day: the one that it came with if it is held, and else today's."""
        label = plan.standing.get(day.number, plan.grant.label)
        if label == plan.grant.label:
            return plan.grant
        grants = self._vault.copies.grants_of(Copy(day.name, plan.buyer.name))
        return next((grant for grant in grants if grant.label == label), plan.grant)

    def _fingerprints(self, rows: DayRows, plan: TablePlan) -> Fingerprints:
        """Returns a day's fingerprints. Today's are made once, with the sets of columns that any group needs."""
        if rows is not self._today:
            return _fingerprints_for([plan], rows)
        if self._todays_fingerprints is None:
            self._todays_fingerprints = _fingerprints_for(self._plans, rows)
        return self._todays_fingerprints

    def _ids(self, table: Roster | Fingerprints, rows: Bools) -> pa.Array:
        """Returns the ids of the table's `rows`. Most buyers lose the same rows, so the last answer is kept."""
        if not rows.any():
            return pa.array([], pa.string())
        packed_rows = Bits.of(rows)
        if self._last_ids:
            last_table, last_rows, last_ids = self._last_ids
            if last_table is table and last_rows == packed_rows:
                return last_ids
        ids = pa.concat_arrays(list(ids_of(table.ids, rows)))
        self._last_ids = table, packed_rows, ids
        return ids

    def _add_share(
        self, comparison: Comparison, rows: DayRows, sent: Bools, updated: Bools, chosen: dict[int, Bits]
    ) -> None:
        """Adds a day's `sent` rows to a comparison. `sent` and `updated` have a value for each of the day's rows."""
        plan = comparison.plan
        as_csv = plan.terms.format == "csv"
        grant = rows.copies.grant(plan.buyer.name)
        granted_names = [rows.names[column] for column in grant.column_numbers(rows.names)]
        columns = [name for name in plan.columns if name in granted_names]
        cuts = rows.want(plan.buyer.name, as_csv, sent)
        comparison.shares.append(Share(cuts, as_csv, columns, Bits.of(sent), Bits.of(updated), chosen))

    def _add_empty_shares(self, group: Sequence[Comparison]) -> None:
        """Adds a share without rows to each comparison that has read no day, as it still needs its columns' types."""
        for comparison in self._waiting(group):
            if not comparison.shares:
                _, in_copy, chosen = self._today.of_copy(comparison.plan.buyer.name)
                no_rows = np.zeros_like(in_copy)
                self._add_share(comparison, self._today, no_rows, no_rows, chosen)


def _group_key(plan: TablePlan) -> tuple[object, ...]:
    """Returns all that buyers must have in common to share one reading of the days."""
    return (
        plan.roster,
        tuple(plan.standing),
        tuple(day.number for day in plan.due),
        tuple(plan.holding.days),
        _column_sets(plan, plan.columns),
        tuple(plan.holding.columns),
    )


def _column_sets(plan: TablePlan, names: Sequence[str]) -> tuple[ColumnSet, ColumnSet | None]:
    """Returns the columns by which a day's rows are remembered, and those by which they are compared."""
    remembered = tuple(sorted(set(plan.columns).intersection(names)))
    return remembered, compared_by(tuple(sorted(plan.holding.columns)), tuple(sorted(plan.columns)), names)


def _fingerprints_for(plans: Sequence[TablePlan], rows: DayRows) -> Fingerprints:
    column_sets = {columns for plan in plans for columns in _column_sets(plan, rows.names) if columns}
    return rows.fingerprints(sorted(column_sets))


def _joined(pieces: Sequence[Bits]) -> Bools:
    return np.concatenate([np.zeros(0, bool), *(piece.unpacked() for piece in pieces)])
