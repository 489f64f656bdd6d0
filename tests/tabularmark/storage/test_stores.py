"""Delivering to buyers' own stores, and taking sources and suspects from stores other than S3."""

import json
import socket

import boto3
import numpy as np
import pytest

import tabularmark
from tabularmark.checkup.places import check_places
from tabularmark.folder import WorkspaceFolder
from tabularmark.investigating.drops import admit, notice_drops
from tabularmark.settings import Access, S3Settings, without_secret
from tabularmark.storage import azure, locate, objects, s3_client
from tabularmark_core.errors import TabularMarkError
from tests.support import stores
from tests.support.front import Front
from tests.support.tables import accused

KINDS = ["sftp", "gcs", "azure"]


def flags(access):
    return [f"--{name.replace('_', '-')}={value}" for name, value in access.items()]


def test_each_buyer_gets_a_whole_copy_in_their_own_store_and_no_secret_is_kept(stall, store, folder):
    for kind in KINDS:
        uri, access = store(kind)
        stall("buyer", "add", kind, "--to", uri, *flags(access))
    release, workspace = tabularmark.Workspace.open().publish("sales"), WorkspaceFolder.open()
    for buyer in workspace.vault.buyers.named(KINDS):
        manifest, copy, latest = sorted(workspace.destination(buyer.delivery).entries(), key=lambda entry: entry.name)
        assert json.loads(b"".join(latest.location.read()))["release"] == release.id
        assert copy.location.uri == release.copies[buyer.name].uri
        assert copy.modified <= manifest.modified
        assert json.loads(b"".join(manifest.location.read()))["files"][0]["bytes"] == copy.size
        (folder.parent / "leak.csv").write_bytes(b"".join(copy.location.read()))
        assert accused(stall("trace", folder.parent / "leak.csv", "--json").json) == [buyer.name]
    assert tabularmark.Workspace.open().publish("sales").made == 0
    checks = check_places(workspace, with_vault=True)
    assert [check.status for check in checks if check.check.startswith("destination")] == ["ok"] * 4
    kept = b"".join(file.read_bytes() for file in folder.rglob("*") if file.is_file())
    assert stores.PASSWORD.encode() not in kept
    assert stores.AZURE_KEY.encode() not in kept


@pytest.mark.parametrize("kind", KINDS)
def test_a_store_serves_as_a_source_and_as_the_folder_of_suspects(stall, store, source, kind, monkeypatch, later):
    uri, access = store(kind)
    for name, value in {
        **{f"{kind}_{name}": value for name, value in access.items()},
        "suspects": f"{uri}/found",
    }.items():
        monkeypatch.setenv(f"TABULARMARK_{name.upper()}", value)
    workspace = WorkspaceFolder.open()
    (workspace.locate(uri) / "sales.csv").write([source.read_bytes()])
    copy = tabularmark.Workspace.open().publish("sales", f"{uri}/sales.csv").copies["acme"].uri
    (workspace.suspects / "leak.csv").write(workspace.locate(copy).read())
    later(30)
    notice_drops(workspace)
    assert accused(stall("trace", workspace.vault.drops.waiting(1)[0].uri, "--json").json) == ["acme"]
    with pytest.raises(TabularMarkError, match="neither on S3 nor under `suspects`"):
        admit(workspace, f"{uri}/sales.csv", by_event=True)


def test_sftp_sends_nothing_to_a_host_whose_key_is_not_on_record(sftp_server, tmp_path, monkeypatch):
    def write(**access):
        uri = f"sftp://tester@127.0.0.1:{sftp_server.port}/{tmp_path.name}/file"
        locate(uri, tmp_path, S3Settings(), Access(credentials="SFTP_LOGIN", **access)).write([b"x"])

    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("SFTP_LOGIN", sftp_server.users_key)
    for access in {}, {"host_key": "SHA256:" + "A" * 43}:
        with pytest.raises(TabularMarkError, match="not the one on record") as refusal:
            write(**access)
        assert sftp_server.host_key in str(refusal.value)
        assert not (sftp_server.folder / tmp_path.name).exists()
    write(host_key=sftp_server.host_key)
    monkeypatch.setenv("SFTP_LOGIN", "wrong")
    with pytest.raises(TabularMarkError, match="refuses the login"):
        write(host_key=sftp_server.host_key)


