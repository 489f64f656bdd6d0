"""Works out what a buyer of changes holds of one table, which days they are due, and their next sequence."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from tabularmark.publishing import manifest
from tabularmark.publishing.announce import last_sequence
from tabularmark.publishing.context import SourceTable
from tabularmark.publishing.delivering import Arrival, DeliveryRun, record
from tabularmark.publishing.manifest import CopyFolder
from tabularmark.results.releases import Copy
from tabularmark.settings import table_of
from tabularmark.storage import DeniedError, Location
from tabularmark.storage.delta import RESERVED_NAMES, BuyersTable
from tabularmark.vault import Vault
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.ledger import LedgerEntry
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.changes.files import CHANGE_TYPE
from tabularmark_core.changes.roster import OUTDATED, HeldRows, Terms
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant
from tabularmark_core.tables.naming import quoted_names, renamed

DELTA_FOLDER = "delta"


@dataclass(frozen=True, repr=False)
class TablePlan:
    """What one buyer holds of one table, and what they are due."""

    buyer: Buyer
    grant: Grant
    home: Location
    terms: Terms
    columns: list[str]  # that they are to get
    last: LedgerEntry | None
    sequence: int  # of the delivery to come
    holding: HeldRows
    roster: str | None  # the name of the one that the holding stands on
    due: Sequence[ReleaseRecord]  # oldest first
    standing: dict[int, str]  # the grant's label, by number, of each held day that is still due as it was delivered
    row_id: Sequence[str]
    columns_before: Sequence[str]  # under the names that the buyer knows
    renames: Mapping[str, str]  # since their last delivery

    @property
    def new_days(self) -> list[ReleaseRecord]:
        """Returns the days that are due and not held, oldest first."""
        return [day for day in self.due if day.number not in self.standing]


def plan_table(run: DeliveryRun, name: str, buyer: Buyer, grant: Grant, last: LedgerEntry | None) -> TablePlan | None:
    """Returns the plan for one buyer and table, or None if they hold just what is due. `last` is their last entry.

    The ledger is checked against the buyer's store. The two differ if the vault was restored or a Delta table was
    deleted, and then the buyer starts afresh.
    """
    vault = run.vault
    table = run.today.context.tables[name]
    release = run.today.tables[name]
    home = run.workspace.home(buyer, release.dataset)
    columns = _granted_columns(run, table, release, grant)
    terms = _terms(table, buyer, home, columns)

    if terms.format == "delta":
        sequence_in_store = BuyersTable(home / DELTA_FOLDER).sequence() or 0
        last = _settle_pending_commit(vault, last, sequence_in_store)
        highest_sequence = max(last_sequence(home, last), sequence_in_store)
    else:
        sequence_in_store = last_changes_sequence(home, last, release.details.manifest)
        highest_sequence = sequence_in_store
    held = _holding_to_build_on(vault, home, last, terms)
    if held and last and (sequence_in_store != last.sequence or highest_sequence != last.sequence):
        held = None
        run.warnings.append(
            f"{home.uri} does not stand where the vault says, so {buyer.name} starts afresh. If the vault was "
            "restored, they no longer have the rows of any release that it lacks; publish those sources again."
        )

    naming = table.plan.naming
    holding, roster = held or (HeldRows.empty(terms, columns, naming), None)
    columns_before = holding.columns
    renames = naming.since(holding.naming)
    holding = replace(holding, columns=renamed(columns_before, renames), naming=naming)
    if holding.columns != columns_before and terms.format != "delta":
        holding = holding.wanted_again()  # a loader that knows of no rename would lose the column

    due, standing = _due_and_standing(run, release, buyer.name, grant, holding)
    if len(due) == len(standing) == len(holding.days):
        return None
    return TablePlan(
        buyer=buyer,
        grant=grant,
        home=home,
        terms=terms,
        columns=columns,
        last=last,
        sequence=highest_sequence + 1,
        holding=holding,
        roster=roster,
        due=due,
        standing=standing,
        row_id=table.plan.row_id,
        columns_before=columns_before,
        renames=renames,
    )


def _granted_columns(run: DeliveryRun, table: SourceTable, release: ReleaseRecord, grant: Grant) -> list[str]:
    """Returns the columns that a buyer is to get. A feed has those of its newest day, whichever is being published."""
    names = [*table.source.names, *table.source.partitions]
    if release.details.append:
        newest = run.days[-1]
        if newest.name != release.name:
            names = [*run.vault.codebooks.read(newest.name).metadata.names, *newest.details.partitions]
        if table.dataset.settings.row_id:
            names = [name for name in names if name != CHANGE_TYPE]
    return table.sold([names[column] for column in grant.column_numbers(names)])


def _terms(table: SourceTable, buyer: Buyer, home: Location, columns: list[str]) -> Terms:
    """Returns the terms of a buyer's changes, and raises if the table or its granted `columns` cannot give any."""
    settings = table.dataset.settings
    source = table.source
    delivery = buyer.delivery
    row_id = table.plan.row_id
    if not row_id and delivery.kind == "changes" and not table_of(table.dataset.name):
        raise TabularMarkError(
            f'They want changes, and "{table.dataset.name}" has no `row_id` by which to name a row. Set one in its '
            "settings, or give them whole copies with `buyer change --no-changes`."
        )
    if lacking := quoted_names([name for name in row_id if name not in columns]):
        raise TabularMarkError(f"Changes name their rows by {lacking}, which is not granted. Add it to their grant.")
    reserved = [name for name in columns if name.lower() in RESERVED_NAMES and name != CHANGE_TYPE]
    if reserved and delivery.kind == "delta":
        raise TabularMarkError(
            f"Delta's change feed keeps the name {quoted_names(reserved)} for itself. Rename that column, or drop it."
        )
    if CHANGE_TYPE in columns:
        raise TabularMarkError(
            f'{source.name} has a column "{CHANGE_TYPE}", which changes add. Rename it. Only a feed that has `append` '
            "and a `row_id` deletes rows by it."
        )
    default_format = "parquet" if source.header.format == "parquet" else "csv"
    identities = tuple(map(table.plan.naming.identity, row_id))
    return Terms(identities, settings.append, delivery.format or settings.format or default_format, home.uri)


