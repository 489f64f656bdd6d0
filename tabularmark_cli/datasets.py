"""`tabularmark dataset` and `tabularmark assess`."""

from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from tabularmark_cli import setting_flags as flags
from tabularmark_cli.shared import (
    AsJson,
    emit,
    open_records,
    open_workspace,
    options,
    progress,
    say,
    say_with_warnings,
    table,
)

if TYPE_CHECKING:
    from tabularmark.settings import DatasetSettings

app = typer.Typer(no_args_is_help=True, help="Add, update, describe, list and remove datasets.")

_ReadOption = partial(typer.Option, rich_help_panel="How the file is read, where that is in doubt")


@app.command(cls=flags.CommandWithSettings)
def add(
    context: typer.Context,
    name: str,
    file: Annotated[str, typer.Argument(help="A file, a folder or prefix of part files, or the URL of a database.")],
    marks: Annotated[list[str] | None, typer.Option("--mark", metavar="COLUMN=LIMIT")] = None,
    query: Annotated[str | None, typer.Option(metavar="SQL")] = None,
    follow: Annotated[list[str] | None, typer.Option(metavar="COLUMN")] = None,
    rule: Annotated[
        list[str] | None, typer.Option(help='A rule to keep besides those found, such as "total = net + tax".')
    ] = None,
    withhold: Annotated[str | None, typer.Option(metavar="SHARE")] = None,
    plant: Annotated[str | None, typer.Option(metavar="FILE", help="Decoy rows, some of which each copy gets.")] = None,
    row_id: Annotated[list[str] | None, typer.Option(metavar="COLUMN")] = None,
    append: Annotated[bool, typer.Option("--append")] = False,
    samples_only: Annotated[bool, typer.Option("--samples-only")] = False,
    trace_from: flags.TraceFrom = None,
    colluders: flags.Colluders = None,
    survive_noise: Annotated[str | None, typer.Option(metavar="SHARE")] = None,
    copied_from: Annotated[list[str] | None, typer.Option(metavar="DATASET")] = None,
    buyers: flags.Buyers = None,
    format: flags.Format = None,
    manifest: Annotated[str | None, typer.Option(metavar="NAME")] = None,
    if_shrunk: Literal["warn", "refuse"] | None = None,
    if_untraceable: flags.IfUntraceable = None,
    new_columns: flags.NewColumns = None,
    keep_days: flags.KeepDays = None,
    cron: str | None = None,
    timezone: str | None = None,
    newest: flags.Newest = False,
    newest_is: Annotated[Literal["file", "folder"] | None, typer.Option(help="What a version is, if in doubt.")] = None,
    encoding: Annotated[str | None, _ReadOption()] = None,
    separator: Annotated[str | None, _ReadOption()] = None,
    quoting: Annotated[Literal["double", "none", "backslash", "both", "escaped"] | None, _ReadOption()] = None,
    decimal: Annotated[Literal[".", ","] | None, _ReadOption()] = None,
    day_first: Annotated[bool | None, _ReadOption("--day-first/--month-first")] = None,
    header: Annotated[bool | None, _ReadOption()] = None,
    header_lines: Annotated[int | None, _ReadOption(min=1, metavar="N")] = None,
    skip_lines: Annotated[int | None, _ReadOption(min=0, metavar="N")] = None,
    sheet: Annotated[str | None, _ReadOption()] = None,
    ragged: Annotated[Literal["refuse", "keep"] | None, _ReadOption()] = None,
    totals: Annotated[bool | None, _ReadOption()] = None,
) -> None:
    """Learn a table's rules, and write its settings and a starter suite. Without marks, some are proposed."""
    from tabularmark import Workspace
    from tabularmark.settings.keywords import DatasetOptions
    from tabularmark.settings.models import ReadSettings

    limits = flags.parse_marks(marks)
    workspace = open_workspace()
    read = flags.given_settings(context, ReadSettings.model_fields)
    settings = flags.given_settings(context, DatasetOptions.__annotations__)
    settings["newest"] = newest_is or newest
    settings["schedule"] = flags.given_schedule(context)
    with progress("Profiling the source"):
        added = Workspace(workspace.root).add_dataset(
            name, file, limits, rules=rule or (), plant=plant, read=read, **settings
        )
    say_with_warnings(added)
    settings_file, suite_file = workspace.dataset_files(added.name)
    say(f"\nSettings: {settings_file}\nSuite:    {suite_file}")
    say(f"Next, measure it with `tabularmark assess {name}`, or deliver it with `tabularmark publish {name}`.")


def _parse_renames(texts: list[str]) -> dict[str, str]:
    renames: dict[str, str] = {}
    for text in texts:
        old, _, new = text.partition("=")
        if not old or not new or old in renames:
            raise typer.BadParameter("name each column once, as in --rename price=usd", param_hint="--rename")
        renames[old] = new
    return renames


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

    renames = _parse_renames(rename or [])
    with progress("Reading the source"):
        updated = Workspace(open_workspace().root).update_dataset(
            name, file, rename=renames, add=add or (), drop=drop or (), relearn=relearn, new_marks=new_marks
        )
    say_with_warnings(updated)


@app.command()
def remove(name: str) -> None:
    """Stop delivering a dataset. Its copies stay traceable."""
    from tabularmark.datasets.remove import remove_dataset

    kept = remove_dataset(open_workspace(), name)
    say(f"{name} is no longer delivered, and its copies stay traceable. To undo this, move the files in {kept} back.")
    say("`serve` drops its schedules by itself. On a work pool, run `tabularmark deploy` again.")


@app.command()
def statement(name: str) -> None:
    """Print a paragraph for the contract: how a copy may differ from the source. It shows no mark."""
    from tabularmark.datasets import statement as wording

    say(wording.statement(open_records().dataset(name)))


def _marks_in_brief(settings: "DatasetSettings") -> str:
    if settings.tables:
        return f"{len(settings.tables)} tables"
    marks = [f"{column}={limit}" for column, limit in settings.marks.items()]
    if settings.withhold:
        marks.append(f"withhold {settings.withhold}")
    if settings.plant:
        marks.append("decoys")
    return ", ".join(marks)


@app.command("list")
def list_(json: AsJson = False) -> None:
    """List datasets and products."""
    workspace = open_records()
    rows = []
    for dataset in map(workspace.dataset, workspace.dataset_names()):
        settings = dataset.settings
        releases = len(workspace.vault.releases.all(dataset.name))
        if json:
            emit({"name": dataset.name, "releases": releases, **settings.model_dump()})
        schedule = f"{settings.schedule.cron} {settings.schedule.timezone}" if settings.schedule else ""
        rows.append((dataset.name, releases, _marks_in_brief(settings), schedule, settings.source or ""))
    if not json:
        header = ["Dataset", "Releases", "Marks", "Schedule", "Source"]
        table(header, rows, "No datasets yet. Add one with `tabularmark dataset add`.")


def assess(
    name: str,
    file: Annotated[str | None, typer.Argument(help="The source, if not the dataset's own.")] = None,
    target: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Also train a model of this column (extra `ml`).")
    ] = None,
    json: AsJson = False,
) -> None:
    """Measure what the marks cost buyers, and what they withstand. Nothing is delivered."""
    from tabularmark import Workspace

    workspace = Workspace.open(options.workspace)
    with progress("Reading the source"):
        assessment = workspace.assess(name, file or None, target=target)
    if json:
        for assessed in (assessment, *assessment.others):
            emit({field: value for field, value in asdict(assessed).items() if field != "others"})
    else:
        say(str(assessment))
