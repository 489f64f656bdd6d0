"""How a codebook is stored: in segments of bounded size that never change, and that later releases can share.

A segment of rows has some kept rows and their table of marks. A segment of places says where key rows stand in one
release's source. That release's index names the segments that make up its codebook.
"""

import json
import math
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, TypedDict

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from tabularmark_core.arrays import Bools, Ints
from tabularmark_core.codebook.biases import RareMarks, no_rare_marks
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkKind, MarkTable
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables import limits
from tabularmark_core.tables.base import PLANTED
from tabularmark_core.tables.naming import Naming, key_columns, renamed, stored_key

FORMAT = 2
SEGMENT_CELLS = 1_000_000  # 8 MB before compression, so that no row of the vault and no one encryption is large
_NO_COLUMN = -1  # stored as the column of any effect on a whole row
_NEWER = "This release was made by a newer TabularMark. Upgrade to read it."

Header = dict[str, Any]
Arrays = dict[str, NDArray[Any]]


def new_name() -> str:
    """Returns a random name for a segment."""
    return secrets.token_hex(12)


def pack(header: Mapping[str, object], arrays: Arrays) -> bytes:
    """Returns the size in eight bytes, and then a line of JSON and the raw arrays, compressed with Zstandard."""
    layout = {name: [array.dtype.str, array.shape] for name, array in arrays.items()}
    line = json.dumps({"format": FORMAT, "arrays": layout, **header}).encode()
    padding = b" " * (-(len(line) + 1) % 8)  # aligns the arrays, so that they can be used where they lie
    data = b"".join([line, padding, b"\n", *(array.tobytes() for array in arrays.values())])
    return len(data).to_bytes(8, "big") + bytes(pa.compress(data, "zstd", asbytes=True))


def header_and_body(packed: bytes) -> tuple[Header, memoryview]:
    """Decompresses what `pack` made, and returns its header and the bytes of its arrays."""
    size = int.from_bytes(packed[:8], "big")
    if size > limits.MEMORY_BYTES // 2:
        raise TabularMarkError("A part of a codebook is damaged: it is larger than any that is written.")
    data = pa.decompress(memoryview(packed)[8:], size, "zstd", asbytes=True)
    end = data.index(b"\n") + 1
    header = json.loads(data[:end])
    if header["format"] > FORMAT:
        raise TabularMarkError(_NEWER)
    return header, memoryview(data)[end:]


def arrays_in(header: Header, body: memoryview) -> Arrays:
    """Returns the arrays that the header lists, as read-only views of the body."""
    arrays = {}
    position = 0
    for name, (kind, shape) in header["arrays"].items():
        arrays[name] = np.frombuffer(body, kind, math.prod(shape), position).reshape(shape)
        position += arrays[name].nbytes
    return arrays


def unpack(packed: bytes) -> tuple[Header, Arrays]:
    header, body = header_and_body(packed)
    return header, arrays_in(header, body)


def pack_rows(kept: KeptRows, **more: NDArray[Any]) -> bytes:
    """Returns a segment of rows, with any `more` arrays stored beside them."""
    marks = kept.marks
    texts = marks.texts.tolist()
    text_numbers = {text: number for number, text in enumerate(dict.fromkeys(texts))}
    arrays = {
        **more,
        "columns": kept.rows.T,  # column by column, which compresses best
        "identities": kept.identities,
        "effect_marks": marks.ids,
        "effect_biases": marks.biases,
        "effect_rows": np.diff(marks.rows, prepend=0),
        "effect_columns": np.maximum(marks.columns, _NO_COLUMN),
        "effect_values": marks.values,
        "effect_texts": np.fromiter(map(text_numbers.__getitem__, texts), np.int64),
    }
    if kept.caseless is not None:
        arrays["caseless_columns"] = kept.caseless.T
    arrays["effect_kinds"] = marks.kinds.astype(np.uint8)
    return pack({"names": kept.names, "texts": list(text_numbers)}, arrays)


def rows_in(segments: Sequence[tuple[Header, Arrays]]) -> KeptRows:
    """Returns the rows of unpacked segments that have the same arrays and columns, one segment after the other.

    Joining the arrays before the rows are built saves time on small segments.
    """

    def joined(parts: list[NDArray[Any]], axis: int = 0) -> NDArray[Any]:
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)

    def array(name: str, axis: int = 0) -> NDArray[Any]:
        return joined([arrays[name] for _, arrays in segments], axis)

    kinds = array("effect_kinds")
    if (kinds > max(MarkKind)).any():
        raise TabularMarkError(_NEWER)
    effect_rows = []
    start = 0
    for _, arrays in segments:
        effect_rows.append(arrays["effect_rows"].cumsum() + start)
        start += len(arrays["identities"])
    marks = MarkTable.of(
        rows=joined(effect_rows),
        ids=array("effect_marks"),
        kinds=kinds,
        columns=np.where(kinds == MarkKind.PLANTED, PLANTED, array("effect_columns")),
        values=array("effect_values"),
        texts=joined([np.array(header["texts"], object)[arrays["effect_texts"]] for header, arrays in segments]),
        biases=array("effect_biases"),
    )
    if len(segments) > 1:
        is_row_mark = marks.columns < 0
        if is_row_mark.any():
            marks = marks[np.argsort(is_row_mark, kind="stable")]  # effects on whole rows must come last
    first_header, first_arrays = segments[0]
    caseless = array("caseless_columns", 1).T if "caseless_columns" in first_arrays else None
    return KeptRows(first_header["names"], array("columns", 1).T, array("identities"), marks, caseless)


