"""Grants a buyer a part of a dataset, once it is known that a copy of that part could be traced.

It also revokes a grant, and has what was granted sent again.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

from tabularmark.datasets.samples import require_fitting, table_to_sample, try_grant_of_sample
from tabularmark.datasets.trials import dry_run, product_dry_runs, select_for_trial
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.on_sale import OnSale
from tabularmark.results.datasets import Granted
from tabularmark.storage.delta import history_warning
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.grants import GrantRecord, today
from tabularmark_core import keyed
from tabularmark_core.assessment.protection import require_traceable
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.codebook.stored import StoredHistory
from tabularmark_core.embedding.encoder import Encoder, Recipient
from tabularmark_core.entropy import new_secret
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.filters import RowFilters
from tabularmark_core.granting.grant import Condition, Grant, Sample
from tabularmark_core.granting.rows import GrantedRows
from tabularmark_core.products.encoder import ProductEncoder
from tabularmark_core.products.grants import (
    gives,
    of_table,
    require_known_tables,
    require_settled_keys,
)
from tabularmark_core.products.joins import Join
from tabularmark_core.running.runner import Runner

_SAMPLE = re.compile(r"(?:(?P<table>.+)=)?(?P<rows>[1-9][0-9]{0,11})")


def _parse_sample(text: str, dataset: Dataset) -> tuple[str, int]:
    """Returns the table that is named, if any, and the number of rows."""
    found = _SAMPLE.fullmatch(text.strip())
    if not found or (found["table"] and not dataset.tables):
        raise TabularMarkError(
            "Give a sample as a number of rows, such as 1000. For a product, TABLE=ROWS will do too."
        )
    return found["table"] or "", int(found["rows"])


def _replaces(new: Condition, old: Condition) -> bool:
    """Returns whether a new condition takes the place of an old one.

    A new lower border leaves the upper one of its column standing, and the other way round.
    """
    return new.column == old.column and ("=" in (new.sign, old.sign) or new.sign[0] == old.sign[0])


@dataclass(frozen=True)
class GrantChange:
    """A change to a buyer's grant. A limit that it does not mention stays, so that no grant widens by omission."""

    where: Sequence[str] = ()
    columns: Sequence[str] = ()
    until: date | None = None
    all_rows: bool = False  # the earlier conditions go, and so does a sample
    all_columns: bool = False
    no_end: bool = False
    sample: int | str | None = None  # a number of rows, or for a product TABLE=ROWS

    def __post_init__(self) -> None:
        if self.all_columns and self.columns:
            raise TabularMarkError("Give either some columns or --all-columns, and not both.")
        if self.no_end and self.until:
            raise TabularMarkError("Give either --until or --no-end, and not both.")
        if self.until and self.until < today():
            raise TabularMarkError(
                f"{self.until} has passed. Give a later day, or end the grant now with `buyer revoke`."
            )

    def _sample(
        self, old: Grant, conditions: tuple[Condition, ...], buyer: str, dataset: Dataset, workspace: WorkspaceFolder
    ) -> Sample | None:
        """Returns the changed grant's sample. On the same terms it is the same one, whatever was renamed since."""
        kept = None if self.all_rows else old.sample
        if self.sample is not None:
            table, rows = _parse_sample(str(self.sample), dataset)
        elif kept:
            table, rows = kept.table, kept.rows
        else:
            return None
        if dataset.tables and not table:
            table = kept.table if kept else table_to_sample(workspace, dataset, rows)
        if old.sample and (old.sample.rows, old.sample.table, old.conditions) == (rows, table, conditions):
            return old.sample
        return Sample.of(rows, table, buyer, conditions)

    def applied_to(self, before: GrantRecord, buyer: str, dataset: Dataset, workspace: WorkspaceFolder) -> GrantRecord:
        """Returns the changed grant. One that has ended keeps its limits, and one that was revoked has none left."""
        old = before.grant or Grant()
        new = Grant.parse(self.where, self.columns)
        conditions = list(new.conditions)
        if not self.all_rows:
            for old_condition in old.conditions:
                if not any(_replaces(condition, old_condition) for condition in new.conditions):
                    conditions.append(old_condition)
        columns = () if self.all_columns else new.columns or old.columns
        until = None if self.no_end else self.until or before.until
        if until and until < today():
            raise TabularMarkError(f"The grant ended on {until}. Renew it with --until, or with --no-end.")
        grant = Grant.parse(list(map(str, conditions)), columns)
        return GrantRecord(replace(grant, sample=self._sample(old, grant.conditions, buyer, dataset, workspace)), until)


@dataclass(frozen=True)
class GrantTrial:
    """What a grant gives of the dataset's source as it is now."""

    rows: int
    smallest_leak: int | None
    warnings: Sequence[str]


def _try_on_dataset(workspace: WorkspaceFolder, dataset: Dataset, grant: Grant) -> GrantTrial:
    """Makes a copy of the granted part under throw-away secrets, and requires that it could be traced."""
    with workspace.scratch() as scratch:
        run = dry_run(workspace, dataset, None, scratch, OnSale.of(workspace, dataset).view)
        source = run.source
        filters = {grant: RowFilters(source, run.profile.types, [grant]).of(grant)}
        codebook = run.with_decoys_of(workspace, dataset).codebook(needs_marks=not run.plan.append)
        granted = GrantedRows.of(filters, source, run.profile.types, codebook.metadata.categorical)
        encoder = Encoder(codebook, source.runner.spill_store(), granted)
        buyers = len(workspace.vault.buyers.all())
        recipient = Recipient(Codeword(keyed.derive(run.key, "trial seed")), grant)
        (encoding,) = encoder.encode({"": recipient}).values()
        require_traceable(source, run.plan, StoredHistory.of([codebook]).history, encoder, encoding, buyers)
        smallest_leak = encoder.granted.smallest_leak(grant, buyers)
        warnings = encoder.granted.warnings(grant, buyers)
    return GrantTrial(sum(granted.counts[grant]), smallest_leak, warnings)


