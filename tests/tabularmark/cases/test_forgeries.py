"""A seller who cheats is found out."""

import hashlib
import json
import shutil
import zipfile
from dataclasses import replace

import numpy as np
import pytest

from tabularmark import Workspace
from tabularmark.cases.archive import Contents, write_member
from tabularmark.cases.checking import CaseCheck
from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing.commit import _Selection
from tabularmark.vault.commitments import terms_of
from tabularmark.vault.grants import today
from tabularmark.vault.overlaps import Overlaps
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.codebook.loading import load_codebook, segments_needed
from tabularmark_core.codebook.segments import SegmentIndex, new_name, pack_rows, unpack_rows
from tabularmark_core.entropy import new_secret
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.signing import PublicKey, VerificationError, canonical, commitment_to
from tests.support.cases import TABLE, key_of, manifest_of, members_of
from tests.support.derived import copies_of, filled, sold


class Forgery:
    """The seller has the signing key, so whatever they change is signed anew."""

    def __init__(self, workspace, case=None):
        self.members = members_of(case or workspace.folder / "case.zip")
        self.index = json.loads(self.members.pop("case.json"))
        self._vault = WorkspaceFolder.open(workspace.folder).vault
        self._signer = self._vault.commitments.signer
        self._release = self.index["releases"][0]

    def _signed(self, purpose, document):
        return self._signer.signed(purpose, {name: value for name, value in document.items() if name != "signature"})

    def _codebook(self):
        return load_codebook(self.members[self._release["index"]], lambda name: self.members[f"segments/{name}"])

    def _change_marks(self, change):
        name = f"segments/{next(iter(self._codebook().index.row_segments))}"
        kept = unpack_rows(self.members[name])
        self.members[name] = pack_rows(replace(kept, marks=change(kept.marks)))

    def another_seed(self):
        self.index["seed"] = new_secret("forged seed").hex()

    def changed_biases(self):
        self._change_marks(lambda marks: replace(marks, biases=marks.biases * 0.9))

    def a_mark_left_out(self):
        self._change_marks(lambda marks: marks[1:])

    def a_codebook_made_after_delivery(self):
        self.a_mark_left_out()
        opening = self.index["openings"][0]
        opening.update(terms_of(self._codebook(), opening["source"]))
        self._release["commitment"] = commitment_to("release", opening)
        name = self.index["manifests"][0]
        manifest = json.loads(self.members[name])
        manifest["commitments"]["release"] = self._release["commitment"]
        self.members[name] = canonical(self._signed("manifest", manifest))

    def a_release_that_is_called_old(self):
        self.changed_biases()
        del self.members[self.index["manifests"].pop()]
        self._release["commitment"], self.index["openings"] = None, []

    def an_old_release_that_never_was(self):
        self.changed_biases()
        self._release.update(release="20200101-0123456789", commitment=None)

    def a_swapped_suspect(self):
        self.members[self.index["suspect"][0]] = TABLE.sample(1500).to_csv(index=False).encode()

    def an_index_that_is_nonsense(self):
        self.members[self._release["index"]] = (100).to_bytes(8, "big") + b"nonsense"

    def a_codebook_that_expands(self):
        self.members[self._release["index"]] = (1 << 50).to_bytes(8, "big")

    def a_report_that_says_more(self):
        self.members["report.html"] = self.members["report.html"].replace(b"1,500", b"9,500")

    def no_report(self):
        del self.members["report.html"]

    def an_exhibit_that_is_cut(self):
        self.members["exhibit.csv"] = b"".join(self.members["exhibit.csv"].splitlines(keepends=True)[:-1])

    def one_buyer(self):
        self.index["buyers"] = 1

    def a_further_member(self):
        self.members["confession.pdf"] = b"It was me."

    def a_format_that_is_checked_less(self):
        self.index["format"] = 1

    def turn_on(self, buyer, manifest):
        """With that buyer's true seed and true manifest."""
        self.index.update(buyer=buyer, seed=self._vault.buyers.seeds()[buyer].hex())
        self.members[self.index["manifests"][0]] = manifest.read_bytes()

    def leave_out_the_first_release(self):
        del self.members[self.index["releases"].pop(0)["index"]]
        needed = {
            name for release in self.index["releases"] for name in segments_needed(self.members[release["index"]])
        }
        for name in [name for name in self.members if name.startswith("segments/")]:
            if name.removeprefix("segments/") not in needed:
                del self.members[name]

    def write_pages_that_fit(self, scratch):
        members = {name: write_member(contents, scratch) for name, contents in self.members.items()}
        check = CaseCheck(Contents(**self.index), members, PublicKey(self._signer.public_key.encode()), scratch)
        result = check.run()
        self.members |= {"report.html": check.report(result), "exhibit.csv": result.retraced.exhibit()}

    def written(self, file):
        self.index["files"] = {name: hashlib.sha256(contents).hexdigest() for name, contents in self.members.items()}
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
        ("a_report_that_says_more", "report.html does not say"),
        ("no_report", "lacks its report.html"),
        ("an_exhibit_that_is_cut", "exhibit.csv does not have"),
        ("one_buyer", "counts fewer buyers"),
        ("a_further_member", "no part of it"),
        ("a_format_that_is_checked_less", "older format"),
    ],
)
def test_a_dishonest_seller_fails(market, tmp_path, cheat, words):
    workspace, release, _ = market
    forgery = Forgery(workspace)
    getattr(forgery, cheat)()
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
            for member_name, contents in (members | {name: members.get(name, b"") + b" "}).items():
                archive.writestr(member_name, contents)
        with pytest.raises(VerificationError, match="changed"):
            Workspace.verify(tmp_path / "changed.zip", key)


