"""An honest case holds, says what is true, and shows no more than its buyer had."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from tabularmark import Workspace
from tabularmark.folder import WorkspaceFolder
from tabularmark.stamps import stamp_commitments, time_of
from tabularmark.vault.commitments import Commitments
from tabularmark.vault.grants import today
from tabularmark_core.codebook.loading import load_codebook
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.signing import VerificationError
from tests.support import servers
from tests.support.cases import TABLE, checked, key_of, manifest_of, members_of, shop
from tests.support.derived import copies_of, filled, means, rides, sold


def test_the_exhibit_says_what_the_three_tables_have_and_the_case_names_no_one_else(market, tmp_path):
    workspace, release, copies = market
    suspect = copies["globex"].sample(1500)
    result, exhibit = checked(workspace, release, suspect, tmp_path)
    assert not result.warnings
    assert len(exhibit) > 100
    assert (exhibit["agrees with this buyer"] == "yes").all()
    for column, table, rows in [
        ("the source has", TABLE, "source"),
        ("this buyer has", copies["globex"], "source"),
        ("the suspect has", suspect, "suspect"),
    ]:
        assert exhibit[column].tolist() == table["fare"].iloc[exhibit[f"row in the {rows}"] - 1].tolist()
    vault = WorkspaceFolder.open(workspace.folder).vault
    private = [b"acme", b"initech", str(workspace.folder).encode(), vault.buyers.seeds()["acme"].hex().encode()]
    assert not [
        word for word in private for member in members_of(workspace.folder / "case.zip").values() if word in member
    ]
    assert vault.audit.entries()[-1]["event"] == "case"
    with pytest.raises(TabularMarkError, match="does not name acme"):
        workspace.evidence(suspect, buyer="acme", out=tmp_path / "none.zip")
    assert not (tmp_path / "none.zip").exists()


def test_the_report_fits_a_phone_and_a_page(market, browser):
    page = browser.new_page()
    page.set_content(members_of(market[0].folder / "case.zip")["report.html"].decode())
    for width in (390, 794):
        page.set_viewport_size({"width": width, "height": 900})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert "given to globex" in page.inner_text("h1")
    assert "What this does not prove" in page.inner_text("body")


def test_summaries_and_look_ups_make_cases(market, tmp_path):
    workspace, release, copies = market
    result, exhibit = checked(workspace, release, means(copies["globex"], "day"), tmp_path)
    assert not result.warnings
    assert exhibit["the suspect has"].str.contains("for its group").all()
    sheet = workspace.probe("rides", tmp_path / "sheet.csv").file
    assert len(checked(workspace, release, filled(sheet, copies["globex"]), tmp_path)[1]) == 60


def test_a_feed_with_row_marks_time_stamps_and_a_new_master_key(tmp_path, monkeypatch, cli, authority):
    monkeypatch.setenv("TABULARMARK_TIMESTAMPS", authority.url)
    workspace = sold(tmp_path / "seller", TABLE[:4000], {}, append=True, row_id="ride", withhold="5%")
    key, releases = workspace.public_key, []
    for day in range(3):
        authority.is_up = day < 2
        TABLE[4000 * day :][:4000].to_csv(workspace.folder / "rides.csv", index=False)
        releases.append(workspace.publish("rides"))
    assert not [warning for warning in releases[0].warnings if "stamp" in warning]
    assert "1 commitment(s) wait" in releases[2].warnings[-1]
    authority.is_up = True
    assert stamp_commitments(WorkspaceFolder.open(workspace.folder)) is None
    cli("--workspace", workspace.folder, "vault", "rotate-key")
    assert workspace.public_key == key
    first, second = (json.loads(manifest_of(release).read_text())["commitments"] for release in releases[:2])
    assert (first["previous"], second["previous"]) == (None, first["release"])

    suspect = pd.concat([copies_of(release)["globex"] for release in releases[1:]])
    result, exhibit = checked(workspace, releases[2], suspect, tmp_path, authority=authority.root)
    assert "4 of the 4 commitments have a time stamp" in " ".join(result.checked)
    assert set(exhibit["this buyer has"]) == {"the row", "no such row"}
    (case,), key = tmp_path.glob("*.zip"), key_of(workspace)
    with pytest.raises(VerificationError, match="not signed under that authority"):
        Workspace.verify(case, key, authority=servers.Authority(tmp_path / "other").root)
    with pytest.raises(VerificationError, match="Give the buyer's manifests"):
        Workspace.verify(case, key, manifests=[manifest_of(releases[0])])


def test_a_commitment_outlasts_the_forgetting_of_the_release_before(tmp_path, later):
    workspace = sold(tmp_path / "seller", TABLE, row_id="ride")
    workspace.publish("rides")
    later(3 * 86_400)
    TABLE.assign(miles=np.where(TABLE.index % 3, TABLE["miles"], 1.5)).to_csv(
        workspace.folder / "rides.csv", index=False
    )
    second = workspace.publish("rides")
    created = WorkspaceFolder.open(workspace.folder).vault.releases.named(second.id).created
    assert workspace.forget("rides", pd.Timestamp(created, unit="s").date(), confirm=True)
    later(86_400)
    leak = copies_of(second)["globex"].sample(1500)
    with pytest.raises(VerificationError, match=r"may have forgotten.*--found"):
        checked(workspace, second, leak, tmp_path)
    assert checked(workspace, second, leak, tmp_path, found=today())[0].release == second.id


def test_a_product_s_join_and_summary_make_cases(tmp_path):
    workspace = shop(tmp_path)
    release = workspace.publish("shop")
    assert Workspace.verify(release.copies["globex"].uri, key_of(workspace)).dataset == "shop"
    lines, orders = (pd.read_csv(f"{release.copies['globex'].uri}/{name}.csv") for name in ("lines", "orders"))
    assert checked(workspace, release, lines.merge(orders).sample(1500), tmp_path)[0].dataset == "shop"
    assert checked(workspace, release, lines.groupby("article")["weight_kg"].sum().reset_index(), tmp_path)[0].accused
    assert workspace.probe("shop", tmp_path / "sheet.csv").column == "weight_kg"


def test_the_first_commitment_names_the_releases_that_have_none(tmp_path, monkeypatch):
    workspace = sold(tmp_path / "workspace", TABLE)
    with monkeypatch.context() as earlier:
        earlier.setattr(Commitments, "commit_to_release", lambda *_: None)
        old = workspace.publish("rides")
        leak = copies_of(old)["globex"]
    new = workspace.publish("rides", rides(6000, seed=1))
    case = workspace.evidence(leak, buyer="globex", out=tmp_path / "case.zip").file
    for release in (old, new):
        result = Workspace.verify(case, key_of(workspace), manifests=[manifest_of(release)])
        assert "has no commitment" in result.warnings[-1]


@pytest.mark.parametrize("stored", ["format-1", "format-2"])
def test_a_release_from_before_commitments_says_so(cli, folder, monkeypatch, stored):
    shutil.copytree(Path(__file__).parents[2] / "stored" / stored, folder, dirs_exist_ok=True)
    monkeypatch.setenv("TABULARMARK_MASTER_KEY", "01" * 32)
    cli("vault", "restore", "backup.sqlite")
    buyer = cli("trace", "copy.csv", "--json").json["accused"][0]["buyer"]
    assert "has no commitment" in cli("evidence", "copy.csv", "--buyer", buyer, "--out", "case.zip").err
    Path("key.pem").write_text(cli("vault", "public-key").out)
    result = cli("verify", "case.zip", "--key", "key.pem", "--json").json
    assert result["accused"][0]["buyer"] == buyer
    assert "has no commitment" in result["warnings"][0]
    assert b"has no commitment" in members_of("case.zip")["report.html"]


def test_the_exhibit_has_the_values_of_the_release_that_is_named(tmp_path):
    workspace, table = sold(tmp_path / "seller", TABLE, row_id="ride"), TABLE
    workspace.publish("rides")
    for step in (3, 4):
        table = table.assign(fare=table["fare"].where(table.index % step > 0, (table["fare"] * 1.01).round(2)))
        table.to_csv(workspace.folder / "rides.csv", index=False)
        release = workspace.publish("rides")
    copy = copies_of(release)["globex"]
    result, exhibit = checked(workspace, release, copy.sample(3000, random_state=0), tmp_path)
    assert result.release == release.id
    assert set(exhibit["agrees with this buyer"]) == {"yes"}
    assert exhibit["this buyer has"].tolist() == copy["fare"].iloc[exhibit["row in the source"] - 1].tolist()


def test_a_case_uses_no_release_after_the_find_and_names_who_was_given_the_copy(tmp_path, later):
    workspace = sold(tmp_path / "seller", TABLE[:-50], row_id="ride")
    workspace.change_buyer("globex", display_name="Globex Ltd")
    first, found = workspace.publish("rides"), today()
    later(2 * 86_400)
    workspace.change_buyer("globex", display_name="Successor Inc")
    TABLE.to_csv(workspace.folder / "rides.csv", index=False)
    second = workspace.publish("rides")
    leak = copies_of(first)["globex"][:3000]
    finding = workspace.trace(leak)
    assert finding.release == first.id
    assert second.id in str(finding)

    case = workspace.evidence(leak, buyer="globex", out=tmp_path / "case.zip", found=found).file
    page = members_of(case)["report.html"].decode()
    assert "Globex Ltd" in page
    assert "Successor" not in page
    assert second.id not in page
    assert str(tmp_path) not in page
    said = " ".join(Workspace.verify(case, key_of(workspace), manifests=[manifest_of(second)]).checked)
    assert f"{first.id} of {found}" in said
    assert second.id not in said
    with pytest.raises(TabularMarkError, match="is yet to come"):
        workspace.evidence(leak, buyer="globex", out=tmp_path / "other.zip", found="2999-01-01")


def opened_rows(case):
    members = members_of(case)
    for release in json.loads(members["case.json"])["releases"]:
        kept = load_codebook(members[release["index"]], lambda name: members[f"segments/{name}"]).whole()
        yield pd.DataFrame(kept.rows, columns=kept.names)


@pytest.mark.parametrize("options", [{}, {"append": True}, {"withhold": "2%"}], ids=["table", "feed", "row marks"])
def test_a_case_opens_no_row_or_column_beyond_the_grant(tmp_path, options):
    workspace = sold(tmp_path / "seller", TABLE, row_id="ride", **options)
    workspace.grant("globex", "rides", where=["miles<5"], columns=["ride", "start", "miles", "fare"])
    releases = [workspace.publish("rides")]
    rides(12_000, seed=1).to_csv(workspace.folder / "rides.csv", index=False)
    releases.append(workspace.publish("rides"))
    for release in releases:
        result, exhibit = checked(workspace, releases[-1], copies_of(release)["globex"], tmp_path)
        assert result.release == release.id
        assert set(exhibit["agrees with this buyer"]) == {"yes"}
    for case in tmp_path.glob("*.zip"):
        rows = pd.concat(opened_rows(case))
        assert list(rows) == ["ride", "start", "miles", "fare"]
        assert rows["miles"].max() < 5
        assert b"payment" not in members_of(case)["case.json"]


def test_a_release_without_a_view_is_opened_only_when_asked(tmp_path, monkeypatch):
    workspace = sold(tmp_path / "seller", TABLE, row_id="ride")
    workspace.grant("globex", "rides", where=["miles<5"])
    with monkeypatch.context() as earlier:
        earlier.setattr(Commitments, "commit_to_view", lambda *_: None)
        release = workspace.publish("rides")
    leak, out = copies_of(release)["globex"], tmp_path / "case.zip"
    with pytest.raises(TabularMarkError, match="--open-all"):
        workspace.evidence(leak, buyer="globex", out=out)
    assert not out.exists()
    workspace.evidence(leak, buyer="globex", out=out, open_all=True)
    assert Workspace.verify(out, key_of(workspace), manifests=[manifest_of(release)]).buyer == "globex"


def test_a_part_of_a_product_makes_a_case_of_that_part(tmp_path):
    workspace = shop(tmp_path)
    workspace.grant("globex", "shop", where=["lines.quantity<3"])
    release = workspace.publish("shop")
    lines = pd.read_csv(f"{release.copies['globex'].uri}/lines.csv")
    assert checked(workspace, release, lines, tmp_path)[0].dataset == "shop"
    (case,) = tmp_path.glob("*.zip")
    assert pd.concat(opened_rows(case))["quantity"].max() == 2


def test_an_alert_comes_once_when_stamps_stay_missing(tmp_path, monkeypatch, authority, receiver, later):
    monkeypatch.setenv("TABULARMARK_TIMESTAMPS", authority.url)
    authority.is_up = False
    sold(tmp_path / "seller", TABLE[:3000]).publish("rides")
    workspace = WorkspaceFolder.open(tmp_path / "seller")
    for hours, alerts in [(1, 0), (6, 1), (6, 1)]:
        later(hours * 3600)
        assert "wait for the next" in stamp_commitments(workspace)
        assert sum("have no time stamp" in alert for alert in receiver.alerts) == alerts


def test_a_stamp_is_read_with_its_certificates_in_any_order(tmp_path, monkeypatch, authority):
    monkeypatch.setenv("TABULARMARK_TIMESTAMPS", authority.url)
    sold(tmp_path / "seller", TABLE[:3000]).publish("rides")
    seed = WorkspaceFolder.open(tmp_path / "seller").vault.commitments.of_seed("globex")
    chain = [x509.load_pem_x509_certificate(file.read_bytes()) for file in authority.chain]
    first, second = sorted(certificate.public_bytes(Encoding.DER) for certificate in chain)
    in_order = seed.stamp.replace(second + first, first + second)
    unsorted = in_order.replace(first + second, second + first)
    assert unsorted != in_order
    assert time_of(unsorted, seed.digest, chain[:1]) == time_of(in_order, seed.digest, chain[:1])


def test_two_summaries_with_one_header_are_traced_together(market):
    workspace, _, copies = market
    fares = copies["globex"].groupby("zone")["fare"]
    finding = workspace.trace(fares.sum().round(2).reset_index(), fares.mean().reset_index())
    assert [entry.buyer for entry in finding.accused] == ["globex"]
    assert sum("a summary" in line for line in finding.basis) == 2


def test_a_summary_names_the_first_release_that_gives_it(tmp_path):
    workspace = sold(tmp_path / "seller", TABLE[:-50], row_id="ride")
    first = workspace.publish("rides")
    second = workspace.publish("rides", TABLE[:-50].assign(payment="card"))
    third = workspace.publish("rides", TABLE)
    summary = copies_of(first)["globex"].groupby("zone")["fare"].sum().round(2).reset_index()
    finding = workspace.trace(summary)
    assert finding.release == first.id
    assert second.id in str(finding)
    assert third.id not in str(finding)
    assert "sum(fare) by zone." in finding.basis[0]
    assert checked(workspace, first, summary, tmp_path)[0].release == first.id


def test_a_case_on_a_summary_takes_the_rows_of_any_release_that_fits_alike(tmp_path):
    workspace = sold(tmp_path / "seller", TABLE, row_id="ride")
    workspace.grant("globex", "rides", columns=["ride", "zone", "fare"])
    workspace.publish("rides", TABLE.assign(payment="card"))
    release = workspace.publish("rides")
    summary = pd.read_csv(release.copies["globex"].uri).groupby("zone")["fare"].sum().round(2).reset_index()
    with pytest.raises(TabularMarkError, match="--open-all"):
        workspace.evidence(summary, buyer="globex", out=tmp_path / "case.zip")
    case = workspace.evidence(summary, buyer="globex", out=tmp_path / "case.zip", open_all=True)
    assert Workspace.verify(case.file, key_of(workspace), manifests=[manifest_of(release)]).release == release.id