def test_a_store_that_never_answers_holds_up_nobody(stall, store, monkeypatch):
    monkeypatch.setattr(objects, "CONNECT_SECONDS", 0.3)
    monkeypatch.setattr("tabularmark.retries.RETRY_DELAYS", [0, 0])
    monkeypatch.setenv("TABULARMARK_UPLOADS", "1")
    uri, access = store("sftp")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        stall("buyer", "change", "acme", "--to", f"sftp://a@127.0.0.1:{silent.getsockname()[1]}/x", *flags(access))
        stall("buyer", "change", "globex", "--to", uri, *flags(access))
        tried, sftp = [], type(WorkspaceFolder.open().locate(uri))
        entry, write = sftp.entry, sftp.write
        monkeypatch.setattr(sftp, "entry", lambda *given: tried.append(given[0].uri) or entry(*given))
        monkeypatch.setattr(sftp, "write", lambda *given: tried.append(given[0].uri) or write(*given))
        with pytest.raises(tabularmark.DeliveryError, match=r"reached 2 of 3.*\n.*acme: .*cannot be reached"):
            tabularmark.Workspace.open().publish("sales")
    is_silent = ["/acme/" in uri for uri in tried]
    assert is_silent == sorted(is_silent)
    assert set(is_silent) == {False, True}


def test_a_role_is_assumed_with_its_external_id_and_renewed(stall, monkeypatch):
    from moto.sts.models import sts_backends

    role = "arn:aws:iam::111122223333:role/deliveries"
    monkeypatch.setattr(s3_client, "ROLE_SECONDS", 900)  # botocore renews credentials that have no longer than this
    with stores.aws() as endpoint:
        monkeypatch.setenv("AWS_ENDPOINT_URL_STS", endpoint)
        keys = boto3.client("sts").assume_role(RoleArn=role, RoleSessionName="owner")["Credentials"]
        buyer_session = boto3.Session(keys["AccessKeyId"], keys["SecretAccessKey"], keys["SessionToken"])
        owner = buyer_session.client("s3", endpoint_url=endpoint)
        owner.create_bucket(Bucket="theirs")
        stall(
            "buyer",
            "change",
            "acme",
            "--to=s3://theirs",
            f"--endpoint={endpoint}",
            f"--role={role}",
            "--external-id=a-42",
        )
        tabularmark.Workspace.open().publish("sales")
        assert owner.list_objects_v2(Bucket="theirs")["KeyCount"] == 3
        assert "temporary credentials" in stall("link", "sales", "acme").err
    our_sessions = [
        session
        for session in sts_backends["111122223333"]["aws"].assumed_roles
        if session.session_name == "tabularmark"
    ]
    assert len(our_sessions) > 1
    assert {(session.role_arn, session.external_id) for session in our_sessions} == {(role, "a-42")}


