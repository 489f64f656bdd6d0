"""`tabularmark evidence` and `verify`."""

from dataclasses import asdict
from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from tabularmark_cli.shared import AsJson, absolute, emit, open_workspace, progress, say_with_warnings
from tabularmark_cli.tracing import By, Files, Source, Where, summary_options

Found = Annotated[str | None, typer.Option(metavar="DAY", help="When the file was found. No later release counts.")]


def _day(text: str | None) -> date | None:
    if text is None:
        return None
    from tabularmark.settings.days import day_of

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
