"""What a run shows in the Prefect UI."""

from collections.abc import Sequence

from prefect.artifacts import create_markdown_artifact

from tabularmark.reports import markdown
from tabularmark.results.published import Outcome, Published
from tabularmark.vault.findings import Investigation


def validation(file: str, outcomes: Sequence[Outcome]) -> None:
    create_markdown_artifact(markdown.validation(file, outcomes), "validation")


def deliveries(published: Published) -> None:
    create_markdown_artifact(markdown.deliveries(published), "deliveries")


def finding(result: Investigation) -> None:
    create_markdown_artifact(markdown.finding(result), "findings")
