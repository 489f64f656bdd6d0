"""`tabularmark product`."""

from collections import defaultdict
from typing import Annotated

import typer

from tabularmark_cli import setting_flags as flags
from tabularmark_cli.shared import open_workspace, progress, say, say_with_warnings

app = typer.Typer(no_args_is_help=True, help="Add related tables as one product. Other commands take it as a dataset.")


def _pairs(options: list[str] | None, flag: str, example: str) -> dict[str, str]:
    """Returns the values of a flag that is written NAME=VALUE, by name."""
    pairs = [option.partition("=") for option in options or []]
    if not all(name and value for name, _, value in pairs):
        raise typer.BadParameter(f"write it as {flag} {example}", param_hint=flag)
    return {name: value for name, _, value in pairs}


def _reading_by_table(options: list[str] | None) -> dict[str, dict[str, object]]:
    """Returns each table's `read` settings, from options such as --read lines.sheet=Lines."""
    reading = defaultdict[str, dict[str, object]](dict)
    for name, value in _pairs(options, "--read", "lines.decimal=,").items():
        table, _, setting = name.partition(".")
        reading[table][setting] = value
    return reading


@app.command(cls=flags.CommandWithSettings)
def add(
    context: typer.Context,
    name: str,
    source: Annotated[str, typer.Argument(help="A folder, a zip, a workbook, or the URL of a database.")],
    table: Annotated[list[str] | None, typer.Option(help="A table to sell. Without any, all are sold.")] = None,
    mark: Annotated[
        list[str] | None, typer.Option(metavar="TABLE.COLUMN=LIMIT", help="The most that a column's cells may change.")
    ] = None,
    follow: Annotated[
        list[str] | None, typer.Option(metavar="TABLE.COLUMN", help="A total that is computed again with a mark.")
    ] = None,
    withhold: Annotated[
        list[str] | None, typer.Option(metavar="TABLE=SHARE", help="The most of a table's rows that a copy may lack.")
    ] = None,
    plant: Annotated[list[str] | None, typer.Option(metavar="TABLE=FILE", help="Decoy rows for a table.")] = None,
    key: Annotated[
        list[str] | None, typer.Option(metavar="CHILD.COLUMN=PARENT.COLUMN", help="A foreign key besides those found.")
    ] = None,
    row_id: Annotated[
        list[str] | None, typer.Option(metavar="TABLE.COLUMN", help="A column that names each row for good.")
    ] = None,
    read: Annotated[
        list[str] | None, typer.Option(metavar="TABLE.SETTING=VALUE", help="How a table is read, as in lines.decimal=,")
    ] = None,
    trace_from: flags.TraceFrom = None,
    colluders: flags.Colluders = None,
    buyers: flags.Buyers = None,
    format: flags.Format = None,
    if_untraceable: flags.IfUntraceable = None,
    new_columns: flags.NewColumns = None,
    keep_days: flags.KeepDays = None,
    cron: str | None = None,
    timezone: str | None = None,
    newest: flags.Newest = False,
) -> None:
    """Add the tables of a folder, zip, workbook or database, with their keys. Without marks, some are proposed."""
    from tabularmark import Workspace
    from tabularmark.settings.keywords import TermsOfSale

    workspace = open_workspace()
    reading = _reading_by_table(read)
    settings = flags.given_settings(context, TermsOfSale.__annotations__)
    settings["schedule"] = flags.given_schedule(context)
    with progress("Profiling the tables"):
        added = Workspace(workspace.root).add_product(
            name,
            source,
            flags.parse_marks(mark),
            tables=table or (),
            follow=follow or (),
            keys=key or (),
            row_ids=row_id or (),
            withhold=_pairs(withhold, "--withhold", "orders=1%"),
            plant=_pairs(plant, "--plant", "orders=decoys.csv"),
            read=reading,
            **settings,
        )
    say_with_warnings(added)
    say(f"\nSettings: {workspace.dataset_files(added.name)[0]}\nSuites:   {workspace.dataset(added.name).suites}")
    say(f"Next, measure it with `tabularmark assess {name}`, or deliver it with `tabularmark publish {name}`.")
