"""JSON Lines, as a source or a suspect, and whole JSON documents as suspects."""

from collections.abc import Iterator, Sequence
from itertools import chain, compress, islice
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
    with_only_keys,
)
from tabularmark_core.tables.copies.spelling import infer_spellings
from tabularmark_core.tables.copies.splice import lines_needed, splice_text
from tabularmark_core.tables.formats.columnar import SHORT_LIST
from tabularmark_core.tables.text import TextFile

Record = dict[str, Any]

_BATCH_ROWS = 50_000
_SHORTEST_SERIES = 20  # an object with fewer values is a record
_JUDGED_CELLS = 5  # of what may be a column, to see that they are single values


def _as_record(value: object) -> Record | None:
    """Returns an object as it is, a list with its items named by their positions, and None for anything else."""
    if isinstance(value, list):
        return {f"column_{position}": cell for position, cell in enumerate(value, 1)}
    return value if isinstance(value, dict) else None


def _flat_rows(record: Record, with_lists: bool, prefix: str = "") -> list[Record]:
    """Returns a record as flat rows, in which {"a": {"b": 1}} is {"a.b": 1}.

    Lists stay whole, and there is one row, unless `with_lists` is set. Then a short list gives a column for each item,
    and a long one or one of records gives a row for each. Of several such lists, the longest stand side by side.
    """
    flat: Record = {}
    nested_tables: list[list[Record]] = []
    for key, value in record.items():
        if isinstance(value, dict):
            nested_tables.append(_flat_rows(value, with_lists, f"{prefix}{key}."))
        elif not (with_lists and isinstance(value, list) and value):
            flat[prefix + key] = value
        elif len(value) > SHORT_LIST or isinstance(value[0], dict):
            nested_tables.append([row for item in value for row in _flat_rows({key: item}, with_lists, prefix)])
        else:
            items = {f"{key}.{place}": item for place, item in enumerate(value, 1)}
            nested_tables.append(_flat_rows(items, with_lists, prefix))
    for table in nested_tables:
        if len(table) == 1:
            flat |= table[0]
    longest = max(map(len, nested_tables), default=1)
    if longest == 1:
        return [flat]
    rows = [dict(flat) for _ in range(longest)]
    for table in nested_tables:
        if len(table) == longest:
            for row, cells in zip(rows, table, strict=True):
                row.update(cells)
    return rows


def _to_table(records: list[Record], keys: list[str], names: list[str]) -> pa.Table:
    return text_table([[cell_text(record.get(key)) for key in keys] for record in records], names)


def _with_nested_as_written(record: Record, line: str) -> Record:
    """Returns the record with each list or object replaced by its text in the line."""
    nested_keys = [key for key, value in record.items() if isinstance(value, dict | list)]
    spans = value_spans(line) if nested_keys else {}
    return record | {key: line[slice(*spans[key])] for key in nested_keys}


