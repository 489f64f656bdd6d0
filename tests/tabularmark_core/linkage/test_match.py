import pandas as pd
import pytest

from tabularmark_core.codebook.stored import StoredHistory
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tables.suspect import read_suspect
from tabularmark_core.tracing.search import examine
from tests.support.tables import codebook_of, sales


@pytest.mark.parametrize(("of_first_day", "of_second_day"), [(300, 1000), (1000, 0), (0, 2000)])
def test_a_feed_s_teaser_is_expected_to_match_as_its_own_days_keep_rows(tmp_path, of_first_day, of_second_day):
    """With more expected, rows that only look alike are taken for disturbed ones, and the marks are lost among them."""
    table = sales(21_000)
    first = codebook_of(table[:1000], append=True)
    second = codebook_of(table[1000:], previous=first, append=True)
    reference = Reference(StoredHistory.of([first.codebook, second.codebook]).history())
    assert reference.shares[0] > 4 * reference.shares[1]

    path = tmp_path / "teaser.csv"
    pd.concat([table[:of_first_day], table[1000:][:of_second_day]]).to_csv(path, index=False)
    linkage = examine(reference, read_suspect([path], "teaser", tmp_path).tables[0]).linkage
    assert linkage.expected() == pytest.approx(reference.shares @ [of_first_day, of_second_day], rel=0.15)
