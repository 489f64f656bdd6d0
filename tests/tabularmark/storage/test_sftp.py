"""SFTP servers that refuse some requests, and the ways of logging in to them."""

import numpy as np
import pytest
from paramiko import HostKeys

from tabularmark.settings import Access, S3Settings
from tabularmark.storage import locate
from tabularmark.workspace import Workspace
from tabularmark_core.errors import TabularMarkError
from tests.support import stores

DATA = np.random.default_rng(0).bytes(300_000)


@pytest.fixture
def faults(sftp_server):
    yield sftp_server.faults
    sftp_server.faults.clear()


@pytest.fixture
def file(store, tmp_path):
    uri, access = store("sftp")
    file = locate(uri, tmp_path, S3Settings(), Access(**access)) / "copy.csv"
    file.write([b"old"])
    return file


@pytest.mark.parametrize("offset", [0, 4 * 32_768, len(DATA) - 1])
def test_one_refused_write_fails_the_file(file, faults, offset):
    faults["write"] = lambda _, start, data: start <= offset < start + len(data)
    with pytest.raises(TabularMarkError, match="Cannot write"):
        file.write([DATA])
    assert b"".join(file.read()) == b"old"


def test_a_refused_close_fails_the_file(file, faults):
    refusals = [True]
    faults["close"] = lambda _: refusals and refusals.pop()
    with pytest.raises(TabularMarkError, match="Cannot write"):
        file.write([DATA])
    assert b"".join(file.read()) == b"old"


def test_the_old_file_stays_until_the_new_one_is_in_its_place(file, faults):
    faults["posix_rename"] = lambda *_: True
    for refuses in (lambda *_: True, lambda origin, _: b".staging" in origin and not origin.endswith(b".old")):
        faults["rename"] = refuses
        with pytest.raises(TabularMarkError, match="Cannot write"):
            file.write([DATA])
        assert b"".join(file.read()) == b"old"
    del faults["rename"]
    file.write([DATA])
    assert b"".join(file.read()) == DATA


def test_a_server_that_allows_only_writing_gets_its_copy_once(stall, store, faults, sftp_server):
    uri, access = store("sftp")
    stall(
        "buyer", "change", "acme", "--to", uri, "--credentials", access["credentials"], "--host-key", access["host_key"]
    )
    faults |= dict.fromkeys(["stat", "lstat", "fstat", "scandir", "read"], lambda *_: True)
    copy = Workspace.open().publish("sales").copies["acme"]
    assert (sftp_server.folder / copy.uri.split("/", 3)[3]).read_bytes().count(b"\n") == 3001
    again = Workspace.open().publish("sales")
    assert again.made == 0
    assert again.copies["acme"] == copy


@pytest.fixture
def log_in(sftp_server, tmp_path, monkeypatch):
    def log_in(known_hosts="", **access):
        (tmp_path / ".ssh").mkdir(exist_ok=True)
        (tmp_path / ".ssh/known_hosts").write_text(known_hosts)
        uri = f"sftp://tester@127.0.0.1:{sftp_server.port}/nothing"
        return locate(uri, tmp_path, S3Settings(), Access(credentials="SFTP_LOGIN", **access)).entries() == []

    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("SFTP_LOGIN", stores.PASSWORD)
    return log_in


def test_any_of_a_server_s_keys_may_be_pinned(log_in, sftp_server):
    assert log_in(host_key=sftp_server.rsa_key.get_fingerprint())


def test_known_hosts_may_have_markers_comments_and_hashed_names(log_in, sftp_server):
    host, key = f"[127.0.0.1]:{sftp_server.port}", sftp_server.rsa_key.export_public_key().decode().strip()
    others = f"# a comment\n@cert-authority *.example.com {key}\n\nbroken ssh-rsa A\nother ssh-ed25519 AAAA\n"
    assert log_in(f"{others}alias,{host}  {key} a note\n")
    assert log_in(f"{others}{HostKeys.hash_host(host)} {key}\n")
    for lines in (others, f"{host} {key}\n@revoked * {key}\n", f"@cert-authority {host} {key}\n"):
        with pytest.raises(TabularMarkError, match="not the one on record"):
            log_in(lines)


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_password_file_may_end_in_a_line_break(log_in, sftp_server, tmp_path, monkeypatch, end):
    (tmp_path / "password").write_bytes((stores.PASSWORD + end).encode())
    monkeypatch.setenv("SFTP_LOGIN", str(tmp_path / "password"))
    assert log_in(host_key=sftp_server.host_key)
