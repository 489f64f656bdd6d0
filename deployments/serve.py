"""Serves a workspace's deployments, with the watcher beside them, until it is told to stop.

Its parts repeat side by side and fail apart, so that files are still noticed and alerts sent while Prefect is down.
Deployments are never paused: another `serve` may be running them, and a release that falls due meanwhile runs late.
"""

import asyncio
import contextlib
import os
import signal
import time
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

import httpx
from prefect.client.orchestration import get_client
from prefect.client.schemas.objects import StateType
from prefect.runner import Runner

from deployments.definitions import apply_deployments
from deployments.health import fault_of, without_retries
from deployments.monitoring import Pulse
from tabularmark.alerts import messages
from tabularmark.alerts.sending import raise_alert, send_pending
from tabularmark.folder import WorkspaceFolder
from tabularmark.investigating.drops import notice_drops
from tabularmark.overdue import report_overdue
from tabularmark.publishing.removing import remove_all_expired
from tabularmark.stamps import stamp_commitments
from tabularmark.storage import LocalLocation
from tabularmark.vault.outbox import Alert
from tabularmark_core.errors import RetryableError, TabularMarkError, explain
from tasks.artifacts import show_status
from tasks.investigation import announce
from tasks.runs import drop_backlog, runs_in, settle_runs
from tasks.schedules import note_schedules_set_aside

_ROUND_SECONDS = 0.5  # each part of the service rests this long between its rounds
_S3_SECONDS = 2.5  # more between looks at S3, as each is a paid request
_OVERDUE_SECONDS = 10.0  # between looks for overdue work, and for runs that have died
_SWEEP_SECONDS = 600  # between looks at whether old copies are due to be removed
_POLL_TIMEOUT_SECONDS = 15  # the server has this long to answer which runs are due
_READY_SECONDS = 20  # between polls while no run is due. After 60 without one, a deployment shows as not ready
_BLIP_SECONDS = 5  # a fault that passes sooner is not worth a word
_REMINDER_SECONDS = 3600  # between alerts about a fault that lasts


class _FaultReporter:
    """Reports the faults of one part of the service. It warns once, and once more when the fault is over."""

    def __init__(self, part: str, alert: Callable[[str], Alert], warn: Callable[[str], None]) -> None:
        self._part = part
        self._alert = alert
        self._warn = warn
        self._failing_since: float | None = None
        self._last_alerted: float | None = None

    async def failed(self, workspace: WorkspaceFolder, error: Exception) -> None:
        """Notes a failed round, and raises an alert unless the fault is brief so far or was reported lately."""
        now = time.monotonic()
        message = str(fault_of(error) if isinstance(error, httpx.HTTPError) else explain(error))
        self._failing_since = self._failing_since or now
        if now - self._failing_since < _BLIP_SECONDS:
            return
        if not self._last_alerted:
            self._warn(f"{message} {self._part} is held up, and is tried again until it works.")
        elif now - self._last_alerted < _REMINDER_SECONDS:
            return
        self._last_alerted = now
        with contextlib.suppress(Exception):  # nothing is left to tell, and the service must go on
            await asyncio.to_thread(raise_alert, workspace, self._alert(message))

    def succeeded(self) -> None:
        if self._last_alerted:
            self._warn(f"{self._part} works again.")
        self._failing_since = None
        self._last_alerted = None


