"""A case can be checked by the other side, and a seller who cheats is found out."""

import hashlib
import io
import json
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tabularmark import Workspace
from tabularmark.folder import WorkspaceFolder
from tabularmark.stamps import stamp_commitments
from tabularmark.vault.commitments import Commitments, terms_of
from tabularmark_core.assessment.example import web_shop
from tabularmark_core.codebook.loading import load_codebook
from tabularmark_core.codebook.segments import pack_rows, unpack_rows
from tabularmark_core.entropy import new_secret
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.signing import VerificationError, canonical, commitment_to
from tests.support import servers
from tests.support.derived import copies_of, filled, means, rides, sold

TABLE = rides(12_000)


def key_of(workspace):
    (key := workspace.folder / "key.pem").write_text(workspace.public_key)
    return key


def manifest_of(release, buyer="globex"):
    return (path if (path := Path(release.copies[buyer].uri)).is_dir() else path.parent) / "manifest.json"


def members_of(case):
    with zipfile.ZipFile(case) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def checked(workspace, release, suspect, tmp_path, **options):
    """The case against globex, as their expert finds it, and its exhibit."""
    case = workspace.evidence(suspect, buyer="globex", out=tmp_path / f"{len(list(tmp_path.iterdir()))}.zip")
    result = Workspace.verify(case.file, key_of(workspace), manifests=[manifest_of(release)], **options)
    assert [(own.buyer, own.log10_p) for own in result.accused][:1] == [("globex", case.accusation.log10_p)]
    return result, pd.read_csv(io.BytesIO(members_of(case.file)["exhibit.csv"]))


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    workspace = sold(folder := tmp_path_factory.mktemp("market"), TABLE)
    copies = copies_of(release := workspace.publish("rides"))
    copies["globex"].sample(1500).to_csv(folder / "found.csv", index=False)
    workspace.evidence(folder / "found.csv", buyer="globex", out=folder / "case.zip")
    return workspace, release, copies


def test_the_exhibit_says_what_the_three_tables_have_and_the_case_names_no_one_else(market, tmp_path):
    workspace, release, copies = market
    result, exhibit = checked(workspace, release, suspect := copies["globex"].sample(1500), tmp_path)
    assert not result.warnings and len(exhibit) > 100 and (exhibit["agrees with this buyer"] == "yes").all()
    for column, table, rows in [
        ("the source has", TABLE, "source"),
        ("this buyer has", copies["globex"], "source"),
        ("the suspect has", suspect, "suspect"),
    ]:
        assert exhibit[column].tolist() == table["fare"].iloc[exhibit[f"row in the {rows}"] - 1].tolist()
    vault = WorkspaceFolder.open(workspace.folder).vault
    private = [b"acme", b"initech", str(workspace.folder).encode(), vault.buyers.seeds()["acme"].hex().encode()]
    assert not [word for word in private for own in members_of(workspace.folder / "case.zip").values() if word in own]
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
    assert "given to globex" in page.inner_text("h1") and "What this does not prove" in page.inner_text("body")


class Forgery:
    """The seller has the signing key, so whatever they change is signed anew."""

    def __init__(self, workspace):
        self.members = members_of(workspace.folder / "case.zip")
        self.index, self._signer = (
            json.loads(self.members.pop("case.json")),
            WorkspaceFolder.open(workspace.folder).vault.commitments.signer,
        )
        self._release = self.index["releases"][0]

    def _signed(self, purpose, document):
        return self._signer.signed(purpose, {name: own for name, own in document.items() if name != "signature"})

    def _codebook(self):
        return load_codebook(self.members[self._release["index"]], lambda name: self.members[f"segments/{name}"])

    def _change_marks(self, change):
        name = f"segments/{next(iter(self._codebook().index.row_segments))}"
        self.members[name] = pack_rows(replace(kept := unpack_rows(self.members[name]), marks=change(kept.marks)))

    def another_seed(self):
        self.index["seed"] = new_secret("forged seed").hex()

    def changed_biases(self):
        self._change_marks(lambda marks: replace(marks, biases=marks.biases * 0.9))

    def a_mark_left_out(self):
        self._change_marks(lambda marks: marks[1:])

    def a_codebook_made_after_delivery(self):
        self.a_mark_left_out()
        (opening := self.index["openings"][0]).update(terms_of(self._codebook(), opening["source"]))
        self._release["commitment"] = commitment_to("release", opening)
        manifest = json.loads(self.members[name := self.index["manifests"][0]])
        manifest["commitments"]["release"] = self._release["commitment"]
        self.members[name] = canonical(self._signed("manifest", manifest))

    def a_release_that_is_called_old(self):
        self.changed_biases()
        self._release["commitment"], self.index["openings"], self.index["manifests"] = None, [], []

    def an_old_release_that_never_was(self):
        self.changed_biases()
        self._release.update(release="20200101-0123456789", commitment=None)

    def a_swapped_suspect(self):
        self.members[self.index["suspect"][0]] = TABLE.sample(1500).to_csv(index=False).encode()

    def an_index_that_is_nonsense(self):
        self.members[self._release["index"]] = (100).to_bytes(8, "big") + b"nonsense"

    def a_codebook_that_expands(self):
        self.members[self._release["index"]] = (1 << 50).to_bytes(8, "big")

    def written(self, file):
        self.index["files"] = {name: hashlib.sha256(own).hexdigest() for name, own in self.members.items()}
        with zipfile.ZipFile(file, "w") as archive:
            for name, contents in {"case.json": canonical(self._signed("case", self.index)), **self.members}.items():
                archive.writestr(name, contents)
        return file


