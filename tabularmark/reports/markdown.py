"""Markdown for the Prefect UI."""

import re
from collections.abc import Iterable, Sequence

from tabularmark.results.releases import Outcome, Release
from tabularmark.vault.findings import Investigation
from tabularmark_core.readable import plain

_MARKUP = re.compile(
    r"[\\`*\[\]<>|&#~!@$]"
    r"|(?<!\w)_|_(?!\w)"  # an underscore, unless it is inside a word
    r"|(?<!s3):(?=//)"  # the colon that makes a URL a link
    r"|(?<=www)\."  # and the dot that does
)


def escaped(value: object) -> str:
    """Returns a value on one line, with whatever could start markup or a link escaped. Paths and words stay."""
    return _MARKUP.sub(r"\\\g<0>", " ".join(str(value).split()))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Returns a table with its cells escaped, or an empty text if there are no rows."""
    cells = [[escaped(cell) for cell in row] for row in rows]
    if not cells:
        return ""
    lines = [header, ["---"] * len(header), *cells]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def validation_summary(file: str, outcomes: Sequence[Outcome]) -> str:
    return f"{file} meets {sum(outcome.passed for outcome in outcomes)} of {len(outcomes)} expectations"


def validation(file: str, outcomes: Sequence[Outcome]) -> str:
    """Returns a page with the outcome of each expectation, failures first."""
    ordered = sorted(outcomes, key=lambda outcome: outcome.passed)
    rows = [("passed" if outcome.passed else "FAILED", outcome.expectation, outcome.detail) for outcome in ordered]
    return f"# {escaped(validation_summary(file, outcomes))}\n\n{table(['Result', 'Expectation', 'Detail'], rows)}"


def deliveries(published: Release) -> str:
    """Returns a page with a release's warnings and each buyer's copy, failures first."""
    heading = f"# Release {published.id} of {escaped(published.dataset)}: {published.made} new copies"
    blocks = [heading, *map(escaped, published.warnings)]
    blocks += [f"**{escaped(buyer)}: FAILED.** {escaped(why)}" for buyer, why in published.failures]
    for copy in published.copies.values():
        # An address and a checksum are too long for a table's cell. A block of code scrolls, and has no markup.
        address = plain(" ".join(copy.uri.splitlines()))
        blocks += [f"**{escaped(copy.buyer)}**", f"    {address}\n    SHA-256 {copy.sha256}"]
    return "\n\n".join(blocks)


def failure(result: Investigation) -> str:
    """Returns the page for an investigation that reached no finding."""
    facts = table(["Fact", "Value"], [("File", result.file), ("SHA-256", result.sha256 or "")])
    return f"# Verdict: {result.verdict}\n\n{escaped(result.error)}\n\n{facts}"
