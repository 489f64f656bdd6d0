"""A pool as making copies sees it: each edit to the source, with the mark that it belongs to."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from tabularmark_core.arrays import Blocks, Bools, Floats, Ints
from tabularmark_core.tables.base import PLANTED, Edits

Choices = list[tuple[tuple[int, ...], float, bool]]  # marks, each as its id, its bias and whether it is carried


@dataclass(frozen=True, repr=False)
class Placed:
    edits: Edits
    ids: Blocks
    biases: Floats
    originals: Floats  # the values that edits of cells replace
    of_entity: Bools  # such a mark has edits in other rows, which may be in other parts
    choices: np.typing.NDArray[np.object_]  # for a version of a decoy, those that a copy must have made; else None

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, at: Ints) -> "Placed":
        edits = Edits(*(getattr(self.edits, own.name)[at] for own in fields(Edits)))
        return Placed(edits, *(getattr(self, own.name)[at] for own in fields(self)[1:]))

    @cached_property
    def required(self) -> tuple[Ints, Blocks, Floats, Bools]:
        """All the `choices` in columns, after the edit that each belongs to."""
        planted = np.flatnonzero(self.edits.columns == PLANTED).tolist()
        found = [(at, *choice) for at in planted for choice in self.choices[at] or ()]
        edits, ids, biases, carried = zip(*found, strict=True) if found else [()] * 4
        return np.array(edits, int), np.array(ids, np.uint64).reshape(-1, 2), np.array(biases), np.array(carried, bool)

    def moved(self, rows: int) -> "Placed":
        return replace(self, edits=replace(self.edits, rows=self.edits.rows + rows))

    @staticmethod
    def joined(parts: Sequence["Placed"]) -> "Placed":
        """Of rows that follow each other. Edits of whole rows still come last."""
        if len(parts) == 1:
            return parts[0]
        edits = Edits(*(np.concatenate([getattr(part.edits, own.name) for part in parts]) for own in fields(Edits)))
        rest = (np.concatenate([getattr(part, own.name) for part in parts]) for own in fields(Placed)[1:])
        return Placed(edits, *rest)[np.argsort(edits.columns < 0, kind="stable")]


def by_part(runs: Iterable[Placed], part_rows: Sequence[int]) -> Iterator[Placed]:
    """Cuts runs of a source's edits at the borders of its parts, and counts each part's rows from its own start."""
    starts, part, held = np.cumsum([0, *part_rows]), 0, list[Placed]()
    for run in runs:
        parts = np.searchsorted(starts, run.edits.rows, "right") - 1
        order = np.argsort(parts, kind="stable")
        cuts = np.searchsorted(parts[order], np.arange(len(starts)))
        held.append(run[order[cuts[part] : cuts[part + 1]]])
        while cuts[part + 1] < len(run):
            yield Placed.joined(held).moved(-starts[part])
            part += 1
            held = [run[order[cuts[part] : cuts[part + 1]]]]
    yield Placed.joined(held).moved(-starts[part])
    for _ in part_rows[part + 1 :]:
        yield held[0][np.empty(0, np.int64)]
