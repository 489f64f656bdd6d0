"""Gives a buyer a part of a dataset, once it is known that a copy of that part could be traced.

A change to a buyer's grant. A limit that it does not mention stays, so that no grant widens by omission.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

from tabularmark.datasets.trials import dry_run, select_for_trial, tried_tables
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.on_sale import OnSale
from tabularmark.publishing.intake import supplied_decoys
from tabularmark.results.datasets import Granted
from tabularmark.storage.delta import history_warning
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.grants import GrantRecord, today
from tabularmark_core import keyed
from tabularmark_core.assessment.protection import require_traceable
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.codebook.stored import StoredHistory
from tabularmark_core.embedding.encoder import Encoder, Recipient
from tabularmark_core.embedding.selection import Selector
from tabularmark_core.entropy import new_secret
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.filters import RowFilters
from tabularmark_core.granting.grant import Condition, Grant
from tabularmark_core.granting.rows import GrantedRows
from tabularmark_core.products.encoder import ProductEncoder
from tabularmark_core.products.grants import gives, of_table, require_known_tables, require_settled_keys
from tabularmark_core.products.joins import Join
from tabularmark_core.running.runner import Runner


def _replaces(new: Condition, old: Condition) -> bool:
    """A new lower border leaves the upper one of its column standing, and the other way round."""
    return new.column == old.column and ("=" in (new.sign, old.sign) or new.sign[0] == old.sign[0])


@dataclass(frozen=True)
class GrantChange:
    where: Sequence[str] = ()
    columns: Sequence[str] = ()
    until: date | None = None
    all_rows: bool = False  # the earlier conditions go
    all_columns: bool = False
    no_end: bool = False

    def __post_init__(self) -> None:
        if self.all_columns and self.columns:
            raise TabularMarkError("Give either some columns or --all-columns, and not both.")
        if self.no_end and self.until:
            raise TabularMarkError("Give either --until or --no-end, and not both.")
        if self.until and self.until < today():
            raise TabularMarkError(
                f"{self.until} has passed. Give a later day, or end the grant now with `buyer revoke`."
            )

    def applied_to(self, before: GrantRecord) -> GrantRecord:
        """A grant that has ended keeps its limits. One that was revoked has none left."""
        old, new = before.grant or Grant(), Grant.parse(self.where, self.columns)
        conditions = list(new.conditions)
        if not self.all_rows:
            conditions += [kept for kept in old.conditions if not any(_replaces(one, kept) for one in new.conditions)]
        columns = () if self.all_columns else new.columns or old.columns
        until = None if self.no_end else self.until or before.until
        if until and until < today():
            raise TabularMarkError(f"The grant ended on {until}. Renew it with --until, or with --no-end.")
        return GrantRecord(Grant.parse(list(map(str, conditions)), columns), until)


@dataclass(frozen=True)
class Tried:
    """What a grant gives of the dataset's source as it is now."""

    rows: int
    smallest_leak: int | None
    warnings: Sequence[str]


def _try(workspace: WorkspaceFolder, dataset: Dataset, grant: Grant) -> Tried:
    """Under throw-away secrets. Each release checks again, with its own marks."""
    with workspace.scratch() as scratch:
        tried = dry_run(workspace, dataset, None, dataset.settings.plan(), scratch, OnSale.of(workspace, dataset).view)
        source, profile, plan = tried.source, tried.profile, tried.plan
        filters = {grant: RowFilters(source, profile.types, [grant]).of(grant)}
        decoys = tried.screened(supplied_decoys(workspace, dataset, scratch)).placed(None) if plan.plant else None
        codebook = Selector(source, profile, plan, tried.key, needs_marks=not plan.append).select(decoys)
        granted = GrantedRows.of(filters, source, profile.types, codebook.metadata.categorical)
        encoder, buyers = Encoder(codebook, source.runner.spill_store(), granted), len(workspace.vault.buyers.all())
        (encoding,) = encoder.encode({"": Recipient(Codeword(keyed.derive(tried.key, "trial seed")), grant)}).values()
        require_traceable(source, plan, StoredHistory.of([codebook]).history, encoder, encoding, buyers)
        smallest_leak, warnings = encoder.granted.smallest_leak(grant, buyers), encoder.granted.warnings(grant, buyers)
    return Tried(sum(granted.counts[grant]), smallest_leak, warnings)


