"""Markdown for the Prefect UI."""

import re
from collections.abc import Iterable, Sequence

from tabularmark.results.releases import Outcome, Published
from tabularmark.vault.findings import Investigation


def escaped(value: object) -> str:
    """Whatever could start markup or a link is escaped. Paths and plain words stay as they are."""
    special = r"[\\`*\[\]<>|&#~!@$]|(?<!\w)_|_(?!\w)|(?<!s3):(?=//)|(?<=www)\."
    return re.sub(special, r"\\\g<0>", " ".join(str(value).split()))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Empty without rows."""
    cells = [[escaped(cell) for cell in row] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *cells]) if cells else ""


def validation_summary(file: str, outcomes: Sequence[Outcome]) -> str:
    return f"{file} meets {sum(outcome.passed for outcome in outcomes)} of {len(outcomes)} expectations"


def validation(file: str, outcomes: Sequence[Outcome]) -> str:
    ordered = sorted(outcomes, key=lambda outcome: outcome.passed)
    rows = [("passed" if o.passed else "FAILED", o.expectation, o.detail) for o in ordered]
    return f"# {escaped(validation_summary(file, outcomes))}\n\n{table(['Result', 'Expectation', 'Detail'], rows)}"


def deliveries(published: Published) -> str:
    rows = [(buyer, f"FAILED: {why}", "") for buyer, why in sorted(published.failures.items())]
    rows += [(copy.buyer, str(copy.uri), str(copy.sha256)) for copy in published.copies]
    heading = f"# Release {published.release} of {escaped(published.dataset)}: {published.made} new copies"
    return "\n\n".join([heading, *map(escaped, published.warnings), table(["Buyer", "Copy", "SHA-256"], rows)])


def failure(result: Investigation) -> str:
    facts = table(["Fact", "Value"], [("File", result.file), ("SHA-256", result.sha256 or "")])
    return f"# Verdict: {result.verdict}\n\n{escaped(result.error)}\n\n{facts}"
