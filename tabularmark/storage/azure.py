"""Blobs in Azure Storage."""

import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from tabularmark.settings import Access
from tabularmark.storage import objects
from tabularmark.storage.base import Entry
from tabularmark_core.errors import TabularMarkError

if TYPE_CHECKING:
    from azure.storage.blob import BlobProperties, BlobServiceClient, ContainerClient

_STORE = "Azure"
_MOST_BLOCKS = 50_000
# ACCOUNT.blob.core.windows.net, ACCOUNT.privatelink.blob.core.windows.net or ACCOUNT.z12.blob.storage.azure.net.
_HOST = re.compile(r"(?P<account>[a-z0-9]+)(-\w+)*\.(.+\.)?blob\.(core|storage\.azure)\..+")


def _require_of_account(service: "BlobServiceClient", account: str) -> None:
    """The client goes where its connection string or endpoint says, whatever the address is."""
    host = _HOST.fullmatch(urlsplit(service.url).hostname or "")
    named = [host["account"] if host else service.account_name, getattr(service.credential, "account_name", None)]
    for other in filter(None, named):
        if other.lower() != account:
            raise TabularMarkError(
                f'The connection string or endpoint is for the Azure account "{other}", and the address names '
                f'"{account}". Mend one of them.'
            )


@cache
def _service(account: str, secret: str | None, endpoint: str | None) -> "BlobServiceClient":
    """`secret` is a connection string, a shared access signature or the account's key."""
    from azure.identity import DefaultAzureCredential
    from azure.storage.blob import BlobServiceClient, LinearRetry

    if not re.fullmatch(r"[a-z0-9]{3,24}", account):
        raise TabularMarkError(f'"{account}" is not the name of an Azure storage account. Give az://account/container.')
    options: dict[str, Any] = {"connection_timeout": objects.CONNECT_SECONDS, "read_timeout": objects.READ_SECONDS}
    options["retry_policy"] = LinearRetry(backoff=0, random_jitter_range=1, retry_total=2)
    if secret and re.search(r"(?i)(^|;)(AccountName|BlobEndpoint)=", secret):
        service = BlobServiceClient.from_connection_string(secret, **options)
    else:
        key = secret if not secret or "sig=" in secret else {"account_name": account, "account_key": secret}
        address = endpoint or f"https://{account}.blob.core.windows.net"
        service = BlobServiceClient(address, key or DefaultAzureCredential(), **options)
    _require_of_account(service, account)
    return service


@dataclass(frozen=True)
class AzureLocation:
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
            status = getattr(error, "status_code", None) or (
                401 if isinstance(error, ClientAuthenticationError) else None
            )
            raise objects.refusal(action, _STORE, status) from None

    def _listed(self, blob: "BlobProperties", name: str) -> Entry:
        version = blob.etag.strip('"')
        return Entry(replace(self, key=blob.name), name, blob.size, blob.last_modified.timestamp(), version)

    def beside(self, name: str) -> "AzureLocation":
        return replace(self, key=self.key.removesuffix(self.name) + name)

    def entry(self) -> Entry | None:
        with self._calling("look for") as container:
            if not self.key or not (client := container.get_blob_client(self.key)).exists():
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
        """Blocks become a blob only when their list is committed."""
        stream, blocks = objects.buffered(chunks), list[Any]()
        with self._calling("write") as container:
            blob = container.get_blob_client(self.key)
            while piece := stream.read(objects.piece_bytes(about_bytes, _MOST_BLOCKS)):
                blocks.append(uuid.uuid4().hex)
                blob.stage_block(blocks[-1], piece, validate_content=True)
            blob.commit_block_list(blocks)

    def remove(self) -> None:
        with self._calling("remove") as container:
            from azure.core.exceptions import ResourceNotFoundError

            with suppress(ResourceNotFoundError):
                container.delete_blob(self.key, delete_snapshots="include")

    def try_writing(self) -> None:
        """A block that is never committed takes the same rights, never shows as a file, and goes in a week."""
        with self._calling("write under") as container:
            container.get_blob_client((self / ".check").key).stage_block("check", b"x")

    def link(self, seconds: int) -> str:
        raise objects.no_link(self.uri)
