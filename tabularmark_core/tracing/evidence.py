"""All that scoring is told of a suspect. Whatever can weigh marks without reading a seed may produce it."""

from dataclasses import dataclass

from tabularmark_core.arrays import Blocks, Bools, Floats


@dataclass(frozen=True, repr=False)
class Evidence:
    ids: Blocks  # of marks, each once
    biases: Floats
    # A row for each decoder and a column for each mark: how much likelier the suspect is, in nats, if its leaker
    # carried that mark. Wrong weights cost power, and never accuse anyone.
    weights: Floats

    def __getitem__(self, marks: Bools) -> "Evidence":
        return self if marks.all() else Evidence(self.ids[marks], self.biases[marks], self.weights[:, marks])
