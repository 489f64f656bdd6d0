"""S3 as Amazon and other stores answer. What SeaweedFS does not do, a front does as their documentation says."""

import json
import os
import shutil
from pathlib import Path
from urllib.parse import unquote, urlsplit

import httpx
import pandas as pd
import pytest
import sqlalchemy as sa

from tabularmark import DeliveryError
from tabularmark.folder import WorkspaceFolder
from tabularmark.investigating.drops import notice_drops
from tabularmark.settings import S3Settings
from tabularmark.storage import locate
from tabularmark.storage.listing import list_suspect
from tabularmark.vault.buyers import Destination
from tabularmark.workspace import Workspace
from tests.support.front import s3_error
from tests.support.tables import sales


@pytest.fixture
def publish(stall, front, bucket, monkeypatch):
    monkeypatch.setenv("TABULARMARK_DELIVERIES", f"s3://{bucket}/out")
    monkeypatch.setattr("tabularmark.retries.RETRY_DELAYS", [0, 0])
    return lambda dataset="sales": Workspace.open().publish(dataset)


def key_of(uri):
    return uri.split("/", 3)[3]


def least_rights(bucket):
    """The manual's policy: list and read `in/*`, list and write `out/*`."""

    def deny(request):
        key = request.path.removeprefix(f"/{bucket}").lstrip("/")
        if "list-type" in request.query:
            allowed = request.query.get("prefix", "").startswith(("in/", "out/"))
        elif request.method in ("GET", "HEAD"):  # for a missing key too, S3 answers 403
            allowed = key.startswith("in/") and key.endswith(".csv")
        else:
            allowed = key.startswith("out/") and (request.method != "DELETE" or "uploadId" in request.query)
        return None if allowed else s3_error(403, "AccessDenied")

    return deny


@pytest.mark.parametrize("size", [0, 1000, 17 << 20])
def test_uploads_carry_an_md5_and_no_newer_checksum(front, bucket, s3_server, size):
    def refuse(request):
        if any("checksum" in name or name == "x-amz-trailer" for name in request.headers):
            return s3_error(400, "InvalidArgument")
        if request.method == "PUT" and "content-md5" not in request.headers:  # as under Object Lock
            return s3_error(400, "InvalidRequest")
        return None

    front.before, data = refuse, os.urandom(size)
    file = locate(f"s3://{bucket}/a", Path(), S3Settings(endpoint=front.endpoint))
    file.write([data])
    assert b"".join(file.read()) == data == s3_server.get(file.uri)


@pytest.mark.parametrize("times", [1, 99])
def test_an_upload_that_the_store_cuts_off_is_never_recorded(publish, front, bucket, s3_server, times):
    cut = []

    def cut_off(request):
        if request.method == "PUT" and "/acme/" in request.path and request.path.endswith(".csv") and len(cut) < times:
            cut.append(s3_server.client.put_object(Bucket=bucket, Key=request.path.split("/", 2)[2], Body=b"sale_id"))

    front.after = cut_off
    if times == 1:
        assert s3_server.get(publish().copies["acme"].uri).count(b"\n") == 3001
        assert cut
        return
    with pytest.raises(DeliveryError, match=r"acme: .*does not hold"):
        publish()
    assert [copy.buyer for copy in WorkspaceFolder.open().vault.copies.all() if not copy.delivered] == ["acme"]


@pytest.mark.parametrize("may_read", [True, False])
def test_a_copy_that_was_cut_off_or_replaced_is_delivered_again(publish, stall, front, bucket, s3_server, may_read):
    if not may_read:
        front.before = least_rights(bucket)
    uris = {buyer: copy.uri for buyer, copy in publish().copies.items()}
    whole = {buyer: s3_server.get(uri) for buyer, uri in uris.items()}
    assert publish().made == 0
    s3_server.client.put_object(Bucket=bucket, Key=key_of(uris["acme"]), Body=whole["acme"][:5000])
    s3_server.client.put_object(Bucket=bucket, Key=key_of(uris["globex"]), Body=whole["globex"].swapcase())
    assert "Make it again" in stall("link", "sales", "globex", code=1).err
    again = publish()
    assert again.made == 2
    assert "The copy of acme" in " ".join(again.warnings)
    assert {buyer: s3_server.get(uri) for buyer, uri in uris.items()} == whole
    assert publish().made == 0


