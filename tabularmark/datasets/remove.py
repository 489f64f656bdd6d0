"""Takes a dataset off sale, or erases its old releases for a seller who must erase people."""

import time
import unicodedata
from collections.abc import Collection
from datetime import UTC, date, datetime
from pathlib import Path

from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing.context import remove_checkpoint
from tabularmark.publishing.days import remove_waiting_source
from tabularmark.results.releases import Forgetting
from tabularmark.settings import product_of
from tabularmark.vault.audit import timestamp
from tabularmark.vault.forgetting import erase, erase_from_disk
from tabularmark.vault.releases import ReleaseRecord


def remove_dataset(workspace: WorkspaceFolder, name: str) -> Path:
    """Moves a dataset's settings and suite aside, even if they do not load, and returns the folder that has them.

    Tracing goes by the vault alone, so its copies stay traceable.
    """
    name = unicodedata.normalize("NFC", name)
    if name not in workspace.dataset_names():
        workspace.dataset(name)  # says that there is none
    files = [*workspace.dataset_files(name), workspace.root / "datasets" / f"{name}.suites"]
    kept = files[0].parent / "removed" / f"{name}-{timestamp(time.time()).replace(':', '')}"
    kept.mkdir(parents=True, exist_ok=True)
    with workspace.vault.database.write():
        workspace.vault.audit.note("dataset removed", dataset=name)
        for file in filter(Path.exists, files):
            file.replace(kept / file.name)
    return kept


def _releases_before(workspace: WorkspaceFolder, name: str, before: date) -> list[ReleaseRecord]:
    """Returns the releases that were made before that day began in UTC, and that can be forgotten.

    The current release of a table that is on sale stays, since the next one takes its marks from it.
    """
    releases = workspace.vault.releases.all(name)
    if not releases:
        workspace.dataset(name)  # says so if there is none
    current = workspace.vault.releases.current(name) if name in workspace.dataset_names() else None
    old = [release for release in releases if datetime.fromtimestamp(release.created, UTC).date() < before]
    return [release for release in old if release != current or release.details.append]


def _erase_releases(workspace: WorkspaceFolder, name: str, release_names: Collection[str]) -> None:
    """Erases these releases of a dataset, or of a product and all its tables, in one transaction."""
    vault = workspace.vault
    customers = workspace.grants(workspace.dataset(name)) if name in workspace.dataset_names() else {}
    with vault.database.write():
        for table_name in (name, *vault.releases.table_names(name)):
            gone = [release for release in vault.releases.all(table_name) if product_of(release.name) in release_names]
            erase(vault, table_name, gone, customers)


def _remove_working_files(workspace: WorkspaceFolder, name: str) -> None:
    """Removes what runs have left of a dataset's sources outside the vault."""
    workspace.clear_abandoned_scratch()
    remove_checkpoint(workspace, name)
    for release in workspace.vault.releases.ever(name):
        if release.forgotten:
            remove_waiting_source(workspace, release)


def forget(workspace: WorkspaceFolder, name: str, before: date, confirmed: bool) -> Forgetting:
    """Says what would be lost without a dataset's releases before that day. If `confirmed`, it also erases them."""
    vault = workspace.vault
    name = unicodedata.normalize("NFC", name)
    with vault.database.turn(name):
        gone = _releases_before(workspace, name, before)
        release_names = tuple(release.name for release in gone)
        copies = [copy for release in gone for copy in vault.copies.all(release.name)]
        if confirmed:
            if gone:
                _erase_releases(workspace, name, set(release_names))
            _remove_working_files(workspace, name)
    buyers = tuple(sorted({copy.buyer for copy in copies}))
    is_feed = any(release.details.append for release in gone)
    warning = erase_from_disk(vault) if confirmed else None
    warnings = (warning,) if warning else ()
    return Forgetting(name, release_names, buyers, len(copies), is_feed, confirmed, warnings)
