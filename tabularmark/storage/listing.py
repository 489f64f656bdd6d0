"""Tells which files at a location are the table, and whether they are ready to be read.

- `is_settled` tells a file that is complete from one that is still being written.
- `list_suspect` takes every file that may hold rows.
- `list_source` takes those that the table's log names, or else those that pyarrow would read. Whatever is passed over
  and could hold rows is named in a note.
- `newest` picks the newest version in a folder that has one for each day. A version is a file, or a folder of parts.
"""

import json
import os
import re
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path, PurePosixPath
from typing import Literal

from tabularmark.settings import printable
from tabularmark.storage.base import DeniedError, Entry, Location
from tabularmark.storage.local import LocalLocation
from tabularmark.storage.sftp import SftpLocation
from tabularmark_core.errors import RetryableError, TabularMarkError
from tabularmark_core.tables import delta
from tabularmark_core.tables.copies.splice import write_chunks
from tabularmark_core.tables.formats.sniff import reading
from tabularmark_core.tables.text import scratch_file
from tabularmark_core.tables.unpack import is_clutter

# How long a file must have been left alone to count as complete.
QUIET_SECONDS = 3  # an ordinary local file
_CUT_OFF_SECONDS = 20  # one whose end looks cut off, or one on an SFTP server
_TEMPORARY_SECONDS = 300  # one that has a temporary name, is open for writing, or is an empty object in a cloud

_TEMPORARY_ENDINGS = (".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", ".download", "._copying_")
_TEXT_BYTES = b"\t\r\n" + bytes(range(32, 127))  # white space and printable ASCII

# Formats whose folders keep old rows, and whose logs we do not read; by a file that each has.
_OTHER_FORMATS = {
    "a Hudi table": r"\.hoodie(/|_partition_metadata)",
    "an Iceberg table": r"metadata/[^/]+\.metadata\.json",
    "a Paimon table": r"snapshot/snapshot-\d+$",
    "a transactional table of Hive": r"(base|(delete_)?delta)_\d{7}[\w-]*/",
    "a DuckLake table": r"ducklake-[\da-f-]{36}",
    "the output of a Spark stream": r"_spark_metadata/",
    "a Delta table": delta.LOG,
}
# A table's folder, which may be followed by Iceberg's `data` and by partitions such as `year=2024`.
_WITHIN_TABLE = re.compile(r"(?P<table>.*?[^/]/[^/]+?)(/data)?(/[^/=]+=[^/]*)*/?")
_DELETION_VECTOR = re.compile(r"(\w+/)?deletion_vector_[\w-]+\.bin")
# A folder in which a job of Hadoop, Spark or Hive keeps its output until it ends.
_UNFINISHED = re.compile(r"(?:^|/)(_temporary|\.spark-staging|\.hive-staging)[^/]*/")
# Files that never hold rows, and so are passed over without a note.
_MARKER = re.compile(
    r"(^|/)(_SUCCESS|_(common_)?metadata|_(started|committed)_\w+|\.DS_Store|\.(git)?keep|Thumbs\.db|desktop\.ini)$"
    r"|\.crc$|_\$folder\$$"
)
_MANIFEST = re.compile(r"(?i)manifest|^export_\w*info|\.metadata$")
_MANIFEST_BYTES = 16 << 20  # a larger file is data, whatever it is called
_BLANK_BYTES = 128  # the most that a file of no text takes, packed
_GZIP_WBITS = 31  # has zlib expect gzip's header
_NAMES_SHOWN = 5

# A date in a path, such as 20240131, 2024-01-31 or 2024/month=1/day=31.
_DATE = re.compile(r"(?<!\d)(19|20)\d\d(\d{4}|([-_./]\d\d?|/\w+=\d\d?){2})")
# The name of one part among several, such as part-0, 000000_0 or data_0_0_0.
_PART = re.compile(r"(?i)(^|[-_./])(part|chunk|shard)[-_.]?\d|(^|/)(\d{6}_\d+|\d{12}|data_\d+(_\d+_\d+)?)(\.|$)")
_DONE_MARKERS = ("_SUCCESS", "_delta_log")  # a folder with one of these is a whole version


