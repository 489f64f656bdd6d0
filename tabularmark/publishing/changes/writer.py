"""Delivers to the buyers who get files of changes or a Delta table.

A buyer applies a delivery only once it has a manifest, or is a commit. The vault has its sequence and what it leaves
them with before that, so a publisher that is killed leaves neither a gap nor a change that comes twice.
"""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from tabularmark.progress import report_progress
from tabularmark.publishing import manifest
from tabularmark.publishing.changes.comparing import Comparer, Comparison
from tabularmark.publishing.changes.planning import (
    DELTA_FOLDER,
    TablePlan,
    changes_folder,
    copy_record,
    last_changes_sequence,
    plan_table,
)
from tabularmark.publishing.delivering import Arrival, DeliveryRun
from tabularmark.publishing.write import Written
from tabularmark.retries import with_retries
from tabularmark.settings import table_of
from tabularmark.storage.delta import BuyersTable, history_warning
from tabularmark.storage.snapshot import Hashed
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.ledger import LedgerEntry
from tabularmark_core.changes.difference import BuyersChanges
from tabularmark_core.changes.files import csv_chunks, parquet_chunks
from tabularmark_core.errors import TabularMarkError, explain
from tabularmark_core.running.runner import Runner
from tabularmark_core.running.threads import release_memory
from tabularmark_core.tables.naming import stored_key

WRITING_CHANGES = "Writing changes"
_GENEROUS_CELL_BYTES = 64  # to tell a store about how large a file may get, before it is written


@dataclass(frozen=True, repr=False)
class ChangesPlan:
    """The changes that one buyer lacks."""

    buyer: Buyer
    tables: Mapping[str, TablePlan]  # by name, those that have anything to deliver


