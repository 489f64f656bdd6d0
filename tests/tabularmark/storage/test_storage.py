import hashlib
import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tabularmark.settings import Access, S3Settings
from tabularmark.storage import LocalLocation, listing, locate
from tabularmark.storage.listing import list_source, list_suspect, newest
from tabularmark.storage.snapshot import read_in_place, snapshot
from tabularmark_core.errors import RetryableError, TabularMarkError
from tabularmark_core.running.runner import Runner
from tests.support.servers import FailingLink


@pytest.fixture(params=["local", "s3", "sftp", "gcs", "azure"])
def root(request, tmp_path):
    """The tests that take it are the contract of every store."""
    if request.param == "local":
        return LocalLocation(tmp_path / "root")
    if request.param != "s3":
        uri, access = request.getfixturevalue("store")(request.param)
        return locate(uri, tmp_path, S3Settings(), Access(**access))
    settings = S3Settings(endpoint=request.getfixturevalue("s3_server").endpoint)
    return locate(f"s3://{request.getfixturevalue('bucket')}/root/", tmp_path, settings)


def test_files_are_written_listed_and_read(root):
    (root / "a b" / "é+%#.csv").write([b"one", b"", b"two"])
    assert [(entry.name, entry.size) for entry in root.entries()] == [("a b/é+%#.csv", 6)]
    assert b"".join(root.entries()[0].location.read()) == b"onetwo"
    assert (root / "a b").entry() is None
    assert (root / "missing").entry() is None


def test_a_write_that_fails_leaves_what_was_there(root):
    def failing():
        yield os.urandom(20 << 20)
        raise TabularMarkError("stopped")

    (root / "file").write([b"old"])
    with pytest.raises(TabularMarkError, match="stopped"):
        (root / "file").write(failing())
    assert [(entry.name, entry.size) for entry in root.entries()] == [("file", 3)]


def test_a_large_file_is_not_seen_until_it_is_whole_and_replaces_the_old_one(root):
    block, folder, seen = os.urandom(1 << 20), root / "copy", []

    def chunks():
        yield from [block] * 18
        seen.extend(entry.size for entry in folder.entries())
        yield b"end"

    (folder / "file").write([b""])
    (folder / "other.csv").write([b"old"])
    before = (folder / "other.csv").entry().version
    (folder / "other.csv").write(chunks())
    assert max(seen) == 3
    assert (folder / "other.csv").entry().version != before
    assert b"".join((folder / "other.csv").read()) == block * 18 + b"end"


def test_trying_to_write_leaves_nothing_and_a_missing_file_is_named(root):
    (root / "new").try_writing()
    assert root.entries() == []
    with pytest.raises(TabularMarkError, match=r"Cannot read .*missing"):
        list((root / "missing").read())


def test_a_snapshot_takes_the_parts_of_a_folder_or_its_newest_file(root, tmp_path):
    for name in ("a.csv", "_SUCCESS", "c.csv.part", "b.csv"):
        (root / name).write([name.encode()])
    whole, last = (snapshot(list_source(place, tmp_path, None), Runner(tmp_path)) for place in (root, newest(root)))
    assert [file.copy.read_bytes() for file in whole.files] == [b"a.csv", b"b.csv"]
    assert last.sha256 == hashlib.sha256(b"b.csv").hexdigest()


def test_files_read_in_place_have_their_snapshot_s_checksum_and_may_not_change(tmp_path):
    root = LocalLocation(tmp_path / "root")
    for name in ("a.csv", "b.csv"):
        (root / name).write([name.encode()])
    listing = list_suspect(root, tmp_path)
    assert read_in_place(listing, len, 100) == (2, snapshot(listing, Runner(tmp_path)).sha256)
    with pytest.raises(RetryableError, match="changed while it was being read"):
        read_in_place(listing, lambda paths: paths[0].write_text("something else"), 100)


def test_a_file_that_vanishes_while_read_in_place_is_named(tmp_path, monkeypatch):
    file = LocalLocation(tmp_path / "a.csv")
    file.write([b"a,b"])
    entry = file.entry()
    monkeypatch.setattr(LocalLocation, "entry", lambda _: entry)
    file.path.unlink()
    with pytest.raises(TabularMarkError, match=r"Cannot read .*a\.csv: No such file"):
        read_in_place(list_suspect(file, tmp_path), lambda paths: paths[0].read_bytes(), 100)


def test_large_uploads_are_multipart_and_encrypted(s3_server, bucket, front):
    data, settings = os.urandom(35 << 20), S3Settings(endpoint=front.endpoint, encryption="AES256")
    locate(f"s3://{bucket}/big", Path(), settings).write([data[:5], data[5:]])
    assert {sent.query["partNumber"] for sent in front.requests if sent.method == "PUT"} == {"1", "2", "3"}
    assert s3_server.client.head_object(Bucket=bucket, Key="big")["ServerSideEncryption"] == "AES256"
    assert s3_server.get(f"s3://{bucket}/big") == data


def test_a_multipart_upload_that_loses_its_server_leaves_no_object(s3_server, bucket):
    link = FailingLink(s3_server.port, allowance=18 << 20)
    with pytest.raises(RetryableError, match="cannot be reached"):
        locate(f"s3://{bucket}/big", Path(), S3Settings(endpoint=link.endpoint)).write([bytes(35 << 20)])
    link.close()
    assert s3_server.keys(bucket) == []


def test_a_listing_goes_past_a_thousand_keys(s3_server, bucket):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: s3_server.client.put_object(Bucket=bucket, Key=f"in/{n}", Body=b"x"), range(1010)))
    assert len(locate(f"s3://{bucket}/in", Path(), S3Settings(endpoint=s3_server.endpoint)).entries()) == 1010


def test_a_missing_bucket_is_not_retried(s3_server):
    with pytest.raises(TabularMarkError, match="NoSuchBucket") as raised:
        locate("s3://no-such-bucket/a", Path(), S3Settings(endpoint=s3_server.endpoint)).entries()
    assert not isinstance(raised.value, RetryableError)


@pytest.mark.parametrize(
    ("name", "data", "is_open", "settles_after"),
    [
        ("a.csv", b"a,b\n1,2\n", False, 4),
        ("a.csv", b"a,b\n1,", False, 21),
        ("a.parquet", b"PAR1\0\0\0\0", False, 21),
        ("a.csv.part", b"a,b\n1,2\n", False, 301),
        ("a.csv", b"a,b\n1,2\n", True, 301),
    ],
)
def test_half_written_files_wait_but_not_for_ever(tmp_path, monkeypatch, name, data, is_open, settles_after):
    path = tmp_path / name
    path.write_bytes(data)
    with path.open("ab" if is_open else "rb"):
        busy, settled = listing.files_being_written(), []
    for seconds in (settles_after - 2, settles_after):
        monkeypatch.setattr(time, "time", lambda seconds=seconds: path.stat().st_ctime + seconds)
        settled.append(listing.is_settled(LocalLocation(path).entry(), busy))
    assert settled == [False, True]
