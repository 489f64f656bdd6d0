"""JSON Lines, as a source or a suspect, and whole JSON documents as suspects."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import chain, compress, islice
from operator import or_
from typing import Any

import pyarrow as pa

from tabularmark_core.arrays import Bools
from tabularmark_core.errors import LimitError, UnreadableError
from tabularmark_core.tables import limits
from tabularmark_core.tables.base import Edits, Format, Notes, Template, Total, column_names, text_table
from tabularmark_core.tables.copies.json_lines import (
    DECODER,
    JsonPatcher,
    cell_text,
    skip_between,
    value_spans,
    with_only,
)
from tabularmark_core.tables.copies.spelling import infer_spellings
from tabularmark_core.tables.copies.splice import lines_needed, splice_text
from tabularmark_core.tables.formats.columnar import SHORT_LIST
from tabularmark_core.tables.text import TextFile

_BATCH_ROWS = 50_000
_SHORTEST_SERIES = 20  # an object with fewer values is a record


def _as_record(value: object) -> dict[str, Any] | None:
    if isinstance(value, list):
        return {f"column_{position}": cell for position, cell in enumerate(value, 1)}
    return value if isinstance(value, dict) else None


def _unnested(record: dict[str, Any], with_lists: bool, prefix: str = "") -> list[dict[str, Any]]:
    """Flat rows. `with_lists`, a short list gives a column for each item, and a long one or one of records a row."""
    flat: dict[str, Any] = {}
    lists: list[list[dict[str, Any]]] = []
    for key, value in record.items():
        if isinstance(value, dict):
            lists.append(_unnested(value, with_lists, f"{prefix}{key}."))
        elif not (with_lists and isinstance(value, list) and value):
            flat[prefix + key] = value
        elif len(value) > SHORT_LIST or isinstance(value[0], dict):
            lists.append([row for item in value for row in _unnested({key: item}, with_lists, prefix)])
        else:
            lists.append(_unnested({f"{key}.{place}": item for place, item in enumerate(value, 1)}, with_lists, prefix))
    flat |= {name: cell for own in lists if len(own) == 1 for name, cell in own[0].items()}
    longest = max(map(len, lists), default=1)
    side_by_side = zip(*(own for own in lists if len(own) == longest > 1), strict=True)
    return [reduce(or_, cells, flat) for cells in side_by_side] or [flat]


def _to_table(records: list[dict[str, Any]], keys: list[str], names: list[str]) -> pa.Table:
    return text_table([[cell_text(record.get(key)) for key in keys] for record in records], names)


class JsonLines:
    format: Format = "jsonl"
    decimal: str | None = "."

    def __init__(self, text: TextFile, strict: bool, with_lists: bool = False) -> None:
        self.text, self._strict, self._with_lists = text, strict, with_lists
        self.notes: Notes = {}
        self.margins: list[list[str]] = []
        keys: dict[str, Any] = {}
        for _, _, record in self._records():
            keys.update(record)
            if len(keys) > limits.COLUMNS:
                break
        self._keys = list(keys)
        self.names = column_names(cell_text(key) or "" for key in keys)

    def _records(self) -> Iterator[tuple[int, str, dict[str, Any]]]:
        skipped, skipped_bytes = [], 0
        with self.text.utf8.open("rb") as file:
            offset = file.seek(self.text.start)
            for number, line in enumerate(iter(lambda: file.readline(limits.RECORD_BYTES + 1), b""), 1):
                if len(line) > limits.RECORD_BYTES:
                    raise LimitError(f"line {number:,} is over {limits.RECORD_BYTES >> 20} MiB long.")
                text = line.decode()
                try:
                    value = DECODER.decode(text)
                    record = _as_record(value) if not self._strict or isinstance(value, dict) else None
                    rows = None if record is None else [record] if self._strict else _unnested(record, self._with_lists)
                except (ValueError, RecursionError):
                    rows = None
                if rows is not None:
                    yield from ((offset, text, row) for row in rows)
                elif text.strip() and self._strict:
                    raise UnreadableError(f"line {number:,} is not a JSON object. Mend or remove the line.")
                elif text.strip():
                    skipped.append(number)
                    skipped_bytes += len(line)
                offset += len(line)
        if skipped:
            note = f"skipped {len(skipped):,} line(s) that are not JSON, first line {skipped[0]:,}"
            self.notes = {note: skipped_bytes / offset}

    def batches(self) -> Iterator[pa.Table]:
        records = (record for _, _, record in self._records())
        while batch := list(islice(records, _BATCH_ROWS)):
            yield _to_table(batch, self._keys, self.names)

    def exact_batches(self) -> Iterator[pa.Table]:
        """With lists and objects as they are written. In `batches` the numbers inside them are in quotes."""
        records = (_with_nested_as_written(record, line) for _, line, record in self._records())
        while batch := list(islice(records, _BATCH_ROWS)):
            yield _to_table(batch, self._keys, self.names)

    def excerpt(self, rows: Bools, columns: Sequence[int]) -> Iterator[bytes]:
        """These rows in UTF-8, with each value as it is written."""
        keys = None if len(columns) == len(self._keys) else {self._keys[at] for at in columns}
        lines = (with_only(keys, line) for _, line, _ in compress(self._records(), rows))
        while some := list(islice(lines, _BATCH_ROWS)):
            yield "".join(some).encode()

    def template(self, edits: Edits, totals: Sequence[Total] = (), day_first: Sequence[bool] = ()) -> Template:
        rows = sum(1 for _ in self._records()) if edits.moves_rows else 0
        wanted = {*edits.rows.tolist(), *(total.row for total in totals), *lines_needed(edits, rows)}
        lines = {row: (offset, text) for row, (offset, text, _) in enumerate(self._records()) if row in wanted}
        marks, patcher = edits.of_cells, JsonPatcher(lines, self._keys)
        columns = set(marks.columns.tolist())
        spellings = infer_spellings(next(self.batches()), self.decimal, columns, day_first) if lines else {}
        sums = map(patcher.total, totals)
        return splice_text(self.text, chain(patcher.marks(marks, spellings), patcher.rows(edits, rows), sums))


def _with_nested_as_written(record: dict[str, Any], line: str) -> dict[str, Any]:
    nested = [key for key, value in record.items() if isinstance(value, dict | list)]
    spans = value_spans(line) if nested else {}
    return record | {key: line[slice(*spans[key])] for key in nested}


class JsonDocument:
    """Records in an array, inside an object or one after the other, or one of the column layouts that pandas writes."""

    decimal: str | None = "."

    def __init__(self, text: TextFile, with_lists: bool = False) -> None:
        self.notes: Notes = {}
        document = text.utf8.read_bytes()[text.start :].decode().strip()
        try:
            self._rows = [row for record in _records(self._decode(document)) for row in _unnested(record, with_lists)]
        except RecursionError:
            raise LimitError("its JSON is nested too deeply to be a table.") from None
        # A list takes about as many characters in the document as here, less its white space.
        taken = sum(len(str(record)) for record in self._rows)
        if taken < (size := len("".join(document.split()))) / 2:
            self.notes["of the JSON, only the longest list of records was read"] = 1 - taken / size
        self._keys = list({key: None for record in self._rows for key in record})
        self.names = column_names(cell_text(key) or "" for key in self._keys)

    def _decode(self, document: str) -> object:
        try:
            first, position = DECODER.raw_decode(document)
            if position == len(document):
                return first
            items = [first]
        except ValueError:
            items, position = [], document.find("[") + 1
        try:
            while 0 < position < len(document):
                item, position = DECODER.raw_decode(document, skip_between(document, position))
                items.append(item)
        except ValueError:
            self.notes[f"the JSON breaks off after {len(items):,} row(s)"] = 1 - position / len(document)
        return [row for item in items for row in (item if _is_array_of_records(item) else [item])]

    def batches(self) -> Iterator[pa.Table]:
        for start in range(0, len(self._rows), _BATCH_ROWS):
            yield _to_table(self._rows[start : start + _BATCH_ROWS], self._keys, self.names)


def _is_array_of_records(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def _labelled(labels: object, records: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Unless the labels only count the records. A summary has its groups there."""
    own = list(labels) if isinstance(labels, list | dict) else []
    if len(own) != len(records) or all(str(label) == str(at) for at, label in enumerate(own)):
        return records
    return [{"index": label} | record for label, record in zip(own, records, strict=True)]


