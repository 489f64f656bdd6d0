"""A second implementation of docs/case-format.md. It imports nothing of the product's."""

import hashlib
import json
import math
import struct
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "stored" / "revision-0008"


def canonical(value):
    return json.dumps(value, sort_keys=True, ensure_ascii=False, separators=(",", ":")).encode()


def message(purpose, document):
    return f"tabularmark {purpose} 1\n".encode() + canonical({k: v for k, v in document.items() if k != "signature"})


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def number(seed, mark):
    return (
        int.from_bytes(Cipher(algorithms.AES(seed), modes.ECB()).encryptor().update(mark)[:8], "little") >> 11
    ) / 2**53


def unpacked(part):
    line, _, body = pa.decompress(part[8:], int.from_bytes(part[:8], "big"), "zstd", asbytes=True).partition(b"\n")
    fields, start = json.loads(line), 0
    for name, (kind, shape) in fields["arrays"].items():
        fields[name] = np.frombuffer(body, kind, math.prod(shape), start).reshape(shape)
        start += fields[name].nbytes
    return fields


def doubles(values):
    return b"".join(struct.pack("<d", math.inf if math.isnan(value) else value + 0.0) for value in values)


def streams(index, members):
    found, present, count = (
        dict.fromkeys(("rows", "identities", "effects", "texts", "places"), b""),
        iter(np.unpackbits(index["present"])),
        0,
    )
    for own in (unpacked(members[f"segments/{name}"]) for name in index["rows"]):
        for row in (row for row in range(len(own["identities"])) if next(present)):
            found["rows"] += doubles(own["columns"][:, row])
            found["identities"] += own["identities"][row].tobytes()
            for at in np.flatnonzero(own["effect_rows"].cumsum() == row):
                found["effects"] += struct.pack("<3q", count, own["effect_columns"][at], own["effect_kinds"][at])
                found["effects"] += own["effect_marks"][at].tobytes() + doubles(
                    [own["effect_biases"][at], own["effect_values"][at]]
                )
                text = own["texts"][own["effect_texts"][at]]
                found["texts"] += (b"" if text is None else canonical(text)) + b"\n"
            count += 1
    for planes in (unpacked(members[f"segments/{name}"])["planes"] for name in index["places"]):
        found["places"] += planes.transpose(2, 0, 1).copy().view("<i8").cumsum(axis=0).tobytes()
    return found | {"caseless": found["rows"]}


def test_the_vectors():
    page, key, seed = (
        (ROOT / "docs" / "case-format.md").read_text(),
        Ed25519PrivateKey.from_private_bytes(bytes(range(32))),
        b"\1" * 32,
    )
    pem = key.public_key().public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
    outputs = [
        pem.decode().splitlines()[1],
        key.sign(message("manifest", {"rows": 2, "buyer": "Zoë", "files": []})).hex(),
        sha256(message("seed", {"buyer": "acme", "seed": seed.hex()})),
        f"{number(seed, struct.pack('<2Q', 1, 2)):.8f}",
    ]
    assert [output for output in outputs if f"`{output}`" not in page] == []


def test_the_stored_case_opens_what_the_buyer_s_manifest_commits_to():
    key = serialization.load_pem_public_key((STORED / "key.pem").read_bytes())
    with zipfile.ZipFile(STORED / "case.zip") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    case, manifest = (
        json.loads(members.pop("case.json")),
        json.loads((STORED / "download" / "manifest.json").read_text()),
    )
    for purpose, document in (("case", case), ("manifest", manifest)):
        key.verify(bytes.fromhex(document["signature"]), message(purpose, document))
    assert case["files"] == {name: sha256(contents) for name, contents in members.items()}

    (opening,), (release,) = case["openings"], case["releases"]
    assert manifest["commitments"]["seed"] == sha256(message("seed", {"buyer": case["buyer"], "seed": case["seed"]}))
    assert manifest["commitments"]["release"] == sha256(message("release", opening))
    found = streams(index := unpacked(members[release["index"]]), members)
    assert {name: sha256(stream) for name, stream in found.items()} == opening["codebook"]
    assert index["outline"] == json.loads(opening["outline"])

    fares = [float(line.split(",")[-1]) for line in (STORED / "download" / "rides.csv").read_text().splitlines()[1:]]
    for row, _, _, mark, bias, value in struct.iter_unpack("<3q16s2d", found["effects"]):
        assert (fares[row] == value) == (number(bytes.fromhex(case["seed"]), mark) < bias)