def _settle_pending_commit(vault: Vault, last: LedgerEntry | None, sequence_in_table: int) -> LedgerEntry | None:
    """Finds out whether a publisher that was killed around a commit to a Delta table had made it.

    The pending entry is recorded if so, and dropped if not. Returns the buyer's last entry after that.
    """
    if last is None or last.state != "pending" or last.kind != "delta":
        return last
    if sequence_in_table < last.sequence:
        vault.ledger.drop(last)
        return vault.ledger.last(last.dataset).get(last.buyer)
    states = vault.copies.states(last.dataset, last.buyer)
    held_days = []
    if held := vault.holdings.after(last):
        holding, _ = held
        held_days = [day.name for day in vault.releases.ever(last.dataset) if day.number in holding.days]
    brought = [copy_record(last, day) for day in held_days if states[day] == "owed" or day == last.release]
    record(vault, Arrival(last.made(), brought))
    return last.made()


def _holding_to_build_on(
    vault: Vault, home: Location, last: LedgerEntry | None, terms: Terms
) -> tuple[HeldRows, str | None] | None:
    """Returns the holding that the next delivery can build on, with the name of its roster."""
    if last is None or last.state == "pending":
        return None
    held = vault.holdings.after(last)
    if held is None:
        return None
    holding, _ = held
    if not terms.builds_on(holding.terms):
        return None
    if not holding.days and terms.format != "delta" and not _can_start_again(vault, home, last):
        return None
    return held


def _can_start_again(vault: Vault, home: Location, last: LedgerEntry) -> bool:
    """Says whether a buyer who has lost their table can load it from the files of changes that their store has."""
    entries = vault.ledger.of_buyer(last.dataset, last.buyer)
    last_whole = next((entry for entry in reversed(entries) if entry.manifest and entry.manifest.get("whole")), None)
    if last_whole is None or last_whole.state == "removed":
        return False
    manifest_name = vault.releases.manifest_names([last_whole.release])[last_whole.release]
    if last_whole.state == "made":  # its manifest is yet to be written
        return True
    try:
        return CopyFolder(home, last_whole.folder, manifest_name).manifest.entry() is not None
    except DeniedError:  # where the store cannot show it, the ledger stands
        return True


def _due_and_standing(
    run: DeliveryRun, release: ReleaseRecord, buyer: str, grant: Grant, holding: HeldRows
) -> tuple[list[ReleaseRecord], dict[int, str]]:
    """Returns the days that are due, and by number the grant's label of those that the holding has.

    A table counts as held only under today's grant. A feed's day keeps the grant that it came with.
    """
    if not release.details.append:
        if holding.days.get(release.number) == grant.label:
            return [release], {release.number: grant.label}
        return [release], {}
    states = run.vault.copies.states(release.dataset, buyer)
    due = [day for day in run.days if day.name in states or day.name == release.name]
    held = {number: label for number, label in holding.days.items() if label != OUTDATED}
    standing = {day.number: held[day.number] for day in due if day.number in held}
    if states.get(release.name) == "forgone":  # its source is back
        standing.pop(release.number, None)
    return due, standing


def changes_folder(sequence: int) -> str:
    """Returns the name of a delivery's folder. It goes by the sequence alone, so a retry replaces what was left."""
    return f"changes-{sequence:08}"


def last_changes_sequence(home: Location, last: LedgerEntry | None, manifest_name: str) -> int:
    """Returns the highest sequence that a buyer was given, even if latest.json never named it."""
    sequence = last_sequence(home, last)
    with suppress(DeniedError):
        while CopyFolder(home, changes_folder(sequence + 1), manifest_name).manifest.entry():
            sequence += 1
    return sequence


def copy_record(entry: LedgerEntry, release: str) -> Copy:
    """Returns the record of a delivery of changes as a copy of one of the releases that it brings.

    It has the address and checksum of the delivery's one file. Without a file, it has the folder's and the manifest's.
    """
    assert entry.manifest is not None
    uri = f"{entry.home}/{entry.folder}"
    if entry.manifest["files"]:
        file = entry.manifest["files"][0]
        return Copy(release, entry.buyer, f"{uri}/{file['name']}", file["sha256"], entry.changed_cells)
    sha256 = hashlib.sha256(manifest.contents(entry.manifest)).hexdigest()
    return Copy(release, entry.buyer, uri, sha256, entry.changed_cells)
