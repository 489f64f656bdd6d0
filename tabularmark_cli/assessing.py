"""`tabularmark assess`."""

from dataclasses import asdict
from typing import Annotated

import typer

from tabularmark_cli.shared import AsJson, emit, options, progress, say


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
        for table in (assessment, *assessment.others):
            emit({name: value for name, value in asdict(table).items() if name != "others"})
    else:
        say(str(assessment))
