"""Keeps a release's finished jobs in the workspace, so that one which was interrupted goes on from them."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import version

from filelock import FileLock, Timeout

from tabularmark.errors import ValidationError
from tabularmark.folder import WorkspaceFolder
from tabularmark.retries import with_retries
from tabularmark_core import keyed
from tabularmark_core.running.spill import Checkpoint, EncryptedStore


@contextmanager
def checkpoint_of(workspace: WorkspaceFolder, dataset: str) -> Iterator[Checkpoint]:
    """A dataset has one, which stays until a release has ended. It keeps nothing while another publisher has it."""
    # These labels stay as they are, so that the folder of an earlier version is found and cleared.
    key = keyed.derive(with_retries(lambda _: workspace.vault.releases.dataset_key(dataset)), "journal")
    folder = workspace.scratch_folder / f"journal-{keyed.derive(key, 'folder').hex()[:16]}"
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