def test_local_copies_are_read_back_when_touched_or_of_an_older_vault(stall, tmp_path):
    parts = tmp_path / "parts"
    parts.mkdir()
    for number in range(2):
        sales(1500, seed=number).to_csv(parts / f"{number}.csv", index=False)
    workspace = Workspace.open()
    workspace.add_dataset("parts", parts, marks={"price": "2%"})
    for dataset, name in (("sales", ""), ("parts", "1.csv")):
        files = {buyer: Path(copy.uri, name) for buyer, copy in workspace.publish(dataset).copies.items()}
        with WorkspaceFolder.open().vault.database.write() as connection:
            connection.execute(sa.text("UPDATE copies SET stamp = NULL WHERE buyer = 'initech'"))
        whole = files["acme"].read_bytes()
        files["globex"].touch()
        for name in (files["acme"].name, "manifest.json"):  # another buyer's copy, with its manifest
            shutil.copyfile(files["globex"].with_name(name), files["acme"].with_name(name))
        assert workspace.publish(dataset).made == 1
        assert files["acme"].read_bytes() == whole


def test_a_link_is_signed_for_the_region_of_its_bucket(publish, stall, front, bucket, s3_server):
    uri, moved = publish().copies["acme"].uri, s3_error(403, "AccessDenied", **{"x-amz-bucket-region": "eu-north-1"})
    front.before = lambda request: moved if (request.method, request.path) == ("HEAD", f"/{bucket}") else None
    link = stall("link", "sales", "acme").out.strip()
    assert "/eu-north-1/s3/" in unquote(link)
    assert httpx.get(link).content == s3_server.get(uri)


def test_a_link_to_amazon_names_the_host_of_that_region():
    from tabularmark.storage.s3_client import signer_for

    link = signer_for(S3Settings(), "af-south-1").generate_presigned_url("get_object", {"Bucket": "abc", "Key": "a"})
    assert urlsplit(link).hostname == "abc.s3.af-south-1.amazonaws.com"  # signing sends nothing


def test_a_buyers_kms_key_replaces_aes256_and_both_together_are_refused(publish, stall, front, monkeypatch):
    def as_amazon(request):
        kind, key = (request.headers.get(f"x-amz-server-side-encryption{end}") for end in ("", "-aws-kms-key-id"))
        if request.method == "PUT":
            seen.add((request.path.split("/")[3], kind, key))
            return s3_error(400, "InvalidArgument")  # only the headers matter here
        return None

    seen, front.before = set(), as_amazon
    monkeypatch.setenv("TABULARMARK_S3_ENCRYPTION", "AES256")
    stall("buyer", "change", "acme", "--kms-key", "theirs")
    with pytest.raises(DeliveryError):
        publish()
    assert seen == {("acme", "aws:kms", "theirs"), ("globex", "AES256", None), ("initech", "AES256", None)}
    monkeypatch.setenv("TABULARMARK_S3_KMS_KEY", "ours")
    with pytest.raises(DeliveryError, match=r"globex: `s3.kms_key` is set with"):
        publish()


@pytest.mark.parametrize("prefix", ["in", "in/sales"])
def test_a_prefix_is_a_source_when_only_it_may_be_listed(publish, front, bucket, s3_server, source, prefix):
    s3_server.client.upload_file(str(source), bucket, "in/sales/a.csv")
    front.before = least_rights(bucket)
    Workspace.open().add_dataset("weekly", f"s3://{bucket}/{prefix}", marks={"price": "2%"}, newest=True)
    assert publish("weekly").made == 3


def test_folder_markers_are_no_files_parts_or_suspects(stall, front, bucket, monkeypatch, tmp_path):
    """SeaweedFS cannot hold both `a` and `a/b`, as S3 can, so the front answers."""
    sizes = {"in": 0, "in/": 0, "in/day=1": 0, "in/day=1/a.csv": 4, "in/day=2_$folder$": 0, "in/day=3": 0}
    sizes |= {"in/v1.2": 0, "in/v1.2/b.csv": 4, "in/v1.2/": 0}

    def answer(request):
        if "list-type" in request.query:
            facts = "<ETag>e</ETag><LastModified>2026-01-01T00:00:00Z</LastModified>"
            keys = sorted(key for key in sizes if key.startswith(request.query["prefix"]))
            items = "".join(f"<Contents><Key>{key}</Key><Size>{sizes[key]}</Size>{facts}</Contents>" for key in keys)
            return 200, {}, f"<ListBucketResult>{items}</ListBucketResult>".encode()
        size = sizes[unquote(request.path).split("/", 2)[2]]
        return 200, {"ETag": "e", "Last-Modified": "Thu, 01 Jan 2026 00:00:00 GMT"}, b"a,b\n"[:size]

    front.before = answer
    monkeypatch.setenv("TABULARMARK_SUSPECTS", f"s3://{bucket}/in")
    workspace = WorkspaceFolder.open()
    names = ["day=1/a.csv", "v1.2/b.csv"]
    assert [entry.name for entry in list_suspect(workspace.suspects, tmp_path).entries] == names
    notice_drops(workspace)
    assert sorted(drop.uri for drop in workspace.vault.drops.waiting(9)) == [
        f"s3://{bucket}/in/{name}" for name in names
    ]