def _has_temporary_name(name: str) -> bool:
    return name.lower().endswith(_TEMPORARY_ENDINGS) or name.rpartition("/")[2].startswith((".", "~$"))


def files_being_written() -> set[str]:
    """Returns the paths that a visible process holds open for writing. There are none on a system without /proc."""
    paths = set()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            for link in (process / "fd").iterdir():
                with suppress(OSError, IndexError):
                    target = str(link.readlink())
                    flags = (process / "fdinfo" / link.name).read_text().split("flags:")[1].split()[0]
                    if int(flags, 8) & (os.O_WRONLY | os.O_RDWR):
                        paths.add(target)
    return paths


def _looks_cut_off(path: Path, size: int) -> bool:
    """Returns whether a ZIP, Parquet or text file lacks the end that a complete one has."""
    with path.open("rb") as file:
        head = file.read(4)
        file.seek(max(size - 4, 0))
        tail = file.read(4)
    if head.startswith((b"PK", b"PAR1")):
        return tail != b"PAR1" and not zipfile.is_zipfile(path)
    is_text = all(byte in _TEXT_BYTES for byte in head)
    return is_text and not tail.endswith((b"\n", b"\r", b"]", b"}"))


def _is_settled_remotely(entry: Entry) -> bool:
    age = time.time() - entry.modified
    if _has_temporary_name(entry.name):
        return age > _TEMPORARY_SECONDS
    if isinstance(entry.location, SftpLocation):  # it grows in place, and by a clock that may be ahead of ours
        return abs(age) > _CUT_OFF_SECONDS
    # An object in a cloud is whole from the moment it is listed. An empty one may mark a folder of files yet to come.
    return entry.size > 0 or age > _TEMPORARY_SECONDS


def is_settled(entry: Entry, being_written: set[str]) -> bool:
    """Returns whether a file may be taken as complete. A doubtful one waits longer, but never for ever."""
    if not isinstance(entry.location, LocalLocation):
        return _is_settled_remotely(entry)
    path = entry.location.path
    try:
        quiet_seconds = abs(time.time() - path.stat().st_ctime)
    except OSError:
        return False
    if _has_temporary_name(entry.name) or str(path.resolve()) in being_written:
        return quiet_seconds > _TEMPORARY_SECONDS
    with suppress(OSError):  # a file that cannot be opened goes on, to fail where that is reported
        if QUIET_SECONDS < quiet_seconds < _CUT_OFF_SECONDS and _looks_cut_off(path, entry.size):
            return False
    return quiet_seconds > QUIET_SECONDS


@dataclass(frozen=True)
class Listing:
    """The files to read at a location, with notes for the user and a way to tell that they have since changed."""

    location: Location
    entries: list[Entry]
    notes: Sequence[str] = ()
    has_changed: Callable[[], bool] = lambda: False  # a table with a log never changes a file
    table: delta.DeltaTable | None = None
    log: Sequence[Entry] = ()  # the further files that reading the `table` takes


def _first_names(entries: Sequence[Entry]) -> str:
    """Returns the first few names for a message, and how many more there are."""
    more = f" and {len(entries) - _NAMES_SHOWN:,} more" if len(entries) > _NAMES_SHOWN else ""
    return ", ".join(printable(entry.name) for entry in entries[:_NAMES_SHOWN]) + more


def _contents(entry: Entry) -> bytes:
    return b"".join(entry.location.read())


def _fetcher(entries: Sequence[Entry], scratch: Path) -> delta.Fetch:
    """Returns a function that gives the local path of a listed file, and downloads the file if it has to."""
    locations = {entry.name: entry.location for entry in entries}

    def fetch(name: str) -> Path:
        location = locations[name]
        if isinstance(location, LocalLocation):
            return location.path
        return write_chunks(location.read(), scratch_file(scratch))

    return fetch


def _nothing_at(location: Location, passed_over: Sequence[Entry] = ()) -> TabularMarkError:
    others = f" but {_first_names(passed_over)}, which are hidden, temporary or empty" if passed_over else ""
    return TabularMarkError(f"There is no file at {printable(location.uri)}{others}. Check the path.")


