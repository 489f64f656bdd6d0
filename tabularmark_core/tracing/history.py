"""A dataset's releases taken together: which one a suspect fits best, and one pool across those it draws on."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cmp_to_key

import numpy as np

from tabularmark_core.arrays import Floats, Hashes, Ints, mix, row_hashes
from tabularmark_core.marking.pool import Pool
from tabularmark_core.tracing.match import Matching
from tabularmark_core.tracing.reference import Reference

_MOST_WITNESSES = 30_000


def _widen(pool: Pool, names: list[str]) -> Pool:
    """The pool with these columns; the ones that its release lacked are empty."""
    if pool.names == names:
        return pool
    at = np.array([pool.names.index(name) if name in pool.names else -1 for name in names])
    return replace(
        pool,
        names=names,
        steps=np.append(pool.steps, 0)[at],
        categorical=np.append(pool.categorical, False)[at],
        rows=np.column_stack([pool.rows, np.full(len(pool.rows), np.nan)])[:, at],
        cell_columns=np.array([names.index(name) for name in pool.names])[pool.cell_columns],
    )


def _versions(pool: Pool) -> Hashes:
    """For each row, a hash of its cells and its marks."""
    versions = row_hashes(pool.rows)
    np.add.at(versions, pool.cell_rows, mix(pool.cell_columns.astype(np.uint64), pool.marked))
    return versions


def _gather(pools: Sequence[Pool], numbers: Ints) -> tuple[Floats, Floats]:
    """These rows, counted through all pools: as they are, and marked."""
    original, marked = np.empty((2, len(numbers), len(pools[0].names)))
    first = 0
    for pool in pools:
        own = np.flatnonzero((numbers >= first) & (numbers < first + len(pool.rows)))
        original[own], marked[own] = pool.rows[numbers[own] - first], pool.marked_rows()[numbers[own] - first]
        first += len(pool.rows)
    return original, marked


class History:
    """`pools` run from the first release to the last."""

    def __init__(self, pools: Sequence[Pool]) -> None:
        names = list({name: None for pool in reversed(pools) for name in pool.names})
        self.pools = [_widen(pool, names) for pool in pools]
        versions = [_versions(pool) for pool in self.pools]
        distinct, first, version_of = np.unique(np.concatenate(versions), return_index=True, return_inverse=True)
        ranks = np.concatenate([pool.ranks / pool.horizon for pool in self.pools])[first]
        # Too many rows are thinned by rank, which keeps the same rows of every release.
        kept = np.sort(np.argsort(ranks, kind="stable")[:_MOST_WITNESSES])
        witness = np.full(len(distinct), -1)
        witness[kept] = np.arange(len(kept))
        self._witness_of = np.split(witness[version_of], np.cumsum([len(own) for own in versions[:-1]]))
        original, marked = _gather(self.pools, first[kept])
        self.witnesses = Reference(
            names,
            np.max([pool.steps for pool in self.pools], axis=0),
            np.any([pool.categorical for pool in self.pools], axis=0),
            original,
            marked,
            max(pool.source_rows for pool in pools),
        )

    def rank(self, matching: Matching, suspect_rows: int) -> list[int]:
        """The releases that the suspect draws on, best fit first. `matching` is of the witnesses."""
        best = matching.candidates.best()
        found = np.full(len(self.witnesses), -1)
        sure = (matching.confidence[best.wanted] > 0.5) & matching.is_first_claim(best)
        found[best.wanted[sure]] = best.numbers[sure]
        hits = [found[at[at >= 0]] for at in self._witness_of]
        ranks = [pool.ranks[at >= 0] for pool, at in zip(self.pools, self._witness_of, strict=True)]

        def worse(a: int, b: int) -> int:
            # Under the lower horizon both releases hold all their rows, so a row that only one has tells them apart.
            horizon = min(self.pools[a].horizon, self.pools[b].horizon)
            own = [hits[release][ranks[release] <= horizon] for release in (a, b)]
            anywhere = len(np.setdiff1d(np.concatenate(own), [-1]))
            fits = [
                _fit(rows, anywhere) + 3 * (self.pools[r].source_rows == suspect_rows)
                for r, rows in zip((a, b), own, strict=True)
            ]
            return int(np.sign(fits[1] - fits[0])) if abs(fits[1] - fits[0]) > 1e-9 else b - a

        shares = [(rows >= 0).mean() if len(rows) else 0 for rows in hits]
        drawn_on = [release for release, share in enumerate(shares) if share >= max(shares) / 50]
        return sorted(drawn_on, key=cmp_to_key(worse))

    def joined(self, releases: Sequence[int]) -> Pool:
        """One pool, with each row as the first of these releases has it. That release's key cells come first."""
        pools = [self.pools[release] for release in releases]
        if len(pools) == 1:
            return pools[0]

        def stacked(name: str) -> Floats:
            return np.concatenate([getattr(pool, name) for pool in pools])

        rows, identities = stacked("rows"), np.concatenate([pool.identities for pool in pools])
        _, first, row_of = np.unique(identities[:, 0], return_index=True, return_inverse=True)
        starts = np.cumsum([0, *(len(pool.rows) for pool in pools)])
        cell_rows: Ints = np.concatenate([pool.cell_rows + start for pool, start in zip(pools, starts, strict=False)])
        columns, ids = (
            np.concatenate([pool.cell_columns for pool in pools]),
            np.concatenate([p.cell_ids for p in pools]),
        )
        # A mark that was made for another value of its cell says nothing about this one.
        current = np.flatnonzero(rows[cell_rows, columns] == rows[first[row_of[cell_rows]], columns])
        cells = np.sort(current[np.unique(ids[current, 0], return_index=True)[1]])
        return replace(
            pools[0],
            rows=rows[first],
            identities=identities[first],
            categorical=self.witnesses.categorical,
            cell_ids=ids[cells],
            cell_rows=row_of[cell_rows[cells]],
            cell_columns=columns[cells],
            marked=stacked("marked")[cells],
            biases=stacked("biases")[cells],
        )


def _fit(hits: Ints, anywhere: int) -> float:
    """The log-likelihood that a suspect is a sample of these rows, given how many rows it has of either release."""
    count, found = max(len(hits), 1), len(np.setdiff1d(hits, [-1]))
    share = np.clip(found / count, 1e-6, 1 - 1e-6)
    return float(found * np.log(share) + (count - found) * np.log1p(-share) + (anywhere - found) * np.log(share / 300))
