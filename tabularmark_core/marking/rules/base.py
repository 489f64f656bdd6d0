"""What all rules have in common."""

import json
import keyword
import re
from collections.abc import Mapping, Sequence

import numpy as np

from tabularmark_core.arrays import Floats
from tabularmark_core.marking.profile import Profile

Columns = Mapping[str, Floats]  # encoded cells, by their column's name
Bounds = tuple[Floats, Floats]  # the least and the greatest value that each cell may take

# A rule counts if it holds in this share of the rows. Lower, and tendencies pass for rules; higher, and a few typing
# errors hide a rule by which a buyer could still repair nearly every mark.
NEARLY_ALL = 0.97
REPEATED = 0.2  # of a table's rows must repeat an entity. With fewer, they are rows that were entered twice
_WORDS = {"a", "at", "band", "clock", "days", "follows", "hours", "minutes", "never", "of", "seconds", "to"}


def by_name(names: Sequence[str], rows: Floats) -> dict[str, Floats]:
    return dict(zip(names, rows.T, strict=True))


def spelled(name: str) -> str:
    """A column's name as it stands in a rule: in double quotes, unless it is one plain word."""
    is_plain = re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) and not keyword.iskeyword(name) and name not in _WORDS
    return name if is_plain else json.dumps(name, ensure_ascii=False)


def unbounded(count: int) -> Bounds:
    return np.full(count, -np.inf), np.full(count, np.inf)


def amounts(values: Floats, profile: Profile) -> Floats:
    """NaN for text and for codes such as -999. A zero is an amount, however common."""
    return np.where(profile.is_ordinary(values) | (values == 0), values, np.nan)
