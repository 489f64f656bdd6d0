"""Results that wait on disk, so that only one of them is in memory at a time. They hold secrets, and are encrypted."""

import os
import pickle
import shutil
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

import pyarrow as pa
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from tabularmark_core import keyed

Item = TypeVar("Item")

_NONCE_BYTES = 12


class SpillStore(Protocol):
    """Holds values by name. It is an `EncryptedStore`, or for a small table a dict."""

    def __contains__(self, name: Any, /) -> bool: ...

    def __getitem__(self, name: Any, /) -> Any: ...

    def __setitem__(self, name: Any, value: Any, /) -> None: ...

    def clear(self) -> None: ...


class EncryptedStore:
    """Pickled values in a folder, each in an encrypted file.

    A file opens only with the key and under the name that it was written with, so no other is ever unpickled.
    """

    def __init__(self, folder: Path, key: bytes) -> None:
        self._folder = folder
        self._key = key

    def _path(self, name: object) -> Path:
        return self._folder / keyed.derive(self._key, "name", repr(name)).hex()[:32]

    def _cipher(self, name: object) -> AESGCM:
        return AESGCM(keyed.derive(self._key, "value", repr(name)))

    def __truediv__(self, name: str) -> "EncryptedStore":
        """Returns a store within this one, with a folder and a key of its own."""
        return EncryptedStore(self._path(name), keyed.derive(self._key, "spool", name))

    def only(self, name: str) -> "EncryptedStore":
        """Returns the store of this name within this one, and removes any others."""
        for other in set(self._folder.glob("*")) - {self._path(name)}:
            shutil.rmtree(other, ignore_errors=True)
        return self / name

    def _decrypted(self, name: object) -> bytes:
        sealed = memoryview(self._path(name).read_bytes())
        return self._cipher(name).decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], None)

    def __contains__(self, name: object) -> bool:
        """Checks that a value is there and whole. A file that a power cut left short does not count."""
        try:
            return bool(self._decrypted(name))
        except (FileNotFoundError, InvalidTag, ValueError):
            return False

    def __getitem__(self, name: object) -> Any:
        with pa.CompressedInputStream(pa.BufferReader(self._decrypted(name)), "zstd") as stream:
            return pickle.load(stream)

    def __setitem__(self, name: object, value: object) -> None:
        packed = pa.BufferOutputStream()
        with pa.CompressedOutputStream(packed, "zstd") as stream:
            pickle.dump(value, stream, pickle.HIGHEST_PROTOCOL)
        nonce = os.urandom(_NONCE_BYTES)
        sealed = self._cipher(name).encrypt(nonce, memoryview(packed.getvalue()).cast("B"), None)
        self._folder.mkdir(parents=True, exist_ok=True)
        unfinished = self._folder / uuid.uuid4().hex
        with unfinished.open("wb") as file:
            file.writelines([nonce, sealed])
        unfinished.replace(self._path(name))

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)


@dataclass(frozen=True, repr=False)
class Recoded:
    """A spill store whose values are changed on their way in, and back on their way out. Both are given the name."""

    store: SpillStore
    encode: Callable[[Any, Any], Any]
    decode: Callable[[Any, Any], Any]

    def __contains__(self, name: object) -> bool:
        return name in self.store

    def __getitem__(self, name: object) -> Any:
        return self.decode(name, self.store[name])

    def __setitem__(self, name: object, value: object) -> None:
        self.store[name] = self.encode(name, value)

    def clear(self) -> None:
        self.store.clear()


@dataclass(frozen=True, repr=False)
class Checkpoint:
    """Jobs' results that outlast the process, so that an interrupted run goes on where it stopped."""

    store: EncryptedStore | None = None  # None: nothing is kept
    inputs: str = ""

    def given(self, *inputs: str) -> "Checkpoint":
        """Returns a checkpoint for results that depend on these inputs, and on nothing else."""
        return Checkpoint(self.store, repr(inputs))

    def within(self, name: str) -> "Checkpoint":
        """Returns a checkpoint with stages of its own, such as one for each table of a product."""
        store = None if self.store is None else self.store / f"within {name}"
        return Checkpoint(store, self.inputs)

    def of(self, stage: str) -> SpillStore | None:
        """Returns the stage's results from runs with the same inputs, and removes those from other inputs."""
        if self.store is None:
            return None
        return (self.store / stage).only(self.inputs)

    def clear(self, *stages: str) -> None:
        if self.store is not None:
            for stage in stages:
                (self.store / stage).clear()


NO_CHECKPOINT = Checkpoint()


class Series(Generic[Item]):
    """A list on a spill store. The item that was last asked for stays in memory."""

    def __init__(self, spill_store: SpillStore) -> None:
        self._spill_store = spill_store
        self._count = 0
        self._in_memory: dict[int, Item] = {}

    def __len__(self) -> int:
        return self._count

    def append(self, item: Item) -> None:
        self._spill_store[self._count] = item
        self._in_memory = {self._count: item}
        self._count += 1

    def __getitem__(self, number: int) -> Item:
        if number not in self._in_memory:
            self._in_memory = {number: self._spill_store[number]}
        return self._in_memory[number]

    def clear(self) -> None:
        self._spill_store.clear()
        self._count = 0
        self._in_memory = {}

    def __iter__(self) -> Iterator[Item]:
        return map(self.__getitem__, range(self._count))
