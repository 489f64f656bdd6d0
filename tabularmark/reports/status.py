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
_GRACE_SECONDS = 60  # a scheduled run or an alert that has waited for less is not late


def _leaks(workspace: WorkspaceFolder, titles: Mapping[str, str]) -> list[Sequence[str]]:
    """Returns a row for each accusation, newest first. Content that was investigated twice stands once."""
    last_by_content = {result.sha256: result for result in workspace.vault.findings.traced()}
    rows: list[Sequence[str]] = []
    for result in sorted(last_by_content.values(), key=lambda result: -result.created):
        if result.finding is None:
            continue
        for score in result.finding.accused:
            dataset = score.dataset or str(result.finding.dataset)
            found = readable_time(result.created)
            rows.append((titles[score.buyer], dataset, label_of(result.file), found, score.chance))
    return rows


def _late(workspace: WorkspaceFolder) -> Iterator[str]:
    """Yields a sentence for each release that failed or is late, and for suspects and alerts that wait too long."""
    vault = workspace.vault
    schedules, faults = workspace.schedules()
    moments = vault.moments.all()
    under_way = {dataset for dataset, is_alive in vault.attempts.all().values() if is_alive}
    for name in workspace.dataset_names():
        if name in faults:
            yield f"{name} cannot be published: {faults[name]}"
        began = moments.get(release_unfinished(name))
        if began and name not in under_way:
            yield f"{name}: the release that began at {readable_time(began)} failed or was stopped. Its run says why."
        if name in schedules:
            due = next_due(name, schedules[name], moments)
            if due < time.time() - _GRACE_SECONDS:
                yield f"{name}: the release that was due at {readable_time(due)} has not begun."
    if waits := [wait for wait in vault.drops.waits() if wait > PATIENCE_SECONDS]:
        yield f"{len(waits):,} suspect(s) have waited for over {PATIENCE_SECONDS // 60} minutes."
    if alerts := [alert for alert in vault.outbox.pending() if alert.created < time.time() - _GRACE_SECONDS]:
        yield f"{len(alerts):,} alert(s) have not reached every receiver. `tabularmark alerts` lists them."


def _holdings(workspace: WorkspaceFolder, titles: Mapping[str, str]) -> Iterator[Sequence[str]]:
    """Yields a row for each group of a dataset's buyers who stand alike: dataset, release, standing and buyers."""
    on_sale = workspace.dataset_names()
    current_releases = workspace.vault.releases.current_names()
    last_delivered = workspace.vault.copies.last_delivered()
    for name in sorted({*on_sale, *current_releases}):
        release_by_buyer = last_delivered.get(name, {})
        try:
            entitled = set(workspace.grants(workspace.dataset(name))) if name in on_sale else set()
        except TabularMarkError:  # the fault is listed among what is late
            entitled = set(release_by_buyer)
        groups = defaultdict[tuple[str, str], list[str]](list)
        for buyer in sorted({*entitled, *release_by_buyer}):
            release = release_by_buyer.get(buyer, "none yet")
            if buyer not in entitled:
                standing = "gets no more"
            elif name not in current_releases:
                standing = "awaits the first release"
            elif release == current_releases[name]:
                standing = "current"
            else:
                standing = f"LACKS {current_releases[name]}"
            groups[standing, release].append(titles[buyer])
        for (standing, release), buyers in sorted(groups.items()):
            yield name, release, standing, "; ".join(buyers)


def status(workspace: WorkspaceFolder) -> str:
    """Returns the whole page."""
    titles = workspace.vault.buyers.titles()
    leaks = _leaks(workspace, titles)
    late = list(_late(workspace))
    holdings = list(_holdings(workspace, titles))
    lacking = dict.fromkeys(dataset for dataset, _, standing, _ in holdings if standing.startswith("LACKS"))
    late += [f"{dataset}: some buyers lack its current release; see below." for dataset in lacking]

    leaks_table = table(["Buyer", "Dataset", "Suspect", "Found", "Chance of error under"], leaks[:_LEAKS_SHOWN])
    late_list = "\n".join(f"- {escaped(line)}" for line in late)
    holdings_table = table(["Dataset", "Release", "Standing", "Buyers"], holdings)

    blocks = ["## What has leaked", leaks_table or "No suspect has been traced to a buyer."]
    if len(leaks) > _LEAKS_SHOWN:
        blocks.append(f"`tabularmark findings` has the {len(leaks) - _LEAKS_SHOWN:,} before.")
    blocks += ["## What is late", late_list or "Nothing."]
    blocks += ["## Who has which release", holdings_table or "No dataset has a buyer yet."]
    return "\n\n".join(blocks)
