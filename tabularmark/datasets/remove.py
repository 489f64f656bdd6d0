"""Takes a dataset off sale. Tracing goes by the vault alone, so its copies stay traceable.

Forgets a dataset's old releases, for a seller who must erase people.
"""

import time
import unicodedata
from datetime import UTC, date, datetime
from pathlib import Path

from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing.context import remove_checkpoint
from tabularmark.publishing.days import remove_waiting_source
from tabularmark.results.releases import Forgetting
from tabularmark.settings import product_of
from tabularmark.vault.audit import timestamp
from tabularmark.vault.forgetting import erase, erase_from_disk


def remove_dataset(workspace: WorkspaceFolder, name: str) -> Path:
    """Returns the folder that its settings and suite were moved to. They need not load."""
    if (name := unicodedata.normalize("NFC", name)) not in workspace.dataset_names():
        workspace.dataset(name)  # says that there is none
    files = [*workspace.dataset_files(name), workspace.root / "datasets" / f"{name}.suites"]
    kept = files[0].parent / "removed" / f"{name}-{timestamp(time.time()).replace(':', '')}"
    kept.mkdir(parents=True, exist_ok=True)
    with workspace.vault.database.write():
        workspace.vault.audit.note("dataset removed", dataset=name)
        for file in filter(Path.exists, files):
            file.replace(kept / file.name)
    return kept


def forget(workspace: WorkspaceFolder, name: str, before: date, confirmed: bool) -> Forgetting:
    """Those made before that day began in UTC. Unless `confirmed`, it only says what would be lost.

    The current release of a table that is on sale stays, since the next one takes its marks from it.
    """
    vault, name = workspace.vault, unicodedata.normalize("NFC", name)
    with vault.database.turn(name):
        if not (releases := vault.releases.all(name)):
            workspace.dataset(name)  # says so if there is none
        current = vault.releases.current(name) if name in workspace.dataset_names() else None
        gone = [own for own in releases if datetime.fromtimestamp(own.created, UTC).date() < before]
        gone = [own for own in gone if own != current or own.details.append]
        names, copies = {own.name for own in gone}, [copy for own in gone for copy in vault.copies.all(own.name)]
        if gone and confirmed:
            customers = workspace.grants(workspace.dataset(name)) if name in workspace.dataset_names() else {}
            with vault.database.write():
                for own in (name, *vault.releases.table_names(name)):
                    erase(
                        vault, own, [its for its in vault.releases.all(own) if product_of(its.name) in names], customers
                    )
        if confirmed:
            workspace.clear_abandoned_scratch()
            remove_checkpoint(workspace, name)
            for release in vault.releases.ever(name):
                if release.forgotten:
                    remove_waiting_source(workspace, release)
    buyers, append = sorted({copy.buyer for copy in copies}), any(own.details.append for own in gone)
    warning = erase_from_disk(vault) if confirmed else None
    erased, warnings = tuple(release.name for release in gone), (warning,) if warning else ()
    return Forgetting(name, erased, tuple(buyers), len(copies), append, confirmed, warnings)
