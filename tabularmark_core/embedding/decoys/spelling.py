"""Writes decoys as the source writes its own rows, and warns of those that still stand out."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import Floats, Ints
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.values import (
    Reading,
    as_text,
    examples,
    infer_readings,
    is_empty,
    is_text,
    numbers_only,
)
from tabularmark_core.tables.copies.spelling import Spelling, infer_spellings

_Cells = list[str | None]

_NEARLY_ALL = 0.99  # of a column's cells must be in one letter case for the decoys to take it
_SHOWN = 5  # decoys or columns that a message names
_MINUTE = 60  # times on a grid of whole minutes or more have no seconds, so a decoy's are put on it
_ROWS_FOR_A_SHAPE = 100  # a column with fewer for each shape is free text, in which a new shape is nothing odd
# A mail domain stands out if over one decoy in the first number has it, and under one real row in the second.
_COMMON_AMONG_DECOYS = 5
_RARE_AMONG_ROWS = 100


def listed(decoys: Ints) -> str:
    """Returns words such as "decoys 1, 4". Decoys are named by their number in their file, and never by a cell."""
    noun = "decoys" if len(decoys) > 1 else "decoy"
    numbers = ", ".join(str(number + 1) for number in decoys[:_SHOWN])
    more = f" and {len(decoys) - _SHOWN:,} more" if len(decoys) > _SHOWN else ""
    return f"{noun} {numbers}{more}"


def spellings_of(profile: Profile, rows: pa.Table, decimal: str | None) -> dict[int, Spelling]:
    """Returns how each column writes its numbers or times, as these rows of the source show it."""
    all_columns = set(range(len(profile.names)))
    return infer_spellings(rows, decimal, all_columns, [kind.reading.day_first for kind in profile.types])


def like_the_source(decoys: pa.Table, profile: Profile, rows: pa.Table, spellings: dict[int, Spelling]) -> pa.Table:
    """Returns the decoys with the numbers, times, empty cells and letter case of the source's columns.

    `decoys` are text, and `rows` are some of the source's.
    """
    if missing := [f'"{name}"' for name in profile.names if name not in decoys.column_names]:
        raise TabularMarkError(f"The decoys lack {', '.join(missing[:_SHOWN])}. Give them every column of the source.")
    columns = []
    for column, name in enumerate(profile.names):
        reading = profile.types[column].reading
        real_texts = examples(rows.column(column))
        texts = pc.utf8_trim_whitespace(decoys[name])
        cells = pc.if_else(is_empty(texts), None, texts).to_pylist()
        if reading.kind == "text" or not len(real_texts):
            cells = _in_case_of(real_texts.to_pylist(), cells)
        else:
            cells = _respelled(_values(profile, column, texts), cells, real_texts, reading, spellings[column])
        empty_cell = _empty_cell_of(rows.column(column))
        columns.append(pa.array([empty_cell if cell is None else cell for cell in cells], pa.string()))
    return pa.table(columns, names=profile.names)


def _empty_cell_of(column: pa.ChunkedArray) -> str | None:
    """Returns how the column most often spells an empty cell, such as "NA"."""
    texts = as_text(column)
    empty = texts.filter(np.asarray(texts.is_null()) | is_empty(pc.utf8_trim_whitespace(texts))).to_pylist()
    return Counter(empty).most_common(1)[0][0] if empty else None


def _in_case_of(real_texts: list[str], cells: _Cells) -> _Cells:
    """Returns the cells in the column's letter case if it has only one, and else in that of an equal real text."""
    for recase in (str.lower, str.upper):
        in_this_case = sum(text == recase(text) for text in real_texts)
        if real_texts and in_this_case >= _NEARLY_ALL * len(real_texts):
            return [recase(cell) if cell else cell for cell in cells]
    spellings = {text.casefold(): text for text in real_texts}
    return [spellings.get(cell.casefold(), cell) if cell else cell for cell in cells]


