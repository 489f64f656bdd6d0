"""`tabularmark trace`, `probe`, `investigate` and `findings`.

`tabularmark evidence` and `verify`.
"""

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


def summary_options(source: str | None, where: list[str] | None, by: list[str] | None) -> "SummaryOptions":
    from tabularmark.searching.datasets import SummaryOptions

    return SummaryOptions(source and absolute(source), where or (), by or ())


def show(result: "Investigation", json: bool = False) -> None:
    from tabularmark.results.findings import finding_of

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
    source: Source = None,
    where: Where = None,
    by: By = None,
) -> None:
    """Say whose copy each file was. This is a quick look: nothing is recorded and no alert is sent."""
    from tabularmark.investigating.suspects import quick_look

    workspace, failed = open_workspace(), False
    options = summary_options(source, where, by)
    for suspect in [files] if together else [[file] for file in files]:
        with progress(f"Reading {(name := ', '.join(suspect))}"):
            result = quick_look(workspace, name, [workspace.locate(absolute(file)) for file in suspect], options)
        if report and result.finding:
            from tabularmark.reports.finding import write_report

            result = replace(result, report=write_report(workspace, result))
        show(result, json)
        failed |= result.finding is None
    raise typer.Exit(int(failed))


def probe(
    name: Annotated[str, typer.Argument(help="A dataset, a product, or PRODUCT/TABLE.")],
    out: Annotated[Path, typer.Option(metavar="SHEET", help="A file that ends in .csv or .xlsx.")],
    where: Annotated[list[str] | None, typer.Option(metavar="CONDITION", help="Which rows their product has.")] = None,
    by: Annotated[list[str] | None, typer.Option(metavar="COLUMN", help="What it can be searched by.")] = None,
    colluders: Annotated[int, typer.Option(help="How many buyers may have merged their copies.")] = 1,
    source: Source = None,
) -> None:
    """Write the rows that are most worth looking up in someone's product. Once it is filled in, trace the sheet."""
    from tabularmark.investigating import probing

    with progress("Choosing the rows"):
        given = source and absolute(source)
        sheet = probing.probe(open_workspace(), name, out.absolute(), where or (), by or (), colluders, given)
    say_with_warnings(sheet)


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


Found = Annotated[str | None, typer.Option(metavar="DAY", help="When the file was found. No later release counts.")]


def _day(text: str | None) -> date | None:
    if text is None:
        return None
    from tabularmark.settings.names import day_of

    return day_of(text)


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

    workspace, options = open_workspace(), CaseOptions(_day(found), open_all, summary_options(source, where, by))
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
    """Check a download or a case. It needs no workspace and no network."""
    from tabularmark.cases import verifying

    result = verifying.verify(path.absolute(), key, manifest or (), authority, _day(found))
    emit(asdict(result)) if json else say_with_warnings(result)
