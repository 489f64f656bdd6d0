"""Leaks of a list of 40,000 generated contacts, in which rows are withheld or planted and no cell changes."""

from collections.abc import Callable, Iterator
from statistics import median

import numpy as np
import pandas as pd

from benchmarks.common import print_table, trial_of
from tabularmark_core.arrays import Floats
from tabularmark_core.assessment.leaks import Leaker, Strategy
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.entropy import new_secret
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tracing.score import score
from tabularmark_core.tracing.search import examine

ROWS, DECOYS = 40_000, 400
_CODEBOOKS, _TRIES = 4, 5
_INNOCENTS = 5000
_LEVELS = (0.1, 0.01, 0.001, 0.0001)
_NAME, _EMAIL, _ROLE = range(3)

Leak = Callable[[list[Floats]], Floats]


def contacts(rows: int, random: np.random.Generator) -> pd.DataFrame:
    first, last = (pd.Series(random.integers(16**8, size=rows)).map("x{:x}".format) for _ in range(2))
    roles = random.choice([f"role {letter}" for letter in "abcdefghij"], rows)
    return pd.DataFrame({"name": first + " " + last, "email": first + "@" + last + ".example", "role": roles})


def _one_role(cells: Floats) -> Floats:
    return np.asarray(cells[cells[:, _ROLE] == np.nanmin(cells[:, _ROLE])])


def leaks(leaker: Leaker) -> dict[str, tuple[int, Leak]]:
    """With the number of buyers that make each."""

    def sample(rows: int) -> Leak:
        return lambda copies: leaker.sample(copies[0], rows / ROWS)

    def merged(strategy: Strategy) -> Leak:
        return lambda copies: leaker.collude(copies, strategy)

    return {
        **{f"{rows:,} rows at random": (1, sample(rows)) for rows in (3000, 5000, 8000, 12_000)},
        "4,000 in a row": (1, lambda copies: copies[0][9000:13_000]),
        "the 4,000 of one role": (1, lambda copies: _one_role(copies[0])),
        "the addresses alone": (1, lambda copies: np.where(np.arange(3) == _EMAIL, copies[0], np.nan)),
        "3 buyers pool their rows": (3, merged("average")),
        "5 buyers pool their rows": (5, merged("average")),
        "3 buyers keep the rows they share": (3, merged("drop")),
        "5 buyers mix their rows": (5, merged("mix")),
    }


def _parts_of_the_source(leaker: Leaker) -> Iterator[Floats]:
    source = leaker.trial.source
    yield from (source, leaker.sample(source, 0.5), _one_role(source), source[:9000])
    yield source[np.argsort(source[:, _NAME])][:15_000]


def _innocent_p_values(leaker: Leaker) -> Iterator[Floats]:
    trial = leaker.trial
    for cells in _parts_of_the_source(leaker):
        examined = examine(Reference(trial.dataset.history()), trial.grid(cells))
        assert examined is not None
        yield 10 ** score(examined.evidence, [Codeword(new_secret("innocent")) for _ in range(_INNOCENTS)])


def main() -> None:
    random, innocents, p_values = np.random.default_rng(), 0, list[Floats]()
    outcomes: dict[str, tuple[list[float], list[float]]] = {}
    for planted in (False, True) * _CODEBOOKS:
        decoys = contacts(DECOYS, random) if planted else None
        leaker = Leaker(trial_of(contacts(ROWS, random), {}, withhold=0 if planted else 0.01, decoys=decoys), random)
        p_values += _innocent_p_values(leaker)
        for what, (count, make) in list(leaks(leaker).items()) * _TRIES:
            guilty = leaker.buyers(count)
            finding = leaker.trial.trace(make(list(map(leaker.trial.copy, guilty))), rename=True)
            innocents += sum(entry.buyer not in guilty for entry in finding.accused)
            strongest = min((entry.log10_p for entry in finding.scores if entry.buyer in guilty), default=0)
            outcomes.setdefault(what, ([], []))[planted].append(strongest)

    def summary(found: list[float]) -> str:
        return f"{sum(log10_p < -6 for log10_p in found)}/{len(found)}, {median(found):.0f}"

    print_table(["leak", "1% withheld", "400 decoys"], ([what, *map(summary, own)] for what, own in outcomes.items()))
    worst = [float((np.hstack(p_values) < level).mean(axis=1).max()) for level in _LEVELS]
    print(f"\n{innocents} innocent buyers were accused. {len(p_values) * _INNOCENTS:,} scored on parts of the source:")
    print_table(["x", *map(str, _LEVELS)], [["share with p under x", *(f"{share:.2g}" for share in worst)]])
    raise SystemExit(innocents > 0 or any(share > level for share, level in zip(worst, _LEVELS, strict=True)))


if __name__ == "__main__":
    main()
