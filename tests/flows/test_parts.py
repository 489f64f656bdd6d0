"""A dataset of part files, on this machine."""

from collections import Counter
from pathlib import Path

import pandas as pd
import pytest

from tabularmark.publishing.write import WriteJob
from tabularmark.validation.validator import Validator
from tabularmark.workspace import Workspace
from tabularmark_core.embedding.sampling import KeySampler
from tabularmark_core.profiling import profile
from tests.support.tables import accused, as_text, sales


@pytest.fixture
def parts(tmp_path):
    frame = sales(6000)
    for number in range(6):
        folder = tmp_path / "parts" / f"batch={number}"
        folder.mkdir(parents=True)
        frame[number * 1000 : (number + 1) * 1000].to_csv(folder / "part.csv", index=False)
    (tmp_path / "parts" / "_SUCCESS").touch()
    return tmp_path / "parts"


def test_parts_share_one_codebook_and_a_folder_of_them_is_a_suspect(shop, parts):
    shop("dataset", "add", "parts", parts, "--mark", "price=2%")
    copy = shop("publish", "parts", "--json").json["copies"][2]
    old, new = (pd.concat(map(as_text, sorted(folder.glob("*/part.csv")))) for folder in (parts, Path(copy["uri"])))
    assert (old != new).sum().sum() == copy["changed_cells"]
    finding = shop("trace", copy["uri"], "--json").json
    assert accused(finding) == ["initech"]
    assert 500 < finding["key_rows"] == finding["key_rows_matched"] < 700


def test_parts_with_other_columns_are_refused(shop, parts):
    sales(10).drop(columns="kind").to_csv(parts / "stray.csv", index=False)
    assert "stray.csv has other columns" in shop("dataset", "add", "parts", parts, code=1).err


def test_parquet_parts_may_differ_in_the_width_of_a_type(shop, tmp_path):
    frame, folder = sales(3000).assign(note="x"), tmp_path / "parts"
    first = frame[:1000].assign(note=None, area_m2=frame["area_m2"][:1000].round().astype("int16"))
    second = frame[1000:2000].assign(price=frame["price"].mask(frame.index % 50 == 0))
    originals = [first, second, frame[2000:].astype({"area_m2": "float32"})]
    folder.mkdir()
    for number, part in enumerate(originals):
        part.to_parquet(folder / f"{number}.parquet", index=False)
    shop("dataset", "add", "parts", folder, "--mark", "price=2%", "--mark", "area_m2=2")
    copy = shop("publish", "parts", "--json").json["copies"][2]["uri"]
    for number in range(3):
        old, new = (pd.read_parquet(Path(root, f"{number}.parquet")) for root in (folder, copy))
        assert new.dtypes.equals(old.dtypes)
        assert 0 < (new["area_m2"] - old["area_m2"]).abs().max() < 2.001
    assert accused(shop("trace", copy, "--json").json) == ["initech"]

    frame.assign(note=1).to_parquet(folder / "3.parquet", index=False)
    assert "3.parquet has other types" in shop("publish", "parts", code=1).err


def test_a_tiny_first_part_does_not_settle_how_numbers_are_read(shop, tmp_path):
    frame, folder = sales(3000)[["sale_id", "district", "area_m2"]], tmp_path / "parts"
    folder.mkdir()
    frame[:1].assign(area_m2=80).to_csv(folder / "0.csv", sep=";", index=False)
    frame[1:].to_csv(folder / "1.csv", sep=";", decimal=",", index=False)
    shop("dataset", "add", "parts", folder, "--mark", "area_m2=1")
    copy = shop("publish", "parts", "--json").json["copies"][2]["uri"]
    new = pd.read_csv(Path(copy, "1.csv"), sep=";", decimal=",")["area_m2"].to_numpy()
    assert 0 < abs(new - frame["area_m2"][1:]).max() < 1.001


def test_an_interrupted_release_does_only_the_jobs_that_it_had_not_finished(shop, parts, monkeypatch):
    monkeypatch.setattr("tabularmark_core.running.runner.PIECE_BYTES", 1)
    monkeypatch.setattr("tabularmark_core.running.runner.THREADS", 0)
    monkeypatch.setenv("TABULARMARK_UPLOADS", "1")
    shop("dataset", "add", "parts", parts, "--mark", "price=2%")
    calls = Counter()

    def interrupted_at_the_fourth(name, work):
        def counted(*given):
            calls[name] += 1
            if calls[name] == 4:
                raise KeyboardInterrupt
            return work(*given)

        return counted

    for owner, name in [(profile, "summarise"), (Validator, "_by_row"), (KeySampler, "__call__"), (WriteJob, "run")]:
        monkeypatch.setattr(owner, name, interrupted_at_the_fourth(name, getattr(owner, name)))
    workspace = Workspace.open(".")
    for _ in range(4):
        with pytest.raises(KeyboardInterrupt):
            workspace.publish("parts")
    kept = b"".join(file.read_bytes() for file in Path(".scratch").rglob("*") if file.is_file())
    assert kept
    assert b"acme" not in kept
    assert not list(Path("deliveries").rglob("manifest.json"))
    next(Path("deliveries/acme").rglob("batch=0/part.csv")).unlink()
    copy = workspace.publish("parts").copies["acme"].uri

    assert [calls[name] for name in ("summarise", "_by_row", "__call__")] == [7, 7, 7]
    assert 8 <= calls["run"] <= 9  # with the lost file's, and one that may have been under way
    assert len(list(Path(copy).rglob("part.csv"))) == 6
    assert accused(workspace.trace(copy)) == ["acme"]
    assert list(Path(".scratch").iterdir()) == []
