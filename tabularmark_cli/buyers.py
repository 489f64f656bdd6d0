"""`tabularmark buyer`."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from tabularmark_cli.shared import AsJson, absolute, emit, open_workspace, progress, say, table, warn

if TYPE_CHECKING:
    from tabularmark.vault.buyers import Destination

app = typer.Typer(no_args_is_help=True, help="Add buyers, grant them parts of datasets, and retire them.")

Names = Annotated[list[str], typer.Argument(metavar="NAME")]
To = Annotated[
    str | None, typer.Option(help="A folder, or an s3://, gs://, az:// or sftp:// address, for their copies.")
]
Format = Annotated[Literal["csv", "parquet"] | None, typer.Option(help="The format of their copies.")]
Endpoint = Annotated[
    str | None, typer.Option(help="Their S3, Google Cloud Storage or Azure server, if not the usual one.")
]
Region = Annotated[str | None, typer.Option(help="Their bucket's region.")]
Profile = Annotated[str | None, typer.Option(help="The AWS profile that may write there.")]
KmsKey = Annotated[str | None, typer.Option(help="The KMS key that encrypts their copies.")]
Role = Annotated[str | None, typer.Option(metavar="ARN", help="The AWS role to assume for writing there.")]
ExternalId = Annotated[str | None, typer.Option(help="The external id that their role asks for.")]
Credentials = Annotated[str | None, typer.Option(metavar="VARIABLE", help="The variable with the key to their store.")]
HostKey = Annotated[str | None, typer.Option(metavar="SHA256:...", help="The fingerprint of their SFTP server's key.")]
Acl = Annotated[Literal["bucket-owner-full-control"] | None, typer.Option(help="The ACL that their bucket asks for.")]
Collects = Annotated[bool, typer.Option("--collects", help="They take files away, so those are not delivered again.")]


def _delivery(
    to: str | None, format: str | None, credentials: str | None, host_key: str | None, collects: bool, **s3: str | None
) -> "Destination":
    from tabularmark.settings import validated
    from tabularmark.vault.buyers import Destination

    access = {"credentials": credentials, "host_key": host_key}
    if to and to.startswith(("gs://", "az://")):
        access["endpoint"] = s3.pop("endpoint")
    values = {"to": to and absolute(to), "format": format, "s3": s3, "access": access, "collects": collects}
    return validated(Destination, values, "The options")


@app.command()
def add(
    names: Names,
    to: To = None,
    format: Format = None,
    endpoint: Endpoint = None,
    region: Region = None,
    profile: Profile = None,
    kms_key: KmsKey = None,
    role: Role = None,
    external_id: ExternalId = None,
    credentials: Credentials = None,
    host_key: HostKey = None,
    acl: Acl = None,
    collects: Collects = False,
) -> None:
    """Add buyers, each with a secret seed of their own."""
    s3 = {"endpoint": endpoint, "region": region, "profile": profile, "kms_key": kms_key, "acl": acl}
    delivery = _delivery(to, format, credentials, host_key, collects, role=role, external_id=external_id, **s3)
    open_workspace().vault.buyers.add(names, delivery)
    say(f"Added {len(names):,} buyer(s). They get their copies at the next `tabularmark publish`.")


@app.command()
def change(
    name: str,
    to: To = None,
    format: Format = None,
    endpoint: Endpoint = None,
    region: Region = None,
    profile: Profile = None,
    kms_key: KmsKey = None,
    role: Role = None,
    external_id: ExternalId = None,
    credentials: Credentials = None,
    host_key: HostKey = None,
    acl: Acl = None,
    collects: Collects = False,
) -> None:
    """Set where and how a buyer gets their copies. Options that are left out go back to their defaults."""
    s3 = {"endpoint": endpoint, "region": region, "profile": profile, "kms_key": kms_key, "acl": acl}
    delivery = _delivery(to, format, credentials, host_key, collects, role=role, external_id=external_id, **s3)
    open_workspace().vault.buyers.change(name, delivery)
    say(f"Changed the delivery to {name}.")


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
        }
        for buyer in open_workspace().vault.buyers.all()
    ]
    if json:
        for row in rows:
            emit(row)
    else:
        cells = [[value or "" for value in row.values()] for row in rows]
        table(
            ["Buyer", "State", "Added", "To", "Format"], cells, "No buyers yet. Add some with `tabularmark buyer add`."
        )


@app.command()
def retire(names: Names) -> None:
    """Stop delivering to buyers. The copies that they have stay traceable."""
    open_workspace().vault.buyers.retire(names)
    say(f"Retired {', '.join(names)}. Their copies stay traceable.")


@app.command()
def grant(
    name: str,
    dataset: str,
    where: Annotated[
        list[str] | None, typer.Option(metavar="CONDITION", help="COLUMN=A,B or 'COLUMN>=X'. A row must meet them all.")
    ] = None,
    column: Annotated[list[str] | None, typer.Option(help="A column that they get. Without any, they get all.")] = None,
) -> None:
    """Give a buyer only some rows and columns of a dataset. It replaces the grant that they had."""
    from tabularmark.datasets.grant import give
    from tabularmark.errors import without_cells
    from tabularmark_core.granting.grant import Grant

    terms = Grant.parse(where or [], column or [])
    with progress("Trying the grant"):
        tried = without_cells(give)(open_workspace(), name, dataset, terms)
    today = f" That is {tried.rows:,} rows today." if tried else ""
    say(f"From the next `tabularmark publish {dataset}`, {name} gets {terms}.{today}")
    if tried and tried.warning:
        warn(tried.warning)


@app.command()
def revoke(name: str, dataset: str) -> None:
    """Stop delivering a dataset to a buyer. The copies that they have stay traceable."""
    from tabularmark.datasets import grant as granting

    granting.revoke(open_workspace(), name, dataset)
    say(f"{name} gets no more of {dataset}. Their copies stay traceable.")


@app.command()
def resend(name: str, dataset: str) -> None:
    """Have the next `publish` deliver a buyer's copy again, though it is on record as delivered."""
    from tabularmark import Workspace

    Workspace(open_workspace().root).resend(name, dataset)
    say(f"The next `tabularmark publish {dataset}` delivers to {name} again.")


@app.command()
def grants(json: AsJson = False) -> None:
    """List grants. A buyer who has none for a dataset gets all of it."""
    found = open_workspace().vault.grants.all()
    if not json:
        rows = [(*names, str(terms or "nothing: revoked")) for names, terms in found.items()]
        table(["Buyer", "Dataset", "Gets"], rows, "No grants. Every buyer gets the whole of each dataset.")
        return
    for (buyer, dataset), terms in found.items():
        emit({"buyer": buyer, "dataset": dataset, "revoked": terms is None, **(terms.to_dict() if terms else {})})
