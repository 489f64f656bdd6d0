"""What all commands share: global options and output. Text is never read as markup, so a user's text stays text."""

import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tabularmark_core.readable import PrintedTable, plain

if TYPE_CHECKING:
    from tabularmark import AddedDataset, Release
    from tabularmark.folder import WorkspaceFolder
    from tabularmark.results.answers import Explanation
    from tabularmark.results.datasets import AddedProduct, Granted, UpdatedDataset
    from tabularmark.results.findings import Case, LookUpSheet, Verification
    from tabularmark.results.releases import Recall

    AboutDatasets = AddedDataset | AddedProduct | UpdatedDataset | Granted | Explanation
    WithWarnings = AboutDatasets | Release | Recall | LookUpSheet | Case | Verification

AsJson = Annotated[bool, typer.Option("--json", help="Write only JSON to standard output.")]


@dataclass
class _GlobalOptions:
    """The options that stand before the command."""

    workspace: Path | None = None
    verbose: bool = False


options = _GlobalOptions()


def open_workspace() -> "WorkspaceFolder":
    from tabularmark.folder import WorkspaceFolder

    return WorkspaceFolder.unlock(options.workspace)


def open_records() -> "WorkspaceFolder":
    """Opens the workspace for a command that only lists, and so needs no master key."""
    from tabularmark.folder import WorkspaceFolder

    return WorkspaceFolder.for_listing(options.workspace)


def absolute(uri: str) -> str:
    """Returns an address as it is, and a path as seen from the current folder."""
    from tabularmark.storage import absolute

    return absolute(uri, Path.cwd())


def say(text: str = "") -> None:
    print(plain(text), flush=True)


def warn(text: str) -> None:
    print(f"Warning: {plain(text)}", file=sys.stderr, flush=True)


def complain(text: str) -> None:
    print(f"Error: {plain(text)}", file=sys.stderr, flush=True)


def emit(value: object) -> None:
    """Prints a line of JSON."""
    print(json.dumps(value), flush=True)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], empty: str = "") -> None:
    """Prints the rows as a table, or the text `empty` if there are none."""
    lines = list(rows)
    say(str(PrintedTable(header, lines)) if lines else empty)


def say_with_warnings(result: "WithWarnings") -> None:
    """Prints a result on standard output, and its warnings on standard error."""
    say(str(replace(result, warnings=())))
    for warning in result.warnings:
        warn(warning)


@contextmanager
def progress(first_step: str) -> Iterator[None]:
    """Shows the steps of long work on standard error: as a bar on a terminal, else as a line for each."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    from tabularmark.progress import listening

    console = Console(stderr=True)
    steps_seen: set[str] = set()
    columns = (SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn())
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    ) as bar:
        task = bar.add_task(plain(first_step), total=None)

        def show(step: str, done: int, total: int | None) -> None:
            bar.update(task, description=plain(step), completed=done, total=total)
            if not console.is_terminal and step not in steps_seen:
                print(f"{plain(step)}...", file=sys.stderr, flush=True)
            steps_seen.add(step)

        with listening(show):
            yield
