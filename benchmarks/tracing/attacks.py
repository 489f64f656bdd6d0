"""The ten attacks by which the field's papers compare, against proposed marks, and against those for 10% of noise."""

from collections import defaultdict

import numpy as np

from benchmarks.common import data_file, print_table, recording, trial_of
from tabularmark_core.arrays import Floats
from tabularmark_core.assessment.leaks import Leaker
from tabularmark_core.assessment.protection import FIELD_ATTACKS, Attack

_TRIALS = 2
# Each names a table, and the noise that its marks are to survive.
_SETUPS = {
    "magic": ("magic", 0),
    "magic, for noise": ("magic", 0.1),
    "shoppers": ("shoppers", 0),
    "shoppers, for noise": ("shoppers", 0.1),
}
LEAKING_BUYER = "buyer-0"
ATTACKS = (
    Attack("shuffling", (1,), "shuffled", Leaker.sample),
    Attack("deletion", (0.8,), "{:.0%} of the rows kept", Leaker.sample),
    *FIELD_ATTACKS,
)


def attacked(leaker: Leaker, attack: Attack) -> tuple[str, Floats]:
    """Applies an attack to the copy of `LEAKING_BUYER`, at its middle level. Returns its description and the cells."""
    assert attack.apply
    level = attack.levels[len(attack.levels) // 2]
    description = attack.describe(level, len(leaker.trial.names))
    return description, attack.apply(leaker, leaker.trial.copy(LEAKING_BUYER), level)


def main() -> None:
    verdicts: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))  # by attack, then by setup
    innocents = 0
    for _ in range(_TRIALS):
        for setup, (table, noise) in _SETUPS.items():
            leaker = Leaker(trial_of(data_file(f"{table}.csv"), {}, survive_noise=noise), np.random.default_rng())
            for attack in ATTACKS:
                what, cells = attacked(leaker, attack)
                finding = leaker.trial.trace(cells)
                verdicts[what][setup].add(finding.verdict)
                innocents += sum(entry.buyer != LEAKING_BUYER for entry in finding.accused)
    rows = []
    for what, by_setup in verdicts.items():
        rows.append([what, *(", ".join(sorted(by_setup[setup])) for setup in _SETUPS)])
    with recording(__file__, "attacks"):
        print_table(["attack", *_SETUPS], rows)
        print(f"\n{innocents} innocent buyers were accused.")
    raise SystemExit(innocents > 0)


if __name__ == "__main__":
    main()
