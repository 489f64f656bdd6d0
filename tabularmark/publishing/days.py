"""Keeps the source of each day of a feed in the vault, and opens an earlier day again to deliver it."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from tabularmark.errors import ValidationError
from tabularmark.folder import WorkspaceFolder
from tabularmark.progress import report_progress
from tabularmark.publishing.context import ONLY_TABLE, Committed, ReleaseContext
from tabularmark.publishing.intake import as_released, first_read_options, suite_of
from tabularmark.publishing.validate import validate_again
from tabularmark.sources import open_source
from tabularmark.storage import DeniedError
from tabularmark.storage.listing import list_source
from tabularmark.storage.snapshot import Snapshot, packed_snapshot, snapshot
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core import keyed
from tabularmark_core.errors import RetryableError, TabularMarkError
from tabularmark_core.granting.grant import Grant
from tabularmark_core.running.runner import Runner
from tabularmark_core.running.spill import NO_CHECKPOINT, Series


def packed_source(taken: Snapshot, runner: Runner) -> Series[bytes]:
    """Compresses a source ahead of the transaction that stores it, as all other writers wait for that."""
    report_progress("Keeping the day")
    pieces = Series[bytes](runner.spill_store())
    for piece in packed_snapshot(taken):
        pieces.append(piece)
    return pieces


def keep_source(workspace: WorkspaceFolder, day: ReleaseRecord, taken: Snapshot, runner: Runner) -> None:
    """Stores the source of a day that the vault does not keep yet."""
    if not workspace.vault.days.has_source(day.name):
        workspace.vault.days.keep_source(day.name, packed_source(taken, runner))
        remove_waiting_source(workspace, day)


@contextmanager
def opened_day(today: ReleaseContext, day: ReleaseRecord, grants: Mapping[str, Grant]) -> Iterator[Committed | None]:
    """Opens an earlier day as if its source were published now. Yields None if that is gone, or fails today's suite."""
    with today.workspace.scratch() as scratch:
        yield _open_day(today, day, grants, Runner(scratch, report_progress))


def _open_day(
    today: ReleaseContext, day: ReleaseRecord, grants: Mapping[str, Grant], runner: Runner
) -> Committed | None:
    taken = _find_source(today.workspace, day, runner)
    if not taken:
        return None
    table = today.tables[ONLY_TABLE]
    view, rules = as_released(today.workspace.vault, table.on_sale, day, suite_of(table.dataset))
    source = open_source(taken, runner, first_read_options(day, today.dataset), view)
    table = replace(table, rules=rules, snapshot=taken, source=source, checkpoint=NO_CHECKPOINT)
    context = replace(today, tables={ONLY_TABLE: table}, grants=grants, existing=day, checkpoint=NO_CHECKPOINT)
    committed = Committed(context, day)
    if day.details.suite != table.suite_digest:
        try:
            validate_again(committed, lambda *_: None)
        except ValidationError:
            return None
    return committed


def _find_source(workspace: WorkspaceFolder, day: ReleaseRecord, runner: Runner) -> Snapshot | None:
    """Returns a day's source, if it can still be had.

    A day from before revision 0009 is not in the vault. It is looked for where it was, and is kept from then on.
    """
    if day.forgotten or not day.details.append:
        return None
    if kept := workspace.vault.days.source(day.name, runner.scratch):
        return kept
    key = workspace.vault.releases.dataset_key(day.dataset)
    uris = [str(_waiting_source_path(workspace, day))]
    if day.details.source:
        uris.append(day.details.source)
    for uri in uris:
        try:
            taken = snapshot(list_source(workspace.locate(uri), runner.scratch, workspace.locate), runner)
        except (RetryableError, DeniedError):  # it may well be there
            raise
        except TabularMarkError:
            continue
        if keyed.derive(key, "content", taken.sha256).hex() == day.details.content:
            keep_source(workspace, day, taken, runner)
            return taken
    return None


def _waiting_source_path(workspace: WorkspaceFolder, day: ReleaseRecord) -> Path:
    """Returns where a vault before revision 0009 left the source of a day that was still owed, in plain text."""
    key = workspace.vault.releases.dataset_key(day.dataset)
    return workspace.scratch_folder / f"owed-{keyed.derive(key, 'owed').hex()[:16]}" / day.name


def remove_waiting_source(workspace: WorkspaceFolder, day: ReleaseRecord) -> None:
    """Removes the plain-text source that a vault before revision 0009 may have left of a day."""
    path = _waiting_source_path(workspace, day)
    if path.is_dir():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)
