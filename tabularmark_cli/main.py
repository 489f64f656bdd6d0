"""The entry point."""

import atexit
import gc
import os
import sys
import traceback
from pathlib import Path
from typing import Annotated

import typer

from tabularmark_cli import assessing, buyers, datasets, doctor, operating, publishing, shared, tracing, vault
from tabularmark_core.errors import explain

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

for command in (
    operating.init,
    publishing.publish,
    publishing.releases,
    publishing.link,
    tracing.trace,
    tracing.investigate,
    tracing.findings,
    assessing.assess,
    operating.serve,
    operating.deploy,
    operating.alerts,
    doctor.doctor,
    operating.demo,
):
    app.command()(command)
app.add_typer(buyers.app, name="buyer")
app.add_typer(datasets.app, name="dataset")
app.add_typer(vault.app, name="vault")


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("tabularmark"))
        raise typer.Exit


@app.callback()
def options(
    workspace: Annotated[
        Path | None, typer.Option(envvar="TABULARMARK_WORKSPACE", help="The workspace, if not the current folder.")
    ] = None,
    verbose: Annotated[bool, typer.Option("--verbose", help="Show Prefect's log, and tracebacks.")] = False,
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Give every buyer of a table their own hidden watermark, and trace leaked copies."""
    shared.options.workspace, shared.options.verbose = workspace, verbose
    if verbose:
        os.environ["PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL"] = "INFO"


def _tune_process() -> None:
    """Libraries read these variables on import, so this comes first."""
    # Our matrices are small, and threads for them only get in each other's way.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Large arrays are filled once and soon dropped, so huge pages cost NumPy and pyarrow more than they save.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    os.environ.setdefault("MIMALLOC_ALLOW_THP", "0")
    # Imports make a million objects that live to the end. Looking for garbage among them takes seconds.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def main() -> None:
    _tune_process()
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app()
    except Exception as error:
        if shared.options.verbose:
            traceback.print_tb(error.__traceback__)
        shared.complain(str(explain(error)))
        sys.exit(1)