class JsonLines:
    """A table with a JSON value on each line.

    In a source (`strict`), each line must be an object, and is one row. A suspect's lines are flattened, and those that
    are no JSON are skipped and noted.
    """

    format: Format = "jsonl"
    decimal: str | None = "."

    def __init__(self, text: TextFile, strict: bool, with_lists: bool = False) -> None:
        self.text = text
        self._strict = strict
        self._with_lists = with_lists
        self.notes: Notes = {}
        self.margins: list[list[str]] = []
        keys: Record = {}
        for _, _, record in self._records():
            keys.update(record)
            if len(keys) > limits.COLUMNS:
                break
        self._keys = list(keys)
        self.names = column_names(cell_text(key) or "" for key in keys)

    def _rows_of(self, line: str) -> list[Record] | None:
        """Returns the rows that a line holds, or None if it cannot be read."""
        try:
            value = DECODER.decode(line)
            if self._strict:
                return [value] if isinstance(value, dict) else None
            record = _as_record(value)
            return None if record is None else _flat_rows(record, self._with_lists)
        except (ValueError, RecursionError):
            return None

    def _records(self) -> Iterator[tuple[int, str, Record]]:
        """Yields for each row the offset of its line, that line's text, and the row."""
        skipped_lines = []
        skipped_bytes = 0
        with self.text.utf8.open("rb") as file:
            offset = file.seek(self.text.start)
            for number, line in enumerate(iter(lambda: file.readline(limits.RECORD_BYTES + 1), b""), 1):
                if len(line) > limits.RECORD_BYTES:
                    raise LimitError(f"line {number:,} is over {limits.RECORD_BYTES >> 20} MiB long.")
                text = line.decode()
                rows = self._rows_of(text)
                if rows is not None:
                    for row in rows:
                        yield offset, text, row
                elif text.strip():
                    if self._strict:
                        raise UnreadableError(f"line {number:,} is not a JSON object. Mend or remove the line.")
                    skipped_lines.append(number)
                    skipped_bytes += len(line)
                offset += len(line)
        if skipped_lines:
            note = f"skipped {len(skipped_lines):,} line(s) that are not JSON, first line {skipped_lines[0]:,}"
            self.notes = {note: skipped_bytes / offset}

    def batches(self) -> Iterator[pa.Table]:
        records = (record for _, _, record in self._records())
        while batch := list(islice(records, _BATCH_ROWS)):
            yield _to_table(batch, self._keys, self.names)

    def exact_batches(self) -> Iterator[pa.Table]:
        """Yields the rows with lists and objects as they are written. In `batches`, numbers inside them have quotes."""
        records = (_with_nested_as_written(record, line) for _, line, record in self._records())
        while batch := list(islice(records, _BATCH_ROWS)):
            yield _to_table(batch, self._keys, self.names)

    def excerpt(self, rows: Bools, columns: Sequence[int]) -> Iterator[bytes]:
        """Yields the chosen rows in UTF-8, with each value as it is written. `rows` has a flag for each row."""
        keys = None if len(columns) == len(self._keys) else {self._keys[column] for column in columns}
        lines = (with_only_keys(keys, line) for _, line, _ in compress(self._records(), rows))
        while batch := list(islice(lines, _BATCH_ROWS)):
            yield "".join(batch).encode()

    def template(self, edits: Edits, totals: Sequence[Total] = (), day_first: Sequence[bool] = ()) -> Template:
        """Locates the edits and totals in the file's bytes, so that any copy can be spliced from them."""
        row_count = sum(1 for _ in self._records()) if edits.moves_rows else 0  # only edits of rows need it
        wanted = {*edits.rows.tolist(), *(total.row for total in totals), *lines_needed(edits, row_count)}
        lines = {row: (offset, text) for row, (offset, text, _) in enumerate(self._records()) if row in wanted}
        patcher = JsonPatcher(lines, self._keys)
        cell_edits = edits.of_cells
        columns = set(cell_edits.columns.tolist())
        spellings = infer_spellings(next(self.batches()), self.decimal, columns, day_first) if lines else {}
        cell_patches = patcher.marks(cell_edits, spellings)
        row_patches = patcher.rows(edits, row_count)
        total_patches = (patcher.total(total) for total in totals)
        return splice_text(self.text, chain(cell_patches, row_patches, total_patches))


class JsonDocument:
    """A suspect's table in JSON that is read whole.

    Its records may be in an array, inside an object or one after the other, or in one of pandas' column layouts.
    """

    decimal: str | None = "."

    def __init__(self, text: TextFile, with_lists: bool = False) -> None:
        self.notes: Notes = {}
        document = text.utf8.read_bytes()[text.start :].decode().strip()
        try:
            records = _records_or_series(self._decode(document))
            self._rows = [row for record in records for row in _flat_rows(record, with_lists)]
            del records  # they may be as large as the rows
        except RecursionError:
            raise LimitError("its JSON is nested too deeply to be a table.") from None
        # A list takes about as many characters in the document as here, less its white space.
        taken = sum(len(str(row)) for row in self._rows)
        size = len("".join(document.split()))
        if taken < size / 2:
            self.notes["of the JSON, only the longest list of records was read"] = 1 - taken / size
        self._keys = list({key: None for row in self._rows for key in row})
        self.names = column_names(cell_text(key) or "" for key in self._keys)

    def _decode(self, document: str) -> object:
        """Returns the document's value. Of several values, or an array that breaks off, it lists the whole ones."""
        try:
            first, position = DECODER.raw_decode(document)
            if position == len(document):
                return first
            items = [first]
        except ValueError:
            items = []
            position = document.find("[") + 1
        try:
            while 0 < position < len(document):
                item, position = DECODER.raw_decode(document, skip_between(document, position))
                items.append(item)
        except ValueError:
            self.notes[f"the JSON breaks off after {len(items):,} row(s)"] = 1 - position / len(document)
        rows = []
        for item in items:
            if _is_array_of_records(item):
                rows.extend(item)
            else:
                rows.append(item)
        return rows

    def batches(self) -> Iterator[pa.Table]:
        for start in range(0, len(self._rows), _BATCH_ROWS):
            yield _to_table(self._rows[start : start + _BATCH_ROWS], self._keys, self.names)


