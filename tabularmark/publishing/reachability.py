"""Puts buyers whose store does not answer last, so that the others do not wait for it."""

import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

from tabularmark.folder import WorkspaceFolder
from tabularmark.storage import LocalLocation, Location
from tabularmark.vault.buyers import Buyer
from tabularmark_core.errors import RetryableError, TabularMarkError

_PATIENCE_SECONDS = 3


def _ask(folder: Location, answered: threading.Event) -> None:
    try:
        (folder / ".check").entries()
    except RetryableError:
        return
    except Exception:  # a refusal is an answer, and delivering will report it
        pass
    answered.set()


def in_turns(workspace: WorkspaceFolder, buyers: Sequence[Buyer]) -> list[list[Buyer]]:
    """Those whose store answers at once, and then any others."""
    stores = defaultdict[Location, list[str]](list)
    for buyer in buyers:
        with suppress(TabularMarkError):
            stores[workspace.destination(buyer.delivery)].append(buyer.name)
    asked = []
    for store, names in stores.items() if len(stores) > 1 else ():
        if not isinstance(store, LocalLocation):
            answered = threading.Event()
            (thread := threading.Thread(target=_ask, args=(store / names[0], answered), daemon=True)).start()
            asked.append((thread, answered, names))
    deadline, late = time.monotonic() + _PATIENCE_SECONDS, set[str]()
    for thread, answered, names in asked:
        thread.join(max(deadline - time.monotonic(), 0))
        late.update(() if answered.is_set() else names)
    turns = [[buyer for buyer in buyers if (buyer.name in late) == is_late] for is_late in (False, True)]
    return [turn for turn in turns if turn]
