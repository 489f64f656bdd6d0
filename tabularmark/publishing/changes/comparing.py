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
from tabularmark.results.releases import CopyRecord
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.arrays import Bits, Bools
from tabularmark_core.changes.difference import Fold, Share, compared_by
from tabularmark_core.changes.roster import ColumnSet, Fingerprints, HeldRows, Roster, ids_of
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant


@dataclass(repr=False)
class Compared:
    """What takes one buyer from what they hold to what is due. Its lists are in the order of the days, newest first."""

    plan: TablePlan
    shares: list[Share] = field(default_factory=list)
    deleted: list[pa.Array] = field(default_factory=list)  # ids, as text
    granted: list[Bits] = field(default_factory=list)  # these two are of the next roster's rows
    held: list[Bits] = field(default_factory=list)
    roster: str | None = None
    is_whole: bool = False  # it replaces all that they have
    forgone: list[ReleaseRecord] = field(default_factory=list)

    def holding(self) -> HeldRows:
        plan, nothing = self.plan, np.zeros(0, bool)
        days = {day.number: plan.standing.get(day.number, plan.grant.label) for day in plan.due}
        granted, held = (np.concatenate([nothing, *map(Bits.unpacked, bits)]) for bits in (self.granted, self.held))
        return HeldRows(plan.terms, plan.columns, days, granted, held, plan.holding.naming)


def _column_sets(plan: TablePlan, names: Sequence[str]) -> tuple[ColumnSet, ColumnSet | None]:
    """Returns the columns by which a day's rows are remembered, and those by which they are compared."""
    now = tuple(sorted(set(plan.columns).intersection(names)))
    return now, compared_by(tuple(sorted(plan.holding.columns)), tuple(sorted(plan.columns)), names)


def _fingerprints_for(plans: Sequence[TablePlan], rows: DayRows) -> Fingerprints:
    column_sets = {columns for plan in plans for columns in _column_sets(plan, rows.names) if columns}
    return rows.fingerprints(sorted(column_sets))


