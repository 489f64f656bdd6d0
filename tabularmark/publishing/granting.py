"""Gives a buyer a part of a dataset, once it is known that a copy of that part could be traced."""

from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.publishing.planting import supplied_decoys
from tabularmark.publishing.rehearsal import rehearse
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.allotting import Allotter
from tabularmark_core.granting.grant import Grant
from tabularmark_core.marking.choose import Chooser
from tabularmark_core.stored.writing import Addition


def _rows_granted(workspace: WorkspaceFolder, dataset: Dataset, grant: Grant) -> int:
    """Under throw-away secrets. Each release checks again, with its own marks."""
    with workspace.scratch() as scratch:
        tried = rehearse(workspace, dataset, None, dataset.settings.plan(), scratch)
        source, surveyed, plan = tried.source, tried.surveyed, tried.plan
        grant.require_evaluable(source.names, surveyed.types, source.name)
        decoys = tried.candidates(supplied_decoys(workspace, dataset, scratch)).placed(None) if plan.plant else None
        addition = Addition(source.runner)
        for chosen in Chooser(surveyed, plan, tried.key, source).in_source(decoys):
            addition.add(chosen)
        portions = Allotter(addition.finish(), source, surveyed.types, [grant]).portions
        portions.require_traceable(grant, len(workspace.vault.buyers.all()))
    return sum(portions.counts[grant])


def give(workspace: WorkspaceFolder, buyer_name: str, name: str, grant: Grant) -> int | None:
    """The rows that it has now, if that was tried. A dataset without a source of its own is tried when published."""
    (buyer,), dataset = workspace.vault.buyers.named([buyer_name]), workspace.dataset(name)
    if dataset.settings.buyers is not None and buyer.name not in dataset.settings.buyers:
        raise TabularMarkError(
            f'"{dataset.name}" goes only to its `buyers`. Add {buyer.name} to those in its settings.'
        )
    rows = _rows_granted(workspace, dataset, grant) if dataset.settings.source and not grant.is_whole else None
    workspace.vault.grants.put(buyer.name, dataset.name, grant)
    return rows


def revoke(workspace: WorkspaceFolder, buyer_name: str, name: str) -> None:
    (buyer,) = workspace.vault.buyers.named([buyer_name])
    workspace.vault.grants.put(buyer.name, workspace.dataset(name).name, None)
