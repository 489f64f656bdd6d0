"""A part as it is sold: under today's names, and without the columns that are held back."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.base import ReadOptions
from tabularmark_core.tables.copies.splice import write_chunks
from tabularmark_core.tables.excerpt import cut, row_count
from tabularmark_core.tables.formats.delimited.reader import Delimited
from tabularmark_core.tables.formats.sniff import reading
from tabularmark_core.tables.naming import quoted_names
from tabularmark_core.tables.part import Part
from tabularmark_core.tables.text import scratch_file

_BY_PLACE = re.compile(r"column_\d+")


def _place(name: str) -> int:
    return int(name.removeprefix("column_"))


def _options_for_the_cut(part: Part, options: ReadOptions) -> ReadOptions:
    """It has no lines above its header. With fewer columns it shows less of its dialect, so that is settled."""
    if not isinstance(part.file, Delimited):
        return replace(options, skip_lines=0 if options.skip_lines else None)
    layout, encoding = part.file.layout, part.file.text.encoding
    if not layout.header_lines and part.file.names[0] == "column_1":
        raise UnreadableError("it has more columns than are on sale, and no header to tell which are new. Add one.")
    dialect = {"separator": layout.dialect.separator.decode(), "quoting": layout.dialect.quoting}
    lines = {"header": True, "header_lines": layout.header_lines or 1, "skip_lines": 0}
    return replace(options, encoding=encoding, **dialect, **lines)  # type: ignore[arg-type]


@dataclass(frozen=True)
class ColumnView:
    on_sale: Collection[str] | None = None  # under today's names. None: all are
    never: Collection[str] = ()  # but for these
    renames: Mapping[str, str] = field(default_factory=dict)  # from the file's names to today's

    def sells(self, name: str) -> bool:
        return (self.on_sale is None or name in self.on_sale) and name not in self.never

    def shifted(self, names: Sequence[str]) -> dict[str, str]:
        """A column without a name is called by its place. Returns the earlier name of each that others have moved."""
        now, before = (sorted(filter(_BY_PLACE.fullmatch, some), key=_place) for some in (names, self.on_sale or ()))
        return dict(zip(now, before, strict=True)) if len(now) == len(before) and now != before else {}

    def _part(self, path: Path, name: str, scratch: Path, options: ReadOptions, file_names: Sequence[str] = ()) -> Part:
        part = Part(path, name, scratch, options, file_names, self.renames)
        if shifted := self.shifted(part.names):
            return Part(path, name, scratch, options, file_names, {**self.renames, **shifted})
        return part

    def open(self, path: Path, name: str, scratch: Path, options: ReadOptions, file_names: Sequence[str] = ()) -> Part:
        """A part with other columns is cut once, so that no later step can read them."""
        whole = self._part(path, name, scratch, options, file_names)
        sold = [at for at, column in enumerate(whole.names) if self.sells(column)]
        if len(sold) in (0, len(whole.names)):  # if it has none that is on sale, the caller says which it lacks
            return whole
        with reading(name):
            cut_options = _options_for_the_cut(whole, options)
            path = write_chunks(cut(whole, np.ones(row_count(whole), bool), sold), scratch_file(scratch))
        part = self._part(path, name, scratch, cut_options)
        part.gzipped, part.file_names = whole.gzipped, whole.file_names
        part.held_back = [column for column in whole.names if column not in part.names]
        if part.names != [whole.names[at] for at in sold]:
            raise UnreadableError(
                f"{name} reads differently without {quoted_names(part.held_back)}. Leave those out of the export."
            )
        return part


ALL_COLUMNS = ColumnView()
