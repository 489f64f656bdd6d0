"""`tabularmark buyer`."""

from typing import Annotated, Literal

import typer

from tabularmark_cli.setting_flags import CommandWithSettings
from tabularmark_cli.shared import (
    AsJson,
    absolute,
    emit,
    open_records,
    open_workspace,
    progress,
    say,
    say_with_warnings,
    table,
    warn,
)

app = typer.Typer(no_args_is_help=True, help="Add buyers, grant them datasets or parts of them, and retire them.")

Names = Annotated[list[str], typer.Argument(metavar="NAME")]
To = Annotated[
    str | None,
    typer.Option(metavar="PLACE", help="Their folder, or s3://, gs://, az:// or sftp:// address."),
]
Format = Annotated[Literal["csv", "parquet", "delta"] | None, typer.Option(help="The format of their copies.")]
Changes = Annotated[bool | None, typer.Option(help="They get only inserts, updates and deletes.")]
Notify = Annotated[str | None, typer.Option(metavar="URL", help="An Apprise URL, told of each delivery and recall.")]
Endpoint = Annotated[
    str | None,
    typer.Option(metavar="URL", help="Their S3, Google Cloud Storage or Azure server, if not the usual one."),
]
Role = Annotated[str | None, typer.Option(metavar="ARN")]
Credentials = Annotated[str | None, typer.Option(metavar="VARIABLE")]
HostKey = Annotated[str | None, typer.Option(metavar="FINGERPRINT")]
Acl = Literal["bucket-owner-full-control"] | None
Collects = Annotated[bool | None, typer.Option(help="Files that they take away are not delivered again.")]
DisplayName = Annotated[str | None, typer.Option(metavar="TEXT", help='For reports and alerts, such as "Acme, Inc.".')]


def _buyer_options(context: typer.Context) -> dict[str, object]:
    """Returns the buyer's options from the command's parameters. Those that were not given are None."""
    from tabularmark.buyers.options import OPTIONS

    return {name: context.params[name] for name in OPTIONS}


def _say_what_they_get(names: list[str]) -> None:
    from tabularmark.buyers.editing import what_they_get

    say("\n".join(what_they_get(open_workspace(), names)))


def _warn_of_row_ids(names: list[str]) -> None:
    from tabularmark.buyers.editing import lacking_row_ids

    for warning in lacking_row_ids(open_workspace(), names):
        warn(warning)


@app.command(cls=CommandWithSettings)
def add(
    context: typer.Context,
    names: Names,
    display_name: DisplayName = None,
    to: To = None,
    format: Format = None,
    changes: Changes = None,
    notify: Notify = None,
    endpoint: Endpoint = None,
    region: str | None = None,
    profile: str | None = None,
    kms_key: str | None = None,
    role: Role = None,
    external_id: str | None = None,
    credentials: Credentials = None,
    host_key: HostKey = None,
    acl: Acl = None,
    collects: Collects = None,
) -> None:
    """Add buyers, and say what they will get."""
    from tabularmark.buyers.editing import add_buyers

    add_buyers(open_workspace(), names, _buyer_options(context))
    say(f"Added {len(names):,} buyer(s).")
    _say_what_they_get(names)
    _warn_of_row_ids(names)


@app.command(cls=CommandWithSettings)
def change(
    context: typer.Context,
    name: str,
    display_name: DisplayName = None,
    to: To = None,
    format: Format = None,
    changes: Changes = None,
    notify: Notify = None,
    endpoint: Endpoint = None,
    region: str | None = None,
    profile: str | None = None,
    kms_key: str | None = None,
    role: Role = None,
    external_id: str | None = None,
    credentials: Credentials = None,
    host_key: HostKey = None,
    acl: Acl = None,
    collects: Collects = None,
    reset: Annotated[
        bool, typer.Option("--reset", help="Options that are left out go back to their defaults.")
    ] = False,
) -> None:
    """Change some of a buyer's options. The others stay."""
    from tabularmark.buyers.editing import change_buyer
    from tabularmark.buyers.options import given, options_of

    options = given(_buyer_options(context))
    if not options and not reset:
        context.fail("Give an option to change, such as --format, or --reset for the defaults.")
    workspace = open_workspace()
    dropped = change_buyer(workspace, name, options, reset)
    (buyer,) = workspace.vault.buyers.named([name])
    now = ", ".join(f"{option}={value}" for option, value in options_of(buyer.delivery).items())
    say(f"{buyer.title} now has {now or 'the default delivery'}.")
    _warn_of_row_ids([name])
    if dropped:
        flags = ", ".join("--" + option.replace("_", "-") for option in dropped)
        warn(f"These went back to their defaults: {flags}.")


