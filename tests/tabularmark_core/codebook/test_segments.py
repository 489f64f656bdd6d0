import numpy as np
import pytest

from tabularmark_core.codebook import segments as container
from tabularmark_core.codebook import writer as writing
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.loading import load_history
from tabularmark_core.codebook.marks import MarkKind
from tabularmark_core.codebook.segments import pack_rows, unpack_rows
from tabularmark_core.errors import TabularMarkError
from tests.support.tables import CODEWORDS, MARKS, codebook_of, large_trial, sales


def test_releases_share_segments_of_bounded_size_and_each_reads_back_whole(monkeypatch):
    monkeypatch.setattr(writing, "SEGMENT_CELLS", 3000)
    frame, marks = sales(6000), {**MARKS, "kind": "category"}
    updated = frame.assign(price=frame["price"].mask(frame.index % 50 == 0, 500_000))
    frames = [frame[:5000], frame[:5050], frame[2500:].sample(frac=1, random_state=0), updated, updated.assign(floor=1)]
    releases = [None]
    for rows in frames:
        releases.append(codebook_of(rows, marks, releases[-1], row_id="sale_id"))
    del releases[0]
    vault = {name: segment for release in releases for name, segment in release.segments.items()}
    indexes = [release.codebook.index for release in releases]
    history = load_history([index.packed() for index in indexes], lambda names: {name: vault[name] for name in names})

    for number, (release, rows) in enumerate(zip(releases, frames, strict=True)):
        assert max(indexes[number].row_segments.values()) <= 300
        prices = release.marks[release.marks.columns == rows.columns.get_loc("price")]
        assert len(prices) > 100
        assert prices.originals.tolist() == rows["price"].iloc[prices.rows].tolist()
        assert set(history.kept.identities[history.rows_of(number), 0]) == set(release.kept.identities[:, 0])
    assert releases[1].bytes_added_to(releases[0]) < sum(map(len, releases[0].segments.values())) / 20
    assert next(iter(indexes[0].row_segments)) not in indexes[2].row_segments


@pytest.mark.parametrize(("held_cells", "reads"), [(1_000_000, 1), (3000, 2)])
def test_only_a_small_codebook_keeps_the_segments_that_it_has_read(monkeypatch, held_cells, reads):
    monkeypatch.setattr(writing, "SEGMENT_CELLS", 3000)
    stored = codebook_of(sales(5000))
    monkeypatch.setattr("tabularmark_core.codebook.codebook._HELD_CELLS", held_cells)
    names_read = []

    def read(name):
        names_read.append(name)
        return stored.segments[name]

    codebook = Codebook(stored.codebook.index, read)
    for _ in range(2):
        assert np.array_equal(codebook.whole().identities, stored.kept.identities)
    assert names_read == list(codebook.index.row_segments) * reads


def test_a_later_format_or_another_kind_of_mark_is_refused_and_never_misread(monkeypatch):
    header, arrays = container.unpack(pack_rows(large_trial().kept))
    header = {"names": header["names"], "texts": header["texts"]}
    unknown = container.pack(header, {**arrays, "effect_kinds": arrays["effect_kinds"] + np.uint8(max(MarkKind) + 1)})
    for segment in (unknown, container.pack({**header, "format": container.FORMAT + 1}, arrays)):
        with pytest.raises(TabularMarkError, match="newer TabularMark"):
            unpack_rows(segment)


def test_secrets_show_nothing_when_printed():
    stored = codebook_of(sales(500))
    secrets = stored.kept, stored.marks, stored.codebook, stored.codebook.index, CODEWORDS["buyer-0"]
    assert not any("array" in repr(secret) or "b'" in repr(secret) for secret in secrets)
