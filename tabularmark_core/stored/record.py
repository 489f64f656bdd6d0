"""A release's record: which rows of the dataset's segments make up its pool."""

from dataclasses import asdict, dataclass

import numpy as np

from tabularmark_core.arrays import Bools
from tabularmark_core.marking.pool import Outline, Pool
from tabularmark_core.stored import format_1
from tabularmark_core.stored.container import pack, unpack


@dataclass(frozen=True, repr=False)
class Record:
    outline: Outline
    row_segments: dict[str, int]  # how many rows each has
    present: Bools  # of all their rows; the others were gone by this release
    place_segments: list[str]
    inline: Pool | None = None  # format 1 has no segments, and holds the pool itself

    def to_bytes(self) -> bytes:
        header = {"outline": asdict(self.outline), "rows": self.row_segments, "places": self.place_segments}
        return pack(header, {"present": np.packbits(self.present)})

    @classmethod
    def from_bytes(cls, data: bytes) -> "Record":
        header, arrays = unpack(data)
        if header["format"] == 1:
            return cls.around(format_1.read_pool(header, arrays))
        present = np.unpackbits(arrays["present"], count=sum(header["rows"].values())).view(bool)
        return cls(Outline(**header["outline"]), header["rows"], present, header["places"])

    @classmethod
    def around(cls, pool: Pool) -> "Record":
        return cls(pool.outline, {}, np.ones(len(pool.rows), bool), [], pool)
