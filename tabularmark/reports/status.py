"""A workspace at a glance, in Markdown: what has leaked, what is late, and who has which release."""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from tabularmark.folder import WorkspaceFolder
from tabularmark.overdue import PATIENCE_SECONDS, next_due, release_unfinished
from tabularmark.reports.markdown import escaped, table
from tabularmark.reports.pages import readable_time
from tabularmark.vault.findings import label_of
from tabularmark_core.errors import TabularMarkError

_LEAKS_SHOWN = 50
_START_SECONDS = 60  # that a scheduled run may take to begin on time


def _leaks(workspace: WorkspaceFolder, titles: Mapping[str, str]) -> list[Sequence[str]]:
    """Newest first. Content that was investigated twice stands once."""
    last = {result.sha256: result for result in workspace.vault.findings.traced()}
    return [
        (
            titles[own.buyer],
            own.dataset or str(finding.dataset),
            label_of(result.file),
            readable_time(result.created),
            own.chance,
        )
        for result in sorted(last.values(), key=lambda result: -result.created)
        if (finding := result.finding)
        for own in finding.accused
    ]


def _late(workspace: WorkspaceFolder) -> Iterator[str]:
    vault, (schedules, faults) = workspace.vault, workspace.schedules()
    moments, under_way = vault.moments.all(), {dataset for dataset, alive in vault.attempts.all().values() if alive}
    for name in workspace.dataset_names():
        if name in faults:
            yield f"{name} cannot be published: {faults[name]}"
        if name not in under_way and (began := moments.get(release_unfinished(name))):
            yield f"{name}: the release that began at {readable_time(began)} failed or was stopped. Its run says why."
        if name in schedules and (due := next_due(name, schedules[name], moments)) < time.time() - _START_SECONDS:
            yield f"{name}: the release that was due at {readable_time(due)} has not begun."
    if waits := [wait for wait in vault.drops.waits() if wait > PATIENCE_SECONDS]:
        yield f"{len(waits):,} suspect(s) have waited for over {PATIENCE_SECONDS // 60} minutes."
    if alerts := [alert for alert in vault.outbox.pending() if alert.created < time.time() - _START_SECONDS]:
        yield f"{len(alerts):,} alert(s) have not reached every receiver. `tabularmark alerts` lists them."


def _holdings(workspace: WorkspaceFolder, titles: Mapping[str, str]) -> Iterator[Sequence[str]]:
    """A line for the buyers of a dataset who stand alike."""
    vault, on_sale = workspace.vault, workspace.dataset_names()
    current, held = vault.releases.current_names(), vault.copies.last_delivered()
    for name in sorted({*on_sale, *current}):
        try:
            due = set(workspace.grants(workspace.dataset(name))) if name in on_sale else set()
        except TabularMarkError:  # it stands among what is late
            due = set(held.get(name, ()))
        groups = defaultdict[tuple[str, str], list[str]](list)
        for buyer in sorted({*due, *held.get(name, ())}):
            release = held.get(name, {}).get(buyer, "none yet")
            if buyer not in due:
                standing = "gets no more"
            elif name not in current:
                standing = "awaits the first release"
            else:
                standing = "current" if release == current[name] else f"LACKS {current[name]}"
            groups[standing, release].append(titles[buyer])
        for (standing, release), buyers in sorted(groups.items()):
            yield name, release, standing, "; ".join(buyers)


def status(workspace: WorkspaceFolder) -> str:
    titles = workspace.vault.buyers.titles()
    leaks, late, holdings = _leaks(workspace, titles), list(_late(workspace)), list(_holdings(workspace, titles))
    lacking = dict.fromkeys(dataset for dataset, _, standing, _ in holdings if standing.startswith("LACKS"))
    late += [f"{dataset}: some buyers lack its current release; see below." for dataset in lacking]
    older = [f"`tabularmark findings` has the {len(leaks) - _LEAKS_SHOWN:,} before."] if leaks[_LEAKS_SHOWN:] else []
    return "\n\n".join(
        [
            "## What has leaked",
            table(["Buyer", "Dataset", "Suspect", "Found", "Chance of error under"], leaks[:_LEAKS_SHOWN])
            or "No suspect has been traced to a buyer.",
            *older,
            "## What is late",
            "\n".join(f"- {escaped(line)}" for line in late) or "Nothing.",
            "## Who has which release",
            table(["Dataset", "Release", "Standing", "Buyers"], holdings) or "No dataset has a buyer yet.",
        ]
    )
