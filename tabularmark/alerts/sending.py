"""Sends what is in the outbox. A receiver that has an alert does not get it again when another is retried.

One alert to one receiver through Apprise, cut to what that receiver takes.
"""

from collections import Counter
from functools import cache
from typing import Any

from tabularmark.folder import WorkspaceFolder
from tabularmark.vault.outbox import Alert, Pending
from tabularmark_core import keyed
from tabularmark_core.errors import TabularMarkError

_LONGEST = 8000  # characters, for a webhook whose limit Apprise cannot know
BRIEF = 140  # what any receiver takes, down to a text message


def shortened(text: str, limit: int) -> str:
    """Cut after a whole line or item where it can be, since half of one buyer's name may be another's."""
    if len(text) <= limit:
        return text
    start = text[: max(limit - 4, 0)]
    end = max(start.rfind("\n"), start.rfind(", "))
    return f"{start[: end if end > 0 else max(start.rfind(' '), 0)]} ..."


def _fitted(alert: Alert, receiver: Any, most: int) -> Alert:
    room = min(receiver.body_maxlen, most)
    if receiver.title_maxlen > 0 and not receiver.overflow_amalgamate_title:
        return Alert(shortened(alert.title, min(receiver.title_maxlen, most)), shortened(alert.body, room))
    return Alert("", shortened(f"{alert.title}\n{alert.body}", room))  # the two share one limit


def is_receiver(url: str) -> bool:
    from apprise import Apprise
    from apprise.logger import quiet_logs

    with quiet_logs():  # its messages may quote a URL, tokens and all
        return bool(Apprise().add(url))


def notify(url: str, alert: Alert, most: int = _LONGEST) -> bool:
    from apprise import Apprise, NotifyFormat
    from apprise.logger import quiet_logs

    with quiet_logs():
        if not (apprise := Apprise()).add(url):
            return False
        fitted = _fitted(alert, apprise[0], most)
        return bool(apprise.notify(fitted.body, fitted.title, body_format=NotifyFormat.TEXT))


# A receiver that refuses this many alerts in a row is left until next time. With one, an alert that it will never
# take holds up the rest; with many, a dead receiver delays the others.
_MOST_REFUSALS = 3
_ORDINARY_LENGTH = 1500  # of a finding's alert; a longer one that is refused was probably too long


def _urls(workspace: WorkspaceFolder) -> list[str]:
    return [url.get_secret_value() for url in workspace.settings.alerts]


def check_receivers(workspace: WorkspaceFolder) -> None:
    for number, url in enumerate(_urls(workspace), 1):
        if not is_receiver(url):
            raise TabularMarkError(
                f"Address {number} in `alerts` (TABULARMARK_ALERTS) is not an Apprise URL. "
                "A webhook is json://host/path, or jsons:// over TLS."
            )


def _offer(url: str, pending: Pending) -> bool:
    """Receivers do not say why they refuse. Where length may be the reason, a brief form follows."""
    if notify(url, pending.alert):
        return True
    may_be_too_long = len(pending.alert.body) > _ORDINARY_LENGTH or pending.attempts >= 2
    return may_be_too_long and notify(url, pending.alert, BRIEF)


def send_pending(workspace: WorkspaceFolder, due_only: bool = True, notices_only: bool = False) -> int:
    """Returns how many were delivered. With no receiver set, alerts wait, and a buyer's notices are dropped."""
    vault, last, sent, refusals = workspace.vault, 0, 0, Counter[str]()
    ours, addresses = _urls(workspace), cache(vault.buyers.addresses)
    while pending := vault.outbox.claim(
        last, due_only, notices_only or all(refusals[url] >= _MOST_REFUSALS for url in ours)
    ):
        buyer = pending.alert.buyer
        urls = ours if buyer is None else list(filter(None, [addresses().get(buyer)]))
        receivers = {keyed.derive(vault.database.audit_key, "receiver", url).hex()[:16]: url for url in urls}
        reached, last = list(pending.reached), pending.id
        for name, url in receivers.items():
            if name in pending.reached or refusals[url] >= _MOST_REFUSALS:
                continue
            if _offer(url, pending):
                reached.append(name)
                refusals[url] = 0
            else:
                refusals[url] += 1
        delivered = receivers.keys() <= set(reached)
        vault.outbox.settle(pending, reached, delivered)
        sent += delivered
    return sent


def send_unrecorded(workspace: WorkspaceFolder, alert: Alert) -> list[int]:
    """Tries each receiver once, without the vault. Returns the numbers, from 1, of those that did not take it."""
    return [number for number, url in enumerate(_urls(workspace), 1) if not notify(url, alert)]


def raise_alert(workspace: WorkspaceFolder, alert: Alert) -> None:
    """Through the outbox, or past it when the vault itself is what failed."""
    try:
        workspace.vault.outbox.add(alert)
        send_pending(workspace)
    except TabularMarkError:
        send_unrecorded(workspace, alert)
