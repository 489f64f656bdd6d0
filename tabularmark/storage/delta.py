"""A buyer's Delta table, in a folder or on S3. Each delivery is one commit, which bears its sequence.

Has the Delta library reach S3 as boto3 does. It has a client of its own, which is given what boto3 has found.
"""

import os
import re
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc

from tabularmark.storage.base import Location
from tabularmark.storage.local import LocalLocation
from tabularmark.storage.objects import require_extra
from tabularmark.storage.s3 import S3Location
from tabularmark.storage.s3_client import (
    calling,
    certificates_for,
    region_of,
    session_for,
    signer_for,
    status_of,
    upload_options,
)
from tabularmark_core.changes.delta_types import cast_to, widened
from tabularmark_core.changes.files import CHANGE_TYPE, DELETE
from tabularmark_core.changes.roster import ids_in
from tabularmark_core.errors import RetryableError, TabularMarkError
from tabularmark_core.tables.naming import renamed
from tabularmark_core.tables.text import scratch_file

if TYPE_CHECKING:
    from deltalake import DeltaTable
    from mypy_boto3_s3 import S3Client

_one_at_a_time = threading.Lock()


def _may_be_locked(client: "S3Client", bucket: str) -> bool:
    """A bucket with Object Lock takes no upload without a checksum, and some stores take none with this library's."""
    try:
        configuration = client.get_object_lock_configuration(Bucket=bucket).get("ObjectLockConfiguration", {})
    except client.exceptions.ClientError as error:
        return status_of(error) == 403
    return configuration.get("ObjectLockEnabled") == "Enabled"


def _options(location: S3Location) -> dict[str, str]:
    """A role is assumed anew each time, so that each commit has the whole life of its credentials."""
    settings, bucket = location.settings, location.bucket
    with calling(settings, f"reach {location.uri}") as client:
        signer = signer_for(settings, region_of(client, bucket))
        link = signer.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "file"})
        credentials = session_for(settings).get_credentials()
        login = credentials.get_frozen_credentials() if credentials else None
        needs_checksums = _may_be_locked(client, bucket)
    encryption = upload_options(settings)
    options = {
        "aws_access_key_id": login and login.access_key,
        "aws_secret_access_key": login and login.secret_key,
        "aws_session_token": login and login.token,
        "aws_region": signer.meta.region_name,
        "aws_endpoint_url": link.partition("?")[0].removesuffix("/file"),
        "aws_virtual_hosted_style_request": "true",  # which says that the endpoint has the bucket in it
        "aws_allow_http": "true" if link.startswith("http://") else None,
        "aws_checksum_algorithm": "sha256" if needs_checksums else None,
        "aws_server_side_encryption": encryption.get("ServerSideEncryption"),
        "aws_sse_kms_key_id": encryption.get("SSEKMSKeyId"),
    }
    return {name: str(value) for name, value in options.items() if value}


@contextmanager
def logged_in(location: S3Location) -> Iterator[dict[str, str]]:
    """Yields the library's storage options, while it cannot see the AWS_ variables that it would mix into them.

    It has no option for certificates either, only SSL_CERT_FILE. `putenv` leaves `os.environ`, and so boto3, alone.
    """
    options, certificates = _options(location), certificates_for(location.settings)
    hidden = [name for name in os.environ if name.upper().startswith("AWS_")]
    with _one_at_a_time:
        try:
            for name in hidden:
                os.unsetenv(name)
            if certificates:
                os.putenv("SSL_CERT_FILE", certificates)
            yield options
        finally:
            os.unsetenv("SSL_CERT_FILE")
            for name in os.environ.keys() & {*hidden, "SSL_CERT_FILE"}:
                os.putenv(name, os.environ[name])


def cause_of(error: Exception) -> str:
    """Returns the cause and the fix. The library's own message may quote a cell, so only known words are taken."""
    message = str(error)
    if code := re.search(r"<Code>(\w+)</Code>", message) or re.search(r"status code: (\d{3})", message):
        return f"S3 answered {code[1]}. Check the credentials, their rights and the bucket's rules."
    if re.search(r"(?i)certificate|UnknownIssuer", message):
        return "TLS failed. For a private certificate authority, set AWS_CA_BUNDLE."
    if "error sending request" in message:
        return "S3 cannot be reached. Check `s3.endpoint`."
    if failure := re.search(r"\(os error (\d+)\)", message):
        return f"{os.strerror(int(failure[1]))}. Check its folder."
    return f"the library raised {type(error).__name__}. Check that nothing else writes to it."


