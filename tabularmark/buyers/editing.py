"""Adds and changes buyers, and says what they are to get."""

from collections import defaultdict
from collections.abc import Sequence

from tabularmark.buyers.options import Options, changed, display_name, given, options_of
from tabularmark.folder import WorkspaceFolder
from tabularmark.vault.buyers import Destination
from tabularmark_core.errors import TabularMarkError


def add_buyers(workspace: WorkspaceFolder, names: Sequence[str], options: Options) -> None:
    """All of them or none."""
    buyers, options = workspace.vault.buyers, given(options)
    if (title := display_name(options.get("display_name", ""))) and len(names) != 1:
        raise TabularMarkError("A display name is one buyer's. Add them one at a time, or with `buyer import`.")
    with workspace.vault.database.write():
        buyers.add(names, changed(Destination(), options), workspace.settings.new_buyers_get == "nothing")
        if title:
            buyers.call(names[0], title)


def change_buyer(workspace: WorkspaceFolder, name: str, options: Options, reset: bool = False) -> list[str]:
    """With `reset`, the options of delivery that are not given go back to their defaults. Returns those that did."""
    buyers, options = workspace.vault.buyers, given(options)
    with workspace.vault.database.write():
        (buyer,) = buyers.named([name])
        delivery = changed(Destination() if reset else buyer.delivery, options)
        if delivery != buyer.delivery:
            buyers.change(buyer.name, delivery)
        if "display_name" in options and (title := display_name(options["display_name"])) != buyer.display_name:
            buyers.call(buyer.name, title)
    return [option for option in options_of(buyer.delivery) if option not in {*options_of(delivery), *options}]


def what_they_get(workspace: WorkspaceFolder, names: Sequence[str]) -> list[str]:
    """A sentence for each group of these buyers who get the same."""
    grants, groups = {}, defaultdict[str, list[str]](list)
    for dataset in workspace.dataset_names():
        try:
            grants[dataset] = workspace.grants(workspace.dataset(dataset))
        except TabularMarkError:  # its settings are wrong, so it is not published
            continue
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
