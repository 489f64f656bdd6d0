"""The tasks of the investigation flow."""

from tabularmark.folder import WorkspaceFolder
from tabularmark.investigating import drops
from tabularmark.storage.snapshot import Snapshot
from tabularmark.vault.drops import Drop
from tabularmark.vault.findings import Investigation
from tabularmark_core.running.runner import Runner
from tasks import artifacts
from tasks.boundary import step


@step("trace {drop.label}")
def trace_suspect(workspace: WorkspaceFolder, drop: Drop, taken: Snapshot, runner: Runner) -> Investigation:
    return drops.examine(workspace, drop, taken, runner)


@step("record {drop.label}", retry=True)
def record(workspace: WorkspaceFolder, drop: Drop, result: Investigation) -> Investigation:
    result = drops.close(workspace, drop, result)
    artifacts.finding(result)
    return result