Changes = Callable[[], Iterable[pa.Table]]  # with `_change_type`. They are read more than once

RESERVED_NAMES = (CHANGE_TYPE, "_commit_version", "_commit_timestamp")  # the change feed adds these columns

_APPLICATION = "tabularmark"
_IS_DELETE = "__tabularmark_delete"  # the change feed keeps the name `_change_type` for itself
_SPILL_BYTES = 512 << 20


def require_possible(location: Location) -> None:
    require_extra("deltalake", "delta", "A Delta table")
    if not isinstance(location, LocalLocation | S3Location):
        raise TabularMarkError(f"A Delta table can stand in a folder or on S3, and not at {location.uri}.")
    if isinstance(location, S3Location) and location.settings.acl:
        raise TabularMarkError(
            "A Delta table cannot be written with an ACL. Have the bucket enforce its owner instead."
        )


def history_warning(buyer: str) -> str:
    return (
        f"The Delta table of {buyer} keeps its history, so its earlier versions and its change feed still show the "
        "rows and columns that their last grant gave. With `keep_days`, those go after so many days."
    )


def _stream(schema: pa.Schema, tables: Iterable[pa.Table]) -> pa.RecordBatchReader:
    batches = (batch for table in tables for batch in cast_to(table, schema).to_batches())
    return pa.RecordBatchReader.from_batches(schema, batches)


def _upserts(changes: Changes) -> Iterator[pa.Table]:
    return (table.filter(pc.not_equal(table[CHANGE_TYPE], DELETE)) for table in changes())


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _statistics_of(row_id: Sequence[str]) -> dict[str, str]:
    """Returns the properties under which the log has the least and greatest ids of each file, and no other cell."""
    names = [f"`{name}`" for name in row_id if {",", "`"}.isdisjoint(name)]
    none = {"delta.dataSkippingNumIndexedCols": "0"}
    return none | {"delta.dataSkippingStatsColumns": ",".join(names)} if names else none


def _same_row(row_id: Sequence[str]) -> str:
    """In a key of several columns an empty cell equals an empty cell, which SQL's nulls do not."""
    cell = "{}.{}" if len(row_id) == 1 else "coalesce(CAST({}.{} AS STRING), '')"
    return " AND ".join(f"{cell.format('s', name)} = {cell.format('t', name)}" for name in map(_quoted, row_id))


@dataclass(frozen=True)
class SchemaChange:
    before: pa.Schema
    new_names: list[str]  # of the columns that it had
    now: pa.Schema

    @property
    def breaking(self) -> list[str]:
        """The columns that go, or get another name or type. Spark reads no change feed across such a commit."""
        return [
            old.name
            for old, name in zip(self.before, self.new_names, strict=True)
            if name != old.name or name not in self.now.names or self.now.field(name).type != old.type
        ]


