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
    """Returns the bytes that are signed, or committed to, for a document."""
    unsigned = {name: value for name, value in document.items() if name != "signature"}
    return f"tabularmark {purpose} 1\n".encode() + canonical(unsigned)


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def number(seed, mark):
    """Returns the number from 0 to 1 that a buyer's seed gives a mark. They carry the mark if it is below its bias."""
    block = Cipher(algorithms.AES(seed), modes.ECB()).encryptor().update(mark)
    return (int.from_bytes(block[:8], "little") >> 11) / 2**53


def unpacked(part):
    """Returns the fields of a stored index or segment, with its arrays among them."""
    line, _, body = pa.decompress(part[8:], int.from_bytes(part[:8], "big"), "zstd", asbytes=True).partition(b"\n")
    fields = json.loads(line)
    start = 0
    for name, (kind, shape) in fields["arrays"].items():
        fields[name] = np.frombuffer(body, kind, math.prod(shape), start).reshape(shape)
        start += fields[name].nbytes
    return fields


def doubles(values):
    return b"".join(struct.pack("<d", math.inf if math.isnan(value) else value + 0.0) for value in values)


def streams(index, members):
    """Returns the streams of bytes whose digests are the commitment to a codebook, by name."""
    found = dict.fromkeys(("rows", "identities", "effects", "texts", "places"), b"")
    present = iter(np.unpackbits(index["present"]))
    count = 0
    for name in index["rows"]:
        segment = unpacked(members[f"segments/{name}"])
        for row in range(len(segment["identities"])):
            if not next(present):
                continue
            found["rows"] += doubles(segment["columns"][:, row])
            found["identities"] += segment["identities"][row].tobytes()
            for effect in np.flatnonzero(segment["effect_rows"].cumsum() == row):
                found["effects"] += struct.pack(
                    "<3q", count, segment["effect_columns"][effect], segment["effect_kinds"][effect]
                )
                found["effects"] += segment["effect_marks"][effect].tobytes()
                found["effects"] += doubles([segment["effect_biases"][effect], segment["effect_values"][effect]])
                text = segment["texts"][segment["effect_texts"][effect]]
                found["texts"] += (b"" if text is None else canonical(text)) + b"\n"
            count += 1
    for name in index["places"]:
        planes = unpacked(members[f"segments/{name}"])["planes"]
        found["places"] += planes.transpose(2, 0, 1).copy().view("<i8").cumsum(axis=0).tobytes()
    return found | {"caseless": found["rows"]}


def test_the_vectors():
    page = (ROOT / "docs" / "case-format.md").read_text()
    key = Ed25519PrivateKey.from_private_bytes(bytes(range(32)))
    seed = b"\1" * 32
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
    case = json.loads(members.pop("case.json"))
    manifest = json.loads((STORED / "download" / "manifest.json").read_text())
    for purpose, document in (("case", case), ("manifest", manifest)):
        key.verify(bytes.fromhex(document["signature"]), message(purpose, document))
    assert case["files"] == {name: sha256(contents) for name, contents in members.items()}

    (opening,) = case["openings"]
    (release,) = case["releases"]
    assert manifest["commitments"]["seed"] == sha256(message("seed", {"buyer": case["buyer"], "seed": case["seed"]}))
    assert manifest["commitments"]["release"] == sha256(message("release", opening))
    index = unpacked(members[release["index"]])
    found = streams(index, members)
    assert {name: sha256(stream) for name, stream in found.items()} == opening["codebook"]
    assert index["outline"] == json.loads(opening["outline"])

    fares = [float(line.split(",")[-1]) for line in (STORED / "download" / "rides.csv").read_text().splitlines()[1:]]
    for row, _, _, mark, bias, value in struct.iter_unpack("<3q16s2d", found["effects"]):
        assert (fares[row] == value) == (number(bytes.fromhex(case["seed"]), mark) < bias)
