"""Checks on the vault, and on what it says of the watcher, drops, alerts and backups.

Finds what the workspace's files and deliveries show, and its vault lacks, as after a restore from an old backup.
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from tabularmark.alerts import messages
from tabularmark.alerts.sending import check_receivers, send_unrecorded
from tabularmark.checkup.check import Caution, Check, age, tried
from tabularmark.folder import WorkspaceFolder
from tabularmark.overdue import LAST_WATCH, PATIENCE_SECONDS
from tabularmark.publishing.announce import LATEST
from tabularmark.publishing.manifest import read_facts
from tabularmark.searching.void_marks import suspended_datasets
from tabularmark.settings import printable
from tabularmark.storage import Location
from tabularmark.vault.connection import describe
from tabularmark.vault.maintenance import LAST_BACKUP
from tabularmark.vault.migrating import require_any_text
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


_WATCHER_SILENCE_SECONDS = 300  # on a work pool it runs once a minute, and a worker may be busy
_START_IT = "Start `tabularmark serve`, or a worker for your pool."


def key(workspace: WorkspaceFolder) -> str:
    keys = workspace.keys
    keys.read()
    if not keys.in_variable and keys.file.stat().st_mode & 0o077:
        raise Caution(f"Others can open {keys}. Run chmod 600 on it.")
    return f"in {keys}"


def vault(workspace: WorkspaceFolder) -> str:
    with workspace.vault.database.write() as connection:
        require_any_text(connection)
    return f"{describe(workspace.vault_url)} opens with the key, and can be written"


def receivers(workspace: WorkspaceFolder, test: bool) -> str:
    check_receivers(workspace)
    if not (count := len(workspace.settings.alerts)):
        raise (TabularMarkError if test else Caution)("No one receives alerts. Set TABULARMARK_ALERTS.")
    if not test:
        return f"{count} set; --test-alert tries them"
    if refused := send_unrecorded(workspace, messages.TEST):
        raise TabularMarkError(
            f"Address {', '.join(map(str, refused))} in `alerts` did not take the test. Check it, and that it is up."
        )
    return f"{count} took the test alert"


def _watcher(workspace: WorkspaceFolder) -> str:
    if (last := workspace.vault.moments.all().get(LAST_WATCH)) is None:
        raise Caution(f"Nothing has watched for dropped files yet. {_START_IT}")
    if (silence := time.time() - last) > _WATCHER_SILENCE_SECONDS:
        raise TabularMarkError(f"Nothing has watched for dropped files in {age(silence)}. {_START_IT}")
    return f"seen {age(silence)} ago"


def _drops(workspace: WorkspaceFolder) -> str:
    if not (waits := workspace.vault.drops.waits()):
        return "none waiting"
    seen = f"{len(waits):,} waiting, the oldest for {age(waits[0])}"
    if waits[0] > PATIENCE_SECONDS:
        raise TabularMarkError(f"{seen}. Mend any failure of Prefect or the watcher, or raise `parallel_runs`.")
    return seen


def _alerts(workspace: WorkspaceFolder) -> str:
    if not (pending := workspace.vault.outbox.pending()):
        return "none waiting"
    wait = time.time() - pending[0].created
    kind = TabularMarkError if wait > PATIENCE_SECONDS and workspace.settings.alerts else Caution
    raise kind(f"{len(pending):,} waiting, the oldest for {age(wait)}. Run `tabularmark alerts --send`.")


def _backup(workspace: WorkspaceFolder) -> str:
    last, fix = workspace.vault.moments.all().get(LAST_BACKUP), "Run `tabularmark vault backup FILE`."
    delivered = max((copy.delivered or 0 for copy in workspace.vault.copies.all()), default=0)
    if last is None and delivered:
        raise Caution(f"None is on record, and without the vault no copy can be traced. {fix}")
    if last is None:
        return "none, and no copy has been delivered"
    if delivered > last:
        raise Caution(f"The last is {age(time.time() - last)} old, and cannot trace the copies made since. {fix}")
    return f"{age(time.time() - last)} old, with every delivered copy"


def _history(workspace: WorkspaceFolder) -> str:
    if gaps := gaps_in_the_vault(workspace):
        raise Caution(" ".join(gaps))
    return "the vault has the releases that the settings and the deliveries show"


def check_records(workspace: WorkspaceFolder) -> Iterator[Check]:
    checks = {"watcher": _watcher, "drops": _drops, "alerts": _alerts, "backup": _backup, "history": _history}
    for name, attempt in checks.items():
        yield tried(name, partial(attempt, workspace))