class BuyersTable:
    def __init__(self, location: Location) -> None:
        require_possible(location)
        self._location, self._uri = location, location.uri

    @contextmanager
    def _opened(self, action: str) -> Iterator[tuple["DeltaTable | None", dict[str, str] | None]]:
        """Yields the table, if there is one, and the options with which to make it."""
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError, TableNotFoundError

        with logged_in(self._location) if isinstance(self._location, S3Location) else nullcontext() as login:
            try:
                try:
                    table = DeltaTable(self._uri, storage_options=login)
                except TableNotFoundError:
                    table = None
                yield table, login
            except (OSError, DeltaError) as error:
                raise RetryableError(f"Cannot {action} the Delta table {self._uri}: {cause_of(error)}") from None

    def sequence(self) -> int | None:
        """Of the last delivery that it has."""
        with self._opened("read") as (table, _):
            return table.transaction_version(_APPLICATION) if table else None

    def change_of_schema(
        self, changes: Changes, schema: pa.Schema, renames: Mapping[str, str], append: bool
    ) -> SchemaChange:
        """Works out what these changes make of its columns. In a feed that is `append`ed to, one that is gone stays."""
        if len({name.lower() for name in schema.names}) < len(schema):
            raise TabularMarkError("A Delta table cannot have two columns that differ only in letter case. Rename one.")
        with self._opened("read") as (table, _):
            before = pa.schema(table.schema().to_arrow()) if table else pa.schema([])
        under_new_names = pa.schema(map(pa.Field.with_name, before, renamed(before.names, renames)))
        schema = schema.remove(schema.get_field_index(CHANGE_TYPE))
        return SchemaChange(before, under_new_names.names, widened(under_new_names, schema, changes, keep_all=append))

    def commit(
        self, changes: Changes, change: SchemaChange, row_id: Sequence[str], manifest: dict[str, Any], scratch: Path
    ) -> None:
        """Trying it again does no harm."""
        from deltalake import CommitProperties, Transaction, write_deltalake

        note = {"release": manifest["release"], "sequence": str(manifest["sequence"])}
        done = CommitProperties(note, app_transactions=[Transaction(_APPLICATION, manifest["sequence"])])
        with self._opened("write") as (table, login):
            if table and table.transaction_version(_APPLICATION) == manifest["sequence"]:
                return
            rows: Iterable[pa.Table] = _upserts(changes)
            options: dict[str, Any] = {"mode": "overwrite", "schema_mode": "overwrite"}
            statistics = _statistics_of(row_id)
            if table and not statistics.items() <= table.metadata().configuration.items():
                table.alter.set_table_properties(statistics)
            is_reshaped = change.breaking or change.now != change.before
            if table is None:
                properties = {"delta.enableChangeDataFeed": "true", **statistics}
                options = {"storage_options": login, "configuration": properties}
            elif is_reshaped and not manifest["whole"]:  # a merge cannot rename, drop or retype a column
                rows = chain(self._untouched(table, changes, change, row_id, scratch), rows)
            elif not manifest["whole"] and row_id and any(some.num_rows for some in changes()):
                if self._merge(table, changes, change.now, row_id, done):
                    return
                rows, options = (), {"mode": "append"}
            elif not manifest["whole"]:
                options = {"mode": "append"}
            write_deltalake(table or self._uri, _stream(change.now, rows), commit_properties=done, **options)

    @staticmethod
    def _untouched(
        table: "DeltaTable", changes: Changes, change: SchemaChange, row_id: Sequence[str], scratch: Path
    ) -> Iterator[pa.Table]:
        """The rows that no change names, with the marks that they have. The library cannot read while it writes."""
        only_id = pa.schema([change.now.field(name) for name in row_id])
        named = (ids_in(cast_to(some, only_id), row_id) for some in changes() if row_id)
        ids = pa.concat_arrays([pa.array([], pa.string()), *named])
        with pa.ipc.new_stream(str(path := scratch_file(scratch)), change.now) as writer:
            for batch in table.to_pyarrow_dataset().to_batches():
                rows = cast_to(pa.table(batch).rename_columns(change.new_names), change.now)
                if row_id:
                    rows = rows.filter(pc.invert(pc.is_in(ids_in(rows, row_id), ids)))
                writer.write_table(rows)
        return map(pa.table, pa.ipc.open_stream(pa.OSFile(str(path))))

    @staticmethod
    def _merge(table: "DeltaTable", changes: Changes, schema: pa.Schema, row_id: Sequence[str], done: Any) -> bool:
        """Whether it made a commit. It makes none if no row is touched."""
        flagged = (some.append_column(_IS_DELETE, pc.equal(some[CHANGE_TYPE], DELETE)) for some in changes())
        source, version = _stream(schema.append(pa.field(_IS_DELETE, pa.bool_())), flagged), table.version()
        cells = {_quoted(name): f"s.{_quoted(name)}" for name in schema.names}
        merge = table.merge(source, _same_row(row_id), "s", "t", max_spill_size=_SPILL_BYTES, commit_properties=done)
        merge = merge.when_matched_delete(f"s.{_IS_DELETE}").when_matched_update(cells)
        merge.when_not_matched_insert(cells, f"NOT s.{_IS_DELETE}").execute()
        return table.version() > version

    def vacuum(self, days: int) -> bool:
        """Removes the files that only versions from longer ago need, in two commits. Says whether there were any."""
        with self._opened("vacuum") as (table, _):
            if table is None:
                return False
            vacuum = partial(table.vacuum, 24 * days, enforce_retention_duration=False, full=True)
            unneeded = set(vacuum(dry_run=True))  # with those that an earlier vacuum has removed
            if unneeded.isdisjoint(entry.name for entry in self._location.entries()):
                return False
            vacuum(dry_run=False)
            return True
