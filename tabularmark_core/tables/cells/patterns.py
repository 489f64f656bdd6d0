"""Regular expressions on whole columns."""

import pyarrow as pa
import pyarrow.compute as pc


def extract(texts: pa.Array, pattern: str) -> pa.StructArray:
    """The named groups of each text, or null. Texts are tested first, as a failing extraction is far slower."""
    return pc.extract_regex(pc.if_else(pc.match_substring_regex(texts, pattern), texts, None), pattern)
