"""Asks a Prefect server through Prefect's own client, so that its settings for TLS, proxies and keys apply."""

import ssl
from contextlib import AbstractContextManager
from typing import Any

import httpx
from prefect.client.orchestration import SyncPrefectClient
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, get_current_settings, temporary_settings

from tabularmark_core.errors import RetryableError, TabularMarkError

_ANSWER_SECONDS = 10


def without_retries() -> AbstractContextManager[Any]:
    """For callers that try again themselves. Prefect's retries would keep them waiting for a minute."""
    return temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 0})


def _is_about_tls(error: BaseException | None) -> bool:
    return error is not None and (
        isinstance(error, ssl.SSLError) or _is_about_tls(error.__cause__ or error.__context__)
    )


def fault_of(error: httpx.HTTPError) -> TabularMarkError:
    server = f"The Prefect server at {error.request.url.host}"
    if _is_about_tls(error):
        return TabularMarkError(
            f"{server} fails the TLS check. For a private certificate authority, set PREFECT_API_SSL_CERT_FILE."
        )
    if isinstance(error, httpx.HTTPStatusError) and (status := error.response.status_code) < 500:
        return TabularMarkError(
            f"{server} answers {status}. Check PREFECT_API_URL, which ends in /api on a server of your own, "
            "and PREFECT_API_AUTH_STRING or PREFECT_API_KEY."
        )
    return RetryableError(f"{server} does not answer.")


def require_answer(api: str) -> None:
    settings = get_current_settings().api
    auth, key = (secret and secret.get_secret_value() for secret in (settings.auth_string, settings.key))
    options: dict[str, Any] = {"auth_string": auth, "api_key": key, "httpx_settings": {"timeout": _ANSWER_SECONDS}}
    try:
        with without_retries(), SyncPrefectClient(api, **options) as client:
            client.hello()  # unlike /health, it needs the credentials
    except httpx.HTTPError as error:
        raise fault_of(error) from None
