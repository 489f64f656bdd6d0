"""Blobs in Azure Storage."""

import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from http import HTTPStatus
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from tabularmark.settings import Access
from tabularmark.storage import objects
from tabularmark.storage.base import Entry
from tabularmark_core.errors import TabularMarkError

if TYPE_CHECKING:
    from azure.storage.blob import BlobProperties, BlobServiceClient, ContainerClient

_STORE = "Azure"
_MOST_BLOCKS = 50_000  # Azure's limit for one blob
# ACCOUNT.blob.core.windows.net, ACCOUNT.privatelink.blob.core.windows.net or ACCOUNT.z12.blob.storage.azure.net.
_HOST = re.compile(r"(?P<account>[a-z0-9]+)(-\w+)*\.(.+\.)?blob\.(core|storage\.azure)\..+")


def _require_of_account(service: "BlobServiceClient", account: str) -> None:
    """Checks that a client is for this account.

    The client goes where its connection string or endpoint says, whatever the address is.
    """
    host = _HOST.fullmatch(urlsplit(service.url).hostname or "")
    endpoint_account = host["account"] if host else service.account_name
    credential_account = getattr(service.credential, "account_name", None)
    others = [name for name in (endpoint_account, credential_account) if name and name.lower() != account]
    if others:
        raise TabularMarkError(
            f'The connection string or endpoint is for the Azure account "{others[0]}", and the address names '
            f'"{account}". Mend one of them.'
        )


@cache
def _service(account: str, secret: str | None, endpoint: str | None) -> "BlobServiceClient":
    """Returns an account's client. `secret` is a connection string, a shared access signature or the account's key."""
    from azure.identity import DefaultAzureCredential
    from azure.storage.blob import BlobServiceClient, LinearRetry

    if not re.fullmatch(r"[a-z0-9]{3,24}", account):
        raise TabularMarkError(f'"{account}" is not the name of an Azure storage account. Give az://account/container.')
    options: dict[str, Any] = {"connection_timeout": objects.CONNECT_SECONDS, "read_timeout": objects.READ_SECONDS}
    options["retry_policy"] = LinearRetry(backoff=0, random_jitter_range=1, retry_total=2)
    if secret and re.search(r"(?i)(^|;)(AccountName|BlobEndpoint)=", secret):
        service = BlobServiceClient.from_connection_string(secret, **options)
    else:
        credential: DefaultAzureCredential | str | dict[str, str]
        if not secret:
            credential = DefaultAzureCredential()
        elif "sig=" in secret:
            credential = secret
        else:
            credential = {"account_name": account, "account_key": secret}
        service = BlobServiceClient(endpoint or f"https://{account}.blob.core.windows.net", credential, **options)
    _require_of_account(service, account)
    return service


@dataclass(frozen=True)
class AzureLocation:
    """A `Location` in a container of Azure Storage."""

    account: str
    container: str
    key: str
    access: Access

    @property
    def uri(self) -> str:
        return f"az://{self.account}/{self.container}/{self.key}"

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2] or self.container

    def __truediv__(self, name: str) -> "AzureLocation":
        return replace(self, key=f"{self.key}/{name}" if self.key else name)

    @contextmanager
    def _calling(self, action: str) -> Iterator["ContainerClient"]:
        """Yields the container, and turns Azure's errors into ours. `action` is a verb, such as "read"."""
        objects.require_extra("azure.storage.blob", "azure", self.uri)
        from azure.core.exceptions import AzureError, ClientAuthenticationError

        action = f"{action} {self.uri}"
        try:
            service = _service(self.account, objects.secret_of(self.access), self.access.endpoint)
        except ValueError:
            raise TabularMarkError(f"Cannot {action}: its credentials are no connection string. Mend them.") from None
        try:
            yield service.get_container_client(self.container)
        except AzureError as error:
            status = getattr(error, "status_code", None) or None
            if status is None and isinstance(error, ClientAuthenticationError):
                status = HTTPStatus.UNAUTHORIZED.value
            raise objects.refusal(action, _STORE, status) from None

    def _listed(self, blob: "BlobProperties", name: str) -> Entry:
        version = blob.etag.strip('"')
        return Entry(replace(self, key=blob.name), name, blob.size, blob.last_modified.timestamp(), version)

    def beside(self, name: str) -> "AzureLocation":
        return replace(self, key=self.key.removesuffix(self.name) + name)

    def entry(self) -> Entry | None:
        with self._calling("look for") as container:
            if not self.key:
                return None
            client = container.get_blob_client(self.key)
            if not client.exists():
                return None
            blob = client.get_blob_properties()
        return None if blob.metadata.get("hdi_isfolder") else self._listed(blob, self.name)

    def entries(self) -> list[Entry]:
        prefix = f"{self.key}/" if self.key else ""
        with self._calling("list") as container:
            blobs = sorted(container.list_blobs(prefix or None), key=lambda blob: blob.name)
        return objects.without_folder_markers([self._listed(blob, blob.name[len(prefix) :]) for blob in blobs])

    def read(self) -> Iterator[bytes]:
        with self._calling("read") as container:
            yield from container.download_blob(self.key).chunks()

    def write(self, chunks: Iterable[bytes], about_bytes: int = 0) -> None:
        """Uploads blocks, which become a blob only when their list is committed."""
        stream = objects.buffered(chunks)
        block_ids: list[Any] = []
        with self._calling("write") as container:
            blob = container.get_blob_client(self.key)
            while piece := stream.read(objects.piece_bytes(about_bytes, _MOST_BLOCKS)):
                block_id = uuid.uuid4().hex
                blob.stage_block(block_id, piece, validate_content=True)
                block_ids.append(block_id)
            blob.commit_block_list(block_ids)

    def remove(self) -> None:
        with self._calling("remove") as container:
            from azure.core.exceptions import ResourceNotFoundError

            with suppress(ResourceNotFoundError):
                container.delete_blob(self.key, delete_snapshots="include")

    def try_writing(self) -> None:
        """Stages a block and never commits it. That takes the same rights, shows as no file, and goes in a week."""
        with self._calling("write under") as container:
            container.get_blob_client((self / ".check").key).stage_block("check", b"x")

    def link(self, seconds: int) -> str:
        raise objects.no_link(self.uri)