@pytest.mark.parametrize(
    ("cheat", "words"),
    [
        ("another_seed", "The seed in the case is not"),
        ("changed_biases", "not the one that was committed to"),
        ("a_mark_left_out", "not the one that was committed to"),
        ("a_codebook_made_after_delivery", "does not open the codebook that the buyer's own"),
        ("a_release_that_is_called_old", "does not open the codebook that the buyer's own"),
        ("an_old_release_that_never_was", "vouches for no release"),
        ("a_swapped_suspect", "does not name globex"),
        ("an_index_that_is_nonsense", "not made as a case must be"),
        ("a_codebook_that_expands", "larger than any"),
    ],
)
def test_a_dishonest_seller_fails(market, tmp_path, cheat, words):
    workspace, release, _ = market
    getattr(forgery := Forgery(workspace), cheat)()
    with pytest.raises(TabularMarkError, match=words):
        Workspace.verify(forgery.written(tmp_path / "case.zip"), key_of(workspace), manifests=[manifest_of(release)])


def test_a_case_that_is_only_signed_anew_holds_and_any_other_change_shows(market, tmp_path):
    workspace, release, _ = market
    key, case = key_of(workspace), Forgery(workspace).written(tmp_path / "case.zip")
    assert "Give the buyer's" in Workspace.verify(case, key).warnings[0]
    with pytest.raises(VerificationError, match="seed"):
        Workspace.verify(case, key, manifests=[manifest_of(release, "acme")])
    members = members_of(case)
    for name in [*members, "../further"]:
        with zipfile.ZipFile(tmp_path / "changed.zip", "w") as archive:
            for own, contents in (members | {name: members.get(name, b"") + b" "}).items():
                archive.writestr(own, contents)
        with pytest.raises(VerificationError, match="changed"):
            Workspace.verify(tmp_path / "changed.zip", key)


def test_a_download_verifies_until_anything_in_it_changes(market, tmp_path, cli):
    workspace, release, _ = market
    folder, key = Path(shutil.copytree(manifest_of(release).parent, tmp_path / "download")), key_of(workspace)
    assert cli("verify", folder, "--key", key, "--json").json["buyer"] == "globex"
    (other := tmp_path / "other.pem").write_text(Workspace.create(tmp_path / "other").public_key)
    assert "not signed with this key" in cli("verify", folder, "--key", other, code=1).err
    assert "only points to" in cli("verify", manifest_of(release).parent.parent, "--key", key, code=1).err
    assert "a download's folder" in cli("verify", folder / "rides.csv", "--key", key, code=1).err
    for name, words in {
        "further.csv": "was not delivered",
        "rides.csv": "changed or cut off",
        "manifest.json": "was changed",
    }.items():
        text = (folder / name).read_text() if (folder / name).exists() else ""
        (folder / name).write_text(text.replace("1", "2", 1))
        assert words in cli("verify", folder, "--key", key, code=1).err


def test_summaries_and_look_ups_make_cases(market, tmp_path):
    workspace, release, copies = market
    result, exhibit = checked(workspace, release, means(copies["globex"], "day"), tmp_path)
    assert not result.warnings and exhibit["the suspect has"].str.contains("for its group").all()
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
    assert (
        not [own for own in releases[0].warnings if "stamp" in own]
        and "1 commitment(s) wait" in releases[2].warnings[-1]
    )
    authority.is_up = True
    assert stamp_commitments(WorkspaceFolder.open(workspace.folder)) is None
    cli("--workspace", workspace.folder, "vault", "rotate-key")
    assert workspace.public_key == key
    first, second = (json.loads(manifest_of(own).read_text())["commitments"] for own in releases[:2])
    assert (first["previous"], second["previous"]) == (None, first["release"])

    suspect = pd.concat([copies_of(own)["globex"] for own in releases[1:]])
    result, exhibit = checked(workspace, releases[2], suspect, tmp_path, authority=authority.root)
    assert "4 of the 4 commitments have a time stamp" in " ".join(result.checked)
    assert set(exhibit["this buyer has"]) == {"the row", "no such row"}
    (case,), key = tmp_path.glob("*.zip"), key_of(workspace)
    with pytest.raises(VerificationError, match="not signed under that authority"):
        Workspace.verify(case, key, authority=servers.Authority(tmp_path / "other").root)
    with pytest.raises(VerificationError, match="give the buyer's newest manifest"):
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
    assert checked(workspace, second, copies_of(second)["globex"].sample(1500), tmp_path)[0].release == second.id


def test_a_product_s_join_and_summary_make_cases(tmp_path):
    (source := tmp_path / "shop").mkdir()
    for name, table in web_shop(3000).items():
        table.to_csv(source / f"{name}.csv", index=False)
    (workspace := Workspace.create(tmp_path / "seller")).add_buyers("acme", "globex")
    workspace.add_product("shop", source, {"lines.weight_kg": "1%"})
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
        leak = copies_of(old := workspace.publish("rides"))["globex"]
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
    assert result["accused"][0]["buyer"] == buyer and "has no commitment" in result["warnings"][0]
    assert b"has no commitment" in members_of("case.zip")["report.html"]
