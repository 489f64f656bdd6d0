"""Tells how a delimited file protects separators, quotes and line breaks inside its cells.

The file is read in each way that could apply. Each reading is charged for whatever a program that writes that way would
not have written, and the cheapest is taken.
"""

import re
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.base import Quoting, ReadOptions
from tabularmark_core.tables.formats.delimited import escapes
from tabularmark_core.tables.formats.delimited.layout import Layout, find_layout
from tabularmark_core.tables.formats.delimited.records import CONTROL_A, Block, Dialect, record_blocks
from tabularmark_core.tables.text import TextFile, read_blocks

_BLOCK = 1 << 20
_SEARCH_BLOCK = 1 << 18
_QUOTE_SEARCH_BLOCKS = 4  # a suspect without backslashes is judged by its start, so later quotes do not count
# The charge for what cannot happen: a ragged row, a stray quote, an unknown escape. A cell that is all in quotes can,
# and costs 1 to a reading without quoting. Much lower, and a few such cells would outweigh broken rows. Much higher,
# and one stray quote would leave the quotes on every cell of an ordinary CSV file.
_FAULT = 10
_NEEDED_QUOTES = 2 * _FAULT  # the charge for ignoring quotes that protect a separator or another quote
_FIX = "Set `read.quoting` (--quoting) to the one that its writer uses"


@dataclass
class _Trial:
    """What came of reading a file with one kind of quoting."""

    layout: Layout
    cost: int = 0
    records: int = 0
    digest: int = 0  # equal for readings that give the same cells
    spans_lines: bool = False
    from_database: bool = False  # it has \N or \', which only a program that escapes would write
    swallowed_at: int | None = None  # the offset of a record in which a stray quote has joined lines

    @property
    def dialect(self) -> Dialect:
        return self.layout.dialect

    @property
    def shape(self) -> tuple[int, int]:
        return self.records, len(self.layout.names)

    def add(self, block: Block) -> None:
        """Charges the reading for one more block."""
        data = bytes(block.data)
        dialect = self.dialect
        is_ragged = dialect.field_counts(data, block.ends) != len(self.layout.names)
        has_text = block.ends - block.starts > len("\r\n")
        faults = int((is_ragged & has_text).sum()) + _unknown_escapes(data, dialect)
        if not dialect.has_quotes:
            self.cost += _cost_of_ignoring_quotes(data, dialect.separator)
        elif b'"' in data and not dialect.is_well_quoted(data):
            faults += self._stray_quotes(block, data)
        self.cost += _FAULT * faults
        self.records += len(block.ends)
        self.digest = zlib.crc32(data, self.digest)
        self.spans_lines |= b'"' in data and max(data.count(b"\n"), data.count(b"\r")) > len(block.ends)
        self.from_database |= escapes.NULL in data or escapes.FILLER + b"'" in data

    def _stray_quotes(self, block: Block, data: bytes) -> int:
        """Counts the quotes that enclose no whole field, and the line breaks that they swallow. Notes the first."""
        quoted_field = self.dialect.whole_quoted_field
        rest = quoted_field.sub(b"", data)
        inner_breaks = rest.count(b"\n")
        if data.endswith(b"\n"):
            inner_breaks -= 1
        swallowed = max(inner_breaks - (len(block.ends) - 1), 0)
        if swallowed and self.swallowed_at is None:
            spans = zip(block.starts.tolist(), block.ends.tolist(), strict=True)
            joined = (start for start, end in spans if b"\n" in quoted_field.sub(b"", data[start:end]).rstrip())
            self.swallowed_at = block.offset + next(joined, 0)
        return rest.count(b'"') + swallowed


def _unknown_escapes(data: bytes, dialect: Dialect) -> int:
    """Counts the backslashes that are left in masked text, and that this dialect would not have written."""
    if dialect.quoting in ("double", "none") or b"\\" not in data:
        return 0
    if dialect.quoting == "backslash":  # outside quotes, a backslash is itself
        offsets = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\\"))
        return len(offsets) - len(dialect.unquoted(data, offsets, final=True))
    return data.count(b"\\") - data.count(escapes.NULL)


def _cost_of_ignoring_quotes(data: bytes, separator: bytes) -> int:
    """Returns what a reading without quoting is charged for the cells that look quoted."""
    quoted = rb'"(?<![^%b\r\n]")((?:[^"\r\n]++|(?<=[\xff\\])"(?=[^%b\r\n])|"")*+)"(?![^%b\r\n])'
    cells = re.findall(quoted % ((re.escape(separator),) * 3), data.replace(escapes.QUOTE, b'"'))
    needing_quotes = sum(separator in cell or b'"' in cell for cell in cells)
    cost = _NEEDED_QUOTES * needing_quotes
    if separator != CONTROL_A:  # Hive never quotes, so beside its separator a cell in needless quotes says nothing
        cost += len(cells) - needing_quotes
    return cost


