"""Detectability, utility, alteration, insertion and deletion on Forest."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.paper.figures import Cause, Figure, agree, series
from benchmarks.paper.small_tables import VERSIONS, detectability, under_alteration
from benchmarks.paper.tables import FOREST_CLASSES, PERCENTS, SHARES, STAGES, forest, in_three_classes
from tabularmark_core import detect

_KEY_CELLS = 300
_LOWER_F1 = 0.02  # a fall by more than this, the tolerance of a score, counts as one
# The paper's F1 in its three classes, at each of the `STAGES`.
_PAPER_F1 = [
    (0.888, 0.940, 0.848),
    (0.887, 0.937, 0.845),
    (0.879, 0.853, 0.813),
    (0.867, 0.791, 0.761),
    (0.847, 0.661, 0.645),
    (0.679, 0.0631, 0.115),
    (0.00203, 0.0018, 0.000773),
]
# The paper's z at each share, by what is done to the rows and by the number of columns on which they are matched.
_PAPER_MATCHED_Z = {
    ("inserted", 2): (8.23, 7.43, 6.87, 6.24, 5.73),
    ("inserted", 3): (18.3, 18.1, 18.1, 17.9, 17.8),
    ("deleted", 2): (8.42, 7.45, 6.13, 4.59),
    ("deleted", 3): (16.7, 14.4, 11.6, 8.21),
}


def _z(green_share: float, cells: float = _KEY_CELLS) -> float:
    """Returns the one-proportion z of a share of green cells, where three of seven categories are green by chance.

    The variance of one cell is 3/7 * 4/7 = 12/49. So 300 cells that are all green give 4/7 * 35 = 20.
    """
    return float((green_share - 3 / 7) * np.sqrt(cells * 49 / 12))


def _true_chance(predicted: float, ours: float) -> Cause:
    return Cause("3 of 7 is not a half", agree("z", predicted, ours))


def marking_figures() -> Iterator[Figure]:
    """Yields z and F1 of the source, of the marked table, and under alteration."""
    z = detectability(lambda _: forest(), seeds=20).mean(axis=0)
    causes = [None, _true_chance(_z(1), z[1]), None]
    yield from series("Forest, z of the {}", "z", VERSIONS, (-0.0159, 18.6, -0.0467), z, causes)

    z, scores = under_alteration(lambda _: forest(), seeds=20, scored_seeds=3)
    # An altered green cell lands on one of two other green categories, out of six.
    causes = [_true_chance(_z(1 - share + share / 3), ours) for share, ours in zip(SHARES, z, strict=True)]
    yield from series("Forest, z with {} altered", "z", PERCENTS, (13.8, 8.67, 3.68, -1.11, -6.05), z, causes)

    f1 = in_three_classes(scores.mean(axis=0))  # (stages, classes)
    source_f1, marked_f1 = f1[:2]
    # We have a sixth of the paper's rows. That explains a lower F1 if a sixth of ours lowers it again.
    sixth = forest().frame.sample(frac=1 / 6, random_state=0)
    falls_again = in_three_classes(replace(forest(), frame=sixth).score(sixth, 0)) < source_f1 - _LOWER_F1
    for stage, paper, ours in zip(STAGES, _PAPER_F1, f1, strict=True):
        causes = [Cause("fewer rows", bool(holds)) for holds in (ours < paper) & falls_again]
        yield from series(f"Forest, F1 of class {{}} {stage}", "score", FOREST_CLASSES, paper, ours, causes)
    cost = source_f1 - marked_f1
    yield from series("Forest, F1 that marks cost class {}", "score", FOREST_CLASSES, (0.001, 0.003, 0.003), cost)


def _leak(marked: pd.DataFrame, how: str, share: float, random: np.random.Generator) -> pd.DataFrame:
    """Returns the table with a share of its rows "deleted", or with as many "inserted" under the index -1."""
    if how == "deleted":
        return marked[random.random(len(marked)) >= share]
    count = round(share * len(marked))
    invented = pd.DataFrame({name: random.choice(marked[name], count) for name in marked}, index=np.full(count, -1))
    return pd.concat([marked, invented]).sample(frac=1, random_state=random)


def _predicted_z(source: pd.DataFrame, leak: pd.DataFrame, match_on: list[str]) -> float:
    """Predicts z from how often the leak's first row with a source row's values is that very row.

    Such a match is green. Any other is green by chance alone.
    """
    first_with_values = leak.reset_index().drop_duplicates(match_on).set_index(match_on)["index"]
    matches = first_with_values.reindex(pd.MultiIndex.from_frame(source[match_on])).to_numpy()
    matched_share = (~np.isnan(matches)).mean()
    right_share = (matches == source.index).mean()
    green_share = (right_share + (matched_share - right_share) * 3 / 7) / matched_share
    return _z(green_share, _KEY_CELLS * matched_share)


def matching_figures() -> Iterator[Figure]:
    """Yields z under insertion and deletion, where rows are matched on the first two or three columns."""
    table = forest()
    embedded = [table.embed(seed) for seed in range(8)]
    for (how, width), paper in _PAPER_MATCHED_Z.items():
        match_on = list(table.frame.columns[:width])
        ours = []
        causes = []
        for share in SHARES[: len(paper)]:
            random = np.random.default_rng(0)
            # With no other column to break ties, the first match counts, as in the paper.
            leaks = [_leak(marked[[*match_on, table.column]], how, share, random) for marked, _ in embedded]
            z_by_seed = []
            for leak, (_, watermark) in zip(leaks, embedded, strict=True):
                z_by_seed.append(detect(leak, watermark, match_on, digits=12).z)
            z = float(np.mean(z_by_seed))
            predicted = _predicted_z(table.frame, leaks[0], match_on)
            ours.append(z)
            causes.append(Cause("3 of 7, and fewer rows share a key", agree("z", predicted, z)))
        name = f"Forest, z with {{}} {how}, {width} columns"
        yield from series(name, "z", PERCENTS[: len(paper)], paper, ours, causes)
