"""What all commands share: global options and output. Text is never read as markup, so a user's text stays text."""

import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from tabularmark.folder import WorkspaceFolder

AsJson = Annotated[bool, typer.Option("--json", help="Write only JSON to standard output.")]


@dataclass
class _Options:
    workspace: Path | None = None
    verbose: bool = False


options = _Options()


def open_workspace() -> "WorkspaceFolder":
    """With its vault, so that a wrong key is met before any slow work."""
    from tabularmark.folder import WorkspaceFolder

    workspace = WorkspaceFolder.open(options.workspace)
    _ = workspace.vault
    return workspace


def absolute(uri: str) -> str:
    from tabularmark.storage import absolute

    return absolute(uri, Path.cwd())


def _safe(text: str) -> str:
    return "".join(character if character.isprintable() or character == "\n" else "?" for character in text)


def say(text: str = "") -> None:
    print(_safe(text), flush=True)


def warn(text: str) -> None:
    print(f"Warning: {_safe(text)}", file=sys.stderr, flush=True)


def complain(text: str) -> None:
    print(f"Error: {_safe(text)}", file=sys.stderr, flush=True)


def emit(value: object) -> None:
    print(json.dumps(value), flush=True)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], empty: str = "") -> None:
    """Lines are never wrapped or cut, so that a path can be copied and a line searched."""
    from rich.cells import cell_len, set_cell_size

    lines = [[f"{cell:,}" if isinstance(cell, int) else _safe(str(cell)) for cell in row] for row in [header, *rows]]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    say("\n".join("  ".join(map(set_cell_size, line, widths)).rstrip() for line in lines) if len(lines) > 1 else empty)


@contextmanager
def progress(first: str) -> Iterator[None]:
    """Shows the steps of long work on standard error: as a bar on a terminal, else as a line for each."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    from tabularmark.progress import listening

    console, seen = Console(stderr=True), set()
    columns = (SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn())
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    ) as bar:
        task = bar.add_task(_safe(first), total=None)

        def show(step: str, done: int, total: int | None) -> None:
            bar.update(task, description=_safe(step), completed=done, total=total)
            if not console.is_terminal and step not in seen:
                print(f"{_safe(step)}...", file=sys.stderr, flush=True)
            seen.add(step)

        with listening(show):
            yield
