"""A codebook that is selected piece by piece and partition by partition is as sound as one that is selected at once."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tabularmark_core import keyed
from tabularmark_core.embedding.decoys.screening import ScreenedDecoys
from tabularmark_core.embedding.encoder import Encoder, Recipient
from tabularmark_core.embedding.marker import Marker
from tabularmark_core.entropy import new_secret
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.filters import RowFilters
from tabularmark_core.granting.grant import Grant
from tabularmark_core.granting.rows import GrantedRows
from tabularmark_core.profiling.profile import profile_source
from tabularmark_core.running.runner import Runner
from tabularmark_core.tables.base import WITHHELD, ReadOptions
from tabularmark_core.tables.part import Part
from tabularmark_core.tables.source import Source
from tests.support.tables import (
    KEY,
    MARKS,
    ORDER_RULES,
    contacts,
    innocents,
    marks_of,
    orders,
    plan_of,
    profile_of,
    sales,
    selected,
)

PARTITION_CELLS = 2000


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr("tabularmark_core.running.runner.PIECE_BYTES", 1)
    monkeypatch.setattr("tabularmark_core.embedding.partitions.PARTITION_CELLS", PARTITION_CELLS)
    monkeypatch.setattr("tabularmark_core.embedding.partitions._COMPARED_AT_ONCE", 500)
    monkeypatch.setattr("tabularmark_core.profiling.profile._SAMPLE_ROWS", (1500, 1500))
    monkeypatch.setattr("tabularmark_core.codebook.writer.SEGMENT_CELLS", 3000)
    monkeypatch.setattr("tabularmark_core.codebook.writer._PLACES_IN_A_SEGMENT", 170)


def source_of(frame, folder, count=8):
    """The third part has no rows."""
    cuts, parts = np.linspace(0, len(frame), count).astype(int).tolist(), []
    for number, (start, stop) in enumerate(zip([*cuts[:3], *cuts[2:-1]], [*cuts[1:3], *cuts[2:]], strict=True)):
        path = folder / f"{new_secret('file name').hex()}.csv"
        frame[start:stop].to_csv(path, index=False)
        parts.append(Part(path, f"{number}.csv", folder, ReadOptions(header=True)))
    return Source("parts", parts, Runner(folder))


class InParts:
    def __init__(self, frame, folder, plan, previous=None, decoys=None, count=8, suite=None):
        self.source = source = source_of(frame, folder, count)
        self.profile = profile_source(source, KEY, plan)
        if decoys is not None:
            decoys = ScreenedDecoys(pa.table(decoys.to_dict("list")), source, self.profile, KEY).placed(None)
        self.stored = selected(source, self.profile, plan, previous, decoys, suite)
        self.kept = self.stored.kept
        self.is_partitioned = self.kept.rows.size > 3 * PARTITION_CELLS

    def with_every_mark(self):
        copies = []
        for part, marks in zip(self.source.parts, self.stored.encoder.marks, strict=True):
            copies.append(
                pd.read_csv(io.BytesIO(b"".join(part.template(marks.edits).render(np.ones(len(marks), bool)))))
            )
        return pd.concat([copy for copy in copies if len(copy)], ignore_index=True)


def test_summaries_add_up_to_the_profile_of_the_whole(tmp_path):
    frame = pd.concat([orders(4000), orders(1000)], ignore_index=True)
    frame.loc[4900, "quantity"] = None
    plan = plan_of({"region": "category", "unit_price": "1%"}, ORDER_RULES)
    merged, whole = profile_source(source_of(frame, tmp_path), KEY, plan), profile_of(frame, plan)
    for name in ("sample", "identities", "positions", "position_rows", "head", "ranges"):
        assert np.array_equal(getattr(merged, name), getattr(whole, name), equal_nan=True), name
    assert (merged.types, merged.labels, merged.tallies) == (whole.types, whole.labels, whole.tallies)
    assert merged.rows == 5000
    assert merged.part_rows[2] == 0
    assert len(merged.sample) == 1500


def test_a_row_that_stands_in_several_parts_is_kept_once_and_marked_alike(tmp_path):
    frame = pd.concat([sales(4000), sales(4000)[::-1]], ignore_index=True)
    release = InParts(frame, tmp_path, plan_of(withhold=0))
    copy, ids = release.with_every_mark(), release.kept.identities[:, 0]
    assert release.is_partitioned
    assert len(np.unique(ids)) == len(ids)
    assert copy[:4000].equals(copy[4000:][::-1].reset_index(drop=True))
    assert (copy[list(MARKS)] != frame[list(MARKS)]).sum().sum() == 2 * len(release.kept.cells) > 1000


def test_rows_in_different_parts_may_not_share_a_row_id(tmp_path, monkeypatch):
    monkeypatch.setattr("tabularmark_core.profiling.profile._SAMPLE_ROWS", (50, 50))
    frame, plan = sales(6000), plan_of(row_id="sale_id")
    first, last = InParts(frame, tmp_path, plan).stored.places[[0, -1]]
    frame.loc[last, "sale_id"] = frame["sale_id"][first]
    with pytest.raises(TabularMarkError, match="cannot be the row id"):
        InParts(frame, tmp_path, plan)


def test_an_entity_s_value_changes_in_all_its_parts_or_in_none(tmp_path):
    frame = orders(8000, customers=900)
    frame["owed"] = np.where(frame.index > 7500, frame["credit_limit"], 1)
    plan = plan_of({"credit_limit": "2%"}, [*ORDER_RULES, "owed is at most credit_limit"])

    class NoOddLimitInTheLastRows:
        columns, unique = {"order"}, ()

        def forbids(self, edits, rows):
            return (np.array(rows["order"].to_pylist()) > "SO-007000") & (edits.numbers % 2 == 1)

    release = InParts(frame, tmp_path, plan, suite=NoOddLimitInTheLastRows())
    copy = release.with_every_mark()
    changed = copy["credit_limit"] != frame["credit_limit"]
    assert release.is_partitioned
    assert frame["customer"][changed].nunique() > 100
    assert (copy.groupby("customer")["credit_limit"].nunique() == 1).all()
    assert (copy["owed"] <= copy["credit_limit"]).all()
    assert not (changed & (copy["credit_limit"] % 2 == 1))[7001:].any()


def test_a_sorted_column_stays_sorted_across_the_borders_of_parts(tmp_path):
    frame = sales(1500).assign(at=np.cumsum(np.random.default_rng(0).integers(30, 70, 1500)))
    plan = plan_of({"at": "90"}, ["at never falls down the rows"], trace_from=100)
    copy = InParts(frame, tmp_path, plan, count=30).with_every_mark()
    assert copy["at"].is_monotonic_increasing
    assert (copy["at"] != frame["at"]).sum() > 150


def test_marks_in_a_unique_column_repeat_no_value_of_any_part(tmp_path):
    class Unique:
        columns, unique = (), (0,)

    frame = pd.DataFrame({"serial": np.random.default_rng(0).permutation(24_000)[:8000], "n": range(8000)})
    copy = InParts(frame, tmp_path, plan_of({"serial": "9"}), suite=Unique()).with_every_mark()
    moved = copy["serial"][copy["serial"] != frame["serial"]]
    assert len(moved) > 300
    assert moved.is_unique
    assert not moved.isin(frame["serial"]).any()


def test_a_later_release_in_another_order_keeps_every_mark_and_writes_only_new_rows(tmp_path):
    frame, plan = sales(8100), plan_of(withhold=0.02)
    first = InParts(frame[:8000], tmp_path, plan)
    later = InParts(frame[200:].sample(frac=1, random_state=0), tmp_path, plan, first.stored)
    still = np.isin(first.kept.identities[first.kept.cells.rows, 0], later.kept.identities[:, 0])
    assert marks_of(first.kept.cells[still]) <= marks_of(later.kept.cells)
    assert still.mean() > 0.95
    before, now = (release.stored.codebook.index.row_segments for release in (first, later))
    assert sum(now[name] for name in now.keys() - before.keys()) < len(later.kept.rows) / 20
    cells, rows = later.stored.marks.cells, frame[200:].sample(frac=1, random_state=0)
    in_source = [rows.iat[row, column] for row, column in zip(cells.rows, cells.columns, strict=True)]
    assert len(cells) == len(later.kept.cells)
    assert cells.originals.tolist() == in_source


def test_decoys_stand_where_they_would_in_one_file(tmp_path):
    frame, plan = contacts(4000).sort_values("name"), plan_of({}, plant=True)
    copies = [InParts(frame, tmp_path, plan, decoys=contacts(300, 1), count=n).with_every_mark() for n in (3, 12)]
    assert copies[0].equals(copies[1])
    assert len(copies[0]) == 4300
    assert copies[0]["name"].is_monotonic_increasing


def test_no_copy_lacks_more_rows_than_it_may_in_all_its_parts_together(tmp_path):
    release = InParts(contacts(6000), tmp_path, plan_of({}, withhold=0.02))
    grant = Grant.parse([f"name={','.join(contacts(6000)['name'][::20])}"], [])
    filters = {grant: RowFilters(release.source, release.profile.types, [grant]).of(grant)}
    granted = GrantedRows.of(filters, release.source, release.profile.types, [False] * 3)
    encoder = Encoder(release.stored.codebook, {}, granted)
    encodings = encoder.encode(
        {str(index): Recipient(codeword, grant) for index, codeword in enumerate(innocents(120))}
    ).values()
    lacking = [(encoder.marks_of(encoding).columns == WITHHELD).sum() for encoding in encodings]
    assert lacking == [encoding.withheld for encoding in encodings]
    assert any(encoding.cutoff for encoding in encodings)
    assert max(lacking) == int(0.02 * sum(encoder.part_rows(grant)))


def test_a_marker_cannot_work_out_a_bias():
    plan = plan_of()
    with pytest.raises(KeyError):
        keyed.derive(Marker.all_of(profile_of(sales(100), plan), KEY, plan)[0].key, "bias")
