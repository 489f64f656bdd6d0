"""One alert to one receiver through Apprise, cut to what that receiver takes."""

from typing import Any

from tabularmark.vault.outbox import Alert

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
