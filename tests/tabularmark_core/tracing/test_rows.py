"""Leaks of a list in which no cell was changed."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from tabularmark_core.codebook.stored import StoredHistory
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tables.suspect import read_suspect
from tabularmark_core.tracing.score import score
from tabularmark_core.tracing.search import examine
from tests.support.tables import Released, accused, as_text, contacts, innocents

PEOPLE, DECOYS = contacts(20_000).replace("Clerk", "Straßenwärter"), contacts(600, seed=1).replace("Clerk", "Owner")
GUILTY = ["buyer-1", "buyer-2", "buyer-3"]


def released(folder, frame=PEOPLE, marks=None, name="people.csv", **plan):
    frame.to_csv(folder / name, index=False)
    return Released(folder / name, marks or {}, **plan)


def copies(release):
    return [as_text(io.BytesIO(release.copy(buyer))) for buyer in GUILTY]


@pytest.fixture(scope="module", params=["withheld", "planted"])
def release(request, tmp_path_factory):
    plan = {"withhold": 0.02} if request.param == "withheld" else {"decoys": DECOYS}
    return released(tmp_path_factory.mktemp("rows"), **plan)


LEAKS = {
    "a third": (1, lambda a, b, c: a.sample(frac=0.33, random_state=0)),
    "one role": (1, lambda a, b, c: a[a["role"] == "Buyer"]),
    "the first fifth": (1, lambda a, b, c: a.head(4000)),
    "addresses in capitals": (1, lambda a, b, c: a[["email"]].apply(lambda cells: cells.str.upper())),
    "any case": (1, lambda a, b, c: pd.DataFrame({"x": a["name"].str.swapcase().mask(a.index < 9000, a["name"])})),
    "in a larger list": (1, lambda a, b, c: pd.concat([a, contacts(50_000, seed=2)]).sort_values("name")),
    "pooled": (3, lambda a, b, c: pd.concat([a, b, c]).drop_duplicates()),
    "shared": (2, lambda a, b, c: a.merge(b)),
}  # fmt: skip


@pytest.mark.parametrize("leak", LEAKS)
def test_a_leak_names_only_its_buyers(release, leak):
    colluders, make = LEAKS[leak]
    named = accused(release.trace(make(*copies(release))))
    assert named
    assert set(named) <= set(GUILTY[:colluders])


def test_a_missing_row_counts_only_where_the_rows_around_it_are_there(release):
    """So a filter that takes a quarter of the rows tells more than a sample of as many."""
    copy = copies(release)[0]
    filtered = copy[copy["role"] == "Engineer"]
    by_filter, by_lot = (
        release.trace(rows).scores[0] for rows in (filtered, copy.sample(len(filtered), random_state=0))
    )
    assert by_filter.log10_p < 1.4 * by_lot.log10_p


def test_the_source_accuses_nobody_and_a_stranger_s_list_unrelated(release):
    finding = release.trace(PEOPLE)
    # A buyer can drop decoys with a join, and a few buyers together have all the rows that each lacks.
    assert (finding.verdict, finding.z) == ("inconclusive", None)
    assert [marks.found for marks in finding.row_marks] == [
        m.marks if m.kind == "withheld" else 0 for m in finding.row_marks
    ]
    assert release.trace(PEOPLE[["email"]].head(2000)).verdict == "inconclusive"
    assert release.trace(contacts(20_000, seed=3)).verdict == "unrelated"


def pooled(release, buyers):
    each = [as_text(io.BytesIO(release.copy(f"buyer-{number}"))) for number in range(1, buyers + 1)]
    return pd.concat(each).drop_duplicates()


def test_copies_that_five_buyers_pooled_are_not_taken_for_the_source(tmp_path):
    release = released(tmp_path, withhold=0.02)
    finding = release.trace(pooled(release, 5))
    assert finding.verdict == "inconclusive"
    assert "the source or pooled copies" in finding.explanation


def test_a_higher_trace_from_names_buyers_who_pool_and_tells_the_source_from_them(tmp_path):
    release = released(tmp_path, withhold=0.04, trace_from=10_000)
    named = accused(release.trace(pooled(release, 5)))
    assert named
    assert set(named) <= {f"buyer-{number}" for number in range(1, 6)}
    assert release.trace(PEOPLE).verdict == "unmarked"


def test_innocent_buyers_are_not_favoured_by_any_part_of_the_source(release, tmp_path):
    reference, codewords, found = Reference(StoredHistory.of([release.stored.codebook]).history()), innocents(1500), []
    for part in PEOPLE, PEOPLE[PEOPLE["role"] == "Owner"], PEOPLE.sort_values("name").head(7000), PEOPLE.tail(9000):
        part.to_csv(tmp_path / "part.csv", index=False)
        table = read_suspect([tmp_path / "part.csv"], "part", tmp_path).tables[0]
        assert accused(release.trace(part)) == []
        found.append(10 ** score(examine(reference, table).evidence, codewords))
    assert all((np.hstack(found) < level).mean(axis=1).max() <= level for level in (0.1, 0.01, 0.001))


def test_the_decoy_addresses_that_got_mail_name_the_buyer(tmp_path):
    release = released(tmp_path, decoys=DECOYS)
    got_mail = copies(release)[0].merge(DECOYS)[["email"]].sample(frac=0.3, random_state=0)
    assert accused(release.trace(got_mail)) == GUILTY[:1]
    assert release.trace(got_mail.head(6)).verdict == "inconclusive"


def test_a_packed_list_in_capitals_is_traced(release):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("list.csv", copies(release)[0].to_csv(index=False).upper())
    assert accused(release.trace(packed.getvalue())) == GUILTY[:1]


def test_row_marks_mix_with_cell_marks_and_join_an_older_release(tmp_path):
    frame = PEOPLE.head(8000).assign(fee=np.random.default_rng(0).lognormal(5, 1, 8000).round(2))
    first = released(tmp_path, frame.head(4000), {"fee": "2%"})
    later = released(tmp_path, frame.tail(5000), {"fee": "2%"}, "later.csv", previous=first, withhold=0.05)
    old, new = copies(first)[0], copies(later)[0]
    for leak in old.head(2500), new.tail(1500), new.drop(columns="fee"), new[["email"]].map(str.upper):
        assert accused(later.trace(leak, [first])) == GUILTY[:1]


def test_a_codebook_with_row_marks_is_stored_whole_and_shared_with_the_next_release(tmp_path):
    first = released(tmp_path, PEOPLE.head(5000), withhold=0.02, decoys=DECOYS)
    later = released(tmp_path, PEOPLE.head(5050), name="later.csv", previous=first, withhold=0.02, decoys=DECOYS)
    assert later.stored.kept.caseless.shape == later.stored.kept.rows.shape
    assert later.stored.bytes_added_to(first.stored) < sum(map(len, first.stored.segments.values())) / 10
    before, now = (set(copies(release)[0]["email"]) for release in (first, later))
    assert now - set(PEOPLE["email"][5000:5050]) == before