def _first_line_with(text: TextFile, character: bytes, most_blocks: int | None = None) -> int | None:
    """Returns the offset of the first line that has a character."""
    offset = line_start = text.start
    for block in islice(read_blocks(text.utf8, text.start, _SEARCH_BLOCK), most_blocks):
        found = block.find(character)
        line_end = block.rfind(b"\n", 0, found if found >= 0 else len(block))
        if line_end >= 0:
            line_start = offset + line_end + 1
        if found >= 0:
            return line_start
        offset += len(block)
    return None


def _candidates(text: TextFile, quotes: bool, backslashes: bool) -> list[Quoting]:
    """Returns the kinds of quoting that could apply to a file with quotes or backslashes, the usual ones first."""
    candidates: list[Quoting] = ["double"]
    if quotes:
        candidates.append("none")
    if quotes and backslashes:
        candidates += ["backslash", "both"]
    if backslashes and _first_line_with(text, b"\n") is not None:
        candidates.append("escaped")
    return candidates


def _run_trial(text: TextFile, layout: Layout, window: int | None, give_up_above: float) -> _Trial:
    """Reads the whole file with a layout, or only one block from the offset `window`."""
    trial = _Trial(layout)
    blocks = record_blocks(text, layout.dialect, max(layout.body, window or 0), _BLOCK)
    if window is not None:
        blocks = islice(blocks, 1)
    for block in blocks:
        trial.add(block)
        if trial.cost > give_up_above:
            break
    return trial


def _cheapest(
    text: TextFile, layout_under: Callable[[Quoting], Layout], candidates: list[Quoting], window: int | None
) -> list[_Trial]:
    """Tries each kind of quoting, and returns the trials of the lowest cost in the order of `candidates`."""
    trials: list[_Trial] = []
    errors = []
    for quoting in candidates:
        lowest = min((trial.cost for trial in trials), default=np.inf)
        try:
            trials.append(_run_trial(text, layout_under(quoting), window, lowest))
        except UnreadableError as error:
            errors.append(error)
            continue
        if candidates == ["double", "none"] and _is_plainly_standard(trials[0]):
            break
    if not trials:
        raise errors[0]
    lowest = min(trial.cost for trial in trials)
    return [trial for trial in trials if trial.cost == lowest]


def _is_plainly_standard(trial: _Trial) -> bool:
    return not trial.cost and not trial.spans_lines and trial.dialect.separator != CONTROL_A


def _break_tie(tied: list[_Trial]) -> tuple[_Trial, _Trial | None]:
    """Returns the reading to take, and any other that is as likely but gives other cells."""
    first, last = tied[0], tied[-1]
    if last.dialect == Dialect(b"\t", quoting="escaped") and last.from_database:
        return last, None
    rivals = [trial for trial in tied if trial.digest != first.digest]
    if reshaped := [trial for trial in rivals if trial.shape != first.shape]:
        return first, reshaped[0]
    is_standard_csv = first.dialect.quoting == "double" and first.dialect.separator in b",;"
    if not rivals or (is_standard_csv and not first.from_database):
        return first, None
    return first, rivals[0]


def _settle_quoting(text: TextFile, options: ReadOptions, strict: bool, names: Sequence[str]) -> Layout:
    def layout_under(quoting: Quoting) -> Layout:
        return find_layout(text, replace(options, quoting=quoting), names)

    if options.quoting:
        return layout_under(options.quoting)
    backslash_line = _first_line_with(text, b"\\")
    most_blocks = None if strict or backslash_line is not None else _QUOTE_SEARCH_BLOCKS
    quote_line = _first_line_with(text, b'"', most_blocks)
    candidates = _candidates(text, quote_line is not None, backslash_line is not None)
    if len(candidates) == 1:
        return layout_under("double")
    if strict:
        window = None
    elif backslash_line is not None and backslash_line > _BLOCK:
        window = backslash_line
    else:
        window = 0
    chosen, rival = _break_tie(_cheapest(text, layout_under, candidates, window))
    if strict and chosen.swallowed_at is not None and options.ragged == "refuse":
        raise UnreadableError(
            f"a quote on line {text.line_number(chosen.swallowed_at):,} closes in the middle of a later line, which "
            "would make one row of several. Mend the line, or set `read.quoting` (--quoting)."
        )
    if not strict or rival is None:
        return chosen.layout
    either = f"both with `{chosen.dialect.quoting}` and with `{rival.dialect.quoting}` quoting"
    if rival.shape != chosen.shape:
        raise UnreadableError(f"it is a table {either}, and their rows differ. {_FIX}.")
    return replace(chosen.layout, doubt=f"it can be read {either}, and some cells differ. {_FIX}.")


def settle_layout(text: TextFile, options: ReadOptions, strict: bool, names: Sequence[str] = ()) -> Layout:
    """Returns a file's layout, with the quoting that explains it best. `names` are those of the table's other parts.

    A source (`strict`) is judged whole, and refused if its rows are in doubt. A suspect is judged on one block, where
    the readings first differ.
    """
    layout = _settle_quoting(text, options, strict, names)
    if strict and layout.rival:
        raise UnreadableError(
            f"it is a table both with {layout.dialect.separator.decode()!r} and with {layout.rival.decode()!r} between "
            "its cells. Set `read.separator` (--separator) to the one that its writer uses."
        )
    return layout
