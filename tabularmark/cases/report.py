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

REPORT = "report.html"
EXHIBIT = "exhibit.csv"

_DELIVERIES_SHOWN = 30  # the newest ones, of a feed that may have one for each day
_HEADINGS_OF_FORMAT_1 = [
    "What was found",
    "How much was copied",
    "What the buyer was given, and when",
    "The method",
    "The chance of error",
    "What this does not prove",
]
# A case in format 1 was traced by another version, so the exponent of its p-value may be this many times today's.
_EXPONENT_LEEWAY = 1.25
_LEAST_SHARED_LINES = 0.5  # the share of its exhibit's lines that must be today's, as that version chose some otherwise


@dataclass(frozen=True, repr=False)
class CheckResult:
    """What checking a case has shown."""

    retraced: Retraced
    days: dict[str, date]  # of the releases that were used, by name
    found: date | None  # the day on which the suspect was found
    uncommitted: str | None  # a sentence on the releases that have no commitment
    stamped: str | None  # a sentence on the time stamps


def report(
    contents: Contents, checked: CheckResult, manifests: Sequence[Document], sha256: str, fingerprint: str
) -> bytes:
    """Returns the report, as HTML. It calls the buyer what the manifest of the release that fits best calls them.

    `sha256` is the suspect's, and `fingerprint` that of the seller's key.
    """
    finding = checked.retraced.finding
    deliveries = [facts for facts in manifests if not table_of(facts["dataset"]) and facts["release"] in checked.days]
    best_fitting = [facts for facts in deliveries if product_of(facts["release"]) == finding.release]
    older = deliveries[:-_DELIVERIES_SHOWN]
    newest = deliveries[-_DELIVERIES_SHOWN:]
    shown = [facts for facts in older if facts in best_fitting] + newest
    titles = [facts["buyer_name"] for facts in best_fitting or deliveries if "buyer_name" in facts]
    return render(
        "case-2.html",
        contents=contents,
        checked=checked,
        finding=finding,
        lines=checked.retraced.lines,
        title=titles[0] if titles else contents.buyer,
        deliveries=shown,
        left_out=len(deliveries) - len(shown),
        sha256=sha256,
        fingerprint=fingerprint,
    )


def require_true_format_1_report(page: bytes, buyer: str, retraced: Retraced, sha256_pattern: str) -> None:
    """Checks the form and the chief figures of a report in format 1. Its other facts have no paper to vouch for them.

    If today's trace gives a p-value of 1e-40, the report may state one down to 1e-51, since 1 + 1.25 * 40 = 51.
    """
    text = html.unescape(page.decode(errors="replace"))
    finding = retraced.finding

    def figures(pattern: str) -> list[int]:
        return [int(figure.replace(",", "")) for figure in re.findall(pattern, text)]

    exponents = figures(r"10(?:<sup>|\^)(\d+)")
    tests = figures(r"allows for ([\d,]+) comparisons")
    is_true = (
        re.findall("<h2>(.*?)</h2>", text) == _HEADINGS_OF_FORMAT_1
        and f"<title>TabularMark case: {buyer}</title>" in text
        and figures(rf"([\d,]+) rows, with the SHA-256 <code>{sha256_pattern}") == [finding.rows]
        and len(exponents) == len(tests) == 1
        and exponents[0] <= 1 - _EXPONENT_LEEWAY * finding.accused[0].log10_p
        and tests[0] <= finding.tests
    )
    if not is_true:
        raise VerificationError(f"The case's {REPORT} does not say what its own papers show.")


def require_true_format_1_exhibit(exhibit: bytes, retraced: Retraced) -> None:
    """Checks that an exhibit in format 1 has today's header and enough of its lines. 0.2.0 chose a few otherwise."""
    stated_lines = exhibit.splitlines()
    retraced_lines = retraced.exhibit().splitlines()
    shared = len(set(stated_lines) & set(retraced_lines))
    longest = max(len(stated_lines), len(retraced_lines))
    if stated_lines[:1] != retraced_lines[:1] or shared < _LEAST_SHARED_LINES * longest:
        raise VerificationError(f"The case's {EXHIBIT} does not have the marks that its suspect shows.")
