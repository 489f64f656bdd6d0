"""Checks on the vault, and on what it says of the watcher, drops, alerts and backups.

They also find what the workspace's files and deliveries show and its vault lacks, as after a restore from an old
backup. A check returns what it saw, or raises with the cause and the fix.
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
_WATCHER_SILENCE_SECONDS = 300  # on a work pool it runs once a minute, and a worker may be busy
_HOW_TO_WATCH = "Start `tabularmark serve`, or a worker for your pool."
_GROUP_AND_OTHERS = 0o077  # the bits of a file's mode that let anyone but its owner in


def _release_in(home: Location) -> str | None:
    """Returns the release that a buyer's folder names as its latest, if that can be read."""
    with suppress(TabularMarkError, KeyError):
        return str(read_facts(home / LATEST)["release"])
    return None


def _lost_releases(workspace: WorkspaceFolder) -> Iterator[str]:
    """Yields a warning for each dataset of which buyers have a release that the vault does not know."""
    vault = workspace.vault
    buyers = vault.buyers.all()
    known = vault.releases.names_ever()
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
    """Returns a warning if anyone has copies under `deliveries` and no seed in the vault. It lists all those files."""
    try:
        entries = workspace.deliveries.entries()
    except TabularMarkError as error:
        return [f"The deliveries could not be held against the vault. {error}"]
    served = {entry.name.partition("/")[0] for entry in entries if entry.name.endswith(f"/{LATEST}")}
    if lost := sorted(served - workspace.vault.buyers.titles().keys()):
        return [f"The vault lacks the buyer(s) {printable(', '.join(lost))}, so their copies cannot be traced."]
    return []


def gaps_in_the_vault(workspace: WorkspaceFolder) -> list[str]:
    """Returns a warning for each sign that the vault is older than the settings or the deliveries."""
    return [*suspended_datasets(workspace).values(), *_lost_releases(workspace)]


def check_key(workspace: WorkspaceFolder) -> str:
    """Checks that the master key can be read, and that its file is private."""
    keys = workspace.keys
    keys.read()
    if not keys.in_variable and keys.file.stat().st_mode & _GROUP_AND_OTHERS:
        raise Caution(f"Others can open {keys}. Run chmod 600 on it.")
    return f"in {keys}"


def check_vault(workspace: WorkspaceFolder) -> str:
    """Checks that the vault opens with the key, can be written, and can store any text."""
    with workspace.vault.database.write() as connection:
        require_any_text(connection)
    return f"{describe(workspace.vault_url)} opens with the key, and can be written"


def check_alerting(workspace: WorkspaceFolder, test: bool) -> str:
    """Checks that alerts have valid receivers. With `test`, it sends one to each."""
    check_receivers(workspace)
    count = len(workspace.settings.alerts)
    if not count:
        message = "No one receives alerts. Set TABULARMARK_ALERTS."
        raise TabularMarkError(message) if test else Caution(message)
    if not test:
        return f"{count} set; --test-alert tries them"
    if refused := send_unrecorded(workspace, messages.TEST):
        raise TabularMarkError(
            f"Address {', '.join(map(str, refused))} in `alerts` did not take the test. Check it, and that it is up."
        )
    return f"{count} took the test alert"


def _check_watcher(workspace: WorkspaceFolder) -> str:
    last_watch = workspace.vault.moments.all().get(LAST_WATCH)
    if last_watch is None:
        raise Caution(f"Nothing has watched for dropped files yet. {_HOW_TO_WATCH}")
    silence = time.time() - last_watch
    if silence > _WATCHER_SILENCE_SECONDS:
        raise TabularMarkError(f"Nothing has watched for dropped files in {age(silence)}. {_HOW_TO_WATCH}")
    return f"seen {age(silence)} ago"


def _check_drops(workspace: WorkspaceFolder) -> str:
    waits = workspace.vault.drops.waits()  # in seconds, longest first
    if not waits:
        return "none waiting"
    seen = f"{len(waits):,} waiting, the oldest for {age(waits[0])}"
    if waits[0] > PATIENCE_SECONDS:
        raise TabularMarkError(f"{seen}. Mend any failure of Prefect or the watcher, or raise `parallel_runs`.")
    return seen


def _check_outbox(workspace: WorkspaceFolder) -> str:
    """Warns of alerts that wait. It fails if one has waited for long although there are receivers."""
    pending = workspace.vault.outbox.pending()
    if not pending:
        return "none waiting"
    wait = time.time() - pending[0].created
    message = f"{len(pending):,} waiting, the oldest for {age(wait)}. Run `tabularmark alerts --send`."
    if wait > PATIENCE_SECONDS and workspace.settings.alerts:
        raise TabularMarkError(message)
    raise Caution(message)


def _check_backup(workspace: WorkspaceFolder) -> str:
    """Warns if any copy was delivered after the vault's last backup."""
    last_backup = workspace.vault.moments.all().get(LAST_BACKUP)
    last_delivery = max((copy.delivered or 0 for copy in workspace.vault.copies.all()), default=0)
    fix = "Run `tabularmark vault backup FILE`."
    if last_backup is None:
        if last_delivery:
            raise Caution(f"None is on record, and without the vault no copy can be traced. {fix}")
        return "none, and no copy has been delivered"
    backup_age = age(time.time() - last_backup)
    if last_delivery > last_backup:
        raise Caution(f"The last is {backup_age} old, and cannot trace the copies made since. {fix}")
    return f"{backup_age} old, with every delivered copy"


def _check_history(workspace: WorkspaceFolder) -> str:
    if gaps := gaps_in_the_vault(workspace):
        raise Caution(" ".join(gaps))
    return "the vault has the releases that the settings and the deliveries show"


def check_records(workspace: WorkspaceFolder) -> Iterator[Check]:
    """Yields the checks that go by the vault's records."""
    checks = {
        "watcher": _check_watcher,
        "drops": _check_drops,
        "alerts": _check_outbox,
        "backup": _check_backup,
        "history": _check_history,
    }
    for name, attempt in checks.items():
        yield tried(name, partial(attempt, workspace))
