"""Markdown for the Prefect UI."""

import re
from collections.abc import Iterable, Sequence

from tabularmark.results.published import Outcome, Published
from tabularmark.vault.findings import Investigation


def _text(value: object) -> str:
    """Whatever could start markup or a link is escaped. Paths and plain words stay as they are."""
    special = r"[\\`*\[\]<>|&#~!@$]|(?<!\w)_|_(?!\w)|(?<!s3):(?=//)|(?<=www)\."
    return re.sub(special, r"\\\g<0>", " ".join(str(value).split()))


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *([_text(cell) for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def validation(file: str, outcomes: Sequence[Outcome]) -> str:
    ordered = sorted(outcomes, key=lambda outcome: outcome.passed)
    rows = [("passed" if o.passed else "FAILED", o.expectation, o.detail) for o in ordered]
    heading = f"# {_text(file)} meets {sum(o.passed for o in outcomes)} of {len(outcomes)} expectations"
    return f"{heading}\n\n{_table(['Result', 'Expectation', 'Detail'], rows)}"


def deliveries(published: Published) -> str:
    rows = [(buyer, f"FAILED: {why}", "") for buyer, why in sorted(published.failures.items())]
    rows += [(copy.buyer, str(copy.uri), str(copy.sha256)) for copy in published.copies]
    heading = f"# Release {published.release} of {_text(published.dataset)}: {published.made} new copies"
    return "\n\n".join([heading, *map(_text, published.warnings), _table(["Buyer", "Copy", "SHA-256"], rows)])


def finding(result: Investigation) -> str:
    rows = [("File", result.file), ("SHA-256", result.sha256 or "")]
    if found := result.finding:
        rows += [(f"Chance of error, {entry.buyer}", f"under 10^{entry.log10_p:.1f}") for entry in found.accused]
        rows += [("Dataset", f"{found.dataset}, release {found.release}")] * bool(found.dataset)
        rows += [("Rows copied", copied) for copied in filter(None, [found.copied()])]
        rows += [("Key rows matched", f"{found.key_rows_matched:,} of {found.key_rows:,}")] * bool(found.dataset)
        rows += [("Report", result.report or "could not be written")]
    summary = _text(result.finding.explanation if result.finding else result.error)
    return f"# Verdict: {result.verdict}\n\n{summary}\n\n{_table(['Fact', 'Value'], rows)}"
