"""Delivered copies depend on these definitions. Each is checked against a second, plain derivation and pinned."""

import hashlib
import hmac
import struct

import numpy as np
import pyarrow as pa
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from tabularmark_core import keyed
from tabularmark_core.codebook.biases import BiasLaw, BiasLaws, no_rare_marks
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.codebook.marks import MarkKind, MarkTable, green_side
from tabularmark_core.codebook.pools import in_pool, sample_ids
from tabularmark_core.profiling.sample import cell_ids
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.values import Reading

KEY = bytes(range(32))


def test_the_block_function_is_aes_256_as_in_fips_197():
    block = np.frombuffer(bytes.fromhex("00112233445566778899aabbccddeeff"), "<u8").reshape(1, 2)
    assert keyed.encrypt(KEY, block).tobytes().hex() == "8ea2b7ca516745bfeafc49904b496089"


def test_a_subkey_is_the_hmac_of_labels_with_their_lengths():
    message = b"\0\0\0\x04cell\0\0\0\x02\xc3\xa9"
    assert keyed.derive(KEY, "cell", "é") == hmac.new(KEY, message, hashlib.sha256).digest()
    assert keyed.derive(KEY, "ab", "c") != keyed.derive(KEY, "a", "bc")


def test_a_row_digest_is_the_cbc_mac_of_its_doubles():
    mac = Cipher(algorithms.AES(keyed.derive(KEY, "row", "3")), modes.CBC(bytes(16))).encryptor()
    expected = mac.update(struct.pack("<4d", 1.5, 0.0, np.inf, 0.0))[-16:]
    assert keyed.digest_rows(KEY, np.array([[1.5, -0.0, np.nan]])).tobytes() == expected


def test_secret_choices_are_pinned():
    ids = cell_ids(KEY, keyed.digest_rows(KEY, np.arange(16.0).reshape(8, 2)), "price")
    marks = MarkTable.of(np.arange(8), ids, MarkKind.CELL, 0)
    tardos, half_rare = BiasLaw(5, no_rare_marks()), BiasLaw(5, {"share": 0.5, "bias": 0.15})
    chances = BiasLaws(tardos, tardos).biases(KEY, marks)
    assert (BiasLaws(half_rare, tardos).biases(KEY, marks) == 0.15).astype(int).tolist() == [0, 0, 1, 0, 0, 0, 1, 0]
    assert (sample_ids(ids)[0].tobytes().hex(), in_pool(ids, 0.5).astype(int).tolist()) == (
        "ccc3388c8a8e289b912dcbf71f7f2578",
        [0, 0, 1, 0, 0, 1, 1, 0],
    )
    assert ids[0].tobytes().hex() == "5fc9cce8d2654230e5556020cfea361a"
    assert chances[:3].round(9).tolist() == [0.576983623, 0.07687524, 0.853155329]
    assert Codeword(KEY[::-1]).carries(ids, chances).astype(int).tolist() == [0, 0, 1, 0, 1, 0, 1, 1]
    assert green_side(ids).astype(int).tolist() == [1, 1, 1, -1, -1, -1, 1, 1]


def test_the_stored_form_of_cells_is_pinned():
    cells = encode_column(pa.chunked_array([["1,234.50", "2024-02-29", "Ideal", "NA"]]), Reading())
    assert [value.hex() for value in cells.tolist()] == [
        "0x1.34a0000000000p+10",
        "0x1.977f240000000p+30",
        "0x1.4e3cfaa334cbap+200",
        "nan",
    ]
