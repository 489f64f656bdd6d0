"""The ten attacks by which the field's papers compare, against proposed marks, and against those for 10% of noise."""

from collections import Counter, defaultdict

import numpy as np

from benchmarks.common import data_file, print_table, trial_of
from tabularmark_core.assessment.leaks import Leaker
from tabularmark_core.assessment.protection import FIELD_ATTACKS, Attack

_TRIALS = 2
ATTACKS = (
    Attack("shuffling", (1,), "shuffled", Leaker.sample),
    Attack("deletion", (0.8,), "{:.0%} of the rows kept", Leaker.sample),
    *FIELD_ATTACKS,
)


def main() -> None:
    columns = [(table, noise) for table in ("magic", "shoppers") for noise in (0, 0.1)]
    verdicts, innocents = defaultdict[tuple[str, str, float], Counter[str]](Counter), 0
    for table, noise in columns * _TRIALS:
        leaker = Leaker(trial_of(data_file(f"{table}.csv"), {}, survive_noise=noise), np.random.default_rng())
        for attack in ATTACKS:
            assert attack.apply
            level = attack.levels[len(attack.levels) // 2]
            finding = leaker.trial.trace(attack.apply(leaker, leaker.trial.copy("buyer-0"), level))
            verdicts[attack.wording.format(level), table, noise][finding.verdict] += 1
            innocents += sum(entry.buyer != "buyer-0" for entry in finding.accused)
    rows = dict.fromkeys(what for what, _, _ in verdicts)
    print_table(
        ["attack", *(f"{table}, for noise" if noise else table for table, noise in columns)],
        ([what, *(", ".join(sorted(verdicts[what, *column])) for column in columns)] for what in rows),
    )
    print(f"\n{innocents} innocent buyers were accused.")
    raise SystemExit(innocents > 0)


if __name__ == "__main__":
    main()
