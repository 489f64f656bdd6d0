"""Writes decoys as the source writes its own rows."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import Floats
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

Cells = list[str | None]

_ALL = 0.99  # of a column's cells, for a habit to be the column's
_SHOWN = 5


def listed(decoys: np.typing.NDArray[np.int64]) -> str:
    """Decoys are named by their number in their file, and never by a cell."""
    more = f" and {len(decoys) - _SHOWN:,} more" if len(decoys) > _SHOWN else ""
    return f"decoy{'s' if len(decoys) > 1 else ''} {', '.join(str(number + 1) for number in decoys[:_SHOWN])}{more}"


def _gap(column: pa.ChunkedArray) -> str | None:
    """How the column spells an empty cell."""
    texts = as_text(column)
    gaps = texts.filter(np.asarray(texts.is_null()) | is_empty(pc.utf8_trim_whitespace(texts))).to_pylist()
    return Counter(gaps).most_common(1)[0][0] if gaps else None


def _in_case_of(known: list[str], cells: Cells) -> Cells:
    for recase in (str.lower, str.upper):
        if sum(text == recase(text) for text in known) >= _ALL * len(known) > 0:
            return [cell and recase(cell) for cell in cells]
    spellings = {text.casefold(): text for text in known}
    return [cell and spellings.get(cell.casefold(), cell) for cell in cells]


def _values(profile: Profile, column: int, texts: pa.ChunkedArray) -> Floats:
    """Read as the source is read, unless the decoys' own way makes sense of more of them."""
    own = infer_readings(pa.table([texts], names=["decoys"]), None)[0]
    values = min(
        (encode_column(texts, way) for way in (profile.types[column].reading, own)), key=lambda v: is_text(v).sum()
    )
    if profile.types[column].numeric and (wrong := np.flatnonzero(is_text(values))).size:
        raise TabularMarkError(f'"{profile.names[column]}" holds numbers, but not in {listed(wrong)}. Mend those.')
    domain, numbers = profile.domains[column], numbers_only(values)
    is_time = profile.types[column].reading.kind == "date"
    return domain.snap(numbers) if is_time and domain.step >= 60 else domain.rounded(numbers)


def _shape(text: str | None) -> str:
    return re.sub(r"\d", "9", re.sub(r"[^\W\d_]+", "a", text or ""))


def _usual(texts: Sequence[str]) -> str | None:
    """One of the commonest shape."""
    shapes = [re.sub("9+", "9", _shape(text)) for text in texts]
    return texts[shapes.index(Counter(shapes).most_common(1)[0][0])] if texts else None


def _respelled(values: Floats, cells: Cells, known: pa.Array, reading: Reading, spelling: Spelling) -> Cells:
    """Each in the dress of a real cell of its sign. A time that is written as real ones are stays as it is."""
    texts, real = np.array(known.to_pylist()), numbers_only(encode_column(pa.chunked_array([known]), reading))
    positive = _usual(texts[np.isfinite(real) if spelling.times else real >= 0].tolist()) or "0"
    negative = positive if spelling.times else _usual(texts[real < 0].tolist()) or f"-{positive}"
    stays, shapes = np.isnan(values), set(map(_shape, texts))
    if spelling.times:
        is_same = encode_column(pa.chunked_array([cells], pa.string()), reading) == values
        stays |= is_same & [_shape(cell) in shapes for cell in cells]
    return [
        cell if keeps else spelling.respell(negative if value < 0 else positive, value)
        for cell, value, keeps in zip(cells, values.tolist(), stays, strict=True)
    ]


def spellings_of(profile: Profile, rows: pa.Table, decimal: str | None) -> dict[int, Spelling]:
    return infer_spellings(
        rows, decimal, set(range(len(profile.names))), [kind.reading.day_first for kind in profile.types]
    )


def like_the_source(decoys: pa.Table, profile: Profile, rows: pa.Table, spellings: dict[int, Spelling]) -> pa.Table:
    """`decoys` are text, and `rows` are some of the source's."""
    if missing := [f'"{name}"' for name in profile.names if name not in decoys.column_names]:
        raise TabularMarkError(f"The decoys lack {', '.join(missing[:_SHOWN])}. Give them every column of the source.")
    columns = []
    for at, name in enumerate(profile.names):
        texts, known = pc.utf8_trim_whitespace(decoys[name]), examples(rows.column(at))
        cells = pc.if_else(is_empty(texts), None, texts).to_pylist()
        if profile.types[at].reading.kind == "text" or not len(known):
            cells = _in_case_of(known.to_pylist(), cells)
        else:
            cells = _respelled(_values(profile, at, texts), cells, known, profile.types[at].reading, spellings[at])
        gap = _gap(rows.column(at))
        columns.append(pa.array([gap if cell is None else cell for cell in cells], pa.string()))
    return pa.table(columns, names=profile.names)


def _domain(text: str | None) -> str:
    return (text or "").rpartition("@")[2].casefold() if "@" in (text or "") else ""


def conspicuous(decoys: pa.Table, rows: pa.Table) -> Iterator[str]:
    """Warnings of decoys that a buyer could pick out."""
    for name, theirs, ours in zip(rows.column_names, decoys.columns, rows.columns, strict=True):
        cells, known = theirs.to_pylist(), as_text(ours).to_pylist()
        shapes = Counter(map(_shape, known))
        is_settled = sum(count > 1 for count in shapes.values()) >= len(shapes) / 2 and len(shapes) < len(known) / 100
        if is_settled and (odd := np.flatnonzero([_shape(cell) not in shapes for cell in cells])).size:
            yield f'In "{name}", no real row is written like {listed(odd)}, so a buyer could pick those out.'
        domain, count = Counter(map(_domain, cells)).most_common(1)[0]
        if (
            domain
            and count > max(_SHOWN, len(cells) / 5)
            and list(map(_domain, known)).count(domain) < len(known) / 100
        ):
            yield f'In "{name}", {count:,} decoys share a domain that is rare among real rows. Spread them over more.'