@app.command("import")
def import_(file: Annotated[str, typer.Argument(help="A table with a row for each buyer, or for each grant.")]) -> None:
    """Add or change the buyers and grants in a CSV or a workbook, all of them or none."""
    from tabularmark.buyers.importing import import_buyers
    from tabularmark.errors import without_cells

    with progress("Trying the grants"):
        imported = without_cells(import_buyers)(open_workspace(), absolute(file))
    say(f"Imported {len(imported.buyers):,} buyer(s).")
    for granted in imported.grants:
        traced = f" A leak of {granted.smallest_leak:,} rows should be traced." if granted.smallest_leak else ""
        say(f"{granted.buyer}, of {granted.dataset}, had {granted.before}, and gets {granted.after}.{traced}")
    _say_what_they_get(imported.buyers)
    for warning in imported.warnings:
        warn(warning)


@app.command("list")
def list_(json: AsJson = False) -> None:
    """List buyers."""
    from tabularmark.vault.audit import timestamp

    rows = [
        {
            "name": buyer.name,
            "state": "active" if buyer.retired is None else "retired",
            "added": timestamp(buyer.added),
            "to": buyer.delivery.to,
            "format": buyer.delivery.format,
            "display_name": buyer.display_name,
            "gets": buyer.delivery.kind,
        }
        for buyer in open_records().vault.buyers.all()
    ]
    if json:
        for row in rows:
            emit(row)
    else:
        cells = [[value or "" for value in row.values()] for row in rows]
        header = ["Buyer", "State", "Added", "To", "Format", "Display name", "Gets"]
        table(header, cells, "No buyers yet. Add some with `tabularmark buyer add`.")


@app.command()
def retire(names: Names) -> None:
    """Stop delivering to buyers. Their copies stay traceable."""
    open_workspace().vault.buyers.retire(names)
    say(f"Retired {', '.join(names)}. Their copies stay traceable.")


@app.command()
def restore(names: Names) -> None:
    """Bring retired buyers back, with their marks and grants."""
    open_workspace().vault.buyers.restore(names)
    _say_what_they_get(names)


@app.command()
def grant(
    name: str,
    dataset: str,
    where: Annotated[
        list[str] | None, typer.Option(metavar="CONDITION", help="COLUMN=A,B or 'COLUMN>=X'. A row must meet them all.")
    ] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(
            "--column",
            "--table",
            metavar="NAME",
            help="A column that they get, or a product's table. They get no others.",
        ),
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="YYYY-MM-DD", help="The grant's last day, in UTC.")] = None,
    sample: Annotated[
        str | None, typer.Option(metavar="ROWS", help="About so many true rows, for a prospect. Or TABLE=ROWS.")
    ] = None,
    all_rows: Annotated[bool, typer.Option("--all-rows", help="Lift their conditions, and end a sample.")] = False,
    all_columns: Annotated[bool, typer.Option("--all-columns", help="Give them every column and table.")] = False,
    no_end: Annotated[bool, typer.Option("--no-end", help="Lift the grant's last day.")] = False,
) -> None:
    """Grant a buyer a dataset, or some of its rows and columns. Limits that are not given stay."""
    from tabularmark import Workspace

    workspace = open_workspace()
    with progress("Trying the grant"):
        granted = Workspace(workspace.root).grant(
            name,
            dataset,
            where=where or (),
            columns=column or (),
            until=until,
            all_rows=all_rows,
            all_columns=all_columns,
            no_end=no_end,
            sample=sample,
        )
    say_with_warnings(granted)


@app.command()
def revoke(name: str, dataset: str) -> None:
    """Stop delivering a dataset to a buyer. Their copies stay traceable."""
    from tabularmark.datasets import grant as granting

    granting.revoke(open_workspace(), name, dataset)
    say(f"{name} gets no more of {dataset}. Their copies stay traceable.")


@app.command()
def resend(name: str, dataset: str) -> None:
    """Have the next `publish` deliver a buyer a whole copy again, not changes; of a feed, every day."""
    from tabularmark import Workspace

    Workspace(open_workspace().root).resend(name, dataset)
    say(f"The next `tabularmark publish {dataset}` delivers to {name} again.")


@app.command()
def grants(json: AsJson = False) -> None:
    """List grants. A buyer who has none for a dataset gets all of it, unless they were added to get nothing."""
    records = open_records().vault.grants.all()
    if not json:
        rows = [
            (buyer, dataset, str(record) if record.grant else "nothing: revoked")
            for (buyer, dataset), record in records.items()
        ]
        table(["Buyer", "Dataset", "Gets"], rows, "No grants. Make one with `tabularmark buyer grant`.")
        return
    for (buyer, dataset), record in records.items():
        terms = record.in_force
        line: dict[str, object] = {"buyer": buyer, "dataset": dataset, "revoked": not terms}
        if terms:
            line.update(terms.to_dict())
        if record.until:
            line["until"] = str(record.until)
        emit(line)
