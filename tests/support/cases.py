"""Cases against globex, and what their expert has."""

import io
import zipfile
from pathlib import Path

import pandas as pd

from tabularmark import Workspace
from tabularmark_core.assessment.example import web_shop
from tests.support.derived import rides

TABLE = rides(12_000)


def key_of(workspace):
    key = workspace.folder / "key.pem"
    key.write_text(workspace.public_key)
    return key


def manifest_of(release, buyer="globex"):
    path = Path(release.copies[buyer].uri)
    return (path if path.is_dir() else path.parent) / "manifest.json"


def members_of(case):
    with zipfile.ZipFile(case) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def checked(workspace, release, suspect, tmp_path, **options):
    """The case against globex, as their expert finds it, and its exhibit."""
    case = workspace.evidence(suspect, buyer="globex", out=tmp_path / f"{len(list(tmp_path.iterdir()))}.zip")
    result = Workspace.verify(case.file, key_of(workspace), manifests=[manifest_of(release)], **options)
    assert [(entry.buyer, entry.log10_p) for entry in result.accused][:1] == [("globex", case.accusation.log10_p)]
    return result, pd.read_csv(io.BytesIO(members_of(case.file)["exhibit.csv"]))


def shop(tmp_path):
    source = tmp_path / "shop"
    source.mkdir()
    for name, table in web_shop(3000).items():
        table.to_csv(source / f"{name}.csv", index=False)
    workspace = Workspace.create(tmp_path / "seller")
    workspace.add_buyers("acme", "globex")
    workspace.add_product("shop", source, {"lines.weight_kg": "1%"})
    return workspace
