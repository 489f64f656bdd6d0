"""What a run shows in the Prefect UI."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from prefect.artifacts import create_markdown_artifact

from tabularmark.reports import markdown
from tabularmark.vault.findings import Investigation

if TYPE_CHECKING:  # they bring pandas, which an investigation has no use for
    from tabularmark.publishing.shipment import Published
    from tabularmark.validation.validator import Outcome


def validation(file: str, outcomes: Sequence["Outcome"]) -> None:
    create_markdown_artifact(markdown.validation(file, outcomes), "validation")


def deliveries(published: "Published") -> None:
    create_markdown_artifact(markdown.deliveries(published), "deliveries")


def finding(result: Investigation) -> None:
    create_markdown_artifact(markdown.finding(result), "findings")
