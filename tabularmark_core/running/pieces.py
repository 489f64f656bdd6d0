"""A table as pieces that are opened and worked on apart, wherever the runner does its work."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

from tabularmark_core.running.runner import Part, Result, Runner
from tabularmark_core.running.spill import SpillStore

Opened = TypeVar("Opened", covariant=True)

PIECE_BYTES = 16 << 20  # each job has a cost of its own, so smaller files are worked on together


class Openable(Protocol[Opened]):
    def open(self, scratch: Path, /) -> Opened:
        """`scratch` lasts for as long as the job does."""


def runs_of(sizes: Sequence[int], least: int) -> list[range]:
    """Neighbours, taken together until they have the least size. Any that are left join the last run."""
    ends, size = list[int](), 0
    for end, own in enumerate(sizes, 1):
        if (size := size + own) >= least:
            ends.append(end)
            size = 0
    ends = [*ends[:-1], len(sizes)]
    return list(map(range, [0, *ends], ends))


def _on_piece(work: Callable[..., Result], job: tuple[Openable[Any], Sequence[Any]], scratch: Path) -> Result:
    return work(job[0].open(scratch), *job[1])


@dataclass(frozen=True, repr=False)
class Pieces(Generic[Opened]):
    runner: Runner
    items: Sequence[Openable[Opened]]

    def each(
        self,
        stage: str,
        work: Callable[..., Result],
        arguments: Iterable[Sequence[Any]] | None = None,
        keep: SpillStore | None = None,
    ) -> Iterator[Result]:
        """`work` gets each piece, and then that piece's `arguments`."""
        jobs = zip(self.items, repeat(()) if arguments is None else arguments, strict=False)
        return self.runner.map(stage, partial(_on_piece, work), jobs, len(self.items), keep)

    def shuffle(
        self,
        stage: str,
        spread: Callable[[Any], Iterable[tuple[int, Part]]],
        work: Callable[[list[Part]], Result],
        groups: int,
    ) -> list[Result]:
        jobs = [(item, ()) for item in self.items]
        return self.runner.shuffle(stage, partial(_on_piece, spread), jobs, work, groups)