def _values(profile: Profile, column: int, texts: pa.ChunkedArray) -> Floats:
    """Returns the decoys' numbers or times in one column, at its precision.

    They are read as the source is read, unless the decoys' own way makes sense of more of them.
    """
    kind = profile.types[column]
    as_in_source = encode_column(texts, kind.reading)
    as_supplied = encode_column(texts, infer_readings(pa.table([texts], names=["decoys"]), None)[0])
    values = as_supplied if is_text(as_supplied).sum() < is_text(as_in_source).sum() else as_in_source
    unreadable = np.flatnonzero(is_text(values))
    if kind.numeric and unreadable.size:
        raise TabularMarkError(f'"{profile.names[column]}" holds numbers, but not in {listed(unreadable)}. Mend those.')
    domain = profile.domains[column]
    if kind.reading.kind == "date" and domain.step >= _MINUTE:
        return domain.snap(numbers_only(values))
    return domain.rounded(numbers_only(values))


def _respelled(values: Floats, cells: _Cells, real_texts: pa.Array, reading: Reading, spelling: Spelling) -> _Cells:
    """Returns each value, written like a real cell of its sign. A time that is written as real ones are stays as is."""
    texts = np.array(real_texts.to_pylist())
    real_values = numbers_only(encode_column(pa.chunked_array([real_texts]), reading))
    stays = np.isnan(values)
    if spelling.times:
        positive_model = _usual(texts[np.isfinite(real_values)].tolist()) or "0"
        negative_model = positive_model
        real_shapes = set(map(_shape, texts))
        reads_the_same = encode_column(pa.chunked_array([cells], pa.string()), reading) == values
        stays |= reads_the_same & [_shape(cell) in real_shapes for cell in cells]
    else:
        positive_model = _usual(texts[real_values >= 0].tolist()) or "0"
        negative_model = _usual(texts[real_values < 0].tolist()) or f"-{positive_model}"
    return [
        cell if cell_stays else spelling.respell(negative_model if value < 0 else positive_model, value)
        for cell, value, cell_stays in zip(cells, values.tolist(), stays, strict=True)
    ]


def _shape(text: str | None) -> str:
    """Returns the text with "a" for each run of letters and "9" for each digit: "SO-0123" has the shape "a-9999"."""
    return re.sub(r"\d", "9", re.sub(r"[^\W\d_]+", "a", text or ""))


def _usual(texts: Sequence[str]) -> str | None:
    """Returns the first text of the commonest shape, whatever its number of digits."""
    if not texts:
        return None
    shapes = [re.sub("9+", "9", _shape(text)) for text in texts]
    commonest, _ = Counter(shapes).most_common(1)[0]
    return texts[shapes.index(commonest)]


def conspicuous(decoys: pa.Table, rows: pa.Table) -> Iterator[str]:
    """Yields warnings of decoys that a buyer could pick out from these real rows, by their shape or mail domain."""
    for name, decoy_column, real_column in zip(rows.column_names, decoys.columns, rows.columns, strict=True):
        cells = decoy_column.to_pylist()
        real_cells = as_text(real_column).to_pylist()
        odd = _oddly_shaped(cells, real_cells)
        if odd.size:
            yield f'In "{name}", no real row is written like {listed(odd)}, so a buyer could pick those out.'
        if count := _in_a_rare_domain(cells, real_cells):
            yield f'In "{name}", {count:,} decoys share a domain that is rare among real rows. Spread them over more.'


def _oddly_shaped(cells: _Cells, real_cells: _Cells) -> Ints:
    """Returns the decoys whose shape no real cell has, if the column keeps to a few shapes."""
    shapes = Counter(map(_shape, real_cells))
    repeated_shapes = sum(count > 1 for count in shapes.values())
    if repeated_shapes >= len(shapes) / 2 and len(shapes) < len(real_cells) / _ROWS_FOR_A_SHAPE:
        return np.flatnonzero([_shape(cell) not in shapes for cell in cells])
    return np.empty(0, np.int64)


def _in_a_rare_domain(cells: _Cells, real_cells: _Cells) -> int:
    """Returns how many decoys have their commonest mail domain, if they are many and real rows seldom have it, or 0."""
    domain, count = Counter(map(_mail_domain, cells)).most_common(1)[0]
    if not domain or count <= max(_SHOWN, len(cells) / _COMMON_AMONG_DECOYS):
        return 0
    real_count = sum(_mail_domain(cell) == domain for cell in real_cells)
    return count if real_count < len(real_cells) / _RARE_AMONG_ROWS else 0


def _mail_domain(text: str | None) -> str:
    if not text or "@" not in text:
        return ""
    return text.rpartition("@")[2].casefold()
