"""Refuses a source that was made from a buyer's copy, unless the settings say that it is."""

from dataclasses import dataclass, field

from tabularmark.progress import report_progress
from tabularmark.publishing.intake import Intake
from tabularmark.settings import product_of
from tabularmark.vault.traceable import datasets_and_buyers
from tabularmark_core.arrays import Hashes
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.tracing.overlap import Overlap, as_suspect, find_overlaps


@dataclass(repr=False)
class Provenance:
    void_marks: dict[str, Hashes] = field(default_factory=dict)  # by dataset; they are to accuse nobody
    warnings: list[str] = field(default_factory=list)


def _refusal(file: str, overlap: Overlap) -> TabularMarkError:
    return TabularMarkError(
        f'{file} was made, in whole or part, from the copy of "{overlap.dataset}" that {" and ".join(overlap.buyers)} '
        "got. Anyone who leaked it would get them named. Use the unmarked rows. If there are none, add "
        f'"{product_of(overlap.dataset)}" to `copied_from` (--copied-from), after which its marks in the rows that '
        "the two share accuse nobody."
    )


def check_provenance(intake: Intake, profile: Profile) -> Provenance:
    own, file, found = intake.dataset, intake.source.name, Provenance()
    suspect, (datasets, buyers_of) = as_suspect(intake.source, profile), datasets_and_buyers(intake.workspace.vault)
    for overlap in find_overlaps(suspect, datasets, buyers_of, own.name, report_progress):
        other = overlap.dataset
        if overlap.buyers and product_of(other) not in own.settings.copied_from:
            raise _refusal(file, overlap)
        if len(marks := overlap.marks() if overlap.buyers else overlap.suspicious):
            found.void_marks[other] = marks
            found.warnings.append(
                f'{file} has rows that {"come" if overlap.buyers else "may come"} from a copy of "{other}", so '
                f"{len(marks):,} of that dataset's marks accuse nobody from now on."
            )
        if overlap.rows and product_of(other) != product_of(own.name):
            found.warnings.append(
                f'{file} shares about {overlap.rows:,} rows with "{other}". A buyer of both can undo the marks of each '
                "by comparing them. Sell them to different buyers, or as grants of one dataset."
            )
    return found
