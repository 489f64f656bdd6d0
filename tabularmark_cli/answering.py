"""`tabularmark explain` and `deliveries`."""

import sys
from dataclasses import asdict, astuple, fields
from typing import Annotated

import typer

from tabularmark_cli.shared import AsJson, emit, open_records, open_workspace, progress, say_with_warnings, table


def explain(
    name: str,
    buyer: str,
    where: Annotated[list[str], typer.Option(metavar="CONDITION", help="Which rows, such as id=5874. At most 20.")],
    correct: Annotated[
        bool, typer.Option("--correct", help="Deliver these rows as the source has them from now on, to all buyers.")
    ] = False,
    release: Annotated[str | None, typer.Option(help="An older release than the buyer's last.")] = None,
    source: Annotated[
        str | None, typer.Option(metavar="FILE", help="The table that was published, if it and their copy are gone.")
    ] = None,
    json: AsJson = False,
) -> None:
    """Say what a buyer was given in a few rows, whether a cell is our mark, and what the source had."""
    from tabularmark import Workspace

    workspace = Workspace(open_workspace().root)
    with progress("Reading the rows"):
        explained = workspace.explain(name, buyer, where=where, correct=correct, release=release, source=source)
    if json:
        emit(asdict(explained))
    else:
        say_with_warnings(explained)


def deliveries(
    context: typer.Context,
    name: Annotated[str | None, typer.Argument(help="Only this dataset's.")] = None,
    buyer: Annotated[str | None, typer.Option(metavar="NAME", help="Only this buyer's.")] = None,
    since: Annotated[str | None, typer.Option(metavar="DAY", help="The first day, in UTC.")] = None,
    until: Annotated[str | None, typer.Option(metavar="DAY", help="The last day.")] = None,
    csv: Annotated[bool, typer.Option("--csv", help="Write CSV to standard output.")] = False,
    json: AsJson = False,
) -> None:
    """List each delivery with its buyer, release, time, rows, bytes and grant, oldest first."""
    from tabularmark import Workspace
    from tabularmark.results.answers import Delivery
    from tabularmark.spreadsheets import as_csv

    if csv and json:
        context.fail("Give either --csv or --json.")
    found = Workspace(open_records().root).deliveries(name, buyer=buyer, since=since, until=until)
    header = [field.name for field in fields(Delivery)]
    rows = [[_cell(value) for value in astuple(delivery)] for delivery in found]
    if json:
        for delivery in found:
            emit(asdict(delivery))
    elif csv:
        sys.stdout.buffer.write(as_csv([header, *(list(map(str, row)) for row in rows)]))
    else:
        table([title.capitalize() for title in header], rows, "No deliveries.")


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else value
