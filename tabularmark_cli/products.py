"""`tabularmark product`."""

from collections import defaultdict
from typing import Annotated, Literal

import typer

from tabularmark_cli.datasets import IfUntraceable, KeepDays, NewColumns, parse_marks
from tabularmark_cli.shared import open_workspace, progress, say, say_with_warnings

app = typer.Typer(no_args_is_help=True, help="Add related tables as one product. Other commands take it as a dataset.")


def _pairs(options: list[str] | None, flag: str, example: str) -> dict[str, str]:
    pairs = [option.partition("=") for option in options or []]
    if not all(name and value for name, _, value in pairs):
        raise typer.BadParameter(f"write it as {flag} {example}", param_hint=flag)
    return {name: value for name, _, value in pairs}


@app.command()
def add(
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
    trace_from: Annotated[
        int, typer.Option(min=1, metavar="ROWS", help="The smallest leak of a table to trace.")
    ] = 1000,
    colluders: Annotated[int, typer.Option(min=1, max=20, metavar="N", help="How many buyers may merge copies.")] = 5,
    buyer: Annotated[list[str] | None, typer.Option(help="Deliver only to these buyers.")] = None,
    format: Annotated[Literal["csv", "parquet"] | None, typer.Option(help="The format of the copies.")] = None,
    if_untraceable: IfUntraceable = "refuse",
    new_columns: NewColumns = "hold",
    keep_days: KeepDays = None,
    cron: Annotated[str | None, typer.Option(help="When `serve` publishes it, as five cron fields.")] = None,
    timezone: Annotated[str, typer.Option(help="The time zone of --cron.")] = "UTC",
    newest: Annotated[
        bool, typer.Option("--newest", help="SOURCE is a folder whose newest version is the source.")
    ] = False,
) -> None:
    """Find the tables and their keys, and write the settings and suites. Without marks, some are proposed."""
    from tabularmark import Workspace

    reading, workspace = defaultdict[str, dict[str, object]](dict), open_workspace()
    for setting, value in _pairs(read, "--read", "lines.decimal=,").items():
        reading[setting.partition(".")[0]][setting.partition(".")[2]] = value
    with progress("Profiling the tables"):
        added = Workspace(workspace.root).add_product(
            name,
            source,
            parse_marks(mark),
            tables=table or (),
            follow=follow or (),
            keys=key or (),
            row_ids=row_id or (),
            withhold=_pairs(withhold, "--withhold", "orders=1%"),
            plant=_pairs(plant, "--plant", "orders=decoys.csv"),
            read=reading,
            trace_from=trace_from,
            colluders=colluders,
            buyers=buyer or None,
            format=format,
            if_untraceable=if_untraceable,
            new_columns=new_columns,
            keep_days=keep_days,
            newest=newest,
            schedule={"cron": cron, "timezone": timezone} if cron else None,
        )
    say_with_warnings(added)
    say(f"\nSettings: {workspace.dataset_files(added.name)[0]}\nSuites:   {workspace.dataset(added.name).suites}")
    say(f"Next, measure it with `tabularmark assess {name}`, or deliver it with `tabularmark publish {name}`.")
