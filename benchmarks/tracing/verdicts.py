"""A seeded corpus of leaks and strangers, each with the verdict that it must get.

The other measurements draw fresh secrets and report rates. This one gives the same result in every run, so it shows
whether a change to linkage or tracing has cost anything. It holds only suspects whose verdict is the same under nearly
any keys; set SECRETS_SALT to try others. It is a check, and records nothing in the README.
"""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from benchmarks.common import MARKS, data_file, print_table, trial_of
from benchmarks.tracing import attacks, derived, disguises, rows, slices, strangers
from tabularmark_core import entropy
from tabularmark_core.assessment.leaks import DerivedLeaks, Leaker
from tabularmark_core.tracing.finding import Finding

# The verdicts that count as right for a suspect.
TRACED = ("traced",)
INCONCLUSIVE = ("inconclusive",)
UNRELATED = ("unrelated",)
WITHOUT_MARKS = ("unmarked", "inconclusive")  # chance twins of marked rows, or noise, can leave it in doubt

_TOO_FEW_ROWS = 100  # a slice of flights with no more is known as ours, but names nobody
_TOO_MANY_POOL = "5 buyers pool their rows"  # so they lack few rows or none, which must not pass for the source

# Suspects near the limit of tracing, whose verdict hangs on the keys. The README beside this file gives their rates.
_NEAR_THE_LIMIT = {
    "diamonds": [
        "four times that noise",
        "filtered, recoded, other units, renamed",
        "a tenth of the rows in a row, noised",
    ],
    "adult": ["filtered, recoded, other units, renamed"],
    "covertype": ["a tenth of the rows in a row, noised"],
    "boston": [
        "four times that noise",
        "filtered, recoded, other units, renamed",
        "a tenth of the rows in a row, noised",
    ],
    "strangers to diamonds": ["the 1,000 with the lowest marked value"],
    "slices of flights": ["500 at random", "700 at random", "1,500 in a row, both"],
    "withheld rows": ["3,000 rows at random", "5,000 rows at random", "5 buyers mix their rows"],
    "decoys": [
        "3,000 rows at random",
        "5,000 rows at random",
        "8,000 rows at random",
        "4,000 in a row",
        "the 4,000 of one role",
        "5 buyers mix their rows",
    ],
}
# The summaries and sheets that are in the corpus.
_WITHOUT_ROWS = {
    "365 days, unrounded": TRACED,
    "120 days, unrounded": TRACED,
    "365 days, to 2 place(s)": TRACED,
    "365 days, to 0 place(s)": INCONCLUSIVE,
    "365 days, without 0.01% of the rows": TRACED,
    "365 days, without 1.00% of the rows": INCONCLUSIVE,
    "365 days, averaged by 3 buyers": TRACED,
    "60 rows, 5% wrong or missing": TRACED,
    "60 rows, 20% wrong or missing": TRACED,
    "240 rows, 2 buyers mixing": TRACED,
    "540 rows, 3 buyers mixing": TRACED,
}


@dataclass(frozen=True)
class Case:
    """A suspect, with the buyers who may be named for it and the verdicts that it may get."""

    what: str
    guilty: Sequence[str]
    verdicts: Sequence[str]  # any of these is right
    trace: Callable[[], Finding]

    def fault(self) -> str | None:
        """Traces the suspect, and says what is wrong with the finding."""
        finding = self.trace()
        if any(entry.buyer not in self.guilty for entry in finding.accused):
            return "an innocent buyer is named"
        if finding.verdict not in self.verdicts:
            return f"{finding.verdict}, where it must be {' or '.join(self.verdicts)}"
        return None


def _disguises(table: str, random: np.random.Generator) -> Iterator[Case]:
    leaker = Leaker(trial_of(data_file(f"{table}.csv"), MARKS[table]), random)
    for what, guilty, cells, rename in disguises.leaks(leaker, table):
        if guilty:
            verdicts: Sequence[str] = TRACED
        elif what == "a look-alike table":
            verdicts = UNRELATED
        else:
            verdicts = WITHOUT_MARKS
        yield Case(what, guilty, verdicts, partial(leaker.trial.trace, cells, rename))


def _slices(random: np.random.Generator) -> Iterator[Case]:
    leaker = Leaker(derived.flights_trial(), random)
    for what, (cut, copied_rows, _) in slices.slices(leaker).items():
        (buyer,) = leaker.buyers(1)
        verdicts = INCONCLUSIVE if copied_rows <= _TOO_FEW_ROWS else TRACED
        yield Case(what, [buyer], verdicts, partial(leaker.trial.trace, cut(leaker.trial.copy(buyer)), rename=True))


