"""A codebook that is not held whole gives the findings of one that is. The limits are lowered to make one."""

import shutil

import numpy as np
import pandas as pd
import pytest

import tabularmark
from tabularmark.folder import WorkspaceFolder
from tabularmark.vault import maintenance, schema
from tabularmark.vault.codebooks import Codebooks
from tabularmark_core.codebook import stored, synopsis, writer
from tabularmark_core.errors import TabularMarkError
from tests.support.tables import orders, sales

TABLE = sales(40_000)
HELD_ROWS = 4000


@pytest.fixture(scope="module", autouse=True)
def small_limits():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(writer, "SEGMENT_CELLS", 700 * TABLE.shape[1])
        patch.setattr(stored, "HELD_CELLS", 0)
        patch.setattr(stored, "_FEWEST_HELD_ROWS", HELD_ROWS)
        for module in (stored, synopsis):
            patch.setattr(module, "SAMPLED", 1 / 8)
        yield


def published(folder, table, marks, **options):
    workspace = tabularmark.Workspace.create(folder)
    workspace.add_buyers("acme", "globex", "initech")
    workspace.add_dataset("table", table, marks, **options)
    (folder / "datasets" / "table.suite.json").write_text('{"expectations": []}')
    return workspace, copies_of(workspace.publish("table", table))


def copies_of(release):
    return {buyer: pd.read_parquet(copy.uri) for buyer, copy in release.copies.items()}


@pytest.fixture(scope="module")
def sold(tmp_path_factory, small_limits):
    return published(tmp_path_factory.mktemp("large"), TABLE, {"price": "2%", "energy_kwh": "2%"}, trace_from=300)


@pytest.fixture
def private_workspace(sold, tmp_path):
    """The workspace, for a test that changes it."""
    return tabularmark.Workspace.open(shutil.copytree(sold[0].folder, tmp_path / "own"))


@pytest.fixture
def opened(monkeypatch):
    """The names of the segments of rows that are fetched."""
    names, fetch = set(), Codebooks._open

    def noting(self, table, wanted):
        names.update(name for name in wanted if table is schema.segments and "." not in name)
        return fetch(self, table, wanted)

    monkeypatch.setattr(Codebooks, "_open", noting)
    return names


def named(finding):
    return sorted(entry.buyer for entry in finding.accused)


def noised(rows):
    numbers = rows.select_dtypes("number")
    noise = np.random.default_rng(0).normal(0, 0.004, numbers.shape)
    return (numbers * (1 + noise)).set_axis([f"field_{index}" for index in range(numbers.shape[1])], axis=1)


def strangers(rows):
    return sales(rows, seed=1).assign(sale_id=lambda frame: "other " + frame["sale_id"])


def in_thousands(rows):
    return rows.assign(price=rows["price"] / 1000)


LEAKS = {
    "scattered": lambda copy: copy.sample(500),
    "in a row": lambda copy: copy[31_000:31_500],
    "in capitals, without ids": lambda copy: copy.sample(600).drop(columns="sale_id").rename(columns=str.upper),
    "in another unit": lambda copy: in_thousands(copy.sample(600)),
    "padded": lambda copy: pd.concat([copy.sample(600), strangers(3000)]),
    "only noised numbers": lambda copy: noised(copy.sample(3000)),
}


@pytest.mark.parametrize("kind", LEAKS)
def test_a_leak_names_its_buyer_and_is_counted(sold, kind):
    workspace, copies = sold
    leak = LEAKS[kind](copies["globex"])
    finding = workspace.trace(leak)
    least, most = finding.rows_copied_range
    assert named(finding) == ["globex"]
    assert 0.9 * least <= (600 if kind == "padded" else len(leak)) <= 1.1 * most


def test_only_segments_that_can_match_are_opened_and_little_is_held(sold, opened):
    workspace, copies = sold
    history = WorkspaceFolder.open(workspace.folder).vault.codebooks.standing("table")
    assert named(workspace.trace(copies["acme"][31_000:31_500])) == ["acme"]
    assert len(opened) <= 4 < 15 < len(history.segments)
    assert len(history.history().kept.rows) < history.rows / 8


def test_a_whole_copy_is_counted_exactly_from_a_share_of_the_kept_rows(sold):
    workspace, copies = sold
    finding = workspace.trace(copies["initech"].sample(frac=1))
    assert (named(finding), finding.rows_copied_range) == (["initech"], (len(TABLE), len(TABLE)))
    assert finding.key_rows_matched < HELD_ROWS


def test_a_few_of_our_rows_in_a_large_file_are_all_looked_for(sold):
    workspace, copies = sold
    assert named(workspace.trace(pd.concat([strangers(40_000), copies["acme"].sample(1500)]))) == ["acme"]


