"""The text of alerts to the publisher (`about_...`) and of notices to buyers (`notice_of_...`).

What matters most comes first, since a receiver may take only the start.
"""

from collections.abc import Mapping

from tabularmark.vault.audit import timestamp
from tabularmark.vault.findings import Investigation
from tabularmark.vault.ledger import DeliveryKind, LedgerEntry
from tabularmark.vault.outbox import Alert
from tabularmark.vault.releases import ReleaseRecord

TEST = Alert("TabularMark: a test", "`tabularmark doctor --test-alert` sent this. Findings will arrive the same way.")
_SEE_DOCTOR = "`tabularmark doctor` shows what is wrong."


def about_investigation(result: Investigation, titles: Mapping[str, str] | None = None) -> Alert:
    """Returns the alert about a finding, or about a failure to reach one. `titles` are what buyers are called."""
    finding = result.finding
    file = result.file.rpartition("/")[2]
    if finding is None:
        return Alert(
            f"TabularMark: a suspect could not be investigated, {file}",
            f"The investigation failed.\nFile: {result.file}\n{result.error}",
        )
    lines = [
        f"Verdict: {finding.verdict}. {finding.explanation}",
        f"File: {result.file}",
        f"Report: {result.report or 'it could not be written; check `reports`.'}",
    ]
    if finding.dataset:
        lines.append(f"Dataset {finding.dataset}, release {finding.release}.")
    if rows_copied := finding.copied():
        lines.append(rows_copied)
    lines.append(f"SHA-256: {result.sha256}")
    if not finding.accused:
        return Alert(f"TabularMark: {result.outcome}, {file}", "\n".join(lines))
    titles = titles or {}
    for score in finding.accused:
        lines.append(f"{titles.get(score.buyer, score.buyer)}: {score.rarity}.")
    lines.append(finding.premises)
    return Alert(f"TabularMark: {result.outcome}, in {file}", "\n".join(lines))


def about_release(dataset: str, message: str) -> Alert:
    return Alert(f"TabularMark: the release of {dataset} failed", message)


def about_dead_release(dataset: str, began: float) -> Alert:
    return about_release(
        dataset,
        f"It began at {timestamp(began)} and stopped without finishing: it was killed, `serve` was stopped, or "
        "its machine went down.\nPublish the same source again to make the copies that are missing.",
    )


def about_late_release(dataset: str, due: float) -> Alert:
    return Alert(
        f"TabularMark: the release of {dataset} has not started",
        f"It was due at {timestamp(due)}. It may still run late; `tabularmark releases` shows whether it did.\n"
        + _SEE_DOCTOR,
    )


def notice_of_delivery(entry: LedgerEntry) -> Alert:
    what = {"copy": "Your copy", "changes": "Your changes", "delta": "Your Delta table"}[entry.kind]
    body = f"{what}: {entry.home}/{entry.folder}\nSequence: {entry.sequence}"
    if columns := (entry.manifest or {}).get("breaks_change_feed"):
        body += (
            f"\nThe column(s) {', '.join(columns)} have gone, or have another name or type. Spark cannot read the "
            "change feed across this version: read the table anew, and go on from there."
        )
    return Alert(f"{entry.dataset}: release {entry.release} is ready", body, entry.buyer)


def notice_of_recall(buyer: str, release: ReleaseRecord, kind: DeliveryKind) -> Alert:
    advice = "Stop using your copy of it." if kind == "copy" else "Your next delivery puts your table right."
    return Alert(f"{release.dataset}: release {release.name} is recalled", advice, buyer)


def about_new_columns(dataset: str, message: str) -> Alert:
    return Alert(f"TabularMark: new columns of {dataset} are held back", message)


def about_stamps(since: float, message: str) -> Alert:
    return Alert("TabularMark: commitments have no time stamp", f"That has been so since {timestamp(since)}. {message}")


def about_removal(dataset: str, message: str) -> Alert:
    return Alert(f"TabularMark: old copies of {dataset} cannot be removed", message)


def about_dataset(dataset: str, message: str) -> Alert:
    return Alert(f"TabularMark: {dataset} cannot be published", f"{message}\nOther datasets go on.")


def about_watching(message: str) -> Alert:
    return Alert("TabularMark: suspects cannot be watched", f"{message} Files wait there until this is mended.")


def about_waiting_drops(minutes: int) -> Alert:
    return Alert(
        "TabularMark: suspects are not being investigated",
        f"A dropped file has waited for over {minutes} minutes. Nothing is lost.\n{_SEE_DOCTOR}",
    )


def about_outage(message: str) -> Alert:
    return Alert("TabularMark: releases and investigations are held up", f"{message} They catch up once it is back.")


def about_service(message: str) -> Alert:
    return Alert("TabularMark: the service cannot do its work", f"{message}\n{_SEE_DOCTOR}")
