"""`tabularmark trace`, `investigate` and `findings`."""

from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Annotated

import typer

from tabularmark_cli.shared import AsJson, absolute, complain, emit, open_workspace, progress, say, table
from tabularmark_core.errors import TabularMarkError

if TYPE_CHECKING:
    from tabularmark.vault.findings import Investigation

Files = Annotated[list[str], typer.Argument(metavar="FILE", help="Files, folders of parts, or addresses in a store.")]


def show(result: "Investigation", json: bool = False) -> None:
    from tabularmark.results.finding import finding_of

    if result.error:
        complain(result.error)
    if json:
        emit(result.to_json())
    elif result.finding:
        say(f"{result.file}: {finding_of(result.finding)}" + (f"\n  report: {result.report}" if result.report else ""))


def trace(
    files: Files,
    json: AsJson = False,
    report: Annotated[bool, typer.Option("--report", help="Also write each file's HTML report.")] = False,
    together: Annotated[bool, typer.Option("--together", help="Add up the files' evidence, as one suspect.")] = False,
) -> None:
    """Say whose copy each file was. This is a quick look: nothing is recorded and no alert is sent."""
    from tabularmark.investigating.suspects import quick_look

    workspace, failed = open_workspace(), False
    for suspect in [files] if together else [[file] for file in files]:
        with progress(f"Reading {(name := ', '.join(suspect))}"):
            result = quick_look(workspace, name, [workspace.locate(absolute(file)) for file in suspect])
        if report and result.finding:
            from tabularmark.reports.finding import write_report

            result = replace(result, report=write_report(workspace, result))
        show(result, json)
        failed |= result.finding is None
    raise typer.Exit(int(failed))


def investigate(files: Files, json: AsJson = False) -> None:
    """Run the investigation flow on each file: trace it, record the finding, write its report and alert."""
    from deployments.server import connected
    from tabularmark.investigating.drops import request_investigation

    workspace, failed = open_workspace(), False
    with connected(workspace.root, meanwhile=lambda: import_module("flows.investigation")):
        from flows.investigation import investigate as run

        for file in files:
            try:
                with progress(f"Reading {file}"):
                    results = run(request_investigation(workspace, absolute(file)).reference, str(workspace.root))
                show(results[0], json)
            except TabularMarkError as error:
                complain(str(error))
                failed = True
    raise typer.Exit(int(failed))


def findings(json: AsJson = False) -> None:
    """List what investigations have found, oldest first."""
    from tabularmark.vault.audit import timestamp

    rows = []
    for result in open_workspace().vault.findings.all():
        if json:
            emit(result.to_json())
        accused = ", ".join(entry.buyer for entry in result.finding.accused) if result.finding else ""
        rows.append(
            (timestamp(result.created), result.verdict, accused, result.file, result.error or result.report or "")
        )
    if not json:
        empty = "No findings yet. They come from `tabularmark investigate`, and from files dropped under `serve`."
        table(["When", "Verdict", "Accused", "File", "Report or error"], rows, empty)
