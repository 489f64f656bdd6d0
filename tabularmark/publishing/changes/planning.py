"""What a buyer of changes holds of one table, which days they are due, and the sequence of their next delivery."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from tabularmark.publishing import manifest
from tabularmark.publishing.announce import last_sequence
from tabularmark.publishing.context import SourceTable
from tabularmark.publishing.delivering import Arrival, DeliveryRun, record
from tabularmark.publishing.manifest import CopyFolder
from tabularmark.results.releases import CopyRecord
from tabularmark.settings import table_of
from tabularmark.storage import DeniedError, Location
from tabularmark.storage.delta import RESERVED_NAMES, BuyersTable
from tabularmark.vault import Vault
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.ledger import LedgerEntry
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.changes.files import CHANGE_TYPE
from tabularmark_core.changes.roster import HeldRows, Terms
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant
from tabularmark_core.tables.naming import quoted_names, renamed

DELTA_FOLDER = "delta"


def folder_of(sequence: int) -> str:
    """It goes by the sequence alone, so the next try replaces what an interrupted one has left there."""
    return f"changes-{sequence:08}"


def copy_record(entry: LedgerEntry, release: str) -> CopyRecord:
    """Returns the record of a delivery of changes as a copy of one of the releases that it brings."""
    assert entry.manifest is not None
    uri, sha256 = f"{entry.home}/{entry.folder}", hashlib.sha256(manifest.contents(entry.manifest)).hexdigest()
    for file in entry.manifest["files"]:
        uri, sha256 = f"{uri}/{file['name']}", file["sha256"]
    return CopyRecord(release, entry.buyer, uri, sha256, entry.changed_cells)


def last_file_of_changes(home: Location, last: LedgerEntry | None, manifest_name: str) -> int:
    """Returns the highest sequence that a buyer was given, even if latest.json never named it."""
    sequence = last_sequence(home, last)
    with suppress(DeniedError):
        while CopyFolder(home, folder_of(sequence + 1), manifest_name).manifest.entry():
            sequence += 1
    return sequence


@dataclass(frozen=True, repr=False)
class TablePlan:
    buyer: Buyer
    grant: Grant
    home: Location
    terms: Terms
    columns: list[str]  # that they are to get
    last: LedgerEntry | None
    sequence: int  # of the delivery to come
    holding: HeldRows
    roster: str | None
    due: Sequence[ReleaseRecord]  # oldest first
    standing: dict[int, str]  # those of the holding's days that are still due as they were delivered
    row_id: Sequence[str]
    columns_before: Sequence[str]  # under the names that the buyer knows
    renames: Mapping[str, str]  # since their last delivery

    @property
    def new_days(self) -> list[ReleaseRecord]:
        return [day for day in self.due if day.number not in self.standing]


def _terms(table: SourceTable, buyer: Buyer, home: Location, columns: list[str]) -> Terms:
    settings, source, wishes = table.dataset.settings, table.source, buyer.delivery
    row_id = table.plan.row_id
    if not row_id and wishes.kind == "changes" and not table_of(table.dataset.name):
        raise TabularMarkError(
            f'They want changes, and "{table.dataset.name}" has no `row_id` by which to name a row. Set one in its '
            "settings, or give them whole copies with `buyer change --no-changes`."
        )
    if lacking := quoted_names([name for name in row_id if name not in columns]):
        raise TabularMarkError(f"Changes name their rows by {lacking}, which is not granted. Add it to their grant.")
    reserved = [name for name in columns if name.lower() in RESERVED_NAMES and name != CHANGE_TYPE]
    if reserved and wishes.kind == "delta":
        raise TabularMarkError(
            f"Delta's change feed keeps the name {quoted_names(reserved)} for itself. Rename that column, or drop it."
        )
    if CHANGE_TYPE in columns:
        raise TabularMarkError(
            f'{source.name} has a column "{CHANGE_TYPE}", which changes add. Rename it. Only a feed that has `append` '
            "and a `row_id` deletes rows by it."
        )
    source_format = "parquet" if source.header.format == "parquet" else "csv"
    identities = tuple(map(table.plan.naming.identity, row_id))
    return Terms(identities, settings.append, wishes.format or settings.format or source_format, home.uri)


def _settled(vault: Vault, last: LedgerEntry | None, table_has: int | None) -> LedgerEntry | None:
    """Finds out whether a publisher that was killed around a commit to a Delta table had made it."""
    if last is None or last.state != "pending" or last.kind != "delta" or table_has is None:
        return last
    if table_has >= last.sequence:
        states, found = vault.copies.states(last.dataset, last.buyer), vault.holdings.after(last)
        days = [day.name for day in vault.releases.ever(last.dataset) if found and day.number in found[0].days]
        brought = [copy_record(last, day) for day in days if states[day] == "owed" or day == last.release]
        record(vault, Arrival(last.made(), brought))
        return last.made()
    vault.ledger.drop(last)
    return vault.ledger.last(last.dataset).get(last.buyer)


def _can_start_again(vault: Vault, home: Location, last: LedgerEntry) -> bool:
    """Says whether a buyer who has lost their table can load it from the files of changes that their store has."""
    entries = vault.ledger.of_buyer(last.dataset, last.buyer)
    whole = next((entry for entry in reversed(entries) if entry.manifest and entry.manifest.get("whole")), None)
    if whole is None or whole.state == "removed":
        return False
    with suppress(DeniedError):
        name = vault.releases.manifest_names([whole.release])[whole.release]
        return whole.state == "made" or CopyFolder(home, whole.folder, name).manifest.entry() is not None
    return True


def _held(vault: Vault, home: Location, last: LedgerEntry | None, terms: Terms) -> tuple[HeldRows, str | None] | None:
    """Returns the holding that the next delivery can build on, with the name of its roster."""
    if last is None or last.state == "pending" or (found := vault.holdings.after(last)) is None:
        return None
    holding = found[0]
    if not terms.builds_on(holding.terms):
        return None
    if not holding.days and terms.format != "delta" and not _can_start_again(vault, home, last):
        return None
    return found


def _due(
    run: DeliveryRun, release: ReleaseRecord, buyer: str, grant: Grant, holding: HeldRows
) -> tuple[list[ReleaseRecord], dict[int, str]]:
    """Returns the days that are due, and those of them that the holding has. A feed's day keeps its grant."""
    if not release.details.append:
        return [release], {release.number: grant.label} if holding.days.get(release.number) == grant.label else {}
    states = run.vault.copies.states(release.dataset, buyer)
    due = [day for day in run.days if day.name in states or day.name == release.name]
    standing = {day.number: holding.days[day.number] for day in due if day.number in holding.days}
    if states.get(release.name) == "forgone":  # its source is back
        standing.pop(release.number, None)
    return due, standing