def unpack_rows(segment: bytes) -> KeptRows:
    return rows_in([unpack(segment)])


def pack_places(places: Ints, rows: Ints) -> bytes:
    """Returns a segment of places. It has their differences, in planes of like bytes, which are mostly zeros."""
    steps = np.diff([places, rows], prepend=0).astype("<i8")
    return pack({}, {"planes": steps.view(np.uint8).reshape(2, -1, 8).transpose(0, 2, 1)})


def unpack_places(segment: bytes) -> Ints:
    """Returns the shape (2, n): places in the source, and the number of the kept row that stands in each."""
    planes = unpack(segment)[1]["planes"]
    return np.asarray(planes.transpose(0, 2, 1).copy().view("<i8")[:, :, 0].cumsum(axis=1))


class Entities(TypedDict):
    """What a codebook knows of a column that is marked by entity."""

    column: str
    keys: list[str]
    columns: list[str]  # the keys, and all that follows from them
    count: int
    share: float  # entities that rank under this are key entities


class Pool(TypedDict):
    """The rows from which some prospects' samples are drawn."""

    share: float  # of the rows that meet their grants' conditions
    bias: float  # the chance that a row in it is in any one sample
    is_kept: bool  # by this codebook, as somebody has such a grant now


@dataclass(frozen=True, repr=False)
class Metadata:
    """What a codebook knows of its source as a whole."""

    names: list[str]
    steps: list[float]  # each column's resolution
    categorical: list[bool]  # columns that are marked by category
    source_rows: int
    part_rows: list[int]
    row_id: str | list[str] | None
    plan: str
    threshold: float  # rows that rank under this are key rows
    horizon: float  # every row that ranks at or under this is kept ...
    covered_rows: int  # ... and the source has this many of them, repeats included
    entities: list[Entities] = field(default_factory=list)
    repairable: list[str] | None = None  # columns whose marks break a rule. None: the rules were not known
    withhold: float = 0  # the most of its rows that a copy may lack
    withheld_share: float = 0  # rows whose mark's id ranks under this can be withheld
    caseless: bool = False  # its kept rows are stored without their letter case too
    append: bool = False  # it is of one day of a feed
    known_by: list[str] = field(default_factory=list)
    renamed: dict[str, str] = field(default_factory=dict)  # each column's name by its identity, where those differ
    rare_cells: RareMarks = field(default_factory=no_rare_marks)
    rare_withheld: RareMarks = field(default_factory=no_rare_marks)
    pools: dict[str, Pool] = field(default_factory=dict)  # by name

    @property
    def naming(self) -> Naming:
        return Naming(self.renamed)

    @property
    def id_columns(self) -> tuple[str, ...]:
        return key_columns(self.row_id)

    def under(self, naming: Naming, renames: Mapping[str, str]) -> "Metadata":
        """Returns the metadata with the column names of `naming`, to which `renames` lead."""
        entities = [
            Entities(
                column=renames.get(marked["column"], marked["column"]),
                keys=renamed(marked["keys"], renames),
                columns=renamed(marked["columns"], renames),
                count=marked["count"],
                share=marked["share"],
            )
            for marked in self.entities
        ]
        return replace(
            self,
            names=renamed(self.names, renames),
            row_id=stored_key(renamed(self.id_columns, renames)),
            known_by=renamed(self.known_by, renames),
            entities=entities,
            repairable=None if self.repairable is None else renamed(self.repairable, renames),
            renamed=dict(naming.names),
        )


@dataclass(frozen=True, repr=False)
class SegmentIndex:
    """Which rows of a dataset's segments make up one release's codebook."""

    metadata: Metadata
    row_segments: dict[str, int]  # how many rows each has
    present: Bools  # of all their rows; the others were gone by this release
    place_segments: list[str]

    @property
    def names(self) -> list[str]:
        return [*self.row_segments, *self.place_segments]

    def by_segment(self) -> dict[str, Bools]:
        """Returns, for each segment of rows, which of its rows the release has."""
        ends = np.cumsum(list(self.row_segments.values()), dtype=np.int64)
        return dict(zip(self.row_segments, np.split(self.present, ends), strict=False))

    def packed(self) -> bytes:
        header = {"outline": asdict(self.metadata), "rows": self.row_segments, "places": self.place_segments}
        return pack(header, {"present": np.packbits(self.present)})

    @classmethod
    def unpacked(cls, header: Header, arrays: Arrays) -> "SegmentIndex":
        rows = sum(header["rows"].values())
        if rows > 8 * len(arrays["present"]):
            raise TabularMarkError("A codebook's index is damaged.")
        present = np.unpackbits(arrays["present"], count=rows).view(bool)
        return cls(Metadata(**header["outline"]), header["rows"], present, header["places"])
