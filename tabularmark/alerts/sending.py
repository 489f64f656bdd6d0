"""Sends the alerts in the vault's outbox through Apprise, each cut to the length that its receiver takes.

A receiver that has an alert does not get it again when another receiver is retried.
"""

from collections import Counter
from dataclasses import replace
from functools import cache
from typing import Any

from tabularmark.folder import WorkspaceFolder
from tabularmark.vault.outbox import Alert, Pending
from tabularmark_core import keyed
from tabularmark_core.errors import TabularMarkError

# Lengths are in characters.
_MOST_LENGTH = 8000  # for a webhook, whose limit Apprise cannot know
_BRIEF_LENGTH = 140  # what any receiver takes, down to a text message
_ORDINARY_LENGTH = 1500  # of a finding's alert; a longer one that is refused was probably too long
_ATTEMPTS_BEFORE_BRIEF = 2  # after this many, even an alert of ordinary length may be too long for its receiver
# A receiver that refuses this many alerts in a row is left until next time. With one, an alert that it will never
# take holds up the rest; with many, a dead receiver delays the others.
_MOST_REFUSALS = 3
_ELLIPSIS = " ..."


def _shortened(text: str, limit: int) -> str:
    """Returns a text that is cut to `limit` characters.

    The cut is after a whole line or item where it can be, since half of one buyer's name may be another's.
    """
    if len(text) <= limit:
        return text
    start = text[: max(limit - len(_ELLIPSIS), 0)]
    end = max(start.rfind("\n"), start.rfind(", "))
    if end <= 0:
        end = max(start.rfind(" "), 0)
    return start[:end] + _ELLIPSIS


def _fitted(alert: Alert, receiver: Any, most: int) -> Alert:
    """Returns the alert cut to the limits of an Apprise receiver, and its title and body each to `most` characters."""
    room = min(receiver.body_maxlen, most)
    if receiver.title_maxlen > 0 and not receiver.overflow_amalgamate_title:
        return Alert(_shortened(alert.title, min(receiver.title_maxlen, most)), _shortened(alert.body, room))
    return Alert("", _shortened(f"{alert.title}\n{alert.body}", room))  # the two share one limit


def is_receiver(url: str) -> bool:
    """Checks whether Apprise understands a URL. Nothing is sent."""
    from apprise import Apprise
    from apprise.logger import quiet_logs

    with quiet_logs():  # its messages may quote a URL, tokens and all
        return bool(Apprise().add(url))


def _notify(url: str, alert: Alert, most: int = _MOST_LENGTH) -> bool:
    """Sends one alert to one receiver, and returns whether it was taken."""
    from apprise import Apprise, NotifyFormat
    from apprise.logger import quiet_logs

    with quiet_logs():
        apprise = Apprise()
        if not apprise.add(url):
            return False
        fitted = _fitted(alert, apprise[0], most)
        return bool(apprise.notify(fitted.body, fitted.title, body_format=NotifyFormat.TEXT))


def _receiver_urls(workspace: WorkspaceFolder) -> list[str]:
    return [url.get_secret_value() for url in workspace.settings.alerts]


def check_receivers(workspace: WorkspaceFolder) -> None:
    """Raises if an address in `alerts` is no Apprise URL. The error gives its number, as a URL may hold a token."""
    for number, url in enumerate(_receiver_urls(workspace), 1):
        if not is_receiver(url):
            raise TabularMarkError(
                f"Address {number} in `alerts` (TABULARMARK_ALERTS) is not an Apprise URL. "
                "A webhook is json://host/path, or jsons:// over TLS."
            )


def _offer(url: str, pending: Pending) -> bool:
    """Sends an alert to one receiver, and returns whether it was taken.

    Receivers do not say why they refuse. Where length may be the reason, a brief form follows.
    """
    if _notify(url, pending.alert):
        return True
    may_be_too_long = len(pending.alert.body) > _ORDINARY_LENGTH or pending.attempts >= _ATTEMPTS_BEFORE_BRIEF
    return may_be_too_long and _notify(url, pending.alert, _BRIEF_LENGTH)


def _send_to_receivers(workspace: WorkspaceFolder, pending: Pending, urls: list[str], refusals: Counter[str]) -> bool:
    """Offers an alert to each receiver that lacks it, records who has it now, and returns whether they all do.

    `refusals` counts, by URL, the alerts that were refused in a row. It is updated.
    """
    vault = workspace.vault
    # The vault knows a receiver only by a keyed hash of its URL.
    receivers = {keyed.derive(vault.database.audit_key, "receiver", url).hex()[:16]: url for url in urls}
    reached = list(pending.reached)
    for receiver, url in receivers.items():
        if receiver in pending.reached or refusals[url] >= _MOST_REFUSALS:
            continue
        if _offer(url, pending):
            reached.append(receiver)
            refusals[url] = 0
        else:
            refusals[url] += 1
    is_delivered = receivers.keys() <= set(reached)
    vault.outbox.settle(pending, reached, is_delivered)
    return is_delivered


def send_pending(workspace: WorkspaceFolder, due_only: bool = True, notices_only: bool = False) -> int:
    """Sends what waits in the outbox, and returns how many were delivered.

    With no receiver set, the publisher's alerts wait, and a buyer's notices are dropped.
    """
    vault = workspace.vault
    publisher_urls = _receiver_urls(workspace)
    buyer_urls = cache(vault.buyers.addresses)
    refusals = Counter[str]()
    last_id = 0
    delivered = 0
    while True:
        is_publisher_unreachable = all(refusals[url] >= _MOST_REFUSALS for url in publisher_urls)
        pending = vault.outbox.claim(last_id, due_only, notices_only or is_publisher_unreachable)
        if pending is None:
            return delivered
        last_id = pending.id
        if pending.alert.buyer is None:
            urls = publisher_urls
            if status := vault.pages.status_address():
                pending = replace(pending, alert=Alert(pending.alert.title, f"{pending.alert.body}\nStatus: {status}"))
        else:
            buyer_url = buyer_urls().get(pending.alert.buyer)
            urls = [buyer_url] if buyer_url else []
        if _send_to_receivers(workspace, pending, urls, refusals):
            delivered += 1


def send_unrecorded(workspace: WorkspaceFolder, alert: Alert) -> list[int]:
    """Tries each receiver once, without the vault. Returns the numbers, from 1, of those that did not take it."""
    return [number for number, url in enumerate(_receiver_urls(workspace), 1) if not _notify(url, alert)]


def raise_alert(workspace: WorkspaceFolder, alert: Alert) -> None:
    """Sends an alert through the outbox, or past it when the vault itself is what failed."""
    try:
        workspace.vault.outbox.add(alert)
        send_pending(workspace)
    except TabularMarkError:
        send_unrecorded(workspace, alert)
