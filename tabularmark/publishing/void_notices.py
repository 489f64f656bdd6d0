"""Tells buyers which marks have become void, so that no later case can leave that out."""

from collections.abc import Iterator

from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing import manifest
from tabularmark.results.case import VOID_NOTICE
from tabularmark.searching.void_marks import void_marks
from tabularmark_core.errors import TabularMarkError


def send_void_notices(workspace: WorkspaceFolder) -> Iterator[str]:
    """Yields a warning for each buyer who could not be told. The next `publish` tries again.

    A notice has the first word of each mark's id. Without the codebook that says nothing of where a mark is.
    """
    vault = workspace.vault
    for dataset in vault.overlaps.datasets():
        marks, told = void_marks(workspace, dataset), vault.moments.all()
        for buyer in vault.buyers.named(sorted({copy.buyer for copy in vault.copies.all(dataset=dataset)})):
            if (event := f"{len(marks)} void marks of {dataset} told to {buyer.name}") in told:
                continue
            notice = {"dataset": dataset, "buyer": buyer.name, "void_marks": marks.astype("<u8").tobytes().hex()}
            try:
                file = workspace.home(buyer, dataset) / VOID_NOTICE
                file.write([manifest.contents(vault.commitments.signer.signed("void", notice))])
            except TabularMarkError as error:
                if buyer.retired is None:
                    yield f'{buyer.name} could not be told which marks of "{dataset}" are void. {error}'
            else:
                vault.moments.note(event)
