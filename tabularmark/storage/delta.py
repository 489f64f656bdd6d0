"""A buyer's Delta table, in a folder or on S3. Each delivery is one commit, which bears its sequence.

The Delta library has a client for S3 of its own. It is given what boto3 has found, so that both reach S3 in one way.
"""

import os
import re
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from http import HTTPStatus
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

Changes = Callable[[], Iterable[pa.Table]]  # yields rows with `_change_type`. They are read more than once

RESERVED_NAMES = (CHANGE_TYPE, "_commit_version", "_commit_timestamp")  # the change feed adds these columns

_NO_OTHER_STATISTICS = "delta.dataSkippingNumIndexedCols"
_APPLICATION = "tabularmark"  # under this name, the table's log has the sequence of its last delivery
_IS_DELETE = "__tabularmark_delete"  # the change feed keeps the name `_change_type` for itself
_SPILL_BYTES = 512 << 20

_environment_lock = threading.Lock()


def _may_be_locked(client: "S3Client", bucket: str) -> bool:
    """Returns whether a bucket has Object Lock, or will not say.

    Such a bucket takes no upload without a checksum, and some stores take none with this library's.
    """
    try:
        configuration = client.get_object_lock_configuration(Bucket=bucket).get("ObjectLockConfiguration", {})
    except client.exceptions.ClientError as error:
        return status_of(error) == HTTPStatus.FORBIDDEN
    return configuration.get("ObjectLockEnabled") == "Enabled"


def _storage_options(location: S3Location) -> dict[str, str]:
    """Returns the options with which the library reaches a bucket as boto3 does.

    A role is assumed anew each time, so that each commit has the whole life of its credentials.
    """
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
    options, certificates = _storage_options(location), certificates_for(location.settings)
    hidden = [name for name in os.environ if name.upper().startswith("AWS_")]
    with _environment_lock:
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


def _cause_of(error: Exception) -> str:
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


def require_possible(location: Location) -> None:
    """Checks that a Delta table can be written at this location."""
    require_extra("deltalake", "delta", "A Delta table")
    if not isinstance(location, LocalLocation | S3Location):
        raise TabularMarkError(f"A Delta table can stand in a folder or on S3, and not at {location.uri}.")
    if isinstance(location, S3Location) and location.settings.acl:
        raise TabularMarkError(
            "A Delta table cannot be written with an ACL. Have the bucket enforce its owner instead."
        )


def history_warning(buyer: str) -> str:
    """Returns the warning that a buyer's table still shows what an earlier grant gave."""
    return (
        f"The Delta table of {buyer} keeps its history, so its earlier versions and its change feed still show the "
        "rows and columns that their last grant gave. With `keep_days`, those go after so many days."
    )


def _stream(schema: pa.Schema, tables: Iterable[pa.Table]) -> pa.RecordBatchReader:
    """Returns the rows of these tables as one stream, cast to the schema."""
    batches = (batch for table in tables for batch in cast_to(table, schema).to_batches())
    return pa.RecordBatchReader.from_batches(schema, batches)


def _upserts(changes: Changes) -> Iterator[pa.Table]:
    return (table.filter(pc.not_equal(table[CHANGE_TYPE], DELETE)) for table in changes())


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _statistics_of(row_id: Sequence[str]) -> dict[str, str]:
    """Returns the properties under which the log has the least and greatest ids of each file, and no other cell."""
    properties = {_NO_OTHER_STATISTICS: "0"}
    names = [f"`{name}`" for name in row_id if "," not in name and "`" not in name]
    if names:
        properties["delta.dataSkippingStatsColumns"] = ",".join(names)
    return properties


def _same_row(row_id: Sequence[str]) -> str:
    """Returns the SQL condition that a row of the source `s` has the id of one of the target `t`.

    In a key of several columns an empty cell equals an empty cell, which SQL's nulls do not.
    """
    names = [_quoted(name) for name in row_id]
    if len(names) == 1:
        return f"s.{names[0]} = t.{names[0]}"
    return " AND ".join(
        f"coalesce(CAST(s.{name} AS STRING), '') = coalesce(CAST(t.{name} AS STRING), '')" for name in names
    )


