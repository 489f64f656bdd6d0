"""`tabularmark buyer`."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from tabularmark_cli.shared import AsJson, absolute, emit, open_workspace, say, table

if TYPE_CHECKING:
    from tabularmark.vault.buyers import Delivery

app = typer.Typer(no_args_is_help=True, help="Add, list and retire buyers.")

Names = Annotated[list[str], typer.Argument(metavar="NAME...")]
To = Annotated[str | None, typer.Option(help="A folder or s3://bucket/prefix for their copies.")]
Format = Annotated[Literal["csv", "parquet"] | None, typer.Option(help="The format of their copies.")]
Endpoint = Annotated[str | None, typer.Option(help="Their S3 server.")]
Region = Annotated[str | None, typer.Option(help="Their bucket's region.")]
Profile = Annotated[str | None, typer.Option(help="The AWS profile that may write there.")]
KmsKey = Annotated[str | None, typer.Option(help="The KMS key that encrypts their copies.")]


def _delivery(to: str | None, format: str | None, **s3: str | None) -> "Delivery":
    from tabularmark.settings import validated
    from tabularmark.vault.buyers import Delivery

    return validated(Delivery, {"to": to and absolute(to), "format": format, "s3": s3}, "The options")


@app.command()
def add(
    names: Names,
    to: To = None,
    format: Format = None,
    endpoint: Endpoint = None,
    region: Region = None,
    profile: Profile = None,
    kms_key: KmsKey = None,
) -> None:
    """Add buyers, each with a secret seed of their own."""
    delivery = _delivery(to, format, endpoint=endpoint, region=region, profile=profile, kms_key=kms_key)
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
) -> None:
    """Set where and how a buyer gets their copies. Options that are left out go back to their defaults."""
    delivery = _delivery(to, format, endpoint=endpoint, region=region, profile=profile, kms_key=kms_key)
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
