"""Which files of a folder are the table: those that its format's log names, or else those that pyarrow would read.

Whatever is passed over and could hold rows is named in a note.

The newest version in a folder that has one for each day. A version is a file, or a folder of parts.

Tells a file that is still being written from one that is complete.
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

QUIET_SECONDS = 3
_CUT_OFF_SECONDS = 20
_TEMPORARY_SECONDS = 300
_TEMPORARY = (".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", ".download", "._copying_")


def has_temporary_name(name: str) -> bool:
    return name.lower().endswith(_TEMPORARY) or name.rpartition("/")[2].startswith((".", "~$"))


def files_being_written() -> set[str]:
    """Those that a visible process holds open for writing. Empty on systems without /proc."""
    paths = set()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            for link in (process / "fd").iterdir():
                with suppress(OSError, IndexError):
                    target = str(link.readlink())
                    flags = (process / "fdinfo" / link.name).read_text().split("flags:")[1].split()[0]
                    paths |= {target} if int(flags, 8) & (os.O_WRONLY | os.O_RDWR) else set()
    return paths


def _looks_cut_off(path: Path, size: int) -> bool:
    with path.open("rb") as file:
        head = file.read(4)
        file.seek(max(size - 4, 0))
        tail = file.read(4)
    if head.startswith((b"PK", b"PAR1")):
        return tail != b"PAR1" and not zipfile.is_zipfile(path)
    is_text = all(byte in b"\t\r\n" or 32 <= byte < 127 for byte in head)
    return is_text and not tail.endswith((b"\n", b"\r", b"]", b"}"))


def is_settled(entry: Entry, being_written: set[str]) -> bool:
    """A doubtful file waits longer, but never for ever. An object in a cloud is whole from the moment it is listed."""
    if not isinstance(entry.location, LocalLocation):
        age = time.time() - entry.modified
        if has_temporary_name(entry.name):
            return age > _TEMPORARY_SECONDS
        if isinstance(entry.location, SftpLocation):  # it grows in place, and by a clock that may be ahead of ours
            return abs(age) > _CUT_OFF_SECONDS
        return entry.size > 0 or age > _TEMPORARY_SECONDS  # it may mark a folder whose files are yet to come
    path = entry.location.path
    try:
        quiet = abs(time.time() - path.stat().st_ctime)
    except OSError:
        return False
    if has_temporary_name(entry.name) or str(path.resolve()) in being_written:
        return quiet > _TEMPORARY_SECONDS
    with suppress(OSError):  # a file that cannot be opened goes on, to fail where that is reported
        if QUIET_SECONDS < quiet < _CUT_OFF_SECONDS and _looks_cut_off(path, entry.size):
            return False
    return quiet > QUIET_SECONDS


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
_UNFINISHED = re.compile(r"(?:^|/)(_temporary|\.spark-staging|\.hive-staging)[^/]*/")
_MARKER = re.compile(
    r"(^|/)(_SUCCESS|_(common_)?metadata|_(started|committed)_\w+|\.DS_Store|\.(git)?keep|Thumbs\.db|desktop\.ini)$"
    r"|\.crc$|_\$folder\$$"
)
_MANIFEST = re.compile(r"(?i)manifest|^export_\w*info|\.metadata$")
_MANIFEST_BYTES = 16 << 20
_BLANK_BYTES = 128  # the most that a file of no text takes, packed
_NAMES_SHOWN = 5


@dataclass(frozen=True)
class Listing:
    location: Location
    entries: list[Entry]
    notes: Sequence[str] = ()
    has_changed: Callable[[], bool] = lambda: False  # a table with a log never changes a file
    table: delta.DeltaTable | None = None
    log: Sequence[Entry] = ()  # the further files that reading the `table` takes


def _some(entries: Sequence[Entry]) -> str:
    more = f" and {len(entries) - _NAMES_SHOWN:,} more" if len(entries) > _NAMES_SHOWN else ""
    return ", ".join(printable(entry.name) for entry in entries[:_NAMES_SHOWN]) + more


def _contents(entry: Entry) -> bytes:
    return b"".join(entry.location.read())


def _fetcher(entries: Sequence[Entry], scratch: Path) -> delta.Fetch:
    places = {entry.name: entry.location for entry in entries}

    def fetch(name: str) -> Path:
        place = places[name]
        return place.path if isinstance(place, LocalLocation) else write_chunks(place.read(), scratch_file(scratch))

    return fetch


def _nothing_at(location: Location, passed_over: Sequence[Entry] = ()) -> TabularMarkError:
    others = f" but {_some(passed_over)}, which are hidden, temporary or empty" if passed_over else ""
    return TabularMarkError(f"There is no file at {printable(location.uri)}{others}. Check the path.")


def _one_file(location: Location) -> Listing | None:
    entry = location.entry()
    return Listing(location, [entry], has_changed=lambda: location.entry() != entry) if entry else None


def list_suspect(location: Location, scratch: Path) -> Listing:
    """All that may hold rows, whatever tables they are of."""

    def visible(entries: Sequence[Entry]) -> list[Entry]:
        return [entry for entry in entries if not is_clutter(entry.name) and not has_temporary_name(entry.name)]

    if listing := _one_file(location):
        return listing
    seen = visible(location.entries())
    others, notes = delta.superseded([entry.name for entry in seen], _fetcher(seen, scratch), scratch)
    if not (entries := [entry for entry in seen if entry.name not in others]):
        raise _nothing_at(location)
    return Listing(location, entries, notes, lambda: visible(location.entries()) != seen)


def is_hidden(entry: Entry) -> bool:
    """As to pyarrow and Spark. A partition's column may start with an underscore."""
    names = entry.name.split("/")
    is_private = any(name.startswith(".") or (name.startswith("_") and "=" not in name) for name in names)
    return is_private or has_temporary_name(entry.name) or bool(_MARKER.search(entry.name))


