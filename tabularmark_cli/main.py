"""The entry point: gathers the commands, and turns any error into one line and an exit code."""

import atexit
import gc
import os
import re
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from tabularmark_cli import answering, buyers, datasets, operating, products, publishing, shared, tracing, vault
from tabularmark_core.errors import TabularMarkError, explain
from tabularmark_core.running.threads import share_one_heap

_SECRETS_VARIABLE = "TABULARMARK_SECRETS"

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

_COMMANDS_BY_TASK: dict[str, list[Callable[..., None]]] = {
    "Setting up": [operating.demo, operating.init, datasets.assess],
    "Publishing": [publishing.publish, publishing.releases, publishing.link, publishing.recall, publishing.forget],
    "Answering and billing": [answering.explain, answering.deliveries],
    "Tracing": [
        tracing.trace,
        tracing.probe,
        tracing.investigate,
        tracing.findings,
        tracing.evidence,
        tracing.verify,
    ],
    "Running unattended": [operating.serve, operating.deploy, operating.doctor, operating.alerts],
}
for task, commands in _COMMANDS_BY_TASK.items():
    for command in commands:
        app.command(rich_help_panel=task)(command)
app.add_typer(buyers.app, name="buyer", rich_help_panel="Setting up")
app.add_typer(datasets.app, name="dataset", rich_help_panel="Setting up")
app.add_typer(products.app, name="product", rich_help_panel="Setting up")
app.add_typer(vault.app, name="vault", rich_help_panel="Running unattended")


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("tabularmark"))
        raise typer.Exit


@app.callback()
def options(
    workspace: Annotated[
        Path | None,
        typer.Option(envvar="TABULARMARK_WORKSPACE", metavar="FOLDER", help="The workspace, if not the nearest one."),
    ] = None,
    verbose: Annotated[bool, typer.Option("--verbose", help="Show Prefect's log, and tracebacks.")] = False,
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Give every buyer of a table their own hidden watermark, and trace leaked copies."""
    shared.options.workspace = workspace
    shared.options.verbose = verbose
    if verbose:
        os.environ["PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL"] = "INFO"


def with_plain_help(command: Any) -> Any:
    """Names each value in the help of a command and its subcommands after its parameter, unless it has choices.

    Typer would show each value as its Python type, and a switch as <bool>, as if it took one.
    """
    for parameter in command.get_params(typer.Context(command)):
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
        elif parameter.metavar is None and "|" not in parameter.display_type(typer.Context(command)):
            parameter.metavar = parameter.name.upper()
    for subcommand in getattr(command, "commands", {}).values():
        with_plain_help(subcommand)
    return command


def _tune_process() -> None:
    """Tunes threads and memory. Libraries read these variables on import, so this comes first."""
    # Our matrices are small, and threads for them only get in each other's way.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Large arrays are filled once and soon dropped, so huge pages cost NumPy and pyarrow more than they save.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    os.environ.setdefault("MIMALLOC_ALLOW_THP", "0")
    share_one_heap()
    # Imports make a million objects that live to the end. Looking for garbage among them takes seconds.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def _read_secrets() -> None:
    """Sets a variable for each file in the folder of secrets that is named as one, unless it is set already."""
    folder = os.environ.get(_SECRETS_VARIABLE)
    if not folder:
        return
    if not Path(folder).is_dir():
        raise TabularMarkError(f"{_SECRETS_VARIABLE} names {folder}, which is no folder. Mend it, or unset it.")
    for file in Path(folder).iterdir():
        if re.fullmatch(r"[A-Z][A-Z0-9_]*", file.name) and file.is_file():
            os.environ.setdefault(file.name, file.read_text(encoding="utf-8-sig").rstrip("\r\n"))


def main() -> None:
    _tune_process()
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        _read_secrets()
        with_plain_help(typer.main.get_command(app))()
    except Exception as error:
        if shared.options.verbose:
            traceback.print_tb(error.__traceback__)
        shared.complain(str(explain(error)))
        sys.exit(1)