def _with_axis(series: list[dict[str, Any]], chart: dict[str, Any]) -> list[dict[str, Any]]:
    """A chart has a list of figures in each of its series, and their labels once, in another list of that length."""
    if not series or not any(isinstance(own, list) for own in series[0].values()):
        return series
    lists = ((name, own) for name, own in _unnested(chart, with_lists=False)[0].items() if isinstance(own, list))
    axes = {len(own): {name: own} for name, own in lists if len(own) > SHORT_LIST and isinstance(own[0], str)}

    def axis_of(record: dict[str, Any]) -> dict[str, Any]:
        return next((axes[len(own)] for own in record.values() if isinstance(own, list) and len(own) in axes), {})

    return [axis_of(own) | own for own in series]


def _find_records(value: object) -> list[dict[str, Any]]:
    if isinstance(value, list):
        return [record for item in value if (record := _as_record(item))]
    if not isinstance(value, dict) or not value:
        return []
    if isinstance(names := value.get("columns"), list) and isinstance(rows := value.get("data"), list):
        records = [dict(zip(map(str, names), row, strict=False)) for row in rows if isinstance(row, list)]
        return _labelled(value.get("index"), records)
    parts = list(value.values())
    if all(isinstance(part, dict | list) for part in parts) and len(parts) > 1:
        columns = [part if isinstance(part, dict) else dict(enumerate(part)) for part in parts]
        if not any(isinstance(cell, dict | list) for column in columns for cell in islice(column.values(), 5)):
            if len(columns) > len(columns[0]):  # keyed by row, not by column
                return _labelled(value, _find_records(parts))
            named = dict(zip(value, columns, strict=True))
            return _labelled(columns[0], [{name: own.get(row) for name, own in named.items()} for row in columns[0]])
    return _with_axis(max(map(_find_records, parts), key=len), value)


def _longest_series(value: object) -> list[dict[str, Any]]:
    """An object that has a value for each of many labels, such as days."""
    if not isinstance(value, dict):
        return []
    if any(isinstance(part, dict | list) for part in value.values()):
        return max(map(_longest_series, value.values()), key=len)
    if len(value) < _SHORTEST_SERIES:
        return []
    return [{"index": label, "value": cell} for label, cell in value.items()]


def _records(value: object) -> list[dict[str, Any]]:
    return records if len(records := _find_records(value)) > 1 else _longest_series(value) or records


def is_json_lines(text: TextFile, strict: bool) -> bool:
    """Whether the file opens with a whole JSON value on a line of its own, and is not just one document."""
    with text.utf8.open("rb") as file:
        file.seek(text.start)
        lines = (line for line in iter(lambda: file.readline(limits.RECORD_BYTES), b"") if line.strip())
        first, second = next(lines, b""), next(lines, b"")
    try:
        value = DECODER.decode(first.decode(errors="replace"))
        return bool(second) or len(_find_records(value) if strict else _records(value)) < 2
    except (ValueError, RecursionError):
        return False
