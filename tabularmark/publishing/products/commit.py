"""Commits the codebooks of all a product's tables in one transaction."""

from collections.abc import Sequence

from tabularmark.progress import report_progress
from tabularmark.publishing.commit import Committed, Selection, details_of, require_usable, terms_for
from tabularmark.publishing.products.intake import OF_A_RELEASE, ProductIntake
from tabularmark.settings import of_product
from tabularmark.vault.releases import Details
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.products.selection import select_product
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.tables.base import ReadOptions

_NAMES_SHOWN = 10


def commit_product(sale: ProductIntake, profiles: Sequence[Profile]) -> Committed:
    """The product's own release keeps no rows. It is what buyers get, and what can be recalled."""
    vault, settings = sale.workspace.vault, sale.dataset.settings
    selections = {
        name: Selection(own, profile) for (name, own), profile in zip(sale.tables.items(), profiles, strict=True)
    }
    marked = [name for name, own in settings.tables.items() if own.is_marked]
    selectors = {name: own.select for name, own in selections.items()}
    codebooks, warnings = select_product(
        sale.product(profiles), selectors, marked, len(sale.codewords), settings.must_trace
    )

    report_progress("Committing the secrets")
    for name, selection in selections.items():
        if codebooks[name].rows:
            require_usable(sale.tables[name], codebooks[name], selection.guard)
        warnings += selection.warnings(codebooks[name])
    if others := sale.found.passed_over:
        warnings.append(
            f"These are not among the product's `tables`, so no copy has them: {', '.join(others[:_NAMES_SHOWN])}."
        )
    details = Details(
        rows=sum(profile.rows for profile in profiles),
        files=[],
        is_folder=True,
        format="csv",
        read=ReadOptions(),
        types=[],
        manifest=settings.manifest,
        product=settings.model_dump(include=OF_A_RELEASE),
    )
    terms = {name: terms_for(own, codebooks[name]) for name, own in sale.tables.items()}
    with vault.database.write():
        release = vault.releases.commit(sale.dataset.name, sale.digest, Codebook.empty([], []), details, {})
        for name, selection in selections.items():
            own, void_marks = sale.tables[name], selection.provenance.void_marks
            stored = codebooks[name], details_of(own, selection.profile), void_marks, terms[name]
            vault.releases.commit(own.dataset.name, sale.digest, *stored, name=of_product(release.name, name))
        tables = [vault.commitments.of_release(of_product(release.name, name)) for name in selections]
        vault.commitments.commit_to_release(
            release.dataset, release.name, {"tables": [own.digest for own in tables if own]}
        )
    return Committed(release, warnings, profiles=profiles)
