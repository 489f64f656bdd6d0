"""A column is not its name. Its identity is the name that it had when it was added, and marks and grants go by that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

StoredKey: TypeAlias = str | Sequence[str] | None  # as settings and manifests write it: a list only for several columns


def key_columns(key: StoredKey) -> tuple[str, ...]:
    """Returns the columns of a key, however it is written."""
    return (key,) if isinstance(key, str) else tuple(key or ())


def stored_key(columns: Sequence[str]) -> str | list[str] | None:
    """Returns a key as it is written: None, one name, or a list of several."""
    return list(columns) if len(columns) > 1 else next(iter(columns), None)


def quoted_names(names: Sequence[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)


@dataclass(frozen=True)
class Naming:
    """What a table's columns are called at one time.

    A rename swaps two names. After `price` becomes `usd`, a new column `price` has the identity `usd`, so no two
    columns ever share an identity or a name.
    """

    names: Mapping[str, str] = field(default_factory=dict)  # by identity, where the two differ

    def name(self, identity: str) -> str:
        return self.names.get(identity, identity)

    def identity(self, name: str) -> str:
        return next((identity for identity, known_as in self.names.items() if known_as == name), name)

    def renamed(self, old: str, new: str) -> "Naming":
        """Returns the naming after the column `old` has become `new`."""
        swapped = {**self.names, self.identity(old): new, self.identity(new): old}
        return Naming({identity: name for identity, name in swapped.items() if identity != name})

    def since(self, earlier: "Naming") -> dict[str, str]:
        """Returns the present name for each name of that time that has changed."""
        changes = {earlier.name(identity): self.name(identity) for identity in (*earlier.names, *self.names)}
        return {old: new for old, new in changes.items() if old != new}


def renamed(names: Sequence[str], renames: Mapping[str, str]) -> list[str]:
    return [renames.get(name, name) for name in names]