def _refuse_other_formats(names: Sequence[str], folder: str) -> None:
    for what, pattern in _OTHER_FORMATS.items():
        if found := next(filter(None, map(re.compile(f"(^|/){pattern}").search, names)), None):
            fix = "Name the table's own folder" if "Delta" in what else "Export its rows as Parquet to another folder"
            raise TabularMarkError(
                f"{printable(folder)} has files of {what} ({printable(found.string)}). Those may hold deleted rows "
                f"and old versions, which only its log tells apart. {fix}."
            )


def _refuse_a_part_of_a_table(location: Location, locate: Callable[[str], Location]) -> None:
    """A partition, or Iceberg's `data`, has its table's log above it."""
    if found := re.fullmatch(r"(.*?[^/]/[^/]+?)(/data)?(/[^/=]+=[^/]*)*/?", location.uri):
        logs = ("_delta_log", "metadata") if found[1] != location.uri.rstrip("/") else ()
        with suppress(DeniedError):
            names = [f"{log}/{entry.name}" for log in logs for entry in (locate(found[1]) / log).entries()]
            _refuse_other_formats(names, found[1])


def _of_delta(location: Location, entries: Sequence[Entry], scratch: Path) -> Listing:
    by_name, fetch = {entry.name: entry for entry in entries}, _fetcher(entries, scratch)
    with reading(printable(location.name)):
        table = delta.read_log(by_name, fetch, scratch)
    if missing := [name for name in table.files if name not in by_name or ".." in name.split("/")]:
        raise RetryableError(
            f"The log of the Delta table {printable(location.uri)} names {printable(missing[0])}, which is not in its "
            "folder. If the table is a shallow clone, or is being copied, publish a whole one."
        )
    if not table.files:
        raise TabularMarkError(f"The Delta table {printable(location.uri)} has no rows. Check what writes it.")
    log = [
        *delta.log_files(by_name, fetch),
        *(name for name in by_name if re.fullmatch(r"(\w+/)?deletion_vector_[\w-]+\.bin", name)),
    ]
    return Listing(location, [by_name[name] for name in table.files], table=table, log=[by_name[name] for name in log])


def _not_committed(entries: Sequence[Entry]) -> Iterator[Entry]:
    """Databricks notes beside the parts which of them a job has replaced, and which jobs have not ended."""
    removed, open_jobs, names = set[PurePosixPath](), set[tuple[PurePosixPath, str]](), {e.name for e in entries}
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
        path, job = PurePosixPath(entry.name), re.search(r"-tid-(\d+)-", entry.name)
        if path in removed or (job and (path.parent, job[1]) in open_jobs):
            yield entry


def _is_blank(entry: Entry) -> bool:
    if entry.size > _BLANK_BYTES:
        return False
    data = _contents(entry)
    with suppress(zlib.error):
        data = zlib.decompress(data, wbits=31)
    return not data.removeprefix(b"\xef\xbb\xbf").strip()


def _parts_listed(manifest: bytes) -> set[str]:
    """The last names of the files in Redshift's manifest, or in ours."""
    with suppress(ValueError, LookupError, TypeError, AttributeError):
        facts = json.loads(manifest)
        paths = (
            [item["url"] for item in facts["entries"]] if "entries" in facts else [f["name"] for f in facts["files"]]
        )
        return {path.rpartition("/")[2] for path in paths}
    return set()