def _leaks_without_rows(leaker: Leaker, leaks: Iterator[derived.DerivedLeak]) -> Iterator[Case]:
    for what, trace, colluders, strategy in leaks:
        if what in _WITHOUT_ROWS:
            guilty = leaker.buyers(colluders)
            cells = leaker.collude([leaker.trial.copy(buyer) for buyer in guilty], strategy)
            yield Case(what, guilty, _WITHOUT_ROWS[what], partial(trace, cells))


def _summaries(random: np.random.Generator) -> Iterator[Case]:
    trial = derived.flights_trial()
    return _leaks_without_rows(Leaker(trial, random), derived.summaries(derived.grouped_by_day(trial, random)))


def _look_ups(random: np.random.Generator) -> Iterator[Case]:
    trial = derived.diamonds_trial()
    return _leaks_without_rows(Leaker(trial, random), derived.look_ups(DerivedLeaks(trial, random)))


def _row_marks(planted: bool, random: np.random.Generator) -> Iterator[Case]:
    trial = rows.contacts_trial(planted, random)
    leaker = Leaker(trial, random)
    for what, (colluders, make) in rows.leaks(leaker).items():
        guilty = leaker.buyers(colluders)
        cells = make([trial.copy(buyer) for buyer in guilty])
        verdicts = (*TRACED, *INCONCLUSIVE) if what == _TOO_MANY_POOL else TRACED
        yield Case(what, guilty, verdicts, partial(trial.trace, cells, rename=True))
    yield Case("the source", [], WITHOUT_MARKS, partial(trial.trace, trial.source))


def _attacks(table: str, random: np.random.Generator) -> Iterator[Case]:
    leaker = Leaker(trial_of(data_file(f"{table}.csv"), {}, survive_noise=0.1), random)
    for attack in attacks.ATTACKS:
        what, cells = attacks.attacked(leaker, attack)
        yield Case(what, [attacks.LEAKING_BUYER], TRACED, partial(leaker.trial.trace, cells))


def _strangers(table: str, random: np.random.Generator) -> Iterator[Case]:
    trial, rest = strangers.half_published(table, random)
    for what, cells in strangers.strangers(trial, rest, random):
        yield Case(what, [], UNRELATED, partial(trial.trace, cells))


_GROUPS: dict[str, Callable[[np.random.Generator], Iterator[Case]]] = {
    "slices of flights": _slices,
    **{table: partial(_disguises, table) for table in MARKS},
    **{f"strangers to {table}": partial(_strangers, table) for table in strangers.TABLES},
    **{f"attacks on {table}": partial(_attacks, table) for table in ("magic", "shoppers")},
    "summaries of flights": _summaries,
    "look-ups of diamonds": _look_ups,
    "withheld rows": partial(_row_marks, False),
    "decoys": partial(_row_marks, True),
}


def _seeded_secrets(group: str) -> entropy.SecretSource:
    """Returns a source of secrets that follow from the salt, the group, their purpose and their number."""
    draws: Counter[tuple[str, ...]] = Counter()

    def next_secret(purpose: tuple[str, ...]) -> bytes:
        draws[purpose] += 1
        labels = os.environ.get("SECRETS_SALT", ""), group, purpose, draws[purpose]
        return hashlib.sha256(repr(labels).encode()).digest()

    return next_secret


def _faults_in(group: str) -> dict[str, str | None]:
    """Returns each suspect's fault, or None. A group has its own secrets, so no other group bears on it."""
    entropy.draw_secrets_from(_seeded_secrets(group))
    cases = _GROUPS[group](np.random.default_rng(list(entropy.new_secret("leaker"))))
    return {case.what: case.fault() for case in cases if case.what not in _NEAR_THE_LIMIT.get(group, ())}


def main() -> None:
    with ProcessPoolExecutor() as processes:
        faults = dict(zip(_GROUPS, processes.map(_faults_in, _GROUPS), strict=True))
    counts = []
    wrong = []
    for group, by_suspect in faults.items():
        wrong_in_group = [(group, what, fault) for what, fault in by_suspect.items() if fault]
        counts.append((group, len(by_suspect) - len(wrong_in_group), len(by_suspect)))
        wrong += wrong_in_group
    print_table(["group", "right verdicts", "suspects"], counts)
    if wrong:
        print_table(["group", "suspect", "fault"], wrong)
    raise SystemExit(bool(wrong))


if __name__ == "__main__":
    main()
