"""Time stamps by RFC 3161. With one, a third party vouches that a commitment existed by then."""

import hashlib
import time
from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING

from tabularmark_core.errors import RetryableError
from tabularmark_core.signing import VerificationError

if TYPE_CHECKING:  # whoever only checks stamps has no workspace
    from cryptography.x509 import Certificate

    from tabularmark.folder import WorkspaceFolder

_WAIT_SECONDS, _MOST_SECONDS = 5, 20  # for one answer, and for all in one go. The rest are stamped later
_MOST_BYTES = 1 << 20


def _stamp(url: str, digest: str) -> bytes:
    import httpx
    from rfc3161_client import HashAlgorithm, TimestampRequestBuilder, decode_timestamp_response

    builder = TimestampRequestBuilder().data(digest.encode()).hash_algorithm(HashAlgorithm.SHA256)
    request, headers = builder.cert_request(cert_request=True).build(), {"Content-Type": "application/timestamp-query"}
    try:
        answer = httpx.post(url, content=request.as_bytes(), headers=headers, timeout=_WAIT_SECONDS)
        stamp = answer.raise_for_status().content
        if len(stamp) > _MOST_BYTES or decode_timestamp_response(stamp).tst_info.nonce != request.nonce:
            raise ValueError("it answers another request")
        time_of(stamp, digest, ())
    except (httpx.HTTPError, httpx.InvalidURL, ValueError, VerificationError) as error:  # its text may quote the URL
        raise RetryableError(f"The authority in `timestamps` gave no stamp ({type(error).__name__}).") from None
    return stamp


def stamp_commitments(workspace: "WorkspaceFolder") -> str | None:
    """Those that have no stamp yet, if the settings name an authority. Returns any warning."""
    if (url := workspace.settings.timestamps) is None:
        return None
    commitments, end = workspace.vault.commitments, time.monotonic() + _MOST_SECONDS
    for done, digest in enumerate(waiting := commitments.unstamped()):
        try:
            if time.monotonic() > end:
                raise RetryableError("The authority in `timestamps` is slow.")
            stamp = _stamp(url.get_secret_value(), digest)
        except RetryableError as error:
            return f"{error} {len(waiting) - done:,} commitment(s) wait for the next `publish`, or for `serve`."
        commitments.add_stamp(digest, stamp)
    return None


def time_of(stamp: bytes, digest: str, roots: Sequence["Certificate"]) -> datetime:
    """Without any `roots`, only that it is of this commitment is checked, and not who signed it."""
    from rfc3161_client import VerifierBuilder, decode_timestamp_response, errors

    try:
        answer, hashed = decode_timestamp_response(stamp), hashlib.sha256(digest.encode()).digest()
        if answer.status != 0 or answer.tst_info.message_imprint.message != hashed:
            raise VerificationError("A time stamp is not of the commitment that it stands beside.")
        if roots:
            VerifierBuilder(roots=list(roots)).build().verify(answer, hashed)
        return answer.tst_info.gen_time
    except (ValueError, errors.VerificationError):
        raise VerificationError("A time stamp is damaged, or was not signed under that authority.") from None
