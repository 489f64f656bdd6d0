"""`tabularmark trace`, `probe`, `investigate`, `findings`, `evidence` and `verify`."""

from dataclasses import asdict, replace
from datetime import date
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tabularmark_cli.shared import (
    AsJson,
    absolute,
    complain,
    emit,
    open_records,
    open_workspace,
    progress,
    say,
    say_with_warnings,
    table,
)
from tabularmark_core.errors import TabularMarkError

if TYPE_CHECKING:
    from tabularmark.searching.datasets import SummaryOptions
    from tabularmark.vault.findings import Investigation

Files = Annotated[list[str], typer.Argument(metavar="FILE", help="Files, folders of parts, or addresses in a store.")]
Source = Annotated[
    str | None, typer.Option(metavar="FILE", help="The table that was published, if it and its copies are gone.")
]
Where = Annotated[list[str] | None, typer.Option(metavar="CONDITION", help="Which rows a summary is of.")]
By = Annotated[list[str] | None, typer.Option(metavar="COLUMN", help="What a summary is grouped by.")]
Found = Annotated[str | None, typer.Option(metavar="DAY", help="When the file was found. No later release counts.")]


def _day(text: str | None) -> date | None:
    if text is None:
        return None
    from tabularmark.settings.names import day_of

    return day_of(text)


def _summary_options(source: str | None, where: list[str] | None, by: list[str] | None) -> "SummaryOptions":
    from tabularmark.searching.datasets import SummaryOptions

    return SummaryOptions(source and absolute(source), where or (), by or ())


def show_investigation(result: "Investigation", json: bool = False) -> None:
    """Prints an investigation's finding, and any error on standard error."""
    if result.error:
        complain(result.error)
    if json:
        emit(result.to_json())
    elif result.finding:
        say(f"{result.file}: {result.finding}")
        if result.report:
            say(f"  report: {result.report}")


def trace(
    files: Files,
    json: AsJson = False,
    report: Annotated[bool, typer.Option("--report", help="Also write each file's HTML report.")] = False,
    together: Annotated[bool, typer.Option("--together", help="Add up the files' evidence, as one suspect.")] = False,
    source: Source = None,
    where: Where = None,
    by: By = None,
) -> None:
    """Say whose copy each file was. Nothing is recorded and no alert is sent."""
    from tabularmark.investigating.suspects import quick_look

    workspace = open_workspace()
    options = _summary_options(source, where, by)
    suspects = [files] if together else [[file] for file in files]
    failed = False
    for suspect in suspects:
        name = ", ".join(suspect)
        with progress(f"Reading {name}"):
            result = quick_look(workspace, name, [workspace.locate(absolute(file)) for file in suspect], options)
        if report and result.finding:
            from tabularmark.reports.finding import write_report

            result = replace(result, report=write_report(workspace, result))
        show_investigation(result, json)
        if result.finding is None:
            failed = True
    raise typer.Exit(1 if failed else 0)


def probe(
    name: Annotated[str, typer.Argument(help="A dataset, a product, or PRODUCT/TABLE.")],
    out: Annotated[
        Path, typer.Option(metavar="SHEET", help="A .csv or .xlsx file: new, or a sheet that is still blank.")
    ],
    where: Annotated[list[str] | None, typer.Option(metavar="CONDITION", help="Which rows their product has.")] = None,
    by: Annotated[list[str] | None, typer.Option(metavar="COLUMN", help="What it can be searched by.")] = None,
    colluders: Annotated[int, typer.Option(metavar="N", help="How many buyers may have merged their copies.")] = 1,
    source: Source = None,
) -> None:
    """Write the rows to look up in someone's product. Fill in the sheet, and trace it."""
    from tabularmark.investigating import probing

    with progress("Choosing the rows"):
        given = source and absolute(source)
        sheet = probing.probe(open_workspace(), name, out.absolute(), where or (), by or (), colluders, given)
    say_with_warnings(sheet)


def investigate(files: Files, json: AsJson = False) -> None:
    """Trace each file in a Prefect flow, record the finding, write its report and alert."""
    from deployments.server import connected
    from tabularmark.investigating.drops import request_investigation

    workspace = open_workspace()
    failed = False
    with connected(workspace.root, meanwhile=lambda: import_module("flows.investigation")):
        from flows.investigation import investigate as run

        for file in files:
            try:
                with progress(f"Reading {file}"):
                    results = run(request_investigation(workspace, absolute(file)).reference, str(workspace.root))
                show_investigation(results[0], json)
            except TabularMarkError as error:
                complain(str(error))
                failed = True
    raise typer.Exit(1 if failed else 0)


def findings(json: AsJson = False) -> None:
    """List what investigations have found, oldest first."""
    from tabularmark.vault.audit import timestamp

    rows = []
    for result in open_records().vault.findings.all():
        if json:
            emit(result.to_json())
        accused = ", ".join(entry.buyer for entry in result.finding.accused) if result.finding else ""
        rows.append(
            (timestamp(result.created), result.verdict, accused, result.file, result.error or result.report or "")
        )
    if not json:
        empty = "No findings yet. They come from `tabularmark investigate`, and from files dropped under `serve`."
        table(["When", "Verdict", "Accused", "File", "Report or error"], rows, empty)


def evidence(
    files: Files,
    buyer: Annotated[str, typer.Option(metavar="NAME", help="Whom the file names.")],
    out: Annotated[Path, typer.Option(metavar="CASE.zip", help="A new file.")],
    found: Found = None,
    open_all: Annotated[
        bool, typer.Option("--open-all", help="Also show rows and columns beyond their grant.")
    ] = False,
    source: Source = None,
    where: Where = None,
    by: By = None,
) -> None:
    """Write a case that the buyer's expert can check. Several files are one suspect."""
    from tabularmark.cases.building import CaseOptions, make_case

    workspace = open_workspace()
    options = CaseOptions(_day(found), open_all, _summary_options(source, where, by))
    with progress("Tracing the suspect"), workspace.scratch() as scratch:
        places = [workspace.locate(absolute(file)) for file in files]
        case = make_case(workspace, places, buyer, out.absolute(), options, scratch)
    say_with_warnings(case)


def verify(
    path: Annotated[Path, typer.Argument(metavar="FOLDER|CASE.zip", help="A download, or a case.")],
    key: Annotated[Path, typer.Option(metavar="PUBLIC_KEY", help="A file with the seller's public key.")],
    manifest: Annotated[list[Path] | None, typer.Option(metavar="FILE", help="The buyer's own manifest.")] = None,
    authority: Annotated[Path | None, typer.Option(metavar="FILE", help="The root certificate of time stamps.")] = None,
    found: Found = None,
    json: AsJson = False,
) -> None:
    """Check a download or a case. It needs no workspace and no network, and exits with 1 unless all holds."""
    from tabularmark.cases import verifying

    result = verifying.verify(path.absolute(), key, manifest or (), authority, _day(found))
    if json:
        emit(asdict(result))
    else:
        say_with_warnings(result)
