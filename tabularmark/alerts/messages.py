"""The text of alerts."""

from tabularmark.vault.findings import Investigation
from tabularmark.vault.outbox import Alert


def about_investigation(result: Investigation) -> Alert:
    finding = result.finding
    if finding is None:
        return Alert(
            f"TabularMark: {result.file} could not be investigated", f"The investigation failed. {result.error}"
        )
    names = ", ".join(entry.buyer for entry in finding.accused)
    title = f"TabularMark: {result.file} is " + (f"traced to {names}" if names else finding.verdict)
    lines = [f"Verdict on {result.file}: {finding.verdict}. {finding.explanation}"]
    lines += [f"Dataset {finding.dataset}, release {finding.release}."] * bool(finding.dataset)
    lines += filter(None, [finding.copied()])
    lines += [f"{entry.buyer}: the chance of error is under 10^{entry.log10_p:.1f}." for entry in finding.accused]
    lines += [f"SHA-256: {result.sha256}", f"Report: {result.report or 'it could not be written; check `reports`.'}"]
    return Alert(title, "\n".join(lines))


def about_release(dataset: str, message: str) -> Alert:
    return Alert(f"TabularMark: the release of {dataset} failed", message)


def about_watching(message: str) -> Alert:
    return Alert("TabularMark: suspects cannot be watched", f"{message} Files wait there until this is mended.")
