import numpy as np
import pytest

from tabularmark_core.codebook import segments as container
from tabularmark_core.codebook import writer as writing
from tabularmark_core.codebook.codebook import Codebook, Record
from tabularmark_core.codebook.history import History
from tabularmark_core.codebook.segments import Kind, pack_rows, unpack_rows
from tabularmark_core.errors import TabularMarkError
from tests.support.tables import MARKS, large_trial, pool_of, sales, stored


def edits_of(pool):
    edits = pool.edits()
    ids, biases = pool.cell_ids[pool.edit_cells, 0], pool.biases[pool.edit_cells]
    return sorted(zip(edits.rows, edits.columns, edits.numbers, edits.texts, ids, biases, strict=True))


def test_releases_share_segments_of_bounded_size_and_each_reads_back_whole(monkeypatch):
    monkeypatch.setattr(writing, "SEGMENT_CELLS", 3000)
    frame, marks = sales(6000), {**MARKS, "kind": "category"}
    updated = frame.assign(price=frame["price"].mask(frame.index % 50 == 0, 500_000))
    frames = [frame[:5000], frame[:5050], frame[2500:].sample(frac=1, random_state=0), updated, updated.assign(floor=1)]
    vault, records, codebooks, added, previous = {}, [], [], [], None
    for rows in frames:
        codebooks.append(pool_of(rows, marks, previous and previous.whole(), row_id="sale_id"))
        written, segments = stored(codebooks[-1], previous)
        vault |= segments
        records.append(Record.from_bytes(written.record.to_bytes()))
        previous = Codebook(records[-1], vault.__getitem__)
        added.append(sum(map(len, segments.values())))
        assert max(records[-1].row_segments.values()) <= 300

    history = History(records, vault)
    for release, (record, pool) in enumerate(zip(records, codebooks, strict=True)):
        read = Codebook(record, vault.__getitem__).whole()
        assert edits_of(read) == edits_of(pool) and set(read.versions()) == set(pool.versions())
        assert set(history.kept.identities[history.rows_of(release), 0]) == set(pool.identities[:, 0])
    assert added[1] < added[0] / 20
    assert next(iter(records[0].row_segments)) not in records[2].row_segments


def test_a_later_format_or_another_kind_of_mark_is_refused_and_never_misread(monkeypatch):
    header, arrays = container.unpack(pack_rows(large_trial().pool))
    header = {"names": header["names"], "texts": header["texts"]}
    unknown = container.pack(header, {**arrays, "effect_kinds": arrays["effect_kinds"] + np.uint8(max(Kind) + 1)})
    for segment in (unknown, container.pack({**header, "format": container.FORMAT + 1}, arrays)):
        with pytest.raises(TabularMarkError, match="newer TabularMark"):
            unpack_rows(segment)


def test_secrets_show_nothing_when_printed():
    pool = large_trial().pool
    assert not any("array" in repr(secret) for secret in (pool, pool.placed, stored(pool)[0], stored(pool)[0].record))
