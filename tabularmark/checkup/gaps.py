"""Finds what the workspace's files and deliveries show, and its vault lacks, as after a restore from an old backup."""

from collections.abc import Iterator
from contextlib import suppress

from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing.announce import LATEST
from tabularmark.publishing.manifest import read_facts
from tabularmark.searching.void_marks import suspended_datasets
from tabularmark.settings import printable
from tabularmark.storage import Location
from tabularmark_core.errors import TabularMarkError

_BUYERS_ASKED = 5  # of each dataset. Its buyers nearly all have the same release, and each answer takes a request


def _release_in(home: Location) -> str | None:
    """Returns the release that a buyer's folder names as its latest, if that can be read."""
    with suppress(TabularMarkError, KeyError):
        return str(read_facts(home / LATEST)["release"])
    return None


def _lost_releases(workspace: WorkspaceFolder) -> Iterator[str]:
    vault = workspace.vault
    buyers, known = vault.buyers.all(), vault.releases.names_ever()
    for name in workspace.dataset_names():
        with suppress(TabularMarkError):  # settings and destinations have checks of their own
            granted = workspace.grants(workspace.dataset(name))
            asked = sorted(buyers, key=lambda buyer: buyer.name not in granted)[:_BUYERS_ASKED]
            delivered = {_release_in(workspace.home(buyer, name)) for buyer in asked}
            if lost := sorted(printable(release) for release in delivered if release and release not in known):
                yield (
                    f'Buyers have release {", ".join(lost)} of "{name}", which the vault lacks. The marks that it '
                    "added, and those of any other release since the backup, cannot be traced."
                )


def lost_buyers(workspace: WorkspaceFolder) -> list[str]:
    """Says who has copies under `deliveries`, and no seed in the vault. It lists every delivered file."""
    try:
        entries = workspace.deliveries.entries()
    except TabularMarkError as error:
        return [f"The deliveries could not be held against the vault. {error}"]
    served = {entry.name.partition("/")[0] for entry in entries if entry.name.endswith(f"/{LATEST}")}
    if lost := sorted(served - workspace.vault.buyers.titles().keys()):
        return [f"The vault lacks the buyer(s) {printable(', '.join(lost))}, so their copies cannot be traced."]
    return []


def gaps_in_the_vault(workspace: WorkspaceFolder) -> list[str]:
    return [*suspended_datasets(workspace).values(), *_lost_releases(workspace)]
