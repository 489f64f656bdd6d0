"""Detectability, utility, alteration, insertion and deletion on Forest."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.paper.figures import Cause, Figure, agree, series
from benchmarks.paper.small_tables import VERSIONS, detectability, under_alteration
from benchmarks.paper.tables import FOREST_CLASSES, PERCENTS, SHARES, STAGES, forest, in_three_classes
from tabularmark_core import detect

_ALTERED_F1 = [
    (0.879, 0.853, 0.813),
    (0.867, 0.791, 0.761),
    (0.847, 0.661, 0.645),
    (0.679, 0.0631, 0.115),
    (0.00203, 0.0018, 0.000773),
]
_MATCHED_Z = {
    ("inserted", 2): (8.23, 7.43, 6.87, 6.24, 5.73),
    ("inserted", 3): (18.3, 18.1, 18.1, 17.9, 17.8),
    ("deleted", 2): (8.42, 7.45, 6.13, 4.59),
    ("deleted", 3): (16.7, 14.4, 11.6, 8.21),
}


def _z(green_share: float, cells: float = 300) -> float:
    """With three of seven categories green."""
    return float((green_share - 3 / 7) * np.sqrt(cells * 49 / 12))


def _true_chance(predicted: float, ours: float) -> Cause:
    return Cause("3 of 7 is not a half", agree("z", predicted, ours))


def marking_figures() -> Iterator[Figure]:
    found = detectability(lambda _: forest(), 20).mean(axis=0)
    causes = [None, _true_chance(_z(1), found[1]), None]
    yield from series("Forest, z of the {}", "z", VERSIONS, (-0.0159, 18.6, -0.0467), found, causes)
    z, all_f1 = under_alteration(lambda _: forest(), 20, 3)
    # An altered green cell lands on one of two other green categories, out of six.
    causes = [_true_chance(_z(1 - share + share / 3), ours) for share, ours in zip(SHARES, z, strict=True)]
    yield from series("Forest, z with {} altered", "z", PERCENTS, (13.8, 8.67, 3.68, -1.11, -6.05), z, causes)
    f1, fewer = in_three_classes(all_f1.mean(axis=0)), [(0.888, 0.940, 0.848), (0.887, 0.937, 0.845), *_ALTERED_F1]
    sixth = forest().frame.sample(frac=1 / 6, random_state=0)
    falls = in_three_classes(replace(forest(), frame=sixth).score(sixth, 0)) < f1[0] - 0.02
    for label, paper, ours in zip(STAGES, fewer, f1, strict=True):
        # We have a sixth of the paper's rows. That explains a lower F1 if a sixth of ours lowers it again.
        causes = [Cause("fewer rows", bool(holds)) for holds in (ours < paper) & falls]
        yield from series(f"Forest, F1 of class {{}} {label}", "score", FOREST_CLASSES, paper, ours, causes)
    yield from series(
        "Forest, F1 that marks cost class {}", "score", FOREST_CLASSES, (0.001, 0.003, 0.003), f1[0] - f1[1]
    )


def _leak(marked: pd.DataFrame, how: str, share: float, random: np.random.Generator) -> pd.DataFrame:
    if how == "deleted":
        return marked[random.random(len(marked)) >= share]
    count = round(share * len(marked))
    invented = pd.DataFrame({name: random.choice(marked[name], count) for name in marked}, index=np.full(count, -1))
    return pd.concat([marked, invented]).sample(frac=1, random_state=random)


def _predicted_z(source: pd.DataFrame, leak: pd.DataFrame, on: list[str]) -> float:
    """From how often the first row with a row's values is that row. Any other is green by chance alone."""
    first = leak.reset_index().drop_duplicates(on).set_index(on)["index"]
    found = first.reindex(pd.MultiIndex.from_frame(source[on])).to_numpy()
    matched, right = (~np.isnan(found)).mean(), (found == source.index).mean()
    return _z((right + (matched - right) * 3 / 7) / matched, 300 * matched)


def matching_figures() -> Iterator[Figure]:
    table = forest()
    embedded = [table.embed(seed) for seed in range(8)]
    for (how, width), paper in _MATCHED_Z.items():
        on, ours, causes = list(table.frame.columns[:width]), [], []
        for share in SHARES[: len(paper)]:
            random = np.random.default_rng(0)
            # With no other column to break ties, the first match counts, as in the paper.
            leaks = [_leak(marked[[*on, table.column]], how, share, random) for marked, _ in embedded]
            ours.append(
                float(
                    np.mean(
                        [detect(leak, mark, on, digits=12).z for leak, (_, mark) in zip(leaks, embedded, strict=True)]
                    )
                )
            )
            causes.append(
                Cause(
                    "3 of 7, and fewer rows share a key", agree("z", _predicted_z(table.frame, leaks[0], on), ours[-1])
                )
            )
        yield from series(
            f"Forest, z with {{}} {how}, {width} columns", "z", PERCENTS[: len(paper)], paper, ours, causes
        )
