"""The text of alerts. What matters most comes first, since a receiver may take only the start."""

from tabularmark.vault.audit import timestamp
from tabularmark.vault.findings import Investigation
from tabularmark.vault.outbox import Alert

_NAMES_IN_A_TITLE = 3
_SEE_DOCTOR = "`tabularmark doctor` shows what is wrong."


def about_investigation(result: Investigation) -> Alert:
    finding, file = result.finding, result.file.rpartition("/")[2]
    if finding is None:
        return Alert(
            f"TabularMark: a suspect could not be investigated, {file}",
            f"The investigation failed.\nFile: {result.file}\n{result.error}",
        )
    names = list(dict.fromkeys(entry.buyer for entry in finding.accused))
    if len(names) > _NAMES_IN_A_TITLE:
        names[_NAMES_IN_A_TITLE:] = [f"and {len(names) - _NAMES_IN_A_TITLE} more"]
    verdict = f"traced to {', '.join(names)}" if names else finding.verdict
    lines = [
        f"Verdict: {finding.verdict}. {finding.explanation}",
        f"File: {result.file}",
        f"Report: {result.report or 'it could not be written; check `reports`.'}",
    ]
    if finding.dataset:
        lines.append(f"Dataset {finding.dataset}, release {finding.release}.")
    lines += filter(None, [finding.copied(), f"SHA-256: {result.sha256}"])
    lines += [f"{entry.buyer}: the chance of error is under 10^{entry.log10_p:.1f}." for entry in finding.accused]
    return Alert(f"TabularMark: {verdict}, in {file}" if names else f"TabularMark: {verdict}, {file}", "\n".join(lines))


def about_release(dataset: str, message: str) -> Alert:
    return Alert(f"TabularMark: the release of {dataset} failed", message)


def about_dead_release(dataset: str, began: float) -> Alert:
    return about_release(
        dataset,
        f"It began at {timestamp(began)} and stopped without finishing: it was killed, or its machine went down.\n"
        "Publish the same source again to make the copies that are missing.",
    )


def about_late_release(dataset: str, due: float) -> Alert:
    return Alert(
        f"TabularMark: the release of {dataset} has not started",
        f"It was due at {timestamp(due)}. It may still run late; `tabularmark releases` shows whether it did.\n"
        + _SEE_DOCTOR,
    )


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


TEST = Alert("TabularMark: a test", "`tabularmark doctor --test-alert` sent this. Findings will arrive the same way.")