def test_a_bucket_that_may_only_be_written_is_not_missing_its_copies_later(publish, front):
    front.before = lambda request: None if request.method == "PUT" else s3_error(403, "AccessDenied")
    first, again = publish(), publish()
    assert (first.made, again.made) == (3, 0)
    assert again.copies == first.copies


def test_a_copy_that_is_collected_at_once_is_delivered_once_unless_asked_for(publish, stall, front, bucket, s3_server):
    def collect(request):
        if request.method == "PUT" and "/acme/" in request.path:
            collected.append(request.path.rpartition("/")[2])
            s3_server.client.delete_object(Bucket=bucket, Key=request.path.split("/", 2)[2])

    collected, front.after = [], collect
    assert "The copy of acme was gone" in publish().warnings[0]
    assert publish().made == 0
    assert collected == ["sales.csv", "manifest.json", "latest.json"]
    stall("buyer", "resend", "acme", "sales")
    assert publish().made == 1
    assert publish().made == 0
    assert len(collected) == 5


def test_a_buyer_who_collects_later_gets_no_second_copy(stall):
    stall("buyer", "change", "acme", "--collects")
    copies = Workspace.open().publish("sales").copies
    for buyer in ("acme", "globex"):
        shutil.rmtree(Path(copies[buyer].uri).parent)
    assert Workspace.open().publish("sales").made == 1
    assert [Path(copies[buyer].uri).exists() for buyer in ("acme", "globex")] == [False, True]


def test_a_buyer_s_bucket_takes_neither_our_kms_key_nor_our_role(stall, front, bucket, monkeypatch):
    monkeypatch.setenv("TABULARMARK_S3_KMS_KEY", "ours")
    monkeypatch.setenv("TABULARMARK_S3_ROLE", "arn:aws:iam::111122223333:role/ours")
    monkeypatch.setenv("AWS_ENDPOINT_URL_STS", front.endpoint)
    stall("buyer", "change", "acme", "--to", f"s3://{bucket}/in", "--acl", "bucket-owner-full-control")
    Workspace.open().publish("sales")
    puts = [request.headers for request in front.requests if request.method == "PUT"]
    assert [headers["x-amz-acl"] for headers in puts] == ["bucket-owner-full-control"] * 3
    assert not any("encryption" in name or "security-token" in name for headers in puts for name in headers)


def test_our_endpoint_serves_only_the_buckets_that_it_has(stall, front, bucket, monkeypatch):
    def settings_for(to, **s3):
        return WorkspaceFolder.open().destination(Destination(to=to, s3=S3Settings(**s3))).settings

    monkeypatch.setenv("TABULARMARK_S3_KMS_KEY", "ours")
    monkeypatch.setenv("TABULARMARK_DELIVERIES", "s3://our-own/out")
    assert settings_for("s3://our-own/acme") == S3Settings(endpoint=front.endpoint, kms_key="ours")
    assert settings_for(f"s3://{bucket}") == S3Settings(endpoint=front.endpoint)
    assert settings_for("s3://elsewhere") == S3Settings()
    assert settings_for("s3://our-own", endpoint="http://127.0.0.1:1") == S3Settings(endpoint="http://127.0.0.1:1")


@pytest.mark.parametrize("manifest", ["_manifest.json", "beside"])
def test_the_manifest_can_keep_out_of_the_way_of_parquet_readers(stall, tmp_path, manifest):
    sales(1000).to_parquet(tmp_path / "parts", partition_cols=["kind"])
    workspace = Workspace.open()
    assert (
        "`manifest: beside`" in workspace.add_dataset("parts", tmp_path / "parts", marks={"price": "2%"}).warnings[-1]
    )
    assert Path(workspace.publish("parts").copies["acme"].uri, "manifest.json").is_file()
    with Path("datasets/parts.yaml").open("a") as settings:
        settings.write(f"manifest: {manifest}\n")
    folder = Path(workspace.publish("parts").copies["acme"].uri)
    written = folder / manifest if manifest != "beside" else folder.with_name(f"{folder.name}.manifest.json")
    assert len(pd.read_parquet(folder)) == json.loads(written.read_text())["rows"] == 1000
    assert len(list(folder.glob("*.json"))) == (manifest != "beside")
    assert workspace.publish("parts").made == 0
    written.write_text("{}")
    assert workspace.publish("parts").made == 1


def test_the_parts_of_a_vast_file_are_large_enough(front, bucket):
    file, data = locate(f"s3://{bucket}/a", Path(), S3Settings(endpoint=front.endpoint)), os.urandom(45 << 20)
    file.write([data], about_bytes=200 << 30)
    part = max(len(request.body) for request in front.requests if "partNumber" in request.query)
    assert 10_000 * part > 200 << 30
    assert b"".join(file.read()) == data
