"""What granting a dataset says of the grant."""

from collections.abc import Iterator
from dataclasses import dataclass

from tabularmark.results.readable import Part, Points, Readable, as_warnings


@dataclass(frozen=True, repr=False)
class Granted(Readable):
    """What a buyer got of a dataset before a grant, and what they get from its next release on."""

    buyer: str
    dataset: str
    before: str
    after: str
    rows: int | None = None  # in the dataset's source as it is now; None where the grant was not tried on that
    smallest_leak: int | None = None  # the verbatim rows of their copy that should name them
    warnings: tuple[str, ...] = ()

    def _parts(self) -> Iterator[Part]:
        if self.before == self.after:
            yield (
                f"As before, {self.buyer} gets {self.after} of {self.dataset}. "
                "--all-rows, --all-columns and --no-end lift a grant's limits."
            )
        else:
            lead = f"From the next `tabularmark publish {self.dataset}`, {self.buyer} gets this:"
            yield Points(lead, [f"before: {self.before}", f"after:  {self.after}"])
        if self.rows is not None and self.smallest_leak:
            yield f"That is {self.rows:,} rows today, and a leak of {self.smallest_leak:,} rows should be traced."
        elif self.rows is not None:
            yield f"That is {self.rows:,} rows today."
        yield as_warnings(self.warnings)
