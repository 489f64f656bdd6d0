"""A release's runner, with a journal of finished jobs, from which one that was interrupted goes on."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import version

from filelock import FileLock, Timeout

from tabularmark.cluster import runner_at
from tabularmark.errors import ValidationError, with_retries
from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing.sources import Given, is_fetchable
from tabularmark_core import keyed
from tabularmark_core.running.runner import Runner
from tabularmark_core.running.spill import EncryptedStore


@contextmanager
def _journal(workspace: WorkspaceFolder, dataset: str) -> Iterator[EncryptedStore | None]:
    """A dataset has one, which stays until a release has ended. None while another publisher has it."""
    key = keyed.derive(with_retries(lambda _: workspace.vault.releases.dataset_key(dataset)), "journal")
    folder = workspace.scratch_folder / f"journal-{keyed.derive(key, 'folder').hex()[:16]}"
    folder.mkdir(mode=0o700, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / "lock", timeout=0))
        except Timeout:
            journal = None
        else:
            journal = EncryptedStore(folder / "jobs", key).only(version("tabularmark"))
        has_ended = False
        try:
            yield journal
            has_ended = True
        except ValidationError:
            has_ended = True
            raise
        finally:
            if journal and (has_ended or not (folder / "jobs").exists()):
                shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def release_runner(workspace: WorkspaceFolder, name: str, table: Given | None, dask: str | None) -> Iterator[Runner]:
    dataset = workspace.dataset(name)
    address = dask if is_fetchable(dataset, table) else None
    with (
        workspace.scratch() as scratch,
        _journal(workspace, dataset.name) as journal,
        runner_at(address, scratch, journal) as runner,
    ):
        yield runner