def _one_file(location: Location) -> Listing | None:
    """Returns the listing of a location that is a file, and None for any other."""
    entry = location.entry()
    return Listing(location, [entry], has_changed=lambda: location.entry() != entry) if entry else None


def list_suspect(location: Location, scratch: Path) -> Listing:
    """Lists all files that may hold rows, whatever tables they are of."""

    def visible(entries: Sequence[Entry]) -> list[Entry]:
        return [entry for entry in entries if not is_clutter(entry.name) and not _has_temporary_name(entry.name)]

    if listing := _one_file(location):
        return listing
    seen = visible(location.entries())
    superseded, notes = delta.superseded([entry.name for entry in seen], _fetcher(seen, scratch), scratch)
    entries = [entry for entry in seen if entry.name not in superseded]
    if not entries:
        raise _nothing_at(location)
    return Listing(location, entries, notes, lambda: visible(location.entries()) != seen)


def is_hidden(entry: Entry) -> bool:
    """Returns whether pyarrow and Spark would pass a file over. A partition's column may start with an underscore."""
    names = entry.name.split("/")
    is_private = any(name.startswith(".") or (name.startswith("_") and "=" not in name) for name in names)
    return is_private or _has_temporary_name(entry.name) or bool(_MARKER.search(entry.name))


def _refuse_other_formats(names: Sequence[str], folder: str) -> None:
    """Checks that none of a folder's files belongs to a format that keeps old rows beside the current ones."""
    for table_format, pattern in _OTHER_FORMATS.items():
        telltale = re.compile(f"(^|/){pattern}")
        found = next((name for name in names if telltale.search(name)), None)
        if found is None:
            continue
        if "Delta" in table_format:
            fix = "Name the table's own folder"
        else:
            fix = "Export its rows as Parquet to another folder"
        raise TabularMarkError(
            f"{printable(folder)} has files of {table_format} ({printable(found)}). Those may hold deleted rows "
            f"and old versions, which only its log tells apart. {fix}."
        )


def _refuse_a_part_of_a_table(location: Location, locate: Callable[[str], Location]) -> None:
    """Checks that a folder is not a partition, or Iceberg's `data`, whose table has its log further up."""
    match = _WITHIN_TABLE.fullmatch(location.uri)
    if not match or match["table"] == location.uri.rstrip("/"):
        return
    with suppress(DeniedError):
        names = []
        for log in ("_delta_log", "metadata"):
            names += [f"{log}/{entry.name}" for entry in (locate(match["table"]) / log).entries()]
        _refuse_other_formats(names, match["table"])


def _refuse_unfinished_job(location: Location, entries: Sequence[Entry]) -> None:
    for entry in entries:
        if staging := _UNFINISHED.search(entry.name):
            raise RetryableError(
                f"{printable(location.uri)} has files under {staging[1]}, so a job is still writing it, or failed "
                "half way. Try again once a job has written it in full."
            )


def _list_delta_table(location: Location, entries: Sequence[Entry], scratch: Path) -> Listing:
    """Lists the files that a Delta table's log names as current."""
    by_name = {entry.name: entry for entry in entries}
    fetch = _fetcher(entries, scratch)
    with reading(printable(location.name)):
        table = delta.read_log(by_name, fetch, scratch)
    if missing := [name for name in table.files if name not in by_name or ".." in name.split("/")]:
        raise RetryableError(
            f"The log of the Delta table {printable(location.uri)} names {printable(missing[0])}, which is not in its "
            "folder. If the table is a shallow clone, or is being copied, publish a whole one."
        )
    if not table.files:
        raise TabularMarkError(f"The Delta table {printable(location.uri)} has no rows. Check what writes it.")
    deletion_vectors = [name for name in by_name if _DELETION_VECTOR.fullmatch(name)]
    log = [*delta.log_files(by_name, fetch), *deletion_vectors]
    return Listing(location, [by_name[name] for name in table.files], table=table, log=[by_name[name] for name in log])


