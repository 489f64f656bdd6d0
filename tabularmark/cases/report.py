"""A case's report. It is made of nothing but what the checker works out, so the checker can hold it to that."""

import html
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

from tabularmark.cases.archive import Contents
from tabularmark.cases.retracing import Retraced
from tabularmark.reports.pages import render
from tabularmark.settings import product_of, table_of
from tabularmark_core.signing import Document, VerificationError

REPORT, EXHIBIT = "report.html", "exhibit.csv"

_DELIVERIES_SHOWN = 30
_HEADINGS_OF_FORMAT_1 = [
    "What was found",
    "How much was copied",
    "What the buyer was given, and when",
    "The method",
    "The chance of error",
    "What this does not prove",
]
_LEEWAY = 1.25  # between the figures of two versions of tracing


@dataclass(frozen=True, repr=False)
class Checked:
    """What checking a case has shown."""

    retraced: Retraced
    days: dict[str, date]  # of the releases that were used, by name
    found: date | None  # the day on which the suspect was found
    uncommitted: str | None  # these two are sentences
    stamped: str | None


def report(contents: Contents, checked: Checked, manifests: Sequence[Document], sha256: str, fingerprint: str) -> bytes:
    """The buyer is called what the manifest of the release that fits best calls them."""
    finding = checked.retraced.finding
    given = [facts for facts in manifests if not table_of(facts["dataset"]) and facts["release"] in checked.days]
    best = [facts for facts in given if product_of(facts["release"]) == finding.release]
    shown = [facts for facts in given[:-_DELIVERIES_SHOWN] if facts in best] + given[-_DELIVERIES_SHOWN:]
    return render(
        "case-2.html",
        contents=contents,
        checked=checked,
        finding=finding,
        lines=checked.retraced.lines,
        title=next((facts["buyer_name"] for facts in best or given if "buyer_name" in facts), contents.buyer),
        deliveries=shown,
        left_out=len(given) - len(shown),
        sha256=sha256,
        fingerprint=fingerprint,
    )


def require_true_first_report(page: bytes, buyer: str, retraced: Retraced, sha256: str) -> None:
    """A report in format 1 has facts that no paper vouches for. Its form and its chief figures are checked."""
    text, finding = html.unescape(page.decode(errors="replace")), retraced.finding

    def figures(pattern: str) -> list[int]:
        return [int(figure.replace(",", "")) for figure in re.findall(pattern, text)]

    orders, tests = figures(r"10(?:<sup>|\^)(\d+)"), figures(r"allows for ([\d,]+) comparisons")
    is_true = (
        re.findall("<h2>(.*?)</h2>", text) == _HEADINGS_OF_FORMAT_1
        and f"<title>TabularMark case: {buyer}</title>" in text
        and figures(rf"([\d,]+) rows, with the SHA-256 <code>{sha256}") == [finding.rows]
        and len(orders) == len(tests) == 1
        and orders[0] <= 1 - _LEEWAY * finding.accused[0].log10_p
        and tests[0] <= finding.tests
    )
    if not is_true:
        raise VerificationError(f"The case's {REPORT} does not say what its own papers show.")


def require_true_first_exhibit(table: bytes, retraced: Retraced) -> None:
    """Version 0.2.0 chose a few lines otherwise."""
    theirs, ours = table.splitlines(), retraced.exhibit().splitlines()
    if theirs[:1] != ours[:1] or 2 * len(set(theirs) & set(ours)) < max(len(theirs), len(ours)):
        raise VerificationError(f"The case's {EXHIBIT} does not have the marks that its suspect shows.")
