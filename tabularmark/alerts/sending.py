"""Sends what is in the outbox. A receiver that has an alert does not get it again when another is retried."""

from tabularmark.folder import WorkspaceFolder
from tabularmark.vault.outbox import Alert
from tabularmark_core import keyed
from tabularmark_core.errors import TabularMarkError


def _urls(workspace: WorkspaceFolder) -> list[str]:
    return [url.get_secret_value() for url in workspace.settings.alerts]


def _notify(url: str, alert: Alert) -> bool:
    from apprise import Apprise, NotifyFormat
    from apprise.logger import quiet_logs

    with quiet_logs():  # its messages may quote a URL, tokens and all
        receiver = Apprise()
        return receiver.add(url) and bool(receiver.notify(alert.body, alert.title, body_format=NotifyFormat.TEXT))


def check_receivers(workspace: WorkspaceFolder) -> None:
    from apprise import Apprise
    from apprise.logger import quiet_logs

    for number, url in enumerate(_urls(workspace), 1):
        with quiet_logs():
            if not Apprise().add(url):
                raise TabularMarkError(
                    f"Address {number} in `alerts` (TABULARMARK_ALERTS) is not an Apprise URL. "
                    "A webhook is json://host/path, or jsons:// over TLS."
                )


def send_pending(workspace: WorkspaceFolder, due_only: bool = True) -> int:
    """Returns how many alerts were delivered. With no receiver set, they all wait."""
    vault, last, sent = workspace.vault, 0, 0
    receivers = {keyed.derive(vault.database.audit_key, "receiver", url).hex()[:16]: url for url in _urls(workspace)}
    down: set[str] = set()  # each is tried once, so that a dead one holds up nothing
    while len(down) < len(receivers) and (pending := vault.outbox.claim(last, due_only)):
        reached, last = list(pending.reached), pending.id
        for receiver in receivers.keys() - reached - down:
            if _notify(receivers[receiver], pending.alert):
                reached.append(receiver)
            else:
                down.add(receiver)
        delivered = receivers.keys() <= set(reached)
        vault.outbox.settle(pending, reached, delivered)
        sent += delivered
    return sent