class ChangesWriter:
    """Plans and writes deliveries of changes. Each table has its own, and a product's manifest ties them together."""

    def __init__(self, run: DeliveryRun) -> None:
        self._run = run
        self._vault = run.vault
        self._context = run.today.context
        self._last_of_tables = self._read_last_entries()
        self._last_of_product = run.vault.ledger.last(run.dataset) if self._context.is_product else {}

    def _read_last_entries(self) -> dict[str, dict[str, LedgerEntry]]:
        """Returns the ledger's last entry, by table and then by buyer."""
        return {name: self._vault.ledger.last(release.dataset) for name, release in self._run.today.tables.items()}

    def plan(self, buyer: Buyer) -> ChangesPlan | None:
        """Returns what a buyer lacks of each table, or None if they lack neither that nor a product's manifest."""
        tables = {}
        for name, last_entries in self._last_of_tables.items():
            grant = self._context.grant_on(name, buyer.name)
            if grant and (plan := plan_table(self._run, name, buyer, grant, last_entries.get(buyer.name))):
                tables[name] = plan
        if tables or (self._context.is_product and self._product_entry(buyer)):
            return ChangesPlan(buyer, tables)
        return None

    def write(self, plans: Mapping[str, ChangesPlan]) -> Iterator[Arrival]:
        """Sends each table's changes, and then yields for a product the delivery that says how far to apply each."""
        run = self._run
        for copies in run.encode(run.today, plans):
            name = table_of(copies.release.dataset)
            waiting = [plans[buyer] for buyer in run.waiting(copies.encodings)]
            if table_plans := [plan.tables[name] for plan in waiting if name in plan.tables]:
                release_memory()
                scratch = copies.table.source.runner.scratch
                yield from self._send_all(Comparer(run, copies, table_plans).compare(), scratch)
                self._vault.holdings.drop_unused_rosters(copies.release.dataset)
        if self._context.is_product:
            self._last_of_tables = self._read_last_entries()
            for buyer in run.waiting(plans):
                try:
                    if entry := self._product_entry(plans[buyer].buyer):
                        yield Arrival(entry, [copy_record(entry, entry.release)])
                except TabularMarkError as error:
                    run.fail([buyer], str(error))

    def _product_entry(self, buyer: Buyer) -> LedgerEntry | None:
        """Returns the delivery that names where each table stands, unless the buyer's last one does."""
        release = self._run.today.release
        grant = self._context.grants[buyer.name]
        home = self._run.workspace.home(buyer, release.dataset)
        entries = {
            name: last_entries[buyer.name]
            for name, last_entries in self._last_of_tables.items()
            if self._context.grant_on(name, buyer.name)
        }
        tables = {
            name: {"sequence": entry.sequence, "folder": f"{name}/{entry.folder}"} for name, entry in entries.items()
        }
        last = self._last_of_product.get(buyer.name)
        if last and (last.release, last.home, (last.manifest or {}).get("tables")) == (release.name, home.uri, tables):
            return None

        sequence = last_changes_sequence(home, last, release.details.manifest) + 1
        manifests = {name: entry.manifest or {} for name, entry in entries.items()}
        rows = sum(facts["rows"] for facts in manifests.values())
        extra_fields: dict[str, object] = {"sequence": sequence, "tables": tables}
        if buyer.delivery.kind == "delta":
            extra_fields["breaks_change_feed"] = [
                f"{name}.{column}"
                for name, facts in manifests.items()
                for column in facts.get("breaks_change_feed", [])
            ]
        return LedgerEntry(
            dataset=release.dataset,
            buyer=buyer.name,
            sequence=sequence,
            release=release.name,
            kind="changes",
            home=home.uri,
            folder=changes_folder(sequence),
            grant=grant.label,
            changed_cells=sum(entry.changed_cells for entry in entries.values()),
            manifest=manifest.signed_manifest(self._vault, release, buyer, grant, rows, [], **extra_fields),
        )

    def _send_all(self, comparisons: Sequence[Comparison], scratch: Path) -> Iterator[Arrival]:
        """Sends several buyers' changes at a time. That is done from this machine, as each needs the vault."""
        report_progress(WRITING_CHANGES, 0, len(comparisons))
        uploads = self._run.workspace.settings.uploads
        arrivals = Runner(scratch).as_they_end(WRITING_CHANGES, self._send, comparisons, uploads)
        for done, arrival in enumerate(arrivals, 1):
            if arrival:
                yield arrival
            report_progress(WRITING_CHANGES, done, len(comparisons))

    def _send(self, comparison: Comparison, scratch: Path) -> Arrival | None:
        """Sends one buyer's changes of one table. Returns None if that fails."""
        plan = comparison.plan
        buyer = plan.buyer.name
        try:
            changes = BuyersChanges(
                comparison.shares, comparison.deleted, plan.columns, plan.row_id, comparison.is_whole
            )
            holding = comparison.holding().packed(), comparison.roster
            if plan.terms.format == "delta":
                entry = self._commit_to_delta(plan, changes, holding, scratch)
            else:
                entry = self._write_file(plan, changes)
        except Exception as error:
            self._run.fail([buyer], str(explain(error)))
            return None
        for day in comparison.forgone:
            self._run.forgo(day, buyer)
            self._vault.copies.record_state(day.name, buyer, "forgone")
        brought = [day.name for day in plan.new_days if day not in comparison.forgone]
        copies = [copy_record(entry, release) for release in dict.fromkeys([*brought, entry.release])]
        return Arrival(entry, copies, holding)

    def _write_file(self, plan: TablePlan, changes: BuyersChanges) -> LedgerEntry:
        """Writes a file of changes, and returns its entry. Its manifest is written when that is announced."""
        folder = changes_folder(plan.sequence)
        name = f"{plan.due[-1].dataset}.{plan.terms.format}"
        as_chunks = csv_chunks if plan.terms.format == "csv" else parquet_chunks
        about_bytes = sum(day.details.rows for day in plan.due) * len(changes.schema) * _GENEROUS_CELL_BYTES

        def write(_: bool) -> Written:
            chunks = Hashed(as_chunks(changes.schema, changes.tables()))
            (plan.home / folder / name).write(chunks, about_bytes)
            return Written(plan.buyer.name, name, chunks.sha256, chunks.size)

        return self._table_entry(plan, changes, folder, [with_retries(write)])

    def _commit_to_delta(
        self, plan: TablePlan, changes: BuyersChanges, holding: tuple[bytes, str | None], scratch: Path
    ) -> LedgerEntry:
        """Commits changes to a buyer's Delta table, after the vault has their entry as pending. Returns that entry."""
        deque(changes.tables(), maxlen=0)  # reading them through counts their rows, which the manifest needs
        table = BuyersTable(plan.home / DELTA_FOLDER)
        schema_change = with_retries(
            lambda _: table.change_of_schema(changes.tables, changes.schema, plan.renames, plan.terms.append)
        )
        entry = self._table_entry(plan, changes, DELTA_FOLDER, [], breaks_change_feed=schema_change.breaking)
        with self._vault.database.write():
            self._vault.ledger.put(replace(entry, state="pending"))
            self._vault.holdings.put(entry, *holding)
        with_retries(lambda _: table.commit(changes.tables, schema_change, plan.row_id, entry.manifest or {}, scratch))
        if plan.last and plan.last.kind == "delta" and plan.last.grant != entry.grant and not plan.grant.is_whole:
            self._run.warnings.append(history_warning(plan.buyer.name))
        return entry

    def _table_entry(
        self, plan: TablePlan, changes: BuyersChanges, folder: str, files: list[Written], **extra_fields: object
    ) -> LedgerEntry:
        """Returns the ledger's entry for one table's changes, with its signed manifest."""
        release = plan.due[-1]
        before = plan.columns_before
        facts = manifest.signed_manifest(
            self._vault,
            release,
            plan.buyer,
            self._context.grants[plan.buyer.name],
            changes.rows,
            files,
            sequence=plan.sequence,
            whole=changes.is_whole,
            applies_to=plan.last.release if plan.last and not changes.is_whole else None,
            row_id=stored_key(plan.row_id),
            columns_added=[name for name in plan.columns if name not in before],
            columns_removed=[name for name in before if name not in plan.columns],
            columns_renamed={name: plan.renames[name] for name in before if plan.renames.get(name) in plan.columns},
            **extra_fields,
        )
        return LedgerEntry(
            dataset=release.dataset,
            buyer=plan.buyer.name,
            sequence=plan.sequence,
            release=release.name,
            kind=plan.buyer.delivery.kind,
            home=plan.home.uri,
            folder=folder,
            grant=plan.grant.label,
            changed_cells=changes.changed_cells,
            manifest=facts,
        )
