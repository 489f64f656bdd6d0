"""Refuses a category mark on a column that is no category. It would give one row another's address, name or id."""

import re
from itertools import islice

import numpy as np

from tabularmark_core.embedding.protection import withhold_that_would_do
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.profiling.profile import MOST_CATEGORIES, Profile

_FEW_VALUES = 100  # so many may be categories, however few rows each has
_ROWS_FOR_EACH = 10  # that a larger set of categories has on average. Customers come again, but seldom that often
_SMALL_DAY = 1000  # rows. In fewer, a feed's real categories may each stand alone
_JUDGED_VALUES = 200  # the labels that are matched against `_CONTACT`

# Each of these names one party, however often it comes again.
_CONTACT = re.compile(
    r"""
      \S+@\S+\.\S+              # ann@example.com
    | https?://\S+              # https://example.com/ann
    | \+\d[\d ().-]{6,}\d       # +44 20 7946 0000
    | \(\d{3}\)[ ]?\d{3}-\d{4}  # (212) 555-0100
    | \d{3}-\d{3}-\d{4}         # 212-555-0100
    """,
    re.IGNORECASE | re.VERBOSE,
)
_NAME_OF_A_PARTY = re.compile(
    r"""
      (?i:(^|[\W_])(id|name|surname|address|phone|customer|user|account))$  # ID, last_name, Billing Address
    | [a-z](Id|ID|Name)$                                                    # customerId, lastName
    """,
    re.VERBOSE,
)


def require_category(profile: Profile, column: int, is_feed: bool) -> None:
    """Raises unless the column holds categories that rows can exchange."""
    if reason := _why_no_category(profile, column, is_feed):
        share = withhold_that_would_do(profile.distinct_rows)
        instead = f"let copies lack a few rows (--withhold {share})" if share else "plant decoys (--plant)"
        raise TabularMarkError(
            f'In {profile.file}, "{profile.names[column]}" is not a category: {reason}. A mark would give one row '
            f"another's value. Mark another column, or change no cell and {instead}."
        )


def _why_no_category(profile: Profile, column: int, is_feed: bool) -> str | None:
    texts = list(islice(profile.labels[column].values(), _JUDGED_VALUES))
    contacts = [text for text in texts if _CONTACT.fullmatch(text.strip())]
    if len(contacts) > len(texts) / 2:
        return "it holds addresses or telephone numbers"
    values = len(profile.labels[column])
    filled_rows = float(np.mean(~np.isnan(profile.sample[:, column]))) * profile.distinct_rows
    if values <= _FEW_VALUES or (is_feed and filled_rows < _SMALL_DAY):
        return None
    if values * _ROWS_FOR_EACH > filled_rows or values >= MOST_CATEGORIES:
        return f"it has {values:,} different values or more in about {filled_rows:,.0f} rows"
    if _NAME_OF_A_PARTY.search(profile.names[column]):
        return f"it is named as names and ids are, and has {values:,} different values"
    return None