def _try_on_product(workspace: WorkspaceFolder, product: Dataset, grant: Grant) -> Tried:
    with workspace.scratch() as scratch:
        tables, relations = tried_tables(workspace, product, None, Runner(scratch)), product.settings.relations()
        joins = [Join.of(key, {name: own.run.source for name, own in tables.items()}) for key in relations.keys]
        buyers, codeword = len(workspace.vault.buyers.all()), Codeword(new_secret("trial"))
        encoder = ProductEncoder(*select_for_trial(tables, joins, relations, buyers)[:2], [grant])
        if grant in encoder.refused:
            raise TabularMarkError(encoder.refused[grant])
        if product.settings.must_trace:
            encoder.require_traceable(codeword, grant, buyers)
        rows = (
            sum(own.part_rows(of_table(grant, name, relations)))
            for name, own in encoder.encoders.items()
            if gives(grant, name)
        )
        return Tried(sum(rows), encoder.smallest_leak(grant, buyers), list(encoder.warnings(grant, buyers)))


def check(workspace: WorkspaceFolder, dataset: Dataset, grant: Grant) -> Tried | None:
    """A dataset without a source of its own is tried when it is published."""
    if dataset.tables:
        require_known_tables(grant, dataset.tables)
        require_settled_keys(grant, dataset.tables, dataset.settings.relations())
    if not dataset.settings.source or grant.is_whole:
        return None
    return (_try_on_product if dataset.tables else _try)(workspace, dataset, grant)


def require_eligible(buyer: Buyer, dataset: Dataset) -> None:
    """Or the grant would deliver nothing."""
    if buyer.retired is not None:
        raise TabularMarkError(
            f"{buyer.name} is retired, so a grant would deliver nothing. Bring them back with `buyer restore` first."
        )
    if dataset.settings.buyers is not None and buyer.name not in dataset.settings.buyers:
        raise TabularMarkError(
            f'"{dataset.name}" goes only to its `buyers`. Add {buyer.name} to those in its settings.'
        )


def described(buyer: str, dataset: str, before: GrantRecord, after: GrantRecord, tried: Tried | None) -> Granted:
    if tried is None:
        return Granted(buyer, dataset, str(before), str(after))
    return Granted(buyer, dataset, str(before), str(after), tried.rows, tried.smallest_leak, tuple(tried.warnings))


def give(workspace: WorkspaceFolder, buyer_name: str, name: str, change: GrantChange) -> Granted:
    (buyer,), dataset = workspace.vault.buyers.named([buyer_name]), workspace.dataset(name)
    require_eligible(buyer, dataset)
    before = workspace.grant_records(dataset)[buyer.name]
    after = change.applied_to(before)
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
    """A buyer of changes starts afresh. Of a feed they are owed every day so far, also those from before they came."""
    vault, (buyer,), dataset = workspace.vault, workspace.vault.buyers.named([buyer_name]), workspace.dataset(name)
    grant = workspace.grants(dataset).get(buyer.name)
    with vault.database.turn(dataset.name), vault.database.write():
        for release in vault.releases.all(dataset.name):
            if grant and release.details.append and not release.recalled:
                vault.copies.promise(release.name, {buyer.name: grant})
        vault.copies.want_again(dataset.name, buyer.name)
        for own in (dataset.name, *vault.releases.table_names(dataset.name)):
            for entry, holding, roster in list(vault.holdings.all(own, buyer.name)):
                vault.holdings.put(entry, holding.wanted_again().packed(), roster)
