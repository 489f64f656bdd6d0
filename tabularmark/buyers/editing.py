"""Adds and changes buyers, and says what they are to get."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress

from tabularmark.alerts.sending import is_receiver
from tabularmark.buyers.options import Options, changed, display_name, given, options_of
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.storage.delta import require_possible
from tabularmark.vault.buyers import Destination
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant


def _delivery(workspace: WorkspaceFolder, before: Destination, options: Options) -> Destination:
    if (delivery := changed(before, options)).kind == "delta":
        require_possible(workspace.destination(delivery))
    return delivery


def _on_sale(workspace: WorkspaceFolder) -> Iterator[tuple[Dataset, dict[str, Grant]]]:
    """Each with its grants. One whose settings are wrong is not published."""
    for name in workspace.dataset_names():
        with suppress(TabularMarkError):
            yield (dataset := workspace.dataset(name)), workspace.grants(dataset)


def _new_buyers_need_grants(workspace: WorkspaceFolder) -> bool:
    if workspace.settings.new_buyers_get is None:
        return len(workspace.dataset_names()) > 1
    return workspace.settings.new_buyers_get == "nothing"


def add_buyers(workspace: WorkspaceFolder, names: Sequence[str], options: Options, with_grants: bool = False) -> None:
    """Adds all of them or none. Buyers who come `with_grants` get only what is granted, whatever the settings say."""
    options = given(options)
    if len(names) != 1 and (options.get("display_name") or options.get("notify")):
        raise TabularMarkError(
            "A display name or an address for notices is one buyer's. Add them one at a time, or with `buyer import`."
        )
    with workspace.vault.database.write():
        delivery = _delivery(workspace, Destination(), options)
        workspace.vault.buyers.add(names, delivery, with_grants or _new_buyers_need_grants(workspace))
        if len(names) == 1:
            change_buyer(workspace, names[0], options)


def change_buyer(workspace: WorkspaceFolder, name: str, options: Options, reset: bool = False) -> list[str]:
    """With `reset`, the options of delivery that are not given go back to their defaults. Returns those that did."""
    buyers, options = workspace.vault.buyers, given(options)
    if options.get("notify") and not is_receiver(options["notify"]):
        raise TabularMarkError("`notify` is not an Apprise URL. A webhook is jsons://host/path.")
    with workspace.vault.database.write():
        (buyer,) = buyers.named([name])
        delivery = _delivery(workspace, Destination() if reset else buyer.delivery, options)
        if delivery != buyer.delivery:
            buyers.change(buyer.name, delivery)
        if "display_name" in options and (title := display_name(options["display_name"])) != buyer.display_name:
            buyers.call(buyer.name, title)
        if "notify" in options and options["notify"] != buyers.addresses().get(buyer.name, ""):
            buyers.notify_at(buyer.name, options["notify"])
    return [option for option in options_of(buyer.delivery) if option not in {*options_of(delivery), *options}]


def lacking_row_ids(workspace: WorkspaceFolder, names: Sequence[str]) -> Iterator[str]:
    """A warning for each dataset that these buyers are to get as changes, and cannot."""
    wanting = {buyer.name for buyer in workspace.vault.buyers.named(names) if buyer.delivery.kind == "changes"}
    for dataset, grants in _on_sale(workspace):
        if not dataset.tables and not dataset.settings.row_id and (own := sorted(wanting & grants.keys())):
            yield f'"{dataset.name}" has no `row_id`, which changes need: its delivery to {", ".join(own)} will fail.'


def what_they_get(workspace: WorkspaceFolder, names: Sequence[str]) -> list[str]:
    """A sentence for each group of these buyers who get the same."""
    grants, groups = {dataset.name: own for dataset, own in _on_sale(workspace)}, defaultdict[str, list[str]](list)
    for buyer in workspace.vault.buyers.named(names):
        own = {dataset: given[buyer.name] for dataset, given in grants.items() if buyer.name in given}
        parts = [f"all of {name}" if grant.is_whole else f"of {name}, {grant}" for name, grant in own.items()]
        if buyer.retired is not None:
            gets = "nothing, being retired"
        elif buyer.needs_grant:
            gets = "; ".join([*parts, f"nothing{' else' * bool(parts)} until it is granted with `buyer grant`"])
        else:
            gets = "; ".join([*parts, "all of each dataset that is added later"])
        groups[gets].append(buyer.name)
    return [f"From the next publish, {', '.join(names)} will get {gets}." for gets, names in groups.items()]
