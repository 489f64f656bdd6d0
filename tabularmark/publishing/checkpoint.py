"""Keeps a release's finished jobs in the workspace, so that one which was interrupted goes on from them."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

from filelock import FileLock, Timeout

from tabularmark.errors import ValidationError
from tabularmark.folder import WorkspaceFolder
from tabularmark.retries import with_retries
from tabularmark_core import keyed
from tabularmark_core.running.spill import Checkpoint, EncryptedStore


def _key_and_folder(workspace: WorkspaceFolder, dataset: str) -> tuple[bytes, Path]:
    key = keyed.derive(with_retries(lambda _: workspace.vault.releases.dataset_key(dataset)), "journal")
    return key, workspace.scratch_folder / f"journal-{keyed.derive(key, 'folder').hex()[:16]}"


def remove_checkpoint(workspace: WorkspaceFolder, dataset: str) -> None:
    """Removes what an interrupted release has left, unless a publisher is at work on it."""
    folder = _key_and_folder(workspace, dataset)[1]
    if folder.exists():
        with suppress(Timeout), FileLock(folder / "lock", timeout=0):
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def checkpoint_of(workspace: WorkspaceFolder, dataset: str) -> Iterator[Checkpoint]:
    """A dataset has one, which stays until a release has ended. It keeps nothing while another publisher has it."""
    key, folder = _key_and_folder(workspace, dataset)
    folder.mkdir(mode=0o700, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / "lock", timeout=0))
        except Timeout:
            store = None
        else:
            store = EncryptedStore(folder / "jobs", key).only(version("tabularmark"))
        has_ended = False
        try:
            yield Checkpoint(store)
            has_ended = True
        except ValidationError:
            has_ended = True
            raise
        finally:
            if store and (has_ended or not (folder / "jobs").exists()):
                shutil.rmtree(folder, ignore_errors=True)
