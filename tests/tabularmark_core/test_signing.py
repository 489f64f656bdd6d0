"""Canonical JSON keeps its bytes, and a document that it cannot spell gives our own error."""

import json

import pytest

from tabularmark_core.signing import PublicKey, Signer, VerificationError, canonical, commitment_to, parsed

SIGNER = Signer(bytes(32))
KEY = PublicKey(SIGNER.public_key.encode())


def test_canonical_json_has_these_bytes():
    document = {"\uffff": None, "\U0001f600": (True, 2**53 - 1), "a": 'é\n\x1f\x7f\u2028"\\/', "": {}}
    expected = '{"":{},"a":"é\\n\\u001f\x7f\u2028\\"\\\\/","\U0001f600":[true,9007199254740991],"\uffff":null}'
    assert canonical(document) == expected.encode()


@pytest.mark.parametrize(
    "rows",
    ["6", "5.0", "5e0", "NaN", "1e999", str(2**53), "9" * 5000, '"\\ud800"', '{"\\ud800":1}', "[" * 600 + "]" * 600],
    ids=lambda rows: rows[:16],
)
def test_a_changed_document_is_refused_with_our_own_error(rows):
    text = json.dumps(SIGNER.signed("manifest", {"files": [{"rows": 5}]}))
    KEY.require_signed("manifest", parsed(text.encode(), "It"), "It")
    changed = text.replace('"rows": 5', f'"rows": {rows}')
    with pytest.raises(VerificationError):
        KEY.require_signed("manifest", parsed(changed.encode(), "It"), "It")


def test_no_fraction_is_signed_or_committed_to():
    with pytest.raises(ValueError, match="no fractions"):
        SIGNER.signed("manifest", {"share": 0.5})
    with pytest.raises(ValueError, match="no fractions"):
        commitment_to("release", {"cut": {"shares": [0.5]}})
