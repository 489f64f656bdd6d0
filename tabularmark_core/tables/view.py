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


def _called_by_place(names: Collection[str]) -> list[str]:
    """Returns the names such as `column_3`, from left to right."""
    by_place = [name for name in names if _BY_PLACE.fullmatch(name)]
    return sorted(by_place, key=lambda name: int(name.removeprefix("column_")))


def _options_for_cut_file(part: Part, options: ReadOptions) -> ReadOptions:
    """Returns how to read the file that is cut from a part.

    That has no lines above its header. With fewer columns it shows less of its dialect, so the dialect is settled.
    """
    if not isinstance(part.file, Delimited):
        return replace(options, skip_lines=0 if options.skip_lines else None)
    layout = part.file.layout
    if not layout.header_lines and part.file.names[0] == "column_1":
        raise UnreadableError("it has more columns than are on sale, and no header to tell which are new. Add one.")
    return replace(
        options,
        encoding=part.file.text.encoding,
        separator=layout.dialect.separator.decode(),
        quoting=layout.dialect.quoting,
        header=True,
        header_lines=layout.header_lines or 1,
        skip_lines=0,
    )


@dataclass(frozen=True)
class ColumnView:
    """Which of a table's columns are on sale, and what they are called today."""

    on_sale: Collection[str] | None = None  # under today's names. None: all are
    never: Collection[str] = ()  # but for these
    renames: Mapping[str, str] = field(default_factory=dict)  # from the file's names to today's

    def sells(self, name: str) -> bool:
        return (self.on_sale is None or name in self.on_sale) and name not in self.never

    def shifted(self, names: Sequence[str]) -> dict[str, str]:
        """A column without a name is called by its place. Returns the earlier name of each that others have moved."""
        now = _called_by_place(names)
        before = _called_by_place(self.on_sale or ())
        if len(now) != len(before) or now == before:
            return {}
        return dict(zip(now, before, strict=True))

    def _part(self, path: Path, name: str, scratch: Path, options: ReadOptions, file_names: Sequence[str] = ()) -> Part:
        part = Part(path, name, scratch, options, file_names, self.renames)
        if shifted := self.shifted(part.names):
            return Part(path, name, scratch, options, file_names, {**self.renames, **shifted})
        return part

    def open(self, path: Path, name: str, scratch: Path, options: ReadOptions, file_names: Sequence[str] = ()) -> Part:
        """Opens a part. One with columns that are not on sale is cut once, so that no later step can read them."""
        whole = self._part(path, name, scratch, options, file_names)
        sold = [index for index, column in enumerate(whole.names) if self.sells(column)]
        if len(sold) in (0, len(whole.names)):  # if it has none that is on sale, the caller says which it lacks
            return whole
        with reading(name):
            cut_options = _options_for_cut_file(whole, options)
            path = write_chunks(cut(whole, np.ones(row_count(whole), bool), sold), scratch_file(scratch))
        part = self._part(path, name, scratch, cut_options)
        part.gzipped = whole.gzipped
        part.file_names = whole.file_names
        part.held_back = [column for column in whole.names if column not in part.names]
        if part.names != [whole.names[index] for index in sold]:
            raise UnreadableError(
                f"{name} reads differently without {quoted_names(part.held_back)}. Leave those out of the export."
            )
        return part


ALL_COLUMNS = ColumnView()
