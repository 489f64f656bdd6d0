"""`tabularmark publish`, `releases`, `link`, `recall` and `forget`."""

from dataclasses import asdict
from importlib import import_module
from typing import Annotated

import typer

from tabularmark.results.releases import Copy, Release
from tabularmark_cli.shared import (
    AsJson,
    absolute,
    emit,
    open_records,
    open_workspace,
    progress,
    say,
    say_with_warnings,
    table,
    warn,
)
from tabularmark_core.errors import TabularMarkError


def _as_json(copy: Copy) -> dict[str, object]:
    return {"buyer": copy.buyer, "uri": copy.uri, "sha256": copy.sha256, "changed_cells": copy.changed_cells}


def _show(published: Release, json: bool) -> None:
    if not json:
        say_with_warnings(published)
        return
    for warning in published.warnings:
        warn(warning)
    emit(
        {
            "release": published.id,
            "copies": [_as_json(copy) for copy in published.copies.values()],
            "dataset": published.dataset,
            "failed": dict(published.failures),
            "warnings": published.warnings,
        }
    )


def load_release_flow() -> None:
    """Imports what a release needs. That takes seconds, so it is done while Prefect's server starts."""
    import_module("flows.release")
    import_module("tabularmark.validation.context").preload()


def publish(
    name: str,
    file: Annotated[str | None, typer.Argument(help="The source, if not the dataset's own.")] = None,
    json: AsJson = False,
) -> None:
    """Validate a source and give every buyer their copy. The same source again makes only missing copies."""
    from deployments.server import connected

    workspace = open_workspace()
    dataset = workspace.dataset(name)
    if file:
        file = absolute(file)
    with progress("Starting Prefect"), connected(workspace.root, meanwhile=load_release_flow):
        from flows.release import release
        from tabularmark.errors import DeliveryError

        failure = None
        try:
            published = release(dataset.name, file, str(workspace.root))
        except DeliveryError as error:
            assert error.published is not None
            published = error.published
            failure = error
        except TabularMarkError as error:
            raise TabularMarkError(f"{error} Nothing was published.") from error
    _show(published, json)
    if failure:
        raise failure


def releases(
    name: Annotated[str | None, typer.Argument(help="Only this dataset's.")] = None, json: AsJson = False
) -> None:
    """List releases, oldest first, with their copies and the buyers who lack one."""
    from tabularmark.vault.audit import timestamp

    workspace = open_records()
    found = workspace.vault.releases.all(name)
    if name and not found:
        workspace.dataset(name)  # says so if there is no such dataset
    current = workspace.vault.releases.current_names().values()
    rows = []
    for release in found:
        copies = workspace.vault.copies.all(release.name)
        delivered = [copy for copy in copies if copy.delivered]
        pending = [copy.buyer for copy in copies if not copy.delivered]
        if release.recalled:
            state = "recalled"
        elif release.name in current:
            state = "current"
        else:
            state = "earlier"
        facts = {
            "dataset": release.dataset,
            "release": release.name,
            "created": timestamp(release.created),
            "state": state,
            "rows": release.details.rows,
        }
        if json:
            emit({**facts, "copies": [_as_json(copy) for copy in delivered], "pending": pending})
        rows.append((*facts.values(), len(delivered), ", ".join(pending)))
    if not json:
        header = ["Dataset", "Release", "Created", "State", "Rows", "Copies", "Not delivered"]
        table(header, rows, "No releases yet. Make one with `tabularmark publish`.")


def link(
    name: str,
    buyer: str,
    release: Annotated[str | None, typer.Option(help="An older release than the buyer's newest.")] = None,
    hours: Annotated[float, typer.Option(min=0.0003, max=168, help="How long the link works, up to 168.")] = 24,
) -> None:
    """Print an expiring download link for a buyer's copy on S3.

    It warns if the credentials that sign the link expire sooner. The audit trail records each link.
    """
    from tabularmark.publishing.links import download_links, expiry_warning

    addresses = download_links(open_workspace(), name, buyer, release, hours)
    for address in addresses:
        say(address)
    if warning := expiry_warning(addresses[0]):
        warn(warning)


def recall(
    name: str,
    release: str,
    undo: Annotated[bool, typer.Option("--undo", help="Let its source be published again.")] = False,
    json: AsJson = False,
) -> None:
    """Take a wrong release back: make the one before it current, remove its copies, and say who had it."""
    from tabularmark import Workspace

    workspace = Workspace(open_workspace().root)
    if undo:
        workspace.undo_recall(name, release)
        say(f"Release {release} stands again. Publish its source, or a feed's next day, to deliver it anew.")
        return
    recalled = workspace.recall(name, release)
    if json:
        emit(asdict(recalled))
    else:
        say_with_warnings(recalled)


def forget(
    name: str,
    before: Annotated[str, typer.Option(metavar="YYYY-MM-DD", help="The first day whose releases stay, in UTC.")],
    yes: Annotated[
        bool, typer.Option("--yes", help="Erase them. Without this, it only says what would be lost.")
    ] = False,
) -> None:
    """Erase old releases from the vault, with the rows that only they had. Those can then no longer be traced."""
    from tabularmark import Workspace

    workspace = Workspace(open_workspace().root)
    lost = workspace.forget(name, before)
    say(str(lost))
    if yes:  # even without a release, it clears what failed ones have left
        erased = workspace.forget(name, before, confirm=True)
        if erased.releases:
            say(f"\nErased {len(erased.releases):,} release(s).")
        for warning in erased.warnings:
            warn(warning)
    elif lost.releases:
        say("\nNothing was erased. Add --yes to go ahead; it cannot be undone.")
