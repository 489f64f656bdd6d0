"""A workspace at a glance, in Markdown: what has leaked, what is late, and who has which release.

It has lists and no tables, since those run off a narrow screen.
"""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping

from tabularmark.folder import WorkspaceFolder
from tabularmark.overdue import PATIENCE_SECONDS, failed_releases, late_releases, schedule_set_aside
from tabularmark.reports.markdown import escaped
from tabularmark.reports.pages import readable_time
from tabularmark.vault.findings import Investigation
from tabularmark.vault.pages import UI, report_of
from tabularmark_core.errors import TabularMarkError

_LEAKS_SHOWN = 50
_GRACE_SECONDS = 60  # an alert that has waited for less is not late
_VERDICTS = {
    "unmarked": "our rows, without any buyer's marks",
    "inconclusive": "our rows, which name nobody",
    "failed": "it could not be read",
}


def _leak(result: Investigation, titles: Mapping[str, str], suspects: str, link: str | None) -> str:
    """Returns an item on one suspect. `suspects` is the watched folder's address, and `link` its report's."""
    finding = result.finding
    what = _VERDICTS.get(result.verdict, "")
    if finding and finding.accused:
        what = "; ".join(f"{titles[score.buyer]}, as {score.rarity}" for score in finding.accused)
    sentences = [f"**{result.verdict}**: {escaped(what)}.", f"{escaped(result.file.removeprefix(suspects))},"]
    sentences.append(f"found {readable_time(result.created)}.")
    if finding and finding.dataset:
        sentences.append(f"{escaped(finding.dataset)}, release {finding.release}.")
    if link:
        sentences.append(f"[Report]({link})")
    return " ".join(sentences)


def _leaks(workspace: WorkspaceFolder, titles: Mapping[str, str]) -> list[str]:
    """Returns an item for each suspect that may hold our rows, newest first.

    Content that was investigated twice stands once, and so does a file that could not be read at first.
    """
    vault = workspace.vault
    results = vault.findings.all()
    last_by_file = {result.file: result for result in results}
    last_by_content = {}
    for result in results:
        if result.finding or last_by_file[result.file] is result:
            last_by_content[result.sha256 or result.file] = result
    pages = vault.pages.all()
    suspects = workspace.suspects.uri.rstrip("/") + "/"
    items = []
    for result in sorted(last_by_content.values(), key=lambda result: -result.created):
        if result.verdict != "unrelated":
            path = pages.get(report_of(result.created))
            items.append(_leak(result, titles, suspects, path and pages.get(UI, "") + path))
    return items


def _late(workspace: WorkspaceFolder) -> Iterator[str]:
    """Yields a sentence for each release that failed or is late, and for suspects and alerts that wait too long."""
    vault = workspace.vault
    for name, fault in workspace.schedules()[1].items():
        yield f"{name} cannot be published: {fault}"
    for name, began in failed_releases(workspace).items():
        yield f"{name}: the release that began at {readable_time(began)} failed or was stopped. Its run says why."
    for name, due in late_releases(workspace).items():
        yield f"{name}: the release that was due at {readable_time(due)} has not begun."
    if waits := [wait for wait in vault.drops.waits() if wait > PATIENCE_SECONDS]:
        yield f"{len(waits):,} suspect(s) have waited for over {PATIENCE_SECONDS // 60} minutes."
    if alerts := [alert for alert in vault.outbox.pending() if alert.created < time.time() - _GRACE_SECONDS]:
        yield f"{len(alerts):,} alert(s) have not reached every receiver. `tabularmark alerts` lists them."


def _standings(workspace: WorkspaceFolder, name: str, last: Mapping[str, str], current: str | None) -> dict[str, str]:
    """Returns how each buyer of a dataset stands. `last` is the last standing release that reached each."""
    vault = workspace.vault
    try:
        entitled = set(workspace.grants(workspace.dataset(name))) if name in workspace.dataset_names() else set()
    except TabularMarkError:  # the fault is listed among what is late
        entitled = set(last)
    recalled = {release.name for release in vault.releases.recalled(name)}
    newest = {}  # by buyer, the release of their last delivery
    if recalled:
        newest = {entry.buyer: entry.release for entry in vault.ledger.all(name) if entry.manifest}
    standings = {}
    for buyer in sorted({*entitled, *last, *newest}):
        if newest.get(buyer) in recalled:
            standings[buyer] = f"GOT THE RECALLED {newest[buyer]}, and nothing since"
        elif buyer not in entitled:
            standings[buyer] = f"gets no more, after {last.get(buyer, 'no release')}"
        elif current is None:
            standings[buyer] = "awaits the first release"
        elif last.get(buyer) == current:
            standings[buyer] = f"current, with {current}"
        else:
            standings[buyer] = f"LACKS {current}, and has {last.get(buyer, 'none yet')}"
    return standings


def _holdings(workspace: WorkspaceFolder, titles: Mapping[str, str]) -> Iterator[tuple[str, str, str]]:
    """Yields each group of a dataset's buyers who stand alike: the dataset, their standing and their names."""
    current_releases = workspace.vault.releases.current_names()
    last_delivered = workspace.vault.copies.last_delivered()
    for name in sorted({*workspace.dataset_names(), *current_releases}):
        groups = defaultdict[str, list[str]](list)
        standings = _standings(workspace, name, last_delivered.get(name, {}), current_releases.get(name))
        for buyer, standing in standings.items():
            groups[standing].append(titles[buyer])
        for standing, buyers in sorted(groups.items()):
            yield name, standing, "; ".join(buyers)


def _as_list(items: list[str]) -> str:
    return "\n".join(f"- {item}" for item in items)


def status(workspace: WorkspaceFolder) -> str:
    """Returns the whole page."""
    titles = workspace.vault.buyers.titles()
    leaks = _leaks(workspace, titles)
    late = list(_late(workspace))
    holdings = list(_holdings(workspace, titles))
    lacking = dict.fromkeys(dataset for dataset, standing, _ in holdings if standing.startswith("LACKS"))
    late += [f"{dataset}: some buyers lack its current release; see below." for dataset in lacking]
    moments = workspace.vault.moments.all()
    set_aside = [name for name in workspace.schedules()[0] if schedule_set_aside(name) in moments]

    blocks = ["## What has leaked", _as_list(leaks[:_LEAKS_SHOWN]) or "No suspect has shown any of our rows."]
    if len(leaks) > _LEAKS_SHOWN:
        blocks.append(f"`tabularmark findings` has the {len(leaks) - _LEAKS_SHOWN:,} before.")
    blocks += ["## What is late", _as_list(list(map(escaped, late))) or "Nothing."]
    if set_aside:
        names = escaped(", ".join(set_aside))
        blocks.append(f"The schedule of {names} was paused, moved or deleted in Prefect, so it is never late.")
    held = [f"**{escaped(dataset)}**, {standing}: {escaped(buyers)}" for dataset, standing, buyers in holdings]
    blocks += ["## Who has which release", _as_list(held) or "No dataset has a buyer yet."]
    return "\n\n".join(blocks)
