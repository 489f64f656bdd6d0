"""A cell's double must not depend on the cells around it, which decide what short cuts are taken."""

import numpy as np
import pyarrow as pa
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.values import Reading

NUMBERS = st.from_regex(r"[-+]?[0-9]{0,18}(\.[0-9]{0,4})?([eE]-?[0-9]{1,3})?", fullmatch=True)
DATES = st.from_regex(
    r"[0-9]{4}-[01][0-9]-[0-3][0-9]([T ][0-2][0-9]:[0-6][0-9]:[0-6][0-9](\.[0-9]{1,9})?(Z|\+0[01]:?00)?)?",
    fullmatch=True,
)
MOMENTS = st.datetimes().map(str)
WORDS = st.text("abe\u0301é ", max_size=4)
GAPS = st.sampled_from(["", "NA", " ", None])


@settings(max_examples=300)
@given(st.one_of(st.lists(kind | GAPS, min_size=1, max_size=3) for kind in (NUMBERS, DATES, MOMENTS, WORDS)))
@example(["1969-12-31 23:59:59.75"])
@example(["2023-02-30"])
def test_short_cuts_give_what_the_long_way_gives(texts):
    def encoded(cells):
        return encode_column(pa.chunked_array([cells], pa.string()), Reading())

    np.testing.assert_array_equal(encoded(texts), encoded([*texts, "né"])[:-1])