def _not_committed(entries: Sequence[Entry]) -> Iterator[Entry]:
    """Yields the parts that a job of Databricks has replaced, and those of a job that has not ended.

    Databricks notes both beside the parts, in the files _started_JOB and _committed_JOB.
    """
    names = {entry.name for entry in entries}
    removed: set[PurePosixPath] = set()
    open_jobs: set[tuple[PurePosixPath, str]] = set()  # the folder and the id of each
    for entry in entries:
        path = PurePosixPath(entry.name)
        if path.name.startswith("_committed_"):
            try:
                removed.update(path.with_name(name) for name in json.loads(_contents(entry))["removed"])
            except (ValueError, LookupError, TypeError):
                raise TabularMarkError(
                    f"Databricks' {printable(entry.name)} cannot be read, so replaced files cannot be told from the "
                    "table's. Export its rows to another folder."
                ) from None
        elif path.name.startswith("_started_") and entry.name.replace("_started_", "_committed_") not in names:
            open_jobs.add((path.parent, path.name.removeprefix("_started_")))
    for entry in entries:
        path = PurePosixPath(entry.name)
        job = re.search(r"-tid-(\d+)-", entry.name)
        if path in removed or (job and (path.parent, job[1]) in open_jobs):
            yield entry


def _is_blank(entry: Entry) -> bool:
    """Returns whether a file, which may be gzipped, has nothing but white space and a byte-order mark."""
    if entry.size > _BLANK_BYTES:
        return False
    data = _contents(entry)
    with suppress(zlib.error):
        data = zlib.decompress(data, wbits=_GZIP_WBITS)
    return not data.removeprefix(b"\xef\xbb\xbf").strip()


def _parts_listed(manifest: bytes) -> set[str]:
    """Returns the names, without their folders, of the files in Redshift's manifest or in ours."""
    with suppress(ValueError, LookupError, TypeError, AttributeError):
        facts = json.loads(manifest)
        if "entries" in facts:
            paths = [item["url"] for item in facts["entries"]]
        else:
            paths = [file["name"] for file in facts["files"]]
        return {path.rpartition("/")[2] for path in paths}
    return set()


def _is_manifest(name: str, text: bytes, part_names: set[str]) -> bool:
    """Returns whether a file that is called a manifest is one, since a ship's manifest is data.

    It is one if it names a part, is named after one, or is a JSON document among parts of another format.
    """
    is_document = text.lstrip().startswith(b"{") and not any(".json" in part for part in part_names)
    words = set(re.findall(r"[^\s\"',/]{4,}", text.decode(errors="replace")))
    return is_document or not words.isdisjoint(part_names) or name.removesuffix(".metadata") in part_names


def _without_manifests(location: Location, entries: list[Entry]) -> tuple[list[Entry], list[str]]:
    """Returns the files that are no manifests, and any note on them. Checks that all that a manifest names is there."""
    candidates = [entry for entry in entries if _MANIFEST.search(entry.location.name) and entry.size <= _MANIFEST_BYTES]
    part_names = {entry.location.name for entry in entries if entry not in candidates}
    if not part_names:
        return entries, []

    listed: set[str] = set()
    for candidate in candidates:
        text = _contents(candidate)
        if _is_manifest(candidate.location.name, text, part_names):
            entries = [entry for entry in entries if entry != candidate]
            listed |= _parts_listed(text)
    if missing := sorted(listed - part_names):
        raise RetryableError(
            f"The manifest in {printable(location.uri)} names {printable(missing[0])}, which is not there. "
            "Try again once the export is whole."
        )

    notes = []
    unlisted = [entry for entry in entries if entry.location.name not in listed]
    if listed and unlisted:
        notes.append(
            f"the manifest does not name {_first_names(unlisted)}; if an earlier export left that, move it away"
        )
    return entries, notes


def _not_hidden(entries: Sequence[Entry]) -> list[Entry]:
    return [entry for entry in entries if not is_hidden(entry)]


