"""`tabularmark init`, `serve`, `deploy`, `alerts`, `demo` and `doctor`."""

import os
import signal
import tempfile
from contextlib import nullcontext
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from tabularmark_cli.publishing import load_release_flow
from tabularmark_cli.shared import (
    AsJson,
    absolute,
    emit,
    open_records,
    open_workspace,
    options,
    progress,
    say,
    say_with_warnings,
    table,
    warn,
)
from tabularmark_cli.tracing import show_investigation
from tabularmark_core.errors import TabularMarkError


def init() -> None:
    """Make the current folder a workspace: settings, vault, master key and `.gitignore`. It replaces nothing."""
    from tabularmark.folder import WorkspaceFolder

    workspace = WorkspaceFolder.create((options.workspace or Path()).absolute())
    say(f"The workspace in {workspace.root} is ready. Next: `tabularmark buyer add NAME...`.")
    say(f"Back up the master key in {workspace.keys}. Without it no copy can be traced.")


def serve(
    port: Annotated[int, typer.Option(min=0, max=65535, help="The Prefect server's port.")] = 4200,
    host: Annotated[
        str, typer.Option(help="The address to listen on. Beyond loopback, PREFECT_SERVER_API_AUTH_STRING is needed.")
    ] = "127.0.0.1",
    monitor_port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="The port of /health and /metrics. Else 4201, if it is free.")
    ] = None,
    metrics_by_buyer: Annotated[bool, typer.Option("--metrics-by-buyer", help="Name buyers in the metrics.")] = False,
) -> None:
    """Run scheduled releases, and investigate files as they are dropped, until Ctrl-C."""
    from deployments.server import hosted, listen_for_monitors, login_for
    from tabularmark.alerts.sending import check_receivers

    for number in (signal.SIGINT, signal.SIGTERM):  # until it is up, either simply interrupts
        signal.signal(number, signal.default_int_handler)
    workspace = open_workspace()
    check_receivers(workspace)
    if not workspace.settings.alerts:
        warn("No one receives alerts, so they wait in the vault. Set TABULARMARK_ALERTS.")
    login = login_for(host)
    with hosted(workspace.root, host, port, meanwhile=lambda: import_module("deployments.serve")) as server:
        from deployments.monitoring import VaultMetrics, monitored
        from deployments.serve import serve as run

        def ready() -> None:
            say(f"Prefect UI: {server.ui}\nStatus: {workspace.vault.pages.status_address()}")
            say(f"Health: {monitor}/health\nMetrics: {monitor}/metrics")
            say(f"Watching {workspace.suspects.uri}. Press Ctrl-C to stop.")

        listener, monitor = listen_for_monitors(host, monitor_port)
        with monitored(listener, login, VaultMetrics(workspace.root, metrics_by_buyer)) as pulse:
            run(workspace, pulse, ready, warn)
    say("Stopped.")


def deploy(
    pool: Annotated[str, typer.Option(help="A work pool on the server in PREFECT_API_URL.")],
    folder: Annotated[str | None, typer.Option(help="The workspace's path on the workers, if it differs.")] = None,
) -> None:
    """Apply the deployments to a work pool, on your Prefect server or Prefect Cloud."""
    from deployments.server import connected

    workspace = open_workspace()
    if not os.environ.get("PREFECT_API_URL"):
        raise TabularMarkError("Set PREFECT_API_URL to the server that has the pool, and PREFECT_API_KEY for Cloud.")
    with connected(workspace.root):
        from deployments.definitions import apply_to_pool

        applied = apply_to_pool(workspace, pool, folder or str(workspace.root))
    for name in applied.names:
        say(f"Applied {name}")
    say(f"Status: {workspace.vault.pages.status_address()}")
    if applied.faults:
        reasons = "".join(f"\n  - {dataset}: {fault}" for dataset, fault in applied.faults.items())
        raise TabularMarkError(f"These datasets were not applied:{reasons}")


def alerts(send: Annotated[bool, typer.Option("--send", help="Try to send them now.")] = False) -> None:
    """List the alerts that have not reached every receiver."""
    from tabularmark.alerts.sending import check_receivers, send_pending
    from tabularmark.vault.audit import timestamp

    workspace = open_workspace() if send else open_records()
    if send:
        check_receivers(workspace)
        say(f"Delivered {send_pending(workspace, due_only=False):,} alert(s).")
    pending = workspace.vault.outbox.pending()
    table(
        ["Raised", "Tries", "Alert"],
        [(timestamp(waiting.created), waiting.attempts, waiting.alert.title) for waiting in pending],
        "No alert is waiting.",
    )
    if send and pending:
        raise TabularMarkError(
            "Some alerts are still waiting. Check TABULARMARK_ALERTS, and that the receivers are up."
        )


def demo(
    file: Annotated[str | None, typer.Argument(help="A table of your own, instead of a generated one.")] = None,
    keep: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Keep the workspace in this new folder.")] = None,
    product: Annotated[bool, typer.Option("--product", help="Use related tables.")] = False,
) -> None:
    """Publish a generated table, or FILE, in a throw-away workspace, trace a leak of it, and verify the case."""
    from deployments.demo import Demo, ProductDemo
    from deployments.server import connected

    demo_class = ProductDemo if product else Demo
    with nullcontext(keep) if keep else tempfile.TemporaryDirectory(prefix="tabularmark-demo-") as folder:
        with progress("Profiling the source"):
            story = demo_class(Path(folder).absolute(), file and absolute(file))
        say_with_warnings(story.added)
        with connected(story.workspace.root, meanwhile=load_release_flow):
            with progress("Publishing"):
                published = story.publish()
            say(f"\nRelease {published.id} went to {', '.join(published.copies)}.")
            for description, path in story.leaks(published):
                say(f"\n{description}")
                show_investigation(story.investigate(path, with_report=keep is not None))
        story.check()
        say(f"\nThe demo leaked {story.leaker}'s copy, and tracing named {story.leaker} and no one else.")
        say(f"\nThe seller writes a case, and an expert checks it against the manifest that {story.leaker} got.")
        say_with_warnings(story.verify_case())


def doctor(
    json: AsJson = False,
    test_alert: Annotated[bool, typer.Option("--test-alert", help="Send a test alert to every receiver.")] = False,
) -> None:
    """Try what a release and an investigation will need. The exit code is 1 if anything fails."""
    from deployments.doctor import examine

    failed = False
    for check in examine(options.workspace, test_alert):
        if check.status == "failed":
            failed = True
        if json:
            emit(vars(check))
        else:
            say(f"{check.status:<7}  {check.check}: {check.detail}")
    raise typer.Exit(1 if failed else 0)
