"""Has a release's missing copies written, and says who has none."""

from collections.abc import Callable
from functools import cache, reduce

from tabularmark.errors import DeliveryError
from tabularmark.publishing.preparing import Intake
from tabularmark.publishing.promptness import in_turns
from tabularmark.publishing.shipment import Published, Shipment
from tabularmark.vault.releases import ReleaseRecord


def deliver(intake: Intake, release: ReleaseRecord, before_any_copy: Callable[[], object] = lambda: None) -> Published:
    """One buyer's failure does not stop the others."""

    @cache
    def prepare() -> None:
        before_any_copy()
        intake.resume(release.name, intake.order or "")

    turns = in_turns(intake.workspace, intake.buyers)
    return reduce(Published.joined, (Shipment(intake, release, turn).ship(prepare) for turn in turns))


def require_complete(published: Published) -> Published:
    if published.failures:
        reached = len(published.copies)
        reasons = "".join(f"\n  - {buyer}: {why}" for buyer, why in sorted(published.failures.items()))
        raise DeliveryError(
            f"Release {published.release} reached {reached} of {reached + len(published.failures)} buyers. These have "
            f"no copy:{reasons}\nPublish the same source again to make only the missing copies.",
            published,
        )
    return published
