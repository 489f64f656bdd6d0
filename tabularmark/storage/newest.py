"""The newest version in a folder that has one for each day. A version is a file, or a folder of parts."""

import re
from itertools import accumulate
from typing import Literal

from tabularmark.settings import printable
from tabularmark.storage.base import Entry, Location
from tabularmark.storage.listing import is_hidden
from tabularmark_core.errors import RetryableError, TabularMarkError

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
