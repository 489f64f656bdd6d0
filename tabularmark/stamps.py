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
    from rfc3161_client import TimeStampResponse

    from tabularmark.folder import WorkspaceFolder

_WAIT_SECONDS = 5  # for one answer
_MOST_SECONDS = 20  # for all in one go. The rest are stamped later
_MOST_BYTES = 1 << 20  # a longer answer is not parsed
_GRANTED = 0  # the status of an answer that holds the stamp as it was asked for
# The names of two moments in the vault: when stamps first failed, and when the alert about that was raised.
_MISSING_SINCE = "time stamps missing"
_ALERTED = "time stamps missed"
_PATIENCE_SECONDS = 6 * 3600  # before an alert. An authority is often down for less


def _decoded(stamp: bytes) -> "TimeStampResponse":
    """Parses a stamp, or raises ValueError.

    Authorities list their certificates in any order, and the reader takes only DER's. That list is not signed, so the
    stamp is encoded anew first.
    """
    from pyasn1.codec.der import decoder, encoder
    from pyasn1.error import PyAsn1Error
    from pyasn1_modules import rfc3161, rfc5652
    from rfc3161_client import decode_timestamp_response

    try:
        answer = decoder.decode(stamp, rfc3161.TimeStampResp())[0]
        token = answer["timeStampToken"]
        token["content"] = encoder.encode(decoder.decode(token["content"], rfc5652.SignedData())[0])
        return decode_timestamp_response(encoder.encode(answer))
    except PyAsn1Error:
        raise ValueError("it is no time stamp") from None


def _request_stamp(url: str, digest: str) -> bytes:
    """Asks the authority at `url` for a stamp of a commitment's digest, and returns it once it is checked."""
    import httpx
    from rfc3161_client import HashAlgorithm, TimestampRequestBuilder

    builder = TimestampRequestBuilder().data(digest.encode()).hash_algorithm(HashAlgorithm.SHA256)
    request = builder.cert_request(cert_request=True).build()
    headers = {"Content-Type": "application/timestamp-query"}
    try:
        answer = httpx.post(url, content=request.as_bytes(), headers=headers, timeout=_WAIT_SECONDS)
        stamp = answer.raise_for_status().content
        if len(stamp) > _MOST_BYTES or _decoded(stamp).tst_info.nonce != request.nonce:
            raise ValueError("it answers another request")
        time_of(stamp, digest, ())
    except (httpx.HTTPError, httpx.InvalidURL, ValueError, VerificationError) as error:  # its text may quote the URL
        raise RetryableError(f"The authority in `timestamps` gave no stamp ({type(error).__name__}).") from None
    return stamp


def _alert_if_it_lasts(workspace: "WorkspaceFolder", warning: str) -> None:
    """Notes that stamps are missing, and raises an alert if that has lasted. There is one until stamps come again."""
    from tabularmark.alerts import messages
    from tabularmark.alerts.sending import raise_alert

    moments = workspace.vault.moments.all()
    if _MISSING_SINCE not in moments:
        workspace.vault.moments.note(_MISSING_SINCE)
    elif _ALERTED not in moments and time.time() - moments[_MISSING_SINCE] > _PATIENCE_SECONDS:
        raise_alert(workspace, messages.about_stamps(moments[_MISSING_SINCE], warning))
        workspace.vault.moments.note(_ALERTED)


def stamp_commitments(workspace: "WorkspaceFolder") -> str | None:
    """Gets a stamp for each commitment that has none, if the settings name an authority. Returns any warning."""
    url = workspace.settings.timestamps
    if url is None:
        return None
    commitments = workspace.vault.commitments
    deadline = time.monotonic() + _MOST_SECONDS
    waiting = commitments.unstamped()
    for done, digest in enumerate(waiting):
        try:
            if time.monotonic() > deadline:
                raise RetryableError("The authority in `timestamps` is slow.")
            stamp = _request_stamp(url.get_secret_value(), digest)
        except RetryableError as error:
            warning = f"{error} {len(waiting) - done:,} commitment(s) wait for the next `publish`, or for `serve`."
            _alert_if_it_lasts(workspace, warning)
            return warning
        commitments.add_stamp(digest, stamp)
    if waiting:
        workspace.vault.moments.forget([_MISSING_SINCE, _ALERTED])
    return None


def time_of(stamp: bytes, digest: str, roots: Sequence["Certificate"]) -> datetime:
    """Checks a stamp of the commitment with this digest, and returns the time that it vouches for.

    Without any `roots`, it checks only that the stamp is of this commitment, and not who signed it.
    """
    from rfc3161_client import VerifierBuilder, errors

    try:
        answer = _decoded(stamp)
        hashed = hashlib.sha256(digest.encode()).digest()
        if answer.status != _GRANTED or answer.tst_info.message_imprint.message != hashed:
            raise VerificationError("A time stamp is not of the commitment that it stands beside.")
        if roots:
            VerifierBuilder(roots=list(roots)).build().verify(answer, hashed)
        return answer.tst_info.gen_time
    except (ValueError, errors.VerificationError):
        raise VerificationError("A time stamp is damaged, or was not signed under that authority.") from None