@pytest.mark.parametrize(
    "arguments",
    [
        ["buyer", "add", "new", "--to", "sftp://user:Planted@127.0.0.1/in"],
        ["buyer", "add", "new", "--to", "sftp://me@corp.example:Planted@127.0.0.1/in"],
        ["buyer", "add", "new", "--to", "sftp://user:Planted/x@127.0.0.1/in"],
        ["buyer", "add", "new", "--to", "s3://KEY:Planted@bucket/in"],
        ["buyer", "add", "new", "--to", "s3://bucket/in", "--endpoint", "http://user:Planted@127.0.0.1"],
        ["dataset", "add", "new", "postgresql://me@corp.example:Planted@127.0.0.1/db", "--query", "select 1"],
        ["buyer", "add", "new", "--to", "az://tester/data?sig=Planted"],
        ["buyer", "add", "new", "--to", "sftp://user@127.0.0.1/in", "--credentials", "Planted+secret"],
        ["dataset", "add", "new", "postgresql://user:Planted@127.0.0.1/db", "--query", "select 1"],
        ["dataset", "add", "new", "postgresql://user@127.0.0.1/db?password=Planted", "--query", "select 1"],
        ["publish", "sales", "postgresql://user:Planted@127.0.0.1/db"],
    ],
)
def test_a_secret_on_the_command_line_is_refused_and_not_repeated(stall, arguments):
    refusal = stall(*arguments, code=1).err
    assert "variable" in refusal
    assert "Planted" not in refusal


@pytest.mark.parametrize(
    "uri",
    [
        "sftp://me@corp.example@host:2222/in/a:b@c",
        "sftp://me@[::1]:22/in",
        "postgresql://me@corp.example:${PASSWORD}@one:5432,two:5432/db?options=-csearch_path=a",
        "postgresql:///db?host=/run/postgresql",
        "s3://bucket/at=12:00/me@corp.example?token=1",
        "sqlite:////data/at 12:00/me@corp.db",
    ],
)
def test_an_address_without_a_password_is_taken(uri):
    assert without_secret(uri) == uri


def test_an_azure_connection_string_must_be_for_the_account_in_the_address(azure_server, tmp_path, monkeypatch):
    monkeypatch.setenv("LOGIN", f"AccountName=tester;AccountKey={stores.AZURE_KEY};BlobEndpoint={azure_server}")
    right, wrong = (
        locate(f"az://{account}/data/{tmp_path.name}", tmp_path, S3Settings(), Access(credentials="LOGIN"))
        for account in ("tester", "another")
    )
    with pytest.raises(TabularMarkError, match=r'account "tester", and the address names "another"'):
        wrong.write([b"x"])
    assert right.entry() is None
    right.write([b"x"])
    assert right.entry().size == 1


@pytest.mark.parametrize("size", [0, 600 << 10, 2 << 20, (2 << 20) + 7])
def test_google_may_keep_only_a_part_of_each_piece(gcs_server, tmp_path, monkeypatch, size):
    def keep_a_part(request):
        most = 256 << 10
        if request.method == "PUT" and len(request.body) > most:
            first = int(request.headers["content-range"].removeprefix("bytes ").partition("-")[0])
            request.body = request.body[:most]
            request.headers |= {"content-range": f"bytes {first}-{first + most - 1}/*", "content-length": str(most)}
            cut.append(first)

    monkeypatch.setattr(objects, "PIECE_BYTES", 1 << 20)
    data, cut = np.random.default_rng(0).bytes(size), []
    with Front(int(gcs_server.rpartition(":")[2])) as front:
        front.before = keep_a_part
        file = locate(f"gs://data/{tmp_path.name}", tmp_path, S3Settings(), Access(endpoint=front.endpoint))
        file.write([data])
        assert b"".join(file.read()) == data
        assert bool(cut) == bool(size)


@pytest.mark.parametrize(
    "host", ["blob.core.windows.net", "privatelink.blob.core.windows.net", "z12.blob.storage.azure.net"]
)
def test_an_azure_account_is_known_by_its_host(host):
    """A client is only made, so nothing is sent."""
    for login, endpoint in [
        (f"BlobEndpoint=https://ours.{host};SharedAccessSignature=sv=2024&sig=x", None),
        ("sv=2024&sig=x", f"https://ours.{host}"),
    ]:
        assert azure._service("ours", login, endpoint).url.startswith(f"https://ours.{host}")
        with pytest.raises(TabularMarkError, match='account "ours", and the address names "theirs"'):
            azure._service("theirs", login, endpoint)