class _Service:
    """The four loops of `serve`: starting runs, watching for suspects, upkeep, and removing old copies."""

    def __init__(self, workspace: WorkspaceFolder, pulse: Pulse, warn: Callable[[str], None]) -> None:
        self._workspace = workspace
        self._pulse = pulse
        self._warn = warn
        settings = workspace.settings
        self._runner = Runner(settings.name, prefetch_seconds=0, limit=settings.parallel_runs, pause_on_shutdown=False)
        self._applied_state: object = None  # of the settings, when the deployments were last applied
        # These three are times on the monotonic clock.
        self._next_overdue_check = 0.0
        self._next_settling = 0.0
        self._next_poll = 0.0

    def _apply_changed_settings(self) -> None:
        """Applies the deployments again if the workspace's or any dataset's settings have changed."""
        workspace = self._workspace
        files = [file for file in sorted(workspace.root.glob("datasets/*.yaml")) if file.exists()]
        state = (workspace.settings, [(file, file.stat().st_mtime_ns) for file in files])
        if state == self._applied_state:
            return
        add = partial(self._runner.add_deployment, _sync=True)  # type: ignore[call-arg]
        for dataset, fault in apply_deployments(workspace, str(workspace.root), None, add).faults.items():
            self._warn(f"{dataset} is not scheduled: {fault}")
            raise_alert(workspace, messages.about_dataset(dataset, fault))
        drop_backlog(workspace)
        self._applied_state = state

    def _settle(self) -> None:
        """Ends the runs that have died and renews the status artifact, if it is time to."""
        if time.monotonic() >= self._next_settling:
            settle_runs(self._workspace)
            note_schedules_set_aside(self._workspace)
            show_status(self._workspace)
            self._next_settling = time.monotonic() + _OVERDUE_SECONDS

    def _has_runs_to_start(self) -> bool:
        """Brings the server up to date with the workspace, and returns whether a run is due and there is room for it.

        The runner's own poll writes to the server's database, which would hold up the UI. Asking for runs only reads.
        """
        with without_retries():
            self._apply_changed_settings()
            with contextlib.suppress(TabularMarkError):  # a fault of the vault, which `_keep_up` tells
                announce(self._workspace)
                self._settle()
            if not self._runner.has_slots_available():
                return False
            with get_client(sync_client=True) as client:
                tag = self._workspace.settings.name
                return bool(runs_in(client, [StateType.SCHEDULED], ["release", "investigate"], tag))

    async def _start_runs(self) -> None:
        """Has the runner poll for runs if one is due, or if its deployments would soon show as not ready."""
        try:
            if await asyncio.to_thread(self._has_runs_to_start) or time.monotonic() >= self._next_poll:
                # `Runner.start` would poll for us, but it kills every run and exits when the server has been away.
                async with asyncio.timeout(_POLL_TIMEOUT_SECONDS):
                    await self._runner._get_and_submit_flow_runs()  # type: ignore[no-untyped-call]
                self._next_poll = time.monotonic() + _READY_SECONDS
        except (httpx.HTTPError, TimeoutError) as error:
            self._applied_state = None  # the server may come back empty, or with a backlog
            if isinstance(error, TimeoutError):
                raise RetryableError("The Prefect server does not answer.") from None
            raise

    async def _notice_drops(self) -> None:
        if not isinstance(self._workspace.suspects, LocalLocation):
            await asyncio.sleep(_S3_SECONDS)
        await asyncio.to_thread(notice_drops, self._workspace)

    async def _sweep(self) -> None:
        """Waits, then gets the missing time stamps and removes the copies that have expired."""
        await asyncio.sleep(_SWEEP_SECONDS)
        await asyncio.to_thread(stamp_commitments, self._workspace)
        await asyncio.to_thread(remove_all_expired, self._workspace)

    def _keep_up(self) -> None:
        """Opens the workspace anew, reports overdue work, and sends the alerts that wait."""
        try:
            self._workspace = WorkspaceFolder.unlock(self._workspace.root)  # its settings or its key may have changed
        finally:  # while they are broken, the last good ones serve
            if time.monotonic() >= self._next_overdue_check:
                report_overdue(self._workspace)
                self._next_overdue_check = time.monotonic() + _OVERDUE_SECONDS
            send_pending(self._workspace)

    async def _repeat(
        self, work: Callable[[], Awaitable[None]], part: str, alert: Callable[[str], Alert], is_vital: bool = False
    ) -> None:
        """Does one part's `work` until it is cancelled. `alert` words the alert about a fault that lasts.

        The service is unhealthy while a part that `is_vital` finishes no round.
        """
        reporter = _FaultReporter(part, alert, self._warn)
        if is_vital:
            self._pulse.beat(part)
        while True:
            try:
                await work()
                reporter.succeeded()
                if is_vital:
                    self._pulse.beat(part)
            except Exception as error:
                await reporter.failed(self._workspace, error)
            await asyncio.sleep(_ROUND_SECONDS)

    async def run(self, ready: Callable[[], None]) -> None:
        await asyncio.to_thread(self._apply_changed_settings)
        await asyncio.to_thread(self._settle)  # before a run that was cancelled can be taken for dead
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        async with self._runner, asyncio.TaskGroup() as group:
            parts = [
                self._repeat(self._start_runs, "Starting runs", messages.about_outage, is_vital=True),
                self._repeat(self._notice_drops, "Watching for suspects", messages.about_watching, is_vital=True),
                self._repeat(partial(asyncio.to_thread, self._keep_up), "Upkeep", messages.about_service),
                self._repeat(self._sweep, "Removing old copies", messages.about_service),
            ]
            running = [group.create_task(part) for part in parts]
            ready()
            await stop.wait()
            for task in running:
                task.cancel()
            await self._runner.astop()


def serve(workspace: WorkspaceFolder, pulse: Pulse, ready: Callable[[], None], warn: Callable[[str], None]) -> None:
    """Serves until SIGINT or SIGTERM. It calls `ready` once it is at work, and `warn` with each line for the user."""
    # A run imports from its current folder first, where a user's `secrets.py` or `random.py` would hide Python's.
    empty = Path(workspace.root, ".prefect", "empty")
    empty.mkdir(parents=True, exist_ok=True)
    os.environ["PYTHONSAFEPATH"] = "1"
    with contextlib.chdir(empty):
        asyncio.run(_Service(workspace, pulse, warn).run(ready))
