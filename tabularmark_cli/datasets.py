"""`tabularmark dataset`.

`tabularmark assess`.
"""

from dataclasses import asdict
from functools import partial
from typing import Annotated, Literal

import typer

from tabularmark_cli.shared import AsJson, emit, open_workspace, options, progress, say, say_with_warnings, table
from tabularmark_core.errors import TabularMarkError

app = typer.Typer(no_args_is_help=True, help="Add, update, list and remove datasets.")

_Reading = partial(typer.Option, rich_help_panel="How the file is read, where that is in doubt")

Marks = Annotated[
    list[str] | None,
    typer.Option(metavar="COLUMN=LIMIT", help="The most that a column's cells may change: 0.5, 2%, 30s or category."),
]
KeepDays = Annotated[int | None, typer.Option(min=1, metavar="N", help="Remove delivered copies after this many days.")]
NewColumns = Annotated[
    Literal["hold", "deliver", "refuse"], typer.Option(help="What to do with a column that a later source gains.")
]
IfUntraceable = Annotated[
    Literal["refuse", "deliver"], typer.Option(help="What to do where even a whole copy would not name its buyer.")
]


def parse_marks(options: list[str] | None) -> dict[str, str]:
    from tabularmark_core.constraints.plan import Limit

    marks: dict[str, str] = {}
    for option in options or []:
        column, _, limit = option.rpartition("=")
        if not column or column in marks:
            raise typer.BadParameter("name each column once, as in --mark price=2%", param_hint="--mark")
        try:
            marks[column] = str(Limit.parse(limit))
        except TabularMarkError as error:
            raise typer.BadParameter(str(error), param_hint="--mark") from None
    return marks


@app.command()
def add(
    name: str,
    file: Annotated[str, typer.Argument(help="A file, a folder or prefix of part files, or the URL of a database.")],
    mark: Marks = None,
    query: Annotated[str | None, typer.Option(metavar="SQL", help="What to read, if FILE is a database.")] = None,
    follow: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="A derived column that is computed again with a mark.")
    ] = None,
    rule: Annotated[
        list[str] | None, typer.Option(help='A rule to keep besides those found, such as "total = net + tax".')
    ] = None,
    withhold: Annotated[
        str | None, typer.Option(metavar="SHARE", help="The most of the rows that a copy may lack, such as 1%.")
    ] = None,
    plant: Annotated[str | None, typer.Option(metavar="FILE", help="Decoy rows, some of which each copy gets.")] = None,
    row_id: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="A column that names each row for good. Repeat it for several."),
    ] = None,
    append: Annotated[bool, typer.Option("--append", help="Each source is a further part of one table.")] = False,
    trace_from: Annotated[
        int, typer.Option(min=1, metavar="ROWS", help="The smallest verbatim leak that must be traced.")
    ] = 1000,
    colluders: Annotated[
        int, typer.Option(min=1, max=20, metavar="N", help="How many buyers may merge their copies.")
    ] = 5,
    survive_noise: Annotated[
        str | None, typer.Option(metavar="SHARE", help="Propose marks that outlast this much noise, such as 10%.")
    ] = None,
    copied_from: Annotated[
        list[str] | None, typer.Option(metavar="DATASET", help="Allow sources that were made from copies of it.")
    ] = None,
    buyer: Annotated[list[str] | None, typer.Option(help="Deliver only to these buyers.")] = None,
    format: Annotated[Literal["csv", "parquet"] | None, typer.Option(help="The format of the copies.")] = None,
    manifest: Annotated[
        str, typer.Option(metavar="NAME", help="The name of each copy's manifest, or `beside` its folder.")
    ] = "manifest.json",
    if_shrunk: Annotated[
        Literal["warn", "refuse"], typer.Option(help="What to do with a source that has lost over a third of its rows.")
    ] = "warn",
    if_untraceable: IfUntraceable = "refuse",
    new_columns: NewColumns = "hold",
    keep_days: KeepDays = None,
    cron: Annotated[str | None, typer.Option(help="When `serve` publishes it, as five cron fields.")] = None,
    timezone: Annotated[str, typer.Option(help="The time zone of --cron.")] = "UTC",
    newest: Annotated[
        bool, typer.Option("--newest", help="FILE is a folder whose newest version is the source.")
    ] = False,
    newest_is: Annotated[Literal["file", "folder"] | None, typer.Option(help="What a version is, if in doubt.")] = None,
    encoding: Annotated[str | None, _Reading(help="The file's encoding.")] = None,
    separator: Annotated[str | None, _Reading(help="The file's separator.")] = None,
    quoting: Annotated[
        Literal["double", "none", "backslash", "both", "escaped"] | None,
        _Reading(help="How the file protects separators and quotes inside cells."),
    ] = None,
    decimal: Annotated[Literal[".", ","] | None, _Reading(help="The file's decimal mark.")] = None,
    day_first: Annotated[
        bool | None, _Reading("--day-first/--month-first", help="How to read a date such as 01/04/2025.")
    ] = None,
    header: Annotated[bool | None, _Reading(help="Whether the first row names the columns.")] = None,
    header_lines: Annotated[
        int | None, _Reading(min=1, metavar="N", help="The header's lines, with those of units.")
    ] = None,
    skip_lines: Annotated[int | None, _Reading(min=0, metavar="N", help="Lines above the table.")] = None,
    sheet: Annotated[str | None, _Reading(help="The sheet to mark.")] = None,
    ragged: Annotated[Literal["refuse", "keep"], _Reading(help="What to do with lines that are not rows.")] = "refuse",
    totals: Annotated[bool | None, _Reading(help="Whether rows of totals are told from data.")] = None,
) -> None:
    """Profile a table, and write its settings and a starter suite. Without marks, some are proposed."""
    from tabularmark import Workspace

    marks, workspace = parse_marks(mark), open_workspace()
    read: dict[str, object] = {
        "encoding": encoding,
        "separator": separator,
        "decimal": decimal,
        "header": header,
        "sheet": sheet,
    }
    read |= {"skip_lines": skip_lines, "header_lines": header_lines, "day_first": day_first}
    with progress("Profiling the source"):
        added = Workspace(workspace.root).add_dataset(
            name,
            file,
            marks,
            query=query,
            follow=follow or (),
            rules=rule or (),
            withhold=withhold,
            plant=plant,
            row_id=row_id,
            append=append,
            if_shrunk=if_shrunk,
            if_untraceable=if_untraceable,
            new_columns=new_columns,
            keep_days=keep_days,
            trace_from=trace_from,
            colluders=colluders,
            survive_noise=survive_noise,
            copied_from=copied_from or (),
            buyers=buyer or None,
            format=format,
            manifest=manifest,
            newest=newest_is or newest,
            schedule={"cron": cron, "timezone": timezone} if cron else None,
            read={**read, "ragged": ragged, "quoting": quoting, "totals": totals},
        )
    say_with_warnings(added)
    settings, suite = workspace.dataset_files(added.name)
    say(f"\nSettings: {settings}\nSuite:    {suite}")
    say(f"Next, measure it with `tabularmark assess {name}`, or deliver it with `tabularmark publish {name}`.")