def list_source(location: Location, scratch: Path, locate: Callable[[str], Location]) -> Listing:
    """Lists the files that are the parts of one table. `locate` opens another address in the same store."""
    if listing := _one_file(location):
        return listing
    everything = location.entries()
    if any(entry.name.startswith(delta.LOG) for entry in everything):
        return _list_delta_table(location, everything, scratch)
    _refuse_other_formats([entry.name for entry in everything], location.uri)
    _refuse_a_part_of_a_table(location, locate)
    _refuse_unfinished_job(location, everything)

    visible = _not_hidden(everything)
    not_committed = set(_not_committed(everything))
    parts, notes = _without_manifests(location, [entry for entry in visible if entry not in not_committed])
    parts = [entry for entry in parts if not _is_blank(entry)]

    taken = set(parts)
    passed_over = [entry for entry in everything if entry not in taken and not _MARKER.search(entry.name)]
    if not parts:
        raise _nothing_at(location, passed_over)
    if passed_over:
        notes.insert(0, f"these files are no parts of the table, and no copy has them: {_first_names(passed_over)}")
    return Listing(location, parts, notes, has_changed=lambda: _not_hidden(location.entries()) != visible)


def _done_folders(entries: Sequence[Entry]) -> set[str]:
    """Returns the subfolders that have a marker which says that they are whole."""
    folders = set()
    for entry in entries:
        for marker in _DONE_MARKERS:
            if f"/{marker}" in entry.name:
                folders.add(entry.name.partition(f"/{marker}")[0])
    return folders


def _version_of(name: str, done: set[str]) -> str:
    """Returns the file or folder that is the version to which a file belongs.

    Going down its path, that is the first that is marked as done, else the first with a date, else the topmost. So
    `eu/2024-01-31/part-0.csv` belongs to `eu/2024-01-31`.
    """
    paths = list(accumulate(name.split("/"), lambda parent, child: f"{parent}/{child}"))
    first_done = next((path for path in paths if path in done), None)
    first_dated = next((path for path in paths if _DATE.search(path)), None)
    return first_done or first_dated or paths[0]


def _require_done_like_others(version: str, done: set[str]) -> None:
    """Checks that a folder is marked as done, if others are and all of those stand as deep as it does."""
    if done and version not in done and all(path.count("/") == version.count("/") for path in done):
        raise RetryableError(f"{printable(version)} has no _SUCCESS yet, as others have. Try again once it is written.")


def _file_or_folder_error(folder: Location, last: Entry) -> TabularMarkError:
    return TabularMarkError(
        f"The newest file in {printable(folder.uri)}, {printable(last.name)}, may be only one part of a table. Set "
        "`newest: file` (--newest-is) if it is the whole table, or `newest: folder` if its folder is."
    )


def newest(folder: Location, kind: Literal[True, "file", "folder"] = True) -> Location:
    """Returns the version in a folder that has its newest file.

    `kind` says whether a version is a file or a folder. With True the names must tell, or else the publisher is asked.
    """
    if folder.entry():
        return folder
    everything = folder.entries()
    files = _not_hidden(everything)
    if not files:
        raise TabularMarkError(f"There is no file at {printable(folder.uri)}. Check the path.")
    last = max(files, key=lambda entry: (entry.modified, entry.name))
    if kind == "file":
        return last.location

    done = _done_folders(everything)
    version = _version_of(last.name, done)
    version_is_file = version == last.name
    if not version_is_file:
        _require_done_like_others(version, done)
    if kind == "folder":
        subfolder = version.rpartition("/")[0] if version_is_file else version
        return folder / subfolder if subfolder else folder

    is_named_as_part = len(files) > 1 and bool(_PART.search(last.name.removeprefix(f"{version}/")))
    if version_is_file:
        if is_named_as_part:
            raise _file_or_folder_error(folder, last)
        return last.location

    is_partitioned = "=" in last.name.removeprefix(version)
    is_delta_table = any(f"{version}/_delta_log/" in entry.name for entry in everything)
    if is_named_as_part or is_partitioned or is_delta_table:
        return folder / version
    version_files = [entry for entry in files if entry.name.startswith(f"{version}/")]
    if len(version_files) == 1:
        return last.location
    if version not in done:
        raise _file_or_folder_error(folder, last)
    return folder / version