def test_colluders_are_named_and_the_source_and_a_stranger_name_nobody(sold):
    workspace, copies = sold
    mixed = pd.concat([copies["acme"][::2], copies["globex"][1::2]]).sample(8000)
    assert named(workspace.trace(mixed)) == ["acme", "globex"]
    assert workspace.trace(TABLE.sample(3000)).verdict == "unmarked"
    assert workspace.trace(sales(3000, seed=1)).verdict == "unrelated"


def test_a_vault_without_synopses_traces_alike_and_is_upgraded(sold, private_workspace, cli, tmp_path):
    teaser, vault = sold[1]["acme"].sample(500), WorkspaceFolder.open(private_workspace.folder).vault
    expected = private_workspace.trace(teaser).accused
    with vault.database.write() as connection:
        connection.execute(schema.segments.delete().where(schema.segments.c.name.contains(".")))
    assert private_workspace.trace(teaser).accused[0].buyer == "acme"
    lacking = len(vault.codebooks.without_synopsis("table"))
    assert f" {lacking} segments" in cli("--workspace", private_workspace.folder, "vault", "upgrade").out
    assert lacking > 15
    assert private_workspace.trace(teaser).accused == expected
    maintenance.backup(vault, tmp_path / "backup.db")
    (private_workspace.folder / "vault.db").unlink()
    cli("--workspace", private_workspace.folder, "vault", "restore", tmp_path / "backup.db")
    assert not vault.codebooks.without_synopsis("table")


def test_a_later_release_is_told_from_the_first_and_forgetting_takes_the_samples_too(sold, private_workspace, later):
    later(86_400 * 3)
    changed = TABLE.assign(area_m2=np.where(TABLE.index % 2, TABLE["area_m2"] + 1, TABLE["area_m2"]))
    second = private_workspace.publish("table", changed)
    teasers = [copies["acme"].sample(900) for copies in (sold[1], copies_of(second))]
    findings = list(map(private_workspace.trace, teasers))
    assert [(named(finding), finding.release == second.id) for finding in findings] == [
        (["acme"], False),
        (["acme"], True),
    ]

    vault = WorkspaceFolder.open(private_workspace.folder).vault
    private_workspace.forget(
        "table", pd.Timestamp(vault.releases.named(second.id).created, unit="s").date(), confirm=True
    )
    with vault.database.read() as connection:
        held = set(connection.scalars(schema.segments.select().with_only_columns(schema.segments.c.name)))
    rows = vault.codebooks.standing("table").segment_names
    assert {name for name in held if "." in name} == {name + end for name in rows for end in (".sample", ".synopsis")}
    assert named(private_workspace.trace(teasers[1])) == ["acme"]


def test_a_small_part_of_a_copy_in_a_source_is_found_and_all_its_marks_are_void(sold, private_workspace):
    part = sold[1]["acme"][20_000:20_500]
    with pytest.raises(TabularMarkError, match="that acme got"):
        private_workspace.publish("table", pd.concat([TABLE.drop(part.index), part]))
    resold = sold[1]["acme"][:15_000]
    private_workspace.add_dataset("resold", resold, {"area_m2": 1}, copied_from=["table"])
    private_workspace.publish("resold", resold)
    assert "acme" not in [
        entry.buyer for entry in private_workspace.trace(resold[5000:9000]).accused if entry.dataset == "table"
    ]
    assert named(private_workspace.trace(sold[1]["acme"][30_000:30_500])) == ["acme"]


def test_row_marks_entities_and_grants(tmp_path):
    table = orders(40_000, customers=3000)
    workspace, copies = published(tmp_path, table, {"credit_limit": "2%"}, withhold="5%", row_id="order")
    assert WorkspaceFolder.open(tmp_path).vault.codebooks.standing("table").is_large
    assert named(workspace.trace(copies["acme"][["customer", "credit_limit"]].drop_duplicates())) == ["acme"]
    assert named(workspace.trace(copies["acme"].drop(columns="credit_limit")[10_000:18_000])) == ["acme"]
    assert not workspace.trace(table.drop(columns="credit_limit")[10_000:18_000]).accused
    workspace.add_buyers("north")
    workspace.grant("north", "table", where=["region=N"])
    assert named(workspace.trace(copies_of(workspace.publish("table", table))["north"].sample(1500))) == ["north"]


def test_a_large_feed_keeps_the_marks_of_a_corrected_row_and_names_the_day(tmp_path):
    days = [TABLE[start : start + 4000] for start in range(0, 16_000, 4000)]
    workspace, first = published(tmp_path, days[0], {"price": "2%"}, row_id="sale_id", append=True, trace_from=250)
    releases = [workspace.publish("table", day) for day in days[1:]]
    assert WorkspaceFolder.open(tmp_path).vault.codebooks.standing("table").is_large
    finding = workspace.trace(copies_of(releases[1])["globex"].sample(500))
    assert (named(finding), finding.release) == (["globex"], releases[1].id)
    corrected = copies_of(workspace.publish("table", days[0][:2000].assign(area_m2=77)))
    assert corrected["acme"]["price"].tolist() == first["acme"]["price"][:2000].tolist()
