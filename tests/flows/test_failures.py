"""Whatever stops a release, every copy that is out is whole and traceable, and running again finishes the job."""

import json
import uuid
from pathlib import Path
from types import SimpleNamespace

import pytest

from tabularmark.errors import without_cells
from tabularmark.publishing import pipeline
from tabularmark.storage import local, snapshot
from tests.support.interrupted import Interrupted, kill, meet
from tests.support.servers import FailingLink
from tests.support.tables import accused, as_text, sales


def traced_copies(shop):
    """Every file that a buyer can see, after checking that each copy is whole and names its buyer."""
    files = {path: path.read_bytes() for path in Path("deliveries").glob("[!.]*/**/*") if path.is_file()}
    files = {path: text for path, text in files.items() if path.name != "latest.json"}
    for path in files:
        if path.name == "manifest.json":
            assert path.with_name(json.loads(files[path])["files"][0]["name"]) in files
        else:
            assert len(as_text(path)) == 3000
            assert accused(shop("trace", path, "--json").json) == [path.parts[1]]
    return files


@pytest.mark.parametrize(
    ("module", "function", "nth", "files_out"),
    [
        ("tabularmark.publishing.pipeline", "validate", 1, 0),
        ("tabularmark.vault.audit", "Audit.append", 1, 0),  # inside the transaction that commits the secrets
        ("tabularmark.vault.copies", "Copies.promise", 1, 0),
        ("os", "fsync", 1, 0),  # with a copy written but not yet in place
        ("tabularmark.publishing.whole_copies", "_ReleaseWriter._complete", 1, 1),
        ("tabularmark.vault.copies", "Copies.record_delivery", 2, 4),
    ],
)
def test_a_publisher_that_is_killed_at_any_step(shop, forks, monkeypatch, module, function, nth, files_out):
    monkeypatch.setenv("TABULARMARK_UPLOADS", "1")
    assert Interrupted(forks, kill, module, function, nth, "publish", "sales").wait() == -9
    before = traced_copies(shop)
    assert len(before) >= files_out
    assert bool(before) == bool(files_out)
    shop("publish", "sales")
    after = traced_copies(shop)
    assert len(after) == 6
    assert before.items() <= after.items()
    assert len(shop("releases", "--json").lines) == 1
    shop("vault", "verify")


@pytest.mark.parametrize("vault", ["sqlite", "postgres"])
def test_two_publishers_that_race_make_one_release(shop, forks, request, monkeypatch, vault):
    if vault == "postgres":
        shop("vault", "backup", "backup.db")
        monkeypatch.setenv("TABULARMARK_VAULT", request.getfixturevalue("postgres_server")())
        shop("vault", "restore", "backup.db")
    commit = "tabularmark.publishing.commit", "_record", 1
    racers = [Interrupted(forks, meet, *commit, "publish", "sales", "--json") for _ in range(2)]
    first, second = (racer.output() for racer in racers)
    assert json.loads(first) == json.loads(second)
    assert len(traced_copies(shop)) == 6
    assert [entry["event"] for entry in shop("vault", "audit").lines[1:]] == ["release", *["delivery"] * 3]


def test_s3_goes_away_in_the_middle_of_an_upload(shop, s3_server, bucket, monkeypatch):
    link = FailingLink(s3_server.port, allowance=100_000)
    for name, value in {"S3_ENDPOINT": link.endpoint, "DELIVERIES": f"s3://{bucket}"}.items():
        monkeypatch.setenv(f"TABULARMARK_{name}", value)
    assert "reached 0 of 3 buyers" in shop("publish", "sales", code=1).err

    # SeaweedFS stores an empty object if a link dies between a request's headers and its body, as one of these may.
    release = shop("releases", "--json").json["release"]
    s3_server.client.put_object(Bucket=bucket, Key=f"acme/sales/{release}/sales.csv", Body=b"")
    for key in s3_server.keys(bucket):
        assert key.endswith("/sales.csv")
        assert s3_server.get(f"s3://{bucket}/{key}") == b""

    link.allowance = 1 << 30
    copies = shop("publish", "sales", "--json").json["copies"]
    assert [accused(shop("trace", copy["uri"], "--json").json) for copy in copies] == [
        ["acme"],
        ["globex"],
        ["initech"],
    ]
    link.close()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("disk", ["deliveries", "scratch"])
def test_the_disk_fills(shop, monkeypatch, disk):
    def name_on_a_full_disk():
        Path("deliveries/.staging").mkdir(exist_ok=True)
        name = uuid.uuid4()
        Path("deliveries/.staging", name.hex).symlink_to("/dev/full")
        return name

    with monkeypatch.context() as patch:
        if disk == "deliveries":
            patch.setattr(local, "uuid", SimpleNamespace(uuid4=name_on_a_full_disk))
            patch.setattr(local, "_remove_abandoned", lambda folder: None)
        else:
            patch.setattr(snapshot, "scratch_file", lambda folder: Path("/dev/full"))
        assert "No space left on device" in shop("publish", "sales", code=1).err
    assert traced_copies(shop) == {}
    shop("publish", "sales")
    assert len(traced_copies(shop)) == 6


@pytest.mark.parametrize(("owner", "function", "seed"), [(snapshot, "fetch", 1), (pipeline, "validate", 0)])
def test_a_source_that_changes_meanwhile_makes_no_mixed_release(shop, source, monkeypatch, owner, function, seed):
    original, calls = getattr(owner, function), []

    def then_change_the_source(*args):
        result = original(*args)
        if not calls:
            calls.append(sales(3000, seed=1).to_csv(source, index=False))
        return result

    monkeypatch.setattr(owner, function, then_change_the_source)
    for copy in shop("publish", "sales", "--json").json["copies"]:
        assert as_text(copy["uri"])["sale_id"].tolist() == sales(3000, seed)["sale_id"].tolist()


def test_a_source_that_is_still_being_written_is_not_published(shop, source):
    with source.open("a"):
        assert "is open for writing" in shop("publish", "sales", code=1).err
    assert shop("releases", "--json").lines == []


def test_an_unexpected_error_loses_its_message_and_its_cause():
    @without_cells
    def fails():
        float("a secret cell")

    with pytest.raises(Exception, match="Unexpected ValueError") as raised:
        fails()
    assert "secret" not in str(raised.value)
    assert raised.value.__context__ is raised.value.__cause__ is None
