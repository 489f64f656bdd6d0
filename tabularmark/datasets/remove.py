"""Takes a dataset off sale. Tracing goes by the vault alone, so its copies stay traceable."""

import time
import unicodedata
from pathlib import Path

from tabularmark.folder import WorkspaceFolder
from tabularmark.vault.audit import timestamp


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
