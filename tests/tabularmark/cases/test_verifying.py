"""A download verifies only as it was delivered."""

import json
import shutil
from pathlib import Path

import pytest

from tabularmark import Workspace
from tabularmark_core.signing import VerificationError
from tests.support.cases import key_of, manifest_of, shop


def test_a_download_verifies_until_anything_in_it_changes(market, tmp_path, cli):
    workspace, release, _ = market
    folder, key = Path(shutil.copytree(manifest_of(release).parent, tmp_path / "download")), key_of(workspace)
    assert cli("verify", folder, "--key", key, "--json").json["buyer"] == "globex"
    other = tmp_path / "other.pem"
    other.write_text(Workspace.create(tmp_path / "other").public_key)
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


@pytest.mark.parametrize("target", ["rides.csv", "../elsewhere"])
def test_a_link_is_no_part_of_a_download(market, tmp_path, target):
    workspace, release, _ = market
    folder = Path(shutil.copytree(manifest_of(release).parent, tmp_path / "download"))
    (tmp_path / "elsewhere").mkdir()
    (folder / "more").symlink_to(target)
    with pytest.raises(VerificationError, match='"more" was not delivered'):
        Workspace.verify(folder, key_of(workspace))


@pytest.mark.parametrize("unsigned", [{"recalled": True}, {"folder": "elsewhere"}, {"folder": "delta"}])
def test_an_ordinary_manifest_has_no_unsigned_field(market, tmp_path, unsigned):
    workspace, release, _ = market
    folder = Path(shutil.copytree(manifest_of(release).parent, tmp_path / "download"))
    (folder / "manifest.json").write_text(json.dumps(json.loads(manifest_of(release).read_text()) | unsigned))
    with pytest.raises(VerificationError, match="was changed"):
        Workspace.verify(folder, key_of(workspace))


def test_a_product_s_changes_are_checked_in_each_table_s_folder(tmp_path):
    workspace = shop(tmp_path)
    workspace.change_buyer("globex", changes=True)
    folder = Path(workspace.publish("shop").copies["globex"].uri)
    assert Workspace.verify(folder, key_of(workspace)).summary.startswith("Genuine")
    file = next(path for path in (folder.parent / "lines").rglob("*.csv"))
    file.write_text(file.read_text().replace("1", "2", 1))
    with pytest.raises(VerificationError, match="changed or cut off"):
        Workspace.verify(folder, key_of(workspace))


def test_a_stored_case_in_format_2_verifies():
    """Its report is made again and compared, so this fails when the page or one of its figures changes."""
    stored = Path(__file__).parents[2] / "stored" / "case-format-2"
    result = Workspace.verify(stored / "case.zip", stored / "key.pem", manifests=[stored / "manifest.json"])
    assert (result.buyer, result.warnings) == ("globex", ())