@app.command()
def update(
    name: str,
    file: Annotated[str | None, typer.Argument(help="The table as it is now, if not the dataset's own source.")] = None,
    rename: Annotated[
        list[str] | None, typer.Option(metavar="OLD=NEW", help="A column has a new name. No mark moves.")
    ] = None,
    add: Annotated[list[str] | None, typer.Option(metavar="COLUMN", help="Put a column on sale.")] = None,
    drop: Annotated[list[str] | None, typer.Option(metavar="COLUMN", help="Keep a column from all buyers.")] = None,
    relearn: Annotated[bool, typer.Option("--relearn", help="Learn the table's rules again.")] = False,
    new_marks: Annotated[
        bool, typer.Option("--new-marks", help="Guess anew what identifies a row. Every mark may move once.")
    ] = False,
) -> None:
    """Change the columns of a dataset or a product. Without options, show how its source differs from its settings."""
    from tabularmark import Workspace

    renames = {old: new for old, _, new in (option.partition("=") for option in rename or ())}
    if len(renames) < len(rename or ()) or not all([*renames, *renames.values()]):
        raise typer.BadParameter("name each column once, as in --rename price=usd", param_hint="--rename")
    with progress("Reading the source"):
        updated = Workspace(open_workspace().root).update_dataset(
            name, file, rename=renames, add=add or (), drop=drop or (), relearn=relearn, new_marks=new_marks
        )
    say_with_warnings(updated)


@app.command()
def remove(name: str) -> None:
    """Stop delivering a dataset. The copies that buyers have stay traceable."""
    from tabularmark.datasets.remove import remove_dataset

    kept = remove_dataset(open_workspace(), name)
    say(f"{name} is no longer delivered, and its copies stay traceable. To undo this, move the files in {kept} back.")
    say("`serve` drops its schedules by itself. On a work pool, run `tabularmark deploy` again.")


@app.command("list")
def list_(json: AsJson = False) -> None:
    """List datasets."""
    workspace, rows = open_workspace(), []
    for dataset in map(workspace.dataset, workspace.dataset_names()):
        settings, releases = dataset.settings, len(workspace.vault.releases.all(dataset.name))
        if json:
            emit({"name": dataset.name, "releases": releases, **settings.model_dump()})
        of_rows = {f"withhold {settings.withhold}": settings.withhold, "decoys": settings.plant}
        marks = ", ".join([*map("=".join, settings.marks.items()), *(kind for kind in of_rows if of_rows[kind])])
        marks = f"{len(settings.tables)} tables" if settings.tables else marks
        schedule = f"{settings.schedule.cron} {settings.schedule.timezone}" if settings.schedule else ""
        rows.append((dataset.name, releases, marks, schedule, settings.source or ""))
    if not json:
        header = ["Dataset", "Releases", "Marks", "Schedule", "Source"]
        table(header, rows, "No datasets yet. Add one with `tabularmark dataset add`.")


def assess(
    name: str,
    file: Annotated[str | None, typer.Argument(help="The source, if not the dataset's own.")] = None,
    target: Annotated[str | None, typer.Option(help="Also train a model of this column (extra `ml`).")] = None,
    json: AsJson = False,
) -> None:
    """Measure what the marks cost buyers, and how far a leak can go before tracing fails. Nothing is delivered."""
    from tabularmark import Workspace

    workspace = Workspace.open(options.workspace)
    with progress("Reading the source"):
        assessment = workspace.assess(name, file or None, target=target)
    if json:
        for assessed in (assessment, *assessment.others):
            emit({name: value for name, value in asdict(assessed).items() if name != "others"})
    else:
        say(str(assessment))
