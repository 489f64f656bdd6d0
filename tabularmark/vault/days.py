"""The sources of a feed's days, from which any day can be delivered again, and the keyed hashes of their ids."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import sqlalchemy as sa

from tabularmark.storage.snapshot import Snapshot, unpacked_snapshot
from tabularmark.vault.codebooks import lost
from tabularmark.vault.database import Database
from tabularmark.vault.schema import days
from tabularmark_core.arrays import Hashes
from tabularmark_core.codebook.segments import pack, unpack


def _piece_name(release: str, number: int) -> str:
    return f"{release}/source/{number:06}"


def _keys_name(release: str) -> str:
    return f"{release}/keys"


def _is_source_of(release: str) -> sa.ColumnElement[bool]:
    return sa.and_(days.c.release == release, days.c.name != _keys_name(release))


class KeptDays:
    """The source files of each day of a feed, and its keys, which are the keyed hashes of its rows' ids.

    A day's source is erased when the day is forgotten. Its keys stay, as they tell which day a row came from.
    """

    def __init__(self, database: Database) -> None:
        self._database = database

    def _put(self, release: str, name: str, secret: bytes) -> None:
        sealed = self._database.cipher.seal(days.name, name, secret)
        with self._database.write() as connection:
            connection.execute(days.delete().where(days.c.name == name))
            connection.execute(days.insert().values(name=name, release=release, secret=sealed))

    def _open(self, name: str) -> bytes | None:
        with self._database.read() as connection:
            sealed = connection.scalar(sa.select(days.c.secret).where(days.c.name == name))
        return None if sealed is None else self._database.cipher.open(days.name, name, sealed)

    def _count_pieces(self, release: str) -> int:
        with self._database.read() as connection:
            return connection.execute(sa.select(sa.func.count()).where(_is_source_of(release))).scalar_one()

    def has_source(self, release: str) -> bool:
        return self._count_pieces(release) > 0

    def keep_source(self, release: str, pieces: Iterable[bytes]) -> None:
        """Stores the pieces of a packed snapshot, unless the day has its source already."""
        with self._database.write():
            if not self.has_source(release):
                for number, piece in enumerate(pieces):
                    self._put(release, _piece_name(release, number), piece)

    def _pieces(self, release: str) -> Iterator[bytes]:
        for number in range(self._count_pieces(release)):
            piece = self._open(_piece_name(release, number))
            if piece is None:
                raise lost(days)
            yield piece

    def source(self, release: str, scratch: Path) -> Snapshot | None:
        """Writes the day's files to the scratch folder. Returns None if they are not kept."""
        return unpacked_snapshot(self._pieces(release), scratch) if self.has_source(release) else None

    def erase_source(self, release: str) -> None:
        with self._database.write() as connection:
            connection.execute(days.delete().where(_is_source_of(release)))

    def keep_keys(self, release: str, row_id: Sequence[str], keys: Hashes) -> None:
        """Stores the keys of a day's rows, with the identities of the columns that they were made of."""
        self._put(release, _keys_name(release), pack({"row_id": row_id}, {"keys": keys}))

    def keys(self, release: str, row_id: Sequence[str]) -> Hashes | None:
        """Returns the keys of the day's rows, if they have been worked out for the columns with these identities."""
        packed = self._open(_keys_name(release))
        if packed is None:
            return None
        header, arrays = unpack(packed)
        return arrays["keys"] if header["row_id"] == list(row_id) else None
