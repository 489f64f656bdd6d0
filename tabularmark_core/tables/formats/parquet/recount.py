"""What in a Parquet file would show how many rows its source has, or where a copy has more or fewer."""

import base64
import json
from collections.abc import Iterator, Mapping
from contextlib import suppress

import pyarrow as pa

_PANDAS, _ARROW = b"pandas", b"ARROW:schema"


def recounted(metadata: Mapping[bytes, bytes], added: int) -> dict[bytes, bytes]:
    """pandas notes the range of a plain index, and Arrow keeps a copy of that note in its schema."""
    metadata = dict(metadata)
    if added and _PANDAS in metadata:
        with suppress(ValueError, KeyError, TypeError):
            notes = json.loads(metadata[_PANDAS])
            for index in (index for index in notes["index_columns"] if isinstance(index, dict)):
                index["stop"] += added * index["step"]
            metadata[_PANDAS] = json.dumps(notes).encode()
        if _ARROW in metadata:
            schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(metadata[_ARROW])))
            metadata[_ARROW] = base64.b64encode(
                schema.with_metadata(recounted(schema.metadata or {}, added)).serialize()
            )
    return metadata


class Regrouper:
    """Gives a copy's row groups the sizes of the source's, so that only the last shows a difference."""

    def __init__(self) -> None:
        self._held: list[pa.Table] = []
        self._sizes: list[int] = []
        self._full = 0

    def add(self, rows: pa.Table, size: int) -> Iterator[pa.Table]:
        """`rows` were made from a group of this size. It yields the groups that are complete."""
        table = pa.concat_tables([*self._held, rows])
        self._sizes.append(size)
        while len(self._sizes) > 1 and table.num_rows >= self._sizes[0]:
            self._full = self._sizes.pop(0)
            yield table.slice(0, self._full)
            table = table.slice(self._full)
        self._held = [table]

    def rest(self) -> Iterator[pa.Table]:
        for table in (table for table in self._held if table.num_rows):
            size = max(self._full, *self._sizes) if self._full else table.num_rows
            yield from (table.slice(start, size) for start in range(0, table.num_rows, size))