@dataclass(frozen=True)
class SchemaChange:
    """A table's columns before a delivery and after it."""

    before: pa.Schema
    new_names: list[str]  # what each column of `before` is called now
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
    """The Delta table that one buyer gets of a dataset. The first commit makes it."""

    def __init__(self, location: Location) -> None:
        require_possible(location)
        self._location = location
        self._uri = location.uri

    @contextmanager
    def _opened(self, action: str) -> Iterator[tuple["DeltaTable | None", dict[str, str] | None]]:
        """Yields the table, if there is one, and the options with which to make it."""
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError, TableNotFoundError

        logging_in = logged_in(self._location) if isinstance(self._location, S3Location) else nullcontext()
        with logging_in as login:
            try:
                try:
                    table = DeltaTable(self._uri, storage_options=login)
                except TableNotFoundError:
                    table = None
                yield table, login
            except (OSError, DeltaError) as error:
                raise RetryableError(f"Cannot {action} the Delta table {self._uri}: {_cause_of(error)}") from None

    def sequence(self) -> int | None:
        """Returns the sequence of the last delivery that the table has, or None if it has none."""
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
        new_names = renamed(before.names, renames)
        under_new_names = pa.schema([field.with_name(name) for field, name in zip(before, new_names, strict=True)])
        schema = schema.remove(schema.get_field_index(CHANGE_TYPE))
        return SchemaChange(before, under_new_names.names, widened(under_new_names, schema, changes, keep_all=append))

    def commit(
        self, changes: Changes, change: SchemaChange, row_id: Sequence[str], manifest: dict[str, Any], scratch: Path
    ) -> None:
        """Applies one delivery in a commit that bears its sequence. Trying it again does no harm."""
        from deltalake import CommitProperties, Transaction, write_deltalake

        note = {"release": manifest["release"], "sequence": str(manifest["sequence"])}
        properties = CommitProperties(note, app_transactions=[Transaction(_APPLICATION, manifest["sequence"])])
        with self._opened("write") as (table, login):
            if table and table.transaction_version(_APPLICATION) == manifest["sequence"]:
                return
            rows: Iterable[pa.Table] = _upserts(changes)
            statistics = _statistics_of(row_id)
            configured = table.metadata().configuration if table else {}
            if table and _NO_OTHER_STATISTICS in configured and not statistics.items() <= configured.items():
                table.alter.set_table_properties(statistics)  # the id has another name, which takes its own commit
            is_reshaped = change.breaking or change.now != change.before

            options: dict[str, Any]
            if table is None:
                configuration = {"delta.enableChangeDataFeed": "true", **statistics}
                options = {"storage_options": login, "configuration": configuration}
            elif manifest["whole"]:
                options = {"mode": "overwrite", "schema_mode": "overwrite"}
            elif is_reshaped:  # a merge cannot rename, drop or retype a column
                rows = chain(self._untouched(table, changes, change, row_id, scratch), rows)
                options = {"mode": "overwrite", "schema_mode": "overwrite"}
            elif row_id and any(batch.num_rows for batch in changes()):
                if self._merge(table, changes, change.now, row_id, properties):
                    return
                rows = ()  # no row was touched, and an empty commit has to bear the sequence
                options = {"mode": "append"}
            else:
                options = {"mode": "append"}
            write_deltalake(table or self._uri, _stream(change.now, rows), commit_properties=properties, **options)

    @staticmethod
    def _untouched(
        table: "DeltaTable", changes: Changes, change: SchemaChange, row_id: Sequence[str], scratch: Path
    ) -> Iterator[pa.Table]:
        """Returns the rows that no change names, in the new schema and with the marks that they have.

        They go through a scratch file, as the library cannot read while it writes.
        """
        id_schema = pa.schema([change.now.field(name) for name in row_id])
        ids_by_batch = [pa.array([], pa.string())]
        for batch in changes():
            if row_id:
                ids_by_batch.append(ids_in(cast_to(batch, id_schema), row_id))
        changed_ids = pa.concat_arrays(ids_by_batch)

        path = str(scratch_file(scratch))
        with pa.ipc.new_stream(path, change.now) as writer:
            for batch in table.to_pyarrow_dataset().to_batches():
                rows = cast_to(pa.table(batch).rename_columns(change.new_names), change.now)
                if row_id:
                    rows = rows.filter(pc.invert(pc.is_in(ids_in(rows, row_id), changed_ids)))
                writer.write_table(rows)
        return map(pa.table, pa.ipc.open_stream(pa.OSFile(path)))

    @staticmethod
    def _merge(
        table: "DeltaTable", changes: Changes, schema: pa.Schema, row_id: Sequence[str], properties: Any
    ) -> bool:
        """Merges the changes in by id, and returns whether that made a commit. It makes none if no row is touched."""
        flagged = (batch.append_column(_IS_DELETE, pc.equal(batch[CHANGE_TYPE], DELETE)) for batch in changes())
        source = _stream(schema.append(pa.field(_IS_DELETE, pa.bool_())), flagged)
        version_before = table.version()
        cells = {_quoted(name): f"s.{_quoted(name)}" for name in schema.names}
        merge = table.merge(
            source, _same_row(row_id), "s", "t", max_spill_size=_SPILL_BYTES, commit_properties=properties
        )
        merge = merge.when_matched_delete(f"s.{_IS_DELETE}").when_matched_update(cells)
        merge.when_not_matched_insert(cells, f"NOT s.{_IS_DELETE}").execute()
        return table.version() > version_before

    def vacuum(self, days: int) -> bool:
        """Removes the files that only versions from longer ago need, in two commits. Says whether there were any.

        It also drops the log's entries of over 30 days ago, which the library does only behind a checkpoint.
        """
        with self._opened("vacuum") as (table, _):
            if table is None:
                return False
            table.create_checkpoint()
            table.cleanup_metadata()
            hours = 24 * days
            vacuum = partial(table.vacuum, hours, enforce_retention_duration=False, full=True)
            unneeded = set(vacuum(dry_run=True))  # with those that an earlier vacuum has removed
            if unneeded.isdisjoint(entry.name for entry in self._location.entries()):
                return False
            vacuum(dry_run=False)
            return True
