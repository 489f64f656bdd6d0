"""What a run shows in the Prefect UI."""

from collections.abc import Sequence

from prefect.artifacts import create_markdown_artifact

from tabularmark.folder import WorkspaceFolder
from tabularmark.reports import markdown
from tabularmark.reports.finding import as_artifact
from tabularmark.results.published import Outcome, Published
from tabularmark.vault.drops import label_of
from tabularmark.vault.findings import Investigation


def _create(key: str, description: str, text: str) -> None:
    create_markdown_artifact(text, key, markdown.escaped(description))


def validation(file: str, outcomes: Sequence[Outcome]) -> None:
    _create("validation", markdown.validation_summary(file, outcomes), markdown.validation(file, outcomes))


def deliveries(published: Published) -> None:
    description = f"Where each buyer's copy of {published.dataset} is: {published.summary}"
    _create("deliveries", description, markdown.deliveries(published))


def finding(workspace: WorkspaceFolder, result: Investigation) -> None:
    """The whole report, so that whoever may see the run can read it, and no one else."""
    text = as_artifact(workspace, result) if result.finding else markdown.failure(result)
    _create("findings", f"The report on {label_of(result.file)}: {result.outcome}", text)
