"""Traces a suspect against datasets, and decides."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import Floats, evenly, row_hashes
from tabularmark_core.marking.pool import Pool
from tabularmark_core.parallel import in_order
from tabularmark_core.tables.grid import Grid
from tabularmark_core.tables.suspect import Suspect
from tabularmark_core.tracing.describe import describe_columns, paper_z
from tabularmark_core.tracing.finding import LOG10_THRESHOLD, Finding, Score, Verdict
from tabularmark_core.tracing.guess import same_names
from tabularmark_core.tracing.history import History
from tabularmark_core.tracing.match import Matching, is_related, match_all
from tabularmark_core.tracing.observe import Observations, observe
from tabularmark_core.tracing.recognise import find_alignment
from tabularmark_core.tracing.reference import Reference
from tabularmark_core.tracing.score import score
from tabularmark_core.tracing.weigh import DECODERS, evidence_of_source, weigh

_PRECEDENCE: tuple[Verdict, ...] = ("unrelated", "inconclusive", "unmarked", "traced")
_SOURCE_NATS = 8.0


class Dataset(Protocol):
    """A dataset as tracing sees it. Secrets are fetched only when they are needed."""

    @property
    def name(self) -> str: ...

    @property
    def releases(self) -> Sequence[str]:
        """Oldest first."""

    @property
    def buyer_count(self) -> int: ...

    def pool(self, release: str) -> Pool: ...

    def seeds(self) -> Mapping[str, bytes]:
        """Of every buyer who was given any release."""

    def releases_of(self, buyer: str) -> set[str]: ...


@dataclass(frozen=True, repr=False)
class Evidence:
    """All that tracing learns before it reads a seed."""

    releases: list[int]  # those that the suspect draws on, best fit first
    pool: Pool
    matching: Matching
    observations: Observations
    weights: Floats


def gather_evidence(pools: Sequence[Pool], suspect: Grid) -> Evidence | None:
    history = History(pools) if len(pools) > 1 else None
    reference = history.witnesses if history else Reference.of(pools[0])
    if (found := find_alignment(reference, suspect)) is None:
        return None
    matching = match_all(reference, suspect, found)
    releases, pool = [0], pools[0]
    if history:
        releases = history.rank(matching, suspect.rows)
        pool = history.joined(releases)
        matching = match_all(Reference.of(pool), suspect, matching)
    observations = observe(pool, matching)
    weights = weigh(pool.biases, observations)
    if len(releases) > 1:
        # Other releases add evidence if the suspect joins them, and only blur it if not, so both are tried.
        own = len(pools[releases[0]])
        alone = weigh(pool.biases[:own], replace(observations, likelihoods=observations.likelihoods[:own]))
        weights = np.vstack([weights, np.pad(alone, ((0, 0), (0, len(pool) - own)))])
    return Evidence(releases, pool, matching, observations, weights)


def count_tests(datasets: Sequence[Dataset], tables: int) -> int:
    """Every p-value that tracing could compute, whether or not it gets that far."""
    return tables * DECODERS * sum(dataset.buyer_count * min(len(dataset.releases), 2) for dataset in datasets)


def score_buyers(evidence: Evidence, seeds: Mapping[str, bytes], tests: int) -> list[Score]:
    pool = evidence.pool
    log10_p = score(evidence.weights, pool.cell_ids, pool.biases, list(seeds.values())).min(axis=0)
    corrected = np.minimum(np.ceil(100 * (log10_p + math.log10(max(tests, 1)))) / 100, 0) + 0.0
    return sorted(map(Score, seeds, corrected.tolist()), key=lambda entry: (entry.log10_p, entry.buyer))


def _without_accusation(evidence: Evidence, finding: Finding) -> tuple[Verdict, str]:
    confidence = evidence.matching.confidence
    # Rows that only resemble ours carry no marks either, so this verdict needs matches that are beyond doubt.
    certain = (confidence > 0.9).sum() > 0.5 * (confidence > 0.5).sum()
    if certain and evidence_of_source(evidence.pool.biases, evidence.observations) > _SOURCE_NATS:
        return "unmarked", (
            "These are our rows without any buyer's marks, and a buyer's copy would have shown them. "
            "Look at who can reach the source."
        )
    lost = [f'"{column.source}"' for column in finding.columns if column.marked and column.suspect is None]
    disturbed = [f'"{c.source}"' for c in finding.columns if c.marked and (c.changed or 0) + (c.blank or 0) > 0.3]
    reasons = [f"the marked column(s) {', '.join(lost)} were not found"] * bool(lost)
    reasons += [f"the values of {', '.join(disturbed)} were disturbed"] * bool(disturbed)
    if finding.key_rows_matched < finding.key_rows / 2:
        reasons.append(f"only {finding.key_rows_matched:,} of {finding.key_rows:,} key rows are in it")
    reasons = reasons or ["its marks fit no buyer well enough, as when many buyers merge their copies"]
    return (
        "inconclusive",
        f"These are our rows, but there is too little evidence to name a buyer: {'; '.join(reasons)}.",
    )


def _trace_dataset(dataset: Dataset, suspect: Grid, tests: int) -> Finding | None:
    evidence = gather_evidence(list(in_order(dataset.pool, dataset.releases)), suspect)
    if evidence is None:
        return None
    scores = score_buyers(evidence, dataset.seeds(), tests)
    accused = [entry for entry in scores if entry.log10_p < LOG10_THRESHOLD]
    if not accused and not is_related(evidence.matching, suspect):
        return None
    fitting = [dataset.releases[release] for release in evidence.releases]
    held = dataset.releases_of(accused[0].buyer) if accused else set()
    key_rows = np.unique(evidence.pool.cell_rows)
    finding = Finding(
        verdict="traced",
        explanation=f"This file carries the marks of {', '.join(entry.buyer for entry in accused)}.",
        dataset=dataset.name,
        release=next((release for release in fitting if release in held), fitting[0]),
        accused=accused,
        rows=suspect.rows,
        key_rows=len(key_rows),
        key_rows_matched=int((evidence.matching.confidence[key_rows] > 0.5).sum()),
        columns=describe_columns(evidence.pool, evidence.matching, suspect.names),
        z=paper_z(evidence.pool, evidence.observations),
        tests=tests,
        scores=scores,
    )
    if accused:
        return finding
    verdict, explanation = _without_accusation(evidence, finding)
    return replace(finding, verdict=verdict, explanation=explanation)


def _likeness(pool: Pool, names: Sequence[str], rows: Floats) -> float:
    """Shared rows if names agree, else shared values."""
    links = [link for link in same_names(pool.names, names) if link.source not in pool.cell_columns][:12]
    ours, theirs = pool.rows[:, [link.source for link in links]], rows[:, [link.suspect for link in links]]
    hashes = row_hashes(ours)
    shared_rows = len(np.unique(hashes[np.asarray(pc.is_in(hashes, pa.array(row_hashes(theirs))))])) - 1
    return max(shared_rows, 0) + float(np.isin(pool.rows[:100], rows[evenly(len(rows), 500)]).mean())


def _likeliest_first(datasets: Sequence[Dataset], tables: Sequence[Grid]) -> list[tuple[Dataset, Grid]]:
    """A quick measure that only orders the work. No pair is left out for it."""
    pairs = [(dataset, table) for dataset in datasets for table in tables]
    if len(pairs) < 2:
        return pairs
    picked = [(table.names, table.pick(8000)) for table in tables]
    latest = in_order(lambda dataset: dataset.pool(dataset.releases[-1]), datasets)
    likeness = [-_likeness(pool, names, rows) for pool in latest for names, rows in picked]
    return [pairs[index] for index in np.argsort(likeness, kind="stable")]


def trace(suspect: Suspect, datasets: Sequence[Dataset], progress: Callable[[str], None] = lambda _: None) -> Finding:
    """The finding for the first dataset that names a buyer; if none does, the one that says most."""
    datasets = [dataset for dataset in datasets if dataset.releases]
    tests = count_tests(datasets, len(suspect.tables))
    best = Finding(
        "unrelated",
        "None of this file's rows could be matched to a published table. "
        "A few dozen rows, totals, or rows generated from a model cannot be recognised.",
        rows=sum(table.rows for table in suspect.tables),
    )
    for dataset, table in _likeliest_first(datasets, suspect.tables):
        progress(f"Comparing with {dataset.name}")
        if finding := _trace_dataset(dataset, table, tests):
            best = max(best, finding, key=lambda f: (_PRECEDENCE.index(f.verdict), f.key_rows_matched))
        if best.verdict == "traced":
            break
    return replace(best, skipped=list(suspect.notes))
