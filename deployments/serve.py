"""Serves a workspace's deployments, with the watcher beside them, until it is told to stop."""

import asyncio
import contextlib
import os
import signal
from collections.abc import Callable
from pathlib import Path
from uuid import UUID

from prefect.client.orchestration import get_client
from prefect.exceptions import ObjectNotFound
from prefect.runner import Runner

from deployments.definitions import deployments_of, remove_others
from flows.watcher import sweep
from tabularmark.folder import SETTINGS_FILE, WorkspaceFolder
from tabularmark.storage import LocalLocation
from tabularmark_core.errors import explain

_SWEEP_SECONDS = {True: 0.5, False: 3.0}  # by whether suspects are local; each look at S3 is a paid request


class _Service:
    def __init__(self, workspace: WorkspaceFolder, warn: Callable[[str], None]) -> None:
        self._root, self._warn = workspace.root, warn
        name, limit = workspace.settings.name, workspace.settings.parallel_runs
        # The runner's own pausing fails on a deployment that has been removed since.
        self._runner = Runner(name, query_seconds=0.5, prefetch_seconds=0, limit=limit, pause_on_shutdown=False)
        self._served: list[UUID] = []
        self._applied: object = None

    async def _apply_changed_settings(self, workspace: WorkspaceFolder) -> None:
        files = [self._root / SETTINGS_FILE, *sorted(self._root.glob("datasets/*.yaml"))]
        if (state := [(file, file.stat().st_mtime_ns) for file in files]) != self._applied:
            deployments = deployments_of(workspace, str(self._root))
            self._served = [await self._runner.aadd_deployment(deployment) for deployment in deployments]
            await asyncio.to_thread(remove_others, workspace, deployments)
            self._applied = state

    async def _watch(self) -> None:
        last_fault = None
        while True:
            local = False
            try:
                workspace = WorkspaceFolder.open(self._root)  # anew, as its settings and its key may have changed
                local = isinstance(workspace.suspects, LocalLocation)
                await asyncio.to_thread(sweep, workspace)
                await self._apply_changed_settings(workspace)
                last_fault = None
            except Exception as error:
                if (fault := str(explain(error))) != last_fault:
                    self._warn(last_fault := fault)
            await asyncio.sleep(_SWEEP_SECONDS[local])

    async def run(self, ready: Callable[[], None]) -> None:
        await self._apply_changed_settings(WorkspaceFolder.open(self._root))
        stop = asyncio.Event()
        running = asyncio.create_task(self._runner.start())
        running.add_done_callback(lambda _: stop.set())
        while not self._runner.started and not stop.is_set():
            await asyncio.sleep(0.05)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        watching = asyncio.create_task(self._watch())
        ready()
        await stop.wait()
        watching.cancel()
        if not running.done():
            await self._runner.astop()
        await running
        await self._pause()

    async def _pause(self) -> None:
        """Or scheduled runs would pile up with no one to start them."""
        async with get_client() as client:
            for deployment in self._served:
                with contextlib.suppress(ObjectNotFound):
                    await client.pause_deployment(deployment)


def serve(workspace: WorkspaceFolder, ready: Callable[[], None], warn: Callable[[str], None]) -> None:
    # A run imports from its current folder first, where a user's `secrets.py` or `random.py` would hide Python's.
    empty = Path(workspace.root, ".prefect", "empty")
    empty.mkdir(parents=True, exist_ok=True)
    os.environ["PYTHONSAFEPATH"] = "1"
    with contextlib.chdir(empty):
        asyncio.run(_Service(workspace, warn).run(ready))
