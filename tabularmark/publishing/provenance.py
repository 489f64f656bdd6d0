"""Refuses a source that was made from a buyer's copy, unless the settings say that it is."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from tabularmark.progress import report_progress
from tabularmark.publishing.context import SourceTable
from tabularmark.searching.datasets import NO_OPTIONS, beyond_rows, datasets_and_buyers
from tabularmark.searching.originals import Originals
from tabularmark.settings import product_of
from tabularmark_core.arrays import Hashes
from tabularmark_core.codebook.history import ReleasedDataset
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.tracing.overlap import LOOKING_UP, Overlap, as_suspect, find_overlaps
from tabularmark_core.tracing.search import BeyondRows
from tabularmark_core.tracing.summaries.search import Unmarked


@dataclass(repr=False)
class Provenance:
    """What a source was found to have of earlier releases."""

    void_marks: dict[str, Hashes] = field(default_factory=dict)  # by dataset; they are to accuse nobody
    warnings: list[str] = field(default_factory=list)


def check_provenance(table: SourceTable, profile: Profile, buyers: Collection[str]) -> Provenance:
    """Searches a source for the marks of every dataset, as if it were a suspect. `buyers` are to get the table.

    It raises if the source comes from a copy that `copied_from` does not declare.
    """
    provenance = Provenance()
    datasets, buyers_of = datasets_and_buyers(table.workspace)
    if not datasets:
        return provenance
    report_progress(LOOKING_UP)
    name = table.dataset.name
    file = table.source.name
    suspect = as_suspect(table.source, profile)
    beyond = _beyond_rows(table, datasets)
    for overlap in find_overlaps(suspect, datasets, buyers_of, beyond, name, lambda _: report_progress(LOOKING_UP)):
        other = overlap.dataset
        is_from_a_copy = bool(overlap.buyers) or (overlap.is_unchecked and _is_in_doubt(table, other))
        if is_from_a_copy and product_of(other) not in table.dataset.settings.copied_from:
            if overlap.buyers:
                raise _made_from_a_copy(file, overlap)
            raise _unchecked_summary(file, product_of(other))
        marks = overlap.marks() if is_from_a_copy else overlap.suspicious
        if len(marks):
            provenance.void_marks[other] = marks
            provenance.warnings.append(
                f'{file} has values that {"come" if overlap.buyers else "may come"} from a copy of "{other}", so '
                f"{len(marks):,} of that dataset's marks accuse nobody from now on."
            )
        if overlap.rows and product_of(other) != product_of(name) and _shares_a_buyer(table, other, buyers):
            provenance.warnings.append(
                f'{file} shares about {overlap.rows:,} rows with "{other}". A buyer of both can undo the marks of each '
                "by comparing them. Sell them to different buyers, or as grants of one dataset."
            )
    return provenance


def _beyond_rows(table: SourceTable, datasets: Sequence[ReleasedDataset]) -> BeyondRows:
    """Returns what the search needs to try the source as a summary or as look-ups.

    A feed's day is not tried as a summary of its own feed. Most look like one, and that reads all the days.
    """
    beyond = beyond_rows(table.workspace, datasets, NO_OPTIONS, table.source.runner.scratch)
    feed = table.dataset.name if table.dataset.settings.append else None
    return replace(beyond, unmarked=lambda name: Unmarked() if name == feed else beyond.unmarked(name))


def _is_in_doubt(table: SourceTable, dataset: str) -> bool:
    """Says whether it matters that the source could not be checked as a summary of this dataset.

    A summary of a dataset that is too large to be checked is not traced either, so it can name nobody.
    """
    if product_of(dataset) in (product_of(table.dataset.name), *table.dataset.settings.not_copied_from):
        return False
    return not Originals(table.workspace, dataset, None, table.source.runner.scratch).is_too_large


def _shares_a_buyer(table: SourceTable, dataset: str, buyers: Collection[str]) -> bool:
    """Says whether any of these buyers was given that other dataset, or is to get it."""
    workspace = table.workspace
    product = product_of(dataset)
    other_buyers = {copy.buyer for copy in workspace.vault.copies.all(dataset=product)}
    with suppress(TabularMarkError):  # it is off sale, or its settings do not load
        other_buyers.update(workspace.grants(workspace.dataset(product)))
    return not other_buyers.isdisjoint(buyers)


def _made_from_a_copy(file: str, overlap: Overlap) -> TabularMarkError:
    return TabularMarkError(
        f'{file} was made, in whole or part, from the copy of "{overlap.dataset}" that {" and ".join(overlap.buyers)} '
        "got. Anyone who leaked it would get them named. Use the unmarked rows. If there are none, add "
        f'"{product_of(overlap.dataset)}" to `copied_from` (--copied-from), after which those of its marks that '
        "bear on this table accuse nobody. For a summary, that is all of them."
    )


def _unchecked_summary(file: str, dataset: str) -> TabularMarkError:
    return TabularMarkError(
        f'{file} looks like a summary of "{dataset}". Whether it was made from a buyer\'s copy cannot be checked, as '
        "neither that dataset's source nor a copy of it can be read. Set its `source` to the file that was published. "
        f'Or, if you know that no copy was used, add "{dataset}" to `not_copied_from` in the settings.'
    )