def codewords(workspace):
    seeds = WorkspaceFolder.open(workspace.folder).vault.buyers.seeds()
    return Codeword(seeds["acme"]), Codeword(seeds["globex"])


@pytest.mark.parametrize("keys", [["ride"], ["zone"]])
@pytest.mark.parametrize("is_a_sheet", [True, False], ids=["answers", "whole copy"])
def test_a_sheet_cannot_pick_the_marks_that_an_innocent_buyer_shares(market, tmp_path, keys, is_a_sheet):
    workspace, release, copies = market
    leak = copies["globex"]
    if is_a_sheet:
        leak = filled(workspace.probe("rides", tmp_path / "sheet.csv", colluders=2).file, leak)
    forgery = Forgery(workspace, workspace.evidence(leak, buyer="globex", out=tmp_path / "honest.zip").file)
    manifest = manifest_of(release, "acme")
    forgery.turn_on("acme", manifest)
    cells = forgery._codebook().whole().cells
    acme, globex = (codeword.carries(cells.ids, cells.biases) for codeword in codewords(workspace))
    shared = [f"{word:016x}" for word in cells.ids[acme == globex, 0].tolist()]
    forgery.index["sheets"] = [{"release": release.id, "keys": keys, "column": "fare", "marks": shared}]
    with pytest.raises(VerificationError, match="does not name acme"):
        Workspace.verify(forgery.written(tmp_path / "case.zip"), key_of(workspace), manifests=[manifest])


def fitted_to_globex(workspace, select):
    """Returns a way to select marks under which acme carries just those that globex did."""
    (acme, globex), random = codewords(workspace), np.random.default_rng(0)

    def fitted(*arguments):
        codebook = select(*arguments)
        kept = codebook.whole()
        ids, wanted = kept.marks.ids.copy(), globex.carries(kept.marks.ids, kept.marks.biases)
        differs = acme.carries(ids, kept.marks.biases) != wanted
        while differs.any():
            ids[differs] = random.integers(0, 2**64, (differs.sum(), 2), np.uint64)
            differs = acme.carries(ids, kept.marks.biases) != wanted
        name, segment = new_name(), pack_rows(replace(kept, marks=replace(kept.marks, ids=ids)))
        present = np.ones(codebook.rows, bool)
        index = SegmentIndex(codebook.metadata, {name: codebook.rows}, present, codebook.index.place_segments)
        return Codebook(index, lambda wanted: segment if wanted == name else codebook.read(wanted))

    return fitted


@pytest.mark.parametrize("is_left_out", [True, False], ids=["called forgotten", "beside the true one"])
def test_a_release_that_is_fitted_to_the_leak_does_not_count(tmp_path, monkeypatch, later, is_left_out):
    workspace = sold(tmp_path / "seller", TABLE, row_id="ride")
    leak, found = copies_of(workspace.publish("rides"))["globex"][:-20], today()
    later(86_400)
    monkeypatch.setattr(_Selection, "select", fitted_to_globex(workspace, _Selection.select))
    TABLE[:-20].to_csv(workspace.folder / "rides.csv", index=False)
    fitted = workspace.publish("rides")
    later(86_400)
    forgery = Forgery(workspace, workspace.evidence(leak, buyer="acme", out=tmp_path / "base.zip").file)
    if is_left_out:
        forgery.leave_out_the_first_release()
    forgery.write_pages_that_fit(tmp_path)
    case, buyer_manifests = forgery.written(tmp_path / "case.zip"), [manifest_of(fitted, "acme")]
    with pytest.raises(VerificationError, match="could have been fitted"):
        Workspace.verify(case, key_of(workspace), manifests=buyer_manifests)
    with pytest.raises(VerificationError, match="does not name acme"):
        Workspace.verify(case, key_of(workspace), manifests=buyer_manifests, found=found)


def test_void_marks_cannot_be_left_out(tmp_path, monkeypatch):
    workspace = sold(tmp_path / "seller", TABLE, row_id="ride", buyers=("acme",))
    original = workspace.publish("rides")
    workspace.add_buyers("globex")
    made_from = original.copies["acme"].uri
    workspace.add_dataset("trips", made_from, {"miles": 0.2}, row_id="ride", copied_from=["rides"], buyers=["globex"])
    leak = copies_of(workspace.publish("trips"))["globex"].drop(columns="miles")
    shutil.rmtree(workspace.folder / "datasets" / "void")
    monkeypatch.setattr(Overlaps, "void_marks", lambda *_: np.empty(0, np.uint64))
    case = workspace.evidence(leak, buyer="acme", out=tmp_path / "case.zip").file
    with pytest.raises(VerificationError, match="does not name acme"):
        Workspace.verify(case, key_of(workspace), manifests=[manifest_of(original, "acme")])


def test_an_authority_must_have_stamped_the_codebook_too(tmp_path, monkeypatch, authority):
    monkeypatch.setenv("TABULARMARK_TIMESTAMPS", authority.url)
    workspace = sold(tmp_path / "seller", TABLE)
    leak = copies_of(workspace.publish("rides"))["globex"]
    forgery = Forgery(workspace, workspace.evidence(leak, buyer="globex", out=tmp_path / "honest.zip").file)
    del forgery.members[forgery.index["stamps"].pop(forgery.index["releases"][0]["commitment"])]
    forgery.write_pages_that_fit(tmp_path)
    with pytest.raises(VerificationError, match="had not stamped the seed and every codebook"):
        Workspace.verify(forgery.written(tmp_path / "case.zip"), key_of(workspace), authority=authority.root)
