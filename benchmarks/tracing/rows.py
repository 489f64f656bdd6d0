"""Leaks of a list of 40,000 generated contacts, in which rows are withheld or planted and no cell changes."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from statistics import median

import numpy as np
import pandas as pd

from benchmarks.common import print_table, recording, trial_of
from tabularmark_core.arrays import Floats
from tabularmark_core.assessment.leaks import Leaker, Strategy
from tabularmark_core.assessment.trial import Trial
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.entropy import new_secret
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tracing.score import score
from tabularmark_core.tracing.search import examine

_ROWS = 40_000
_DECOYS = 400
_CODEBOOKS = 4  # of each kind
_TRIES = 5  # of each leak on each codebook
_INNOCENTS = 5000  # for each part of each source
_LEVELS = (0.1, 0.01, 0.001, 0.0001)  # at most this share of innocent buyers may have a p-value under each
_NAMED_UNDER = -6  # in log10 p
_NAME, _EMAIL, _ROLE = range(3)

MakeLeak = Callable[[list[Floats]], Floats]  # from the guilty buyers' copies


def _contacts(rows: int, random: np.random.Generator) -> pd.DataFrame:
    first = pd.Series(random.integers(16**8, size=rows)).map("x{:x}".format)
    last = pd.Series(random.integers(16**8, size=rows)).map("x{:x}".format)
    roles = random.choice([f"role {letter}" for letter in "abcdefghij"], rows)
    return pd.DataFrame({"name": first + " " + last, "email": first + "@" + last + ".example", "role": roles})


def contacts_trial(planted: bool, random: np.random.Generator) -> Trial:
    """Returns a trial of new contacts, in which decoys are planted, or else 1% of the rows are withheld."""
    contacts = _contacts(_ROWS, random)
    if planted:
        return trial_of(contacts, {}, decoys=_contacts(_DECOYS, random))
    return trial_of(contacts, {}, withhold=0.01)


def _one_role(cells: Floats) -> Floats:
    return np.asarray(cells[cells[:, _ROLE] == np.nanmin(cells[:, _ROLE])])


def leaks(leaker: Leaker) -> dict[str, tuple[int, MakeLeak]]:
    """Returns each leak by name: how many buyers make it, and how."""

    def sample(rows: int) -> MakeLeak:
        return lambda copies: leaker.sample(copies[0], rows / _ROWS)

    def merged(strategy: Strategy) -> MakeLeak:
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
    """Yields the whole source, and a sampled, a filtered, a leading and a sorted part of it."""
    source = leaker.trial.source
    yield source
    yield leaker.sample(source, 0.5)
    yield _one_role(source)
    yield source[:9000]
    yield source[np.argsort(source[:, _NAME])][:15_000]


def _innocent_p_values(leaker: Leaker) -> Iterator[Floats]:
    """Yields fresh innocent buyers' p-values on each part of the source, in shape (decoders, buyers)."""
    trial = leaker.trial
    for cells in _parts_of_the_source(leaker):
        examined = examine(Reference(trial.dataset.history()), trial.grid(cells))
        assert examined is not None
        yield 10 ** score(examined.evidence, [Codeword(new_secret("innocent")) for _ in range(_INNOCENTS)])


def _summary(strongest: list[float]) -> str:
    """Returns how many tries named a guilty buyer and the median log10 p, from each try's strongest guilty score."""
    named = sum(log10_p < _NAMED_UNDER for log10_p in strongest)
    return f"{named}/{len(strongest)}, {median(strongest):.0f}"


def main() -> None:
    random = np.random.default_rng()
    innocents = 0
    p_values: list[Floats] = []
    with_withheld: dict[str, list[float]] = defaultdict(list)
    with_decoys: dict[str, list[float]] = defaultdict(list)
    for _ in range(_CODEBOOKS):
        for planted, strongest in ((False, with_withheld), (True, with_decoys)):
            leaker = Leaker(contacts_trial(planted, random), random)
            p_values += _innocent_p_values(leaker)
            for what, (colluders, make) in list(leaks(leaker).items()) * _TRIES:
                guilty = leaker.buyers(colluders)
                finding = leaker.trial.trace(make([leaker.trial.copy(buyer) for buyer in guilty]), rename=True)
                innocents += sum(entry.buyer not in guilty for entry in finding.accused)
                guilty_scores = [entry.log10_p for entry in finding.scores if entry.buyer in guilty]
                strongest[what].append(min(guilty_scores, default=0))

    rows = [[what, _summary(with_withheld[what]), _summary(with_decoys[what])] for what in with_withheld]
    worst = [float((np.hstack(p_values) < level).mean(axis=1).max()) for level in _LEVELS]
    scored = len(p_values) * _INNOCENTS
    with recording(__file__, "rows"):
        print_table(["leak", "1% withheld", "400 decoys"], rows)
        print(f"\n{innocents} innocent buyers were accused. {scored:,} scored on parts of the source:")
        print_table(["x", *map(str, _LEVELS)], [["share with p under x", *(f"{share:.2g}" for share in worst)]])
    raise SystemExit(innocents > 0 or any(share > level for share, level in zip(worst, _LEVELS, strict=True)))


if __name__ == "__main__":
    main()
