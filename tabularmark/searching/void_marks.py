"""Marks that accuse nobody, because a source was made from a copy that had them, or their row was corrected.

The vault records them, but a vault can be restored to a day before that record. Those marks would then name the buyer
of the copy for whatever another buyer leaks. So the workspace's own files are asked too.
"""

import unicodedata
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np

from tabularmark.folder import WorkspaceFolder
from tabularmark.settings import DatasetSettings, load, product_of, read_text
from tabularmark.storage import LocalLocation
from tabularmark_core.arrays import Hashes
from tabularmark_core.errors import TabularMarkError

ADDED_FROM_COPIES = "dataset added from copies"  # an event in the audit trail


def _file_of(workspace: WorkspaceFolder, dataset: str) -> Path:
    """Returns the path of the file of a dataset's void marks.

    Each line has the first word of a mark's id, in hex. Without the vault those tell nothing.
    """
    return workspace.root / "datasets" / "void" / f"{product_of(dataset)}.txt"


def _in_file(workspace: WorkspaceFolder, dataset: str) -> Hashes:
    file = _file_of(workspace, dataset)
    if not file.exists():
        return np.empty(0, np.uint64)
    try:
        return np.frombuffer(bytes.fromhex(read_text(file)), "<u8")
    except ValueError:
        raise TabularMarkError(f"{file} is damaged. Put it back as `publish` wrote it, from git or a backup.") from None


def void_marks(workspace: WorkspaceFolder, dataset: str) -> Hashes:
    """Returns the first word of each void mark's id, ascending, shape (marks,). A product's tables share them."""
    in_vault = np.append(workspace.vault.overlaps.void_marks(dataset), workspace.vault.corrections.marks(dataset))
    return np.union1d(in_vault, _in_file(workspace, dataset))


def datasets_with_void_marks(workspace: WorkspaceFolder) -> list[str]:
    return sorted({*workspace.vault.overlaps.datasets(), *workspace.vault.corrections.datasets()})


def keep_beside_the_settings(workspace: WorkspaceFolder) -> list[str]:
    """Adds the vault's void marks to their files. Returns a warning for each file that cannot be written."""
    warnings = []
    for dataset in datasets_with_void_marks(workspace):
        with workspace.vault.database.turn(f"{dataset}/void marks"):
            marks = void_marks(workspace, dataset)
            if len(marks) == len(_in_file(workspace, dataset)):
                continue
            text = marks.astype("<u8").tobytes().hex("\n", 8) + "\n"
            try:
                LocalLocation(_file_of(workspace, dataset)).write([text.encode()])
            except TabularMarkError as error:
                warnings.append(f'Only the vault knows which marks of "{dataset}" are void, so back it up now. {error}')
    return warnings


def _settings_without_a_release(workspace: WorkspaceFolder) -> dict[str, DatasetSettings]:
    """Returns the settings of each dataset, removed ones too, of which the vault has no release.

    Settings that do not load are `doctor`'s to report.
    """
    folder = workspace.root / "datasets"
    released = set(workspace.vault.releases.dataset_names())
    settings = {}
    for file in [*folder.glob("removed/*/*.yaml"), *folder.glob("[!.]*.yaml")]:
        name = unicodedata.normalize("NFC", file.stem)
        if name not in released:
            with suppress(TabularMarkError):
                settings[name] = load(DatasetSettings, file)
    return settings


def suspended_datasets(workspace: WorkspaceFolder) -> dict[str, str]:
    """Returns, with the reason, each dataset whose marks must all accuse nobody for now.

    Another dataset's settings say that it is made from their copies, and the vault knows nothing of that dataset.
    """
    settings = _settings_without_a_release(workspace)
    unknown = {name for name in settings if settings[name].copied_from}
    if unknown:
        unknown -= {
            entry["dataset"] for entry in workspace.vault.audit.entries() if entry["event"] == ADDED_FROM_COPIES
        }
    made_from = defaultdict[str, list[str]](list)  # by original, the quoted names of the datasets made from its copies
    for name in sorted(unknown):
        for original in settings[name].copied_from:
            made_from[product_of(original)].append(f'"{name}"')
    return {
        original: (
            f'The marks of "{original}" accuse nobody for now: the vault knows nothing of {" and ".join(names)}, which '
            "the settings say is made from its copies. Restore a later backup, or publish those sources again."
        )
        for original, names in made_from.items()
    }