def plan_table(run: DeliveryRun, name: str, buyer: Buyer, grant: Grant, last: LedgerEntry | None) -> TablePlan | None:
    """The store is the ledger's witness. They differ if the vault was restored, or a Delta table was deleted."""
    vault, table, release = run.vault, run.today.context.tables[name], run.today.tables[name]
    home, names = run.workspace.home(buyer, release.dataset), [*table.source.names, *table.source.partitions]
    if release.details.append and (newest := run.days[-1]).name != release.name:
        names = [*vault.codebooks.read(newest.name).metadata.names, *newest.details.partitions]
    if release.details.append and table.dataset.settings.row_id:
        names = [column for column in names if column != CHANGE_TYPE]
    columns = table.sold([names[at] for at in grant.column_numbers(names)])
    terms = _terms(table, buyer, home, columns)

    if terms.format == "delta":
        in_store = BuyersTable(home / DELTA_FOLDER).sequence() or 0
        last = _settled(vault, last, in_store)
        given = max(last_sequence(home, last), in_store)
    else:
        given = in_store = last_file_of_changes(home, last, release.details.manifest)
    held = _held(vault, home, last, terms)
    if held and last and not in_store == given == last.sequence:
        held = None
        run.warnings.append(
            f"{home.uri} does not stand where the vault says, so {buyer.name} starts afresh. If the vault was "
            "restored, they no longer have the rows of any release that it lacks; publish those sources again."
        )
    naming = table.plan.naming
    holding, roster = held or (HeldRows.empty(terms, columns, naming), None)
    before, renames = holding.columns, naming.since(holding.naming)
    holding = replace(holding, columns=renamed(before, renames), naming=naming)
    if holding.columns != before and terms.format != "delta":  # a loader that knows of no rename would lose the column
        holding = holding.wanted_again()
    due, standing = _due(run, release, buyer.name, grant, holding)
    if len(due) == len(standing) == len(holding.days):
        return None
    of_columns = table.plan.row_id, before, renames
    return TablePlan(buyer, grant, home, terms, columns, last, given + 1, holding, roster, due, standing, *of_columns)