class Comparer:
    """Of one table. Today's release is read once for all buyers, and an earlier day once for each group of them."""

    def __init__(self, run: DeliveryRun, copies: TableCopies, plans: Sequence[TablePlan]) -> None:
        self._run, self._vault, self._plans, self._today = run, run.vault, plans, DayRows(run, copies)
        self._release, self._scratch = copies.release, copies.table.source.runner.scratch
        self._row_id = plans[0].terms.row_id
        self._todays_prints: Fingerprints | None = None
        self._rosters: dict[object, str] = {}
        self._last_ids: tuple[object, Bits, pa.Array] | None = None

    def compare(self) -> list[Compared]:
        """It stores the rosters that the new holdings stand on."""
        groups = defaultdict[object, list[Compared]](list)
        for plan in self._plans:
            days = tuple(plan.standing), tuple(day.number for day in plan.due), tuple(plan.holding.days)
            groups[plan.roster, days, _column_sets(plan, plan.columns), tuple(plan.holding.columns)].append(
                Compared(plan)
            )
        for group in groups.values():
            try:
                if self._row_id:
                    self._fold(group, self._row_id)
                else:
                    self._without_ids(group)
            except TabularMarkError as error:
                self._run.fail([compared.plan.buyer.name for compared in group], str(error))
        self._todays_prints = self._last_ids = None
        self._today.cut(self._scratch)
        return [compared for group in groups.values() for compared in self._waiting(group)]

    def _waiting(self, group: Sequence[Compared]) -> list[Compared]:
        return [compared for compared in group if compared.plan.buyer.name not in self._run.failures]

    def _grant_for(self, day: ReleaseRecord, plan: TablePlan) -> Grant:
        """A day that they hold is read under the grant that it came with."""
        if plan.standing.get(day.number, plan.grant.label) == plan.grant.label:
            return plan.grant
        grants = self._vault.copies.grants_of(CopyRecord(day.name, plan.buyer.name))
        return next((grant for grant in grants if grant.label == plan.standing[day.number]), plan.grant)

    @contextmanager
    def _opened(self, day: ReleaseRecord, group: Sequence[Compared]) -> Iterator[DayRows | None]:
        """It is None if the day cannot be read, or if all of the group have failed."""
        grants = {each.plan.buyer.name: self._grant_for(day, each.plan) for each in self._waiting(group)}
        if day.name == self._release.name and all(self._today.copies.grant(name) == grants[name] for name in grants):
            yield self._today
            return
        try:
            with opened_day(self._run.today.context, day, grants) as committed:
                encoded = self._run.encode(committed, grants) if committed else []
                yield (rows := DayRows(self._run, encoded[0]) if encoded else None)
                if rows:
                    rows.cut(self._scratch)
        except TabularMarkError as error:
            raise TabularMarkError(f"Release {day.name} has to come first. {error}") from None

    def _fingerprints(self, rows: DayRows, plan: TablePlan) -> Fingerprints:
        if rows is not self._today:
            return _fingerprints_for([plan], rows)
        if self._todays_prints is None:
            self._todays_prints = _fingerprints_for(self._plans, rows)
        return self._todays_prints

    def _ids(self, of: Roster | Fingerprints, rows: Bools) -> pa.Array:
        """Most buyers lose the same rows, so the last answer is kept."""
        if not rows.any():
            return pa.array([], pa.string())
        if not self._last_ids or self._last_ids[0] is not of or self._last_ids[1] != Bits.of(rows):
            self._last_ids = of, Bits.of(rows), pa.concat_arrays(list(ids_of(of.ids, rows)))
        return self._last_ids[2]

    def _share(self, compared: Compared, rows: DayRows, sent: Bools, updated: Bools, chosen: dict[int, Bits]) -> None:
        plan, as_csv = compared.plan, compared.plan.terms.format == "csv"
        granted = [rows.names[at] for at in rows.copies.grant(plan.buyer.name).column_numbers(rows.names)]
        columns, cut = [name for name in plan.columns if name in granted], rows.want(plan.buyer.name, as_csv, sent)
        compared.shares.append(Share(cut, as_csv, columns, Bits.of(sent), Bits.of(updated), chosen))

    def _share_nothing(self, group: Sequence[Compared]) -> None:
        """A delivery that reads no day still needs the types of its columns."""
        for compared in self._waiting(group):
            if not compared.shares:
                _, in_copy, chosen = self._today.of_copy(compared.plan.buyer.name)
                self._share(compared, self._today, np.zeros_like(in_copy), np.zeros_like(in_copy), chosen)

    def _fold(self, group: Sequence[Compared], row_id: Sequence[str]) -> None:
        plan = group[0].plan
        fold = Fold(self._vault.holdings.roster(plan.roster) if plan.roster else Roster.empty(), plan.standing)
        for day in reversed(plan.due):
            is_held = day.number in plan.standing
            if is_held and not fold.has_orphans:
                continue
            keys = self._vault.days.keys(day.name, row_id) if day.details.append else None
            if is_held and not fold.orphans_of(day.number, keys).any():
                continue
            with self._opened(day, group) as rows:
                if rows:
                    self._take(fold, rows, self._waiting(group))
                else:
                    self._give_up(day, fold.give_up(day.number, keys), self._waiting(group))
        self._share_nothing(group)

        untouched, orphans = fold.untouched, fold.orphans
        key = tuple(sorted(plan.columns)), (id(group) if plan.terms.append else None)  # a feed's goes by the one before
        if key not in self._rosters:
            self._rosters[key] = self._vault.holdings.put_roster(self._release.dataset, fold.roster())
        for compared in self._waiting(group):
            before, compared.roster = compared.plan.holding, self._rosters[key]
            compared.is_whole = not before.days and not (before.held & untouched).any()
            compared.granted.insert(0, Bits.of(before.granted[untouched]))
            compared.held.insert(0, Bits.of(before.held[untouched]))
            compared.deleted.append(self._ids(fold.before, before.held & orphans))

    def _take(self, fold: Fold, rows: DayRows, group: Sequence[Compared]) -> None:
        if not group:
            return
        prints = self._fingerprints(rows, group[0].plan)
        folded = fold.take(rows.copies.release.number, prints, *_column_sets(group[0].plan, rows.names))
        for compared in group:
            granted, in_copy, chosen = rows.of_copy(compared.plan.buyer.name)
            difference = folded.difference(compared.plan.holding, granted, in_copy)
            self._share(compared, rows, difference.sent, difference.updated, chosen)
            compared.deleted.append(self._ids(prints, difference.deleted))
            compared.granted.append(Bits.of(difference.granted))
            compared.held.append(Bits.of(difference.held))

    def _give_up(self, day: ReleaseRecord, wrong: Bools, group: Sequence[Compared]) -> None:
        """`wrong` are the rows of the last roster that should go back to how this day had them."""
        for compared in group:
            if day.number not in compared.plan.standing:
                compared.forgone.append(day)
            if count := np.count_nonzero(wrong):
                self._run.warnings.append(
                    f"For {compared.plan.buyer.name}, up to {count:,} row(s) stay as a recalled release left them. "
                    f"Release {day.name} had them before, and cannot be read any more. Publish those rows again."
                )

    def _without_ids(self, group: Sequence[Compared]) -> None:
        """No row can be known again, so days can only be added, or all be sent anew."""
        plan = group[0].plan
        is_whole = len(plan.standing) < len(plan.holding.days) or not plan.standing
        if is_whole and any(day.forgotten for day in plan.due if day.number in plan.standing):
            is_whole = False
            self._run.warnings += [
                f"The table of {compared.plan.buyer.name} keeps the rows of a recalled release, as it has no `row_id` "
                "and cannot be made again of days that were forgotten. `buyer resend` makes it of the others."
                for compared in group
            ]
        for day in reversed(plan.due if is_whole else plan.new_days):
            with self._opened(day, group) as rows:
                for compared in self._waiting(group):
                    if rows:
                        _, in_copy, chosen = rows.of_copy(compared.plan.buyer.name)
                        self._share(compared, rows, in_copy, np.zeros_like(in_copy), chosen)
                    else:
                        compared.forgone.append(day)
        self._share_nothing(group)
        for compared in group:
            compared.is_whole = is_whole
