"""`tabularmark doctor`."""

from typing import Annotated

import typer

from tabularmark_cli.shared import AsJson, emit, options, say


def doctor(
    json: AsJson = False,
    test_alert: Annotated[bool, typer.Option("--test-alert", help="Send a test alert to every receiver.")] = False,
) -> None:
    """Try what a release and an investigation will need. The exit code is 1 if anything fails."""
    from deployments.doctor import examine

    failed = False
    for check in examine(options.workspace, test_alert):
        failed |= check.status == "failed"
        if json:
            emit(vars(check))
        else:
            say(f"{check.status:<7}  {check.check}: {check.detail}")
    raise typer.Exit(int(failed))
