"""A release of several parts that was interrupted goes on from its checkpoint."""

import shutil
from pathlib import Path

from tabularmark import Workspace
from tabularmark.folder import WorkspaceFolder
from tests.support.feeds import MARKS, parcels
from tests.support.interrupted import Interrupted, kill


def parts_of(release):
    return {part.name: part.read_bytes() for part in Path(release.copies["acme"].uri).glob("*.csv")}


def test_a_source_that_passed_is_not_profiled_again_and_gets_the_same_marks(
    folder, forks, tmp_path_factory, monkeypatch
):
    source = tmp_path_factory.mktemp("parts")
    for number in range(2):
        parcels(1500, 10_000 * number).to_csv(source / f"{number}.csv", index=False)
    workspace = Workspace.create(".")
    workspace.add_buyers("acme")
    workspace.add_dataset("parcels", source, MARKS)
    WorkspaceFolder.open(Path()).vault.releases.dataset_key("parcels")
    twin = shutil.copytree(Path(), tmp_path_factory.mktemp("twin") / "workspace")
    undisturbed = parts_of(Workspace.open(twin).publish("parcels"))
    assert len(undisturbed) == 2
    assert not Path("deliveries/acme").exists()

    killed = Interrupted(forks, kill, "tabularmark.publishing.pipeline", "commit", 1, "parcels", through_python=True)
    assert killed.wait() == -9
    monkeypatch.delattr("tabularmark.publishing.validate.profile_source")
    assert parts_of(workspace.publish("parcels")) == undisturbed
