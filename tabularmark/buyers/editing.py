"""Adds and changes buyers, and says what they are to get."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from tabularmark.alerts.sending import is_receiver
from tabularmark.buyers.options import Options, changed, display_name, given, options_of
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.storage.delta import require_possible
from tabularmark.vault.buyers import Buyer, Destination
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant


def _delivery(workspace: WorkspaceFolder, before: Destination, options: Options) -> Destination:
    """Returns the destination with these options, once it is known that Delta tables can go there, if it wants any."""
    delivery = changed(before, options)
    if delivery.kind == "delta":
        require_possible(workspace.destination(delivery))
    return delivery


def _on_sale(workspace: WorkspaceFolder) -> Iterator[tuple[Dataset, dict[str, Grant]]]:
    """Yields each dataset with its grants by buyer. One with wrong settings is left out, as it is not published."""
    for name in workspace.dataset_names():
        try:
            dataset = workspace.dataset(name)
            grants = workspace.grants(dataset)
        except TabularMarkError:
            continue
        yield dataset, grants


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
    """Sets some of a buyer's options, and returns the names of any others that went back to their defaults.

    With `reset`, all options of delivery that are not given do so.
    """
    buyers = workspace.vault.buyers
    options = given(options)
    if options.get("notify") and not is_receiver(options["notify"]):
        raise TabularMarkError("`notify` is not an Apprise URL. A webhook is jsons://host/path.")
    with workspace.vault.database.write():
        (buyer,) = buyers.named([name])
        delivery = _delivery(workspace, Destination() if reset else buyer.delivery, options)
        if delivery != buyer.delivery:
            buyers.change(buyer.name, delivery)
        if "display_name" in options:
            title = display_name(options["display_name"])
            if title != buyer.display_name:
                buyers.set_display_name(buyer.name, title)
        if "notify" in options and options["notify"] != buyers.addresses().get(buyer.name, ""):
            buyers.set_notice_address(buyer.name, options["notify"])
    still_set_or_given = {*options_of(delivery), *options}
    return [option for option in options_of(buyer.delivery) if option not in still_set_or_given]


def lacking_row_ids(workspace: WorkspaceFolder, names: Sequence[str]) -> Iterator[str]:
    """Yields a warning for each dataset that these buyers are to get as changes, and cannot."""
    want_changes = {buyer.name for buyer in workspace.vault.buyers.named(names) if buyer.delivery.kind == "changes"}
    for dataset, grants in _on_sale(workspace):
        if dataset.tables or dataset.settings.row_id:
            continue
        if failing := sorted(want_changes & grants.keys()):
            yield (
                f'"{dataset.name}" has no `row_id`, which changes need: its delivery to {", ".join(failing)} will fail.'
            )


def _what_one_gets(buyer: Buyer, grants_by_dataset: Mapping[str, Mapping[str, Grant]]) -> str:
    if buyer.retired is not None:
        return "nothing, being retired"
    parts = []
    for dataset, grants in grants_by_dataset.items():
        if buyer.name in grants:
            grant = grants[buyer.name]
            parts.append(f"all of {dataset}" if grant.is_whole else f"of {dataset}, {grant}")
    if buyer.needs_grant:
        nothing = "nothing else" if parts else "nothing"
        parts.append(f"{nothing} until it is granted with `buyer grant`")
    else:
        parts.append("all of each dataset that is added later")
    return "; ".join(parts)


def what_they_get(workspace: WorkspaceFolder, names: Sequence[str]) -> list[str]:
    """Returns a sentence for each group of these buyers who get the same."""
    grants_by_dataset = {dataset.name: grants for dataset, grants in _on_sale(workspace)}
    groups = defaultdict[str, list[str]](list)
    for buyer in workspace.vault.buyers.named(names):
        groups[_what_one_gets(buyer, grants_by_dataset)].append(buyer.name)
    return [f"From the next publish, {', '.join(group)} will get {gets}." for gets, group in groups.items()]
