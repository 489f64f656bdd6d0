"""Takes in the decoys that a publisher supplies, and checks that a copy with any of them would be sound."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.on_sale import OnSale
from tabularmark.sources import Given, read_texts
from tabularmark.validation.guard import Guard
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.embedding.decoys.screening import Decoys, ScreenedDecoys
from tabularmark_core.embedding.encoder import Encoder
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.base import Edits, ReadOptions
from tabularmark_core.tables.source import PartFile, Source

_MOST_DECOYS = 100_000


def read_decoys(workspace: WorkspaceFolder, dataset: Dataset, given: Given, scratch: Path) -> pa.Table:
    """As text."""
    options = ReadOptions(header=dataset.settings.read.header, totals=False)
    return read_texts(workspace, given, options, scratch, _MOST_DECOYS)


def supplied_decoys(workspace: WorkspaceFolder, dataset: Dataset, scratch: Path) -> pa.Table:
    """From their file for as long as it is there, and else from the vault."""
    if isinstance(file := dataset.settings.plant, str) and workspace.locate(file).entry():
        decoys, naming = read_decoys(workspace, dataset, file, scratch), workspace.vault.namings.of(dataset.name)
        sells = OnSale.of(workspace, dataset).view.sells  # the file may still have a column's first name
        names = [
            name if sells(name) or naming.name(name) in decoys.column_names else naming.name(name)
            for name in decoys.column_names
        ]
        return decoys.rename_columns(names)
    if (kept := workspace.vault.decoys.of(dataset.name)) is None:
        raise TabularMarkError(f'"{dataset.name}" has no decoys yet. Set `plant` to a file of them that exists.')
    return kept


@dataclass(frozen=True, repr=False)
class Planting:
    decoys: Decoys
    warnings: list[str]

    @classmethod
    def of(cls, screened: ScreenedDecoys, guard: Guard, previous: Codebook | None = None) -> "Planting":
        """Faulty decoys are left out: a real row may have come or changed since they were supplied."""
        decoys = screened.placed(previous)
        if failed := guard.check_decoys(decoys.texts):
            raise TabularMarkError(f"The decoys would break {'; '.join(map(str, failed))}. Mend them, or the suite.")
        faults = [f"{sentence} No copy gets those." for sentence in screened.faults()]
        return cls(decoys, [*faults, *screened.warnings()])


def _try_template(names: Sequence[str], edits: Edits, file: PartFile, scratch: Path) -> None:
    part = file.open(scratch)
    part.template(edits.in_order_of(part.names, names))


def require_writable(dataset: Dataset, source: Source, encoder: Encoder) -> None:
    """A codebook is final once it is committed, so what a format cannot do with its rows is found before.

    One part stands for all: it is tried with its own edits to whole rows, and with every decoy.
    """
    if not encoder.moves_rows or dataset.settings.format not in (None, source.header.format):
        return
    at = int(np.flatnonzero(part_rows := encoder.metadata.part_rows)[0])
    tried = [
        own.row_marks if part == at else own[own.is_planted].moved(part_rows[at])
        for part, own in enumerate(encoder.marks)
    ]
    if len(edits := MarkTable.joined(tried).edits):
        edits = replace(edits, rows=np.minimum(edits.rows, part_rows[at] - 1))
        source.runner.run("Trying the row marks", partial(_try_template, source.names, edits), source.parts[at])