def _is_array_of_records(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def _with_index(index: object, records: list[Record]) -> list[Record]:
    """Gives each record its label from an index, unless that only counts them. A summary has its groups there."""
    labels = list(index) if isinstance(index, list | dict) else []
    if len(labels) != len(records) or all(str(label) == str(row) for row, label in enumerate(labels)):
        return records
    return [{"index": label} | record for label, record in zip(labels, records, strict=True)]


def _with_axis(series: list[Record], chart: Record) -> list[Record]:
    """Gives each series of a chart the labels of its figures, which the chart has once, in a list of that length."""
    if not series or not any(isinstance(value, list) for value in series[0].values()):
        return series
    axes_by_length = {}
    for name, value in _flat_rows(chart, with_lists=False)[0].items():
        if isinstance(value, list) and len(value) > SHORT_LIST and isinstance(value[0], str):
            axes_by_length[len(value)] = {name: value}

    def axis_of(record: Record) -> Record:
        for value in record.values():
            if isinstance(value, list) and len(value) in axes_by_length:
                return axes_by_length[len(value)]
        return {}

    return [axis_of(record) | record for record in series]


def _records_of_grid(grid: Record) -> list[Record] | None:
    """Returns the records of an object whose values are all its columns, or all its rows. Otherwise returns None."""
    parts = list(grid.values())
    if len(parts) <= 1 or not all(isinstance(part, dict | list) for part in parts):
        return None
    columns = [part if isinstance(part, dict) else dict(enumerate(part)) for part in parts]
    if any(isinstance(cell, dict | list) for column in columns for cell in islice(column.values(), _JUDGED_CELLS)):
        return None
    if len(columns) > len(columns[0]):  # keyed by row, not by column
        return _with_index(grid, _find_records(parts))
    named = dict(zip(grid, columns, strict=True))
    records = [{name: column.get(row) for name, column in named.items()} for row in columns[0]]
    return _with_index(columns[0], records)


def _find_records(value: object) -> list[Record]:
    """Returns the longest list of records in a decoded value."""
    if isinstance(value, list):
        return [record for record in map(_as_record, value) if record]
    if not isinstance(value, dict) or not value:
        return []
    names, rows = value.get("columns"), value.get("data")
    if isinstance(names, list) and isinstance(rows, list):  # pandas' "split"
        records = [dict(zip(map(str, names), row, strict=False)) for row in rows if isinstance(row, list)]
        return _with_index(value.get("index"), records)
    grid_records = _records_of_grid(value)
    if grid_records is not None:
        return grid_records
    return _with_axis(max(map(_find_records, value.values()), key=len), value)


def _longest_series(value: object) -> list[Record]:
    """Returns, as records, the longest object that has a single value for each of many labels, such as days."""
    if not isinstance(value, dict):
        return []
    if any(isinstance(part, dict | list) for part in value.values()):
        return max(map(_longest_series, value.values()), key=len)
    if len(value) < _SHORTEST_SERIES:
        return []
    return [{"index": label, "value": cell} for label, cell in value.items()]


def _records_or_series(value: object) -> list[Record]:
    records = _find_records(value)
    if len(records) > 1:
        return records
    return _longest_series(value) or records


def is_json_lines(text: TextFile, strict: bool) -> bool:
    """Checks whether the file opens with a whole JSON value on a line of its own, and is not just one document."""
    with text.utf8.open("rb") as file:
        file.seek(text.start)
        lines = (line for line in iter(lambda: file.readline(limits.RECORD_BYTES), b"") if line.strip())
        first = next(lines, b"")
        second = next(lines, b"")
    try:
        value = DECODER.decode(first.decode(errors="replace"))
        if second:
            return True
        records = _find_records(value) if strict else _records_or_series(value)
        return len(records) <= 1
    except (ValueError, RecursionError):
        return False
