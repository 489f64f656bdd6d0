"""Regular expressions on whole columns."""

import pyarrow as pa
import pyarrow.compute as pc


def extract(texts: pa.Array, pattern: str) -> pa.StructArray | None:
    """The named groups of each text, or null. None if no text matches."""
    matches = pc.match_substring_regex(texts, pattern)  # a failing extraction is far slower than this test
    return pc.extract_regex(pc.if_else(matches, texts, None), pattern) if pc.any(matches).as_py() else None


def all_match(texts: pa.Array, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(texts, pattern), skip_nulls=False).as_py())