def _without_manifests(location: Location, entries: list[Entry], notes: list[str]) -> list[Entry]:
    """A manifest is called one, and names a part or is a document among other files. A ship's manifest is data."""
    named = [entry for entry in entries if _MANIFEST.search(entry.location.name) and entry.size <= _MANIFEST_BYTES]
    parts, listed = {entry.location.name for entry in entries if entry not in named}, set[str]()
    for entry in named if parts else ():
        text = _contents(entry)
        is_document = text.lstrip().startswith(b"{") and not any(".json" in name for name in parts)
        words = set(re.findall(r"[^\s\"',/]{4,}", text.decode(errors="replace")))
        if is_document or words & parts or entry.location.name.removesuffix(".metadata") in parts:
            entries, listed = [other for other in entries if other != entry], listed | _parts_listed(text)
    if missing := sorted(listed - parts):
        raise RetryableError(
            f"The manifest in {printable(location.uri)} names {printable(missing[0])}, which is not there. "
            "Try again once the export is whole."
        )
    if listed and (unlisted := [entry for entry in entries if entry.location.name not in listed]):
        notes.append(f"the manifest does not name {_some(unlisted)}; if an earlier export left that, move it away")
    return entries


def list_source(location: Location, scratch: Path, locate: Callable[[str], Location]) -> Listing:
    if listing := _one_file(location):
        return listing
    everything, notes = location.entries(), list[str]()
    if any(entry.name.startswith(delta.LOG) for entry in everything):
        return _of_delta(location, everything, scratch)
    _refuse_other_formats([entry.name for entry in everything], location.uri)
    _refuse_a_part_of_a_table(location, locate)
    if job := next(filter(None, (_UNFINISHED.search(entry.name) for entry in everything)), None):
        raise RetryableError(
            f"{printable(location.uri)} has files under {job[1]}, so a job is still writing it, or failed half way. "
            "Try again once a job has written it in full."
        )
    seen, replaced = [entry for entry in everything if not is_hidden(entry)], set(_not_committed(everything))
    entries = _without_manifests(location, [entry for entry in seen if entry not in replaced], notes)
    entries = [entry for entry in entries if not _is_blank(entry)]
    taken = set(entries)
    passed_over = [entry for entry in everything if entry not in taken and not _MARKER.search(entry.name)]
    if not entries:
        raise _nothing_at(location, passed_over)
    if passed_over:
        notes.insert(0, f"these files are no parts of the table, and no copy has them: {_some(passed_over)}")
    return Listing(location, entries, notes, lambda: [e for e in location.entries() if not is_hidden(e)] != seen)


_DATE = re.compile(r"(?<!\d)(19|20)\d\d(\d{4}|([-_./]\d\d?|/\w+=\d\d?){2})")
_PART = re.compile(r"(?i)(^|[-_./])(part|chunk|shard)[-_.]?\d|(^|/)(\d{6}_\d+|\d{12}|data_\d+(_\d+_\d+)?)(\.|$)")
_DONE = ("_SUCCESS", "_delta_log")


def _version_of(name: str, done: set[str]) -> str:
    """The file or folder that it belongs to: the first that is marked as done or has a date, else the topmost."""
    paths = list(accumulate(name.split("/"), lambda above, own: f"{above}/{own}"))
    marked = (path for path in paths if path in done)
    return next(marked, None) or next(filter(_DATE.search, paths), paths[0])


def _doubt(folder: Location, last: Entry) -> TabularMarkError:
    return TabularMarkError(
        f"The newest file in {printable(folder.uri)}, {printable(last.name)}, may be only one part of a table. Set "
        "`newest: file` (--newest-is) if it is the whole table, or `newest: folder` if its folder is."
    )


def newest(folder: Location, kind: Literal[True, "file", "folder"] = True) -> Location:
    """With `kind` True, the names say whether it is a file or a folder, or else the publisher is asked."""
    if folder.entry():
        return folder
    everything = folder.entries()
    if not (files := [entry for entry in everything if not is_hidden(entry)]):
        raise TabularMarkError(f"There is no file at {printable(folder.uri)}. Check the path.")
    last = max(files, key=lambda entry: (entry.modified, entry.name))
    if kind == "file":
        return last.location
    done = {entry.name.partition(f"/{mark}")[0] for entry in everything for mark in _DONE if f"/{mark}" in entry.name}
    version = _version_of(last.name, done)
    if (
        done
        and version not in done
        and version != last.name
        and all(path.count("/") == version.count("/") for path in done)
    ):
        raise RetryableError(f"{printable(version)} has no _SUCCESS yet, as others have. Try again once it is written.")
    if version == last.name and kind == "folder":
        version = version.rpartition("/")[0]
    if kind == "folder":
        return folder / version if version else folder
    own = [entry for entry in files if entry.name.startswith(f"{version}/")]
    is_split = bool(_PART.search(last.name.removeprefix(f"{version}/"))) and len(files) > 1
    if version == last.name:
        if is_split:
            raise _doubt(folder, last)
        return last.location
    is_split |= "=" in last.name.removeprefix(version) or any(f"{version}/_delta_log/" in e.name for e in everything)
    if len(own) == 1 and not is_split:
        return last.location
    if not is_split and version not in done:
        raise _doubt(folder, last)
    return folder / version
