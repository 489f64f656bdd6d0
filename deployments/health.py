"""Asks a Prefect server through Prefect's own client, so that its settings for TLS, proxies and keys apply."""

import ssl
from contextlib import AbstractContextManager
from http import HTTPStatus
from typing import Any

import httpx
from prefect.client.orchestration import SyncPrefectClient
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, get_current_settings, temporary_settings

from tabularmark_core.errors import RetryableError, TabularMarkError

_ANSWER_SECONDS = 10


def without_retries() -> AbstractContextManager[Any]:
    """Turns Prefect's retries off, for callers that try again themselves and would be kept waiting for a minute."""
    return temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 0})


def _is_about_tls(error: BaseException | None) -> bool:
    """Checks whether an error, or any in its chain of causes, is one of TLS."""
    if error is None:
        return False
    return isinstance(error, ssl.SSLError) or _is_about_tls(error.__cause__ or error.__context__)


def fault_of(error: httpx.HTTPError) -> TabularMarkError:
    """Returns the error to show for a failed request to Prefect. It is retryable unless a setting must be wrong."""
    server = f"The Prefect server at {error.request.url.host}"
    if _is_about_tls(error):
        return TabularMarkError(
            f"{server} fails the TLS check. For a private certificate authority, set PREFECT_API_SSL_CERT_FILE."
        )
    if isinstance(error, httpx.HTTPStatusError) and error.response.status_code < HTTPStatus.INTERNAL_SERVER_ERROR:
        status = error.response.status_code
        return TabularMarkError(
            f"{server} answers {status}. Check PREFECT_API_URL, which ends in /api on a server of your own, "
            "and PREFECT_API_AUTH_STRING or PREFECT_API_KEY."
        )
    return RetryableError(f"{server} does not answer.")


def require_answer(api: str) -> None:
    """Raises unless the server at `api` answers, and accepts the credentials in Prefect's settings."""
    settings = get_current_settings().api
    auth = settings.auth_string and settings.auth_string.get_secret_value()
    key = settings.key and settings.key.get_secret_value()
    options: dict[str, Any] = {"auth_string": auth, "api_key": key, "httpx_settings": {"timeout": _ANSWER_SECONDS}}
    try:
        with without_retries(), SyncPrefectClient(api, **options) as client:
            client.hello()  # unlike /health, it needs the credentials
    except httpx.HTTPError as error:
        raise fault_of(error) from None
