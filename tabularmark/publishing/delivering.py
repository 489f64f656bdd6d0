"""Has a release's missing copies written, by whichever means, and records each as it arrives."""

from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from functools import reduce
from itertools import chain, islice

from tabularmark.errors import DeliveryError, with_retries
from tabularmark.progress import report_progress
from tabularmark.publishing.jobs import Job, Written
from tabularmark.publishing.preparing import Intake
from tabularmark.publishing.promptness import in_turns
from tabularmark.publishing.shipment import Published, Shipment
from tabularmark.settings import Settings
from tabularmark.vault.releases import Release
from tabularmark_core.errors import explain

_JOBS_AT_ONCE = 2000

# Each job as it ends, with a function that returns its result or raises its error.
Ended = Generator[tuple[Job, Callable[[], list[Written]]], None, None]
# It takes the next round of jobs only when the last has ended.
Runner = Callable[[Iterable[list[Job]], Settings], Ended]


def on_threads(rounds: Iterable[list[Job]], settings: Settings) -> Ended:
    pool = ThreadPoolExecutor(settings.uploads)
    try:
        for jobs in rounds:
            running = {pool.submit(with_retries, job.run): job for job in jobs}
            for future in as_completed(running):
                yield running[future], future.result
    finally:
        pool.shutdown(cancel_futures=True)


def _in_rounds(jobs: Iterator[Job]) -> Iterator[list[Job]]:
    while some := list(islice(jobs, _JOBS_AT_ONCE)):
        yield some


def _results(job: Job, result: Callable[[], list[Written]]) -> list[Written]:
    try:
        return result()
    except Exception as error:
        return [Written(order.buyer, order.name, error=str(explain(error))) for order in job.orders]


def _ship(intake: Intake, shipment: Shipment, runner: Runner, remote: bool) -> Published:
    if shipment.missing:
        report_progress("Writing copies", 0, len(shipment.missing))
        rounds = chain(_in_rounds(shipment.checks(remote)), _in_rounds(shipment.jobs(remote)))
        settings = intake.workspace.settings
        with closing(runner(rounds, settings if remote else settings.model_copy(update={"dask": None}))) as ended:
            for job, result in ended:
                shipment.accept(_results(job, result))
                report_progress("Writing copies", shipment.made, len(shipment.missing))
    return shipment.outcome()


def deliver(intake: Intake, release: Release, runner: Runner, remote: bool = False) -> Published:
    """`remote` says that the runner's jobs leave this machine. One buyer's failure does not stop the others."""
    turns = in_turns(intake.workspace, intake.buyers)
    return reduce(Published.joined, (_ship(intake, Shipment(intake, release, turn), runner, remote) for turn in turns))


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