def _try_on_product(workspace: WorkspaceFolder, product: Dataset, grant: Grant) -> GrantTrial:
    """Cuts the granted part out of a product that is marked under throw-away secrets, and requires that it traces."""
    with workspace.scratch() as scratch:
        runs = product_dry_runs(workspace, product, None, Runner(scratch))
        relations = product.settings.relations()
        sources = {name: run.source for name, run in runs.items()}
        joins = [Join.of(key, sources) for key in relations.keys]
        buyers = len(workspace.vault.buyers.all())
        codeword = Codeword(new_secret("trial"))
        joined_tables, codebooks, _ = select_for_trial(runs, joins, relations, buyers)
        encoder = ProductEncoder(joined_tables, codebooks, [grant])
        if grant in encoder.refused:
            raise TabularMarkError(encoder.refused[grant])
        if product.settings.must_trace:
            encoder.require_traceable(codeword, grant, buyers)
        rows = 0
        for name, table_encoder in encoder.encoders.items():
            if gives(grant, name):
                rows += sum(table_encoder.part_rows(of_table(grant, name, relations)))
        return GrantTrial(rows, encoder.smallest_leak(grant, buyers), list(encoder.warnings(grant, buyers)))


def check(workspace: WorkspaceFolder, dataset: Dataset, grant: Grant) -> GrantTrial | None:
    """Tries a grant on the dataset's source. Returns None for a grant of it all, and where there is no source.

    Each release checks the grant again, with its own marks.
    """
    if dataset.tables:
        require_known_tables(grant, dataset.tables)
        require_settled_keys(grant, dataset.tables, dataset.settings.relations())
    require_fitting(workspace, dataset, grant)
    if grant.sample:
        tried = try_grant_of_sample(workspace, dataset, grant)
        return GrantTrial(tried.rows, tried.smallest_leak, ()) if tried else None
    if not dataset.settings.source or grant.is_whole:
        return None
    if dataset.tables:
        return _try_on_product(workspace, dataset, grant)
    return _try_on_dataset(workspace, dataset, grant)


def require_eligible(buyer: Buyer, dataset: Dataset) -> None:
    """Refuses a buyer to whom a grant of the dataset would deliver nothing."""
    if buyer.retired is not None:
        raise TabularMarkError(
            f"{buyer.name} is retired, so a grant would deliver nothing. Bring them back with `buyer restore` first."
        )
    if dataset.settings.buyers is not None and buyer.name not in dataset.settings.buyers:
        raise TabularMarkError(
            f'"{dataset.name}" goes only to its `buyers`. Add {buyer.name} to those in its settings.'
        )


def described(buyer: str, dataset: str, before: GrantRecord, after: GrantRecord, tried: GrantTrial | None) -> Granted:
    """Returns what the seller is told of a changed grant."""
    if tried is None:
        return Granted(buyer, dataset, str(before), str(after))
    return Granted(buyer, dataset, str(before), str(after), tried.rows, tried.smallest_leak, tuple(tried.warnings))


def give(workspace: WorkspaceFolder, buyer_name: str, name: str, change: GrantChange) -> Granted:
    """Changes a buyer's grant of a dataset, once the new one has been tried."""
    (buyer,) = workspace.vault.buyers.named([buyer_name])
    dataset = workspace.dataset(name)
    require_eligible(buyer, dataset)
    before = workspace.grant_records(dataset)[buyer.name]
    after = change.applied_to(before, buyer.name, dataset, workspace)
    assert after.grant is not None
    tried = check(workspace, dataset, after.grant)
    workspace.vault.grants.put(buyer.name, dataset.name, after)
    granted = described(buyer.name, dataset.name, before, after, tried)
    if buyer.delivery.kind == "delta" and after.grant != before.grant and not after.grant.is_whole:
        return replace(granted, warnings=(*granted.warnings, history_warning(buyer.name)))
    return granted


def revoke(workspace: WorkspaceFolder, buyer_name: str, name: str) -> None:
    (buyer,) = workspace.vault.buyers.named([buyer_name])
    workspace.vault.grants.put(buyer.name, workspace.dataset(name).name, GrantRecord(None))


def resend(workspace: WorkspaceFolder, buyer_name: str, name: str) -> None:
    """Has the next release deliver the buyer's copy again.

    A buyer of changes starts afresh. Of a feed they are owed every day so far, also those from before they came.
    """
    vault = workspace.vault
    (buyer,) = vault.buyers.named([buyer_name])
    dataset = workspace.dataset(name)
    grant = workspace.grants(dataset).get(buyer.name)
    with vault.database.turn(dataset.name), vault.database.write():
        for release in vault.releases.all(dataset.name):
            if grant and release.details.append and not release.recalled:
                vault.copies.promise(release.name, {buyer.name: grant})
        vault.copies.want_again(dataset.name, buyer.name)
        for table_name in (dataset.name, *vault.releases.table_names(dataset.name)):
            for entry, holding, roster in list(vault.holdings.all(table_name, buyer.name)):
                vault.holdings.put(entry, holding.wanted_again().packed(), roster)
