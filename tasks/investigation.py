"""The tasks of the investigation flow."""

import logging

from tabularmark.alerts import messages
from tabularmark.folder import WorkspaceFolder
from tabularmark.investigating import drops
from tabularmark.storage.snapshot import Snapshot
from tabularmark.vault.audit import timestamp
from tabularmark.vault.drops import Drop
from tabularmark.vault.findings import Investigation
from tabularmark_core.running.runner import Runner
from tasks import artifacts, this_run
from tasks.boundary import step


@step("trace {drop.label}")
def trace_suspect(workspace: WorkspaceFolder, drop: Drop, taken: Snapshot, runner: Runner) -> Investigation:
    return drops.examine(workspace, drop, taken, runner)


@step("record {drop.label}", retry=True)
def record(workspace: WorkspaceFolder, drop: Drop, result: Investigation) -> Investigation:
    return drops.close(workspace, drop, result)


def show(workspace: WorkspaceFolder, drop: Drop, result: Investigation, is_new: bool) -> None:
    if not is_new:
        this_run.log(f"The same content was investigated at {timestamp(result.created)}, as {result.file}.")
        this_run.log("This is what was found then. Retry this run to trace it anew.")
    this_run.rename(f"investigate {drop.label}: {result.outcome}{'' if is_new else ', as before'}")
    for line in messages.about_investigation(result, workspace.vault.buyers.titles()).body.splitlines():
        this_run.log(line, logging.WARNING if result.verdict in ("traced", "failed") else logging.INFO)
    artifacts.finding(workspace, result)
