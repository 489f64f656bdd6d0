"""Every check of `tabularmark doctor`, in the order that a release and an investigation would meet them."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from deployments.server import running_server
from tabularmark.checkup import records
from tabularmark.checkup.check import Check, tried
from tabularmark.checkup.places import check_places
from tabularmark.folder import WorkspaceFolder
from tabularmark_core.errors import explain


def _check_prefect(workspace: WorkspaceFolder) -> Iterator[Check]:
    """Yields the checks of the Prefect server, the schedules and the trigger.

    It starts no server: the question is whether one would be there on its own.
    """
    schedules, _ = workspace.schedules()  # a dataset's own line tells its fault
    try:
        if server := running_server(workspace.root):
            from deployments.health import require_answer

            require_answer(server.api)
    except Exception as error:
        yield Check("prefect", "failed", str(explain(error)))
        return
    if server is None:
        fix = "Start `tabularmark serve`, or set PREFECT_API_URL."
        detail = f"No server is running, so no schedule fires and no dropped file is investigated. {fix}"
        yield Check("prefect", "failed" if schedules else "warning", detail)
        return
    from deployments import inspecting

    yield Check("prefect", "ok", f"{urlsplit(server.api).hostname} answers")
    for dataset, schedule in schedules.items():
        yield tried(f"schedule {dataset}", partial(inspecting.check_schedule, workspace, dataset, schedule))
    yield tried("trigger", partial(inspecting.check_trigger, workspace))


def examine(folder: Path | None, test_alert: bool) -> Iterator[Check]:
    """Yields each check as it is made. Those that need the vault are left out if the vault fails."""
    try:
        workspace = WorkspaceFolder.open(folder)
    except Exception as error:
        yield Check("settings", "failed", str(explain(error)))
        return
    yield Check("settings", "ok", str(workspace.root))
    yield tried("key", partial(records.check_key, workspace))
    vault_check = tried("vault", partial(records.check_vault, workspace))
    yield vault_check
    has_vault = vault_check.status == "ok"
    yield from check_places(workspace, with_vault=has_vault)
    yield from _check_prefect(workspace)
    yield tried("receivers", partial(records.check_alerting, workspace, test_alert))
    if has_vault:
        yield from records.check_records(workspace)
