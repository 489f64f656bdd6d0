"""Records with a line for each cell, as after psql's \\x and mysql's \\G, or in a plain YAML list."""

import re
from collections import Counter
from pathlib import Path

from tabularmark_core.tables.base import Notes
from tabularmark_core.tables.suspect_formats.spool import Found, Spool, note_the_rest
from tabularmark_core.tables.text import TextFile

_HEADING = re.compile(r"[-+]+\[ RECORD \d+ \][-+]*|\*+ \d+\. row \*+|Row \d+:|[-\u2500]*")
_FIELD = re.compile(r"[- ]*+(?P<name>[^\W\d][^:=|,;\t]{0,100}?) *+(?::| [=|]|(?<= )[=|])(?: ++(?P<value>.*))?")
_FEWEST_RECORDS = 5


def is_vertical(head: str) -> bool:
    """Most lines are a name and a value, and a few names come again and again, never twice running."""
    lines = [line for line in head.splitlines()[:2000] if not _HEADING.fullmatch(line.strip())]
    names = [
        field["name"] for line in lines if (field := _FIELD.fullmatch(line)) and " | " not in (field["value"] or "")
    ]
    counts = Counter(names)
    repeated = sum(count for count in counts.values() if count >= _FEWEST_RECORDS)
    return repeated > 0.8 * len(lines) and not any(map(str.__eq__, names, names[1:]))


def read_vertical(text: TextFile, scratch: Path, notes: Notes) -> Found:
    spool, unread, record = Spool(scratch), 0, dict[str, str | None]()
    for line in text.lines():
        if _HEADING.fullmatch(line.strip()):
            continue
        if not (field := _FIELD.fullmatch(line)):
            unread += len(line)
            continue
        if field["name"] in record:
            spool.add_record("records", record)
            record = {}
        record[field["name"]] = re.sub(r"""^(['"])(.*)\1$""", r"\2", field["value"] or "")
    spool.add_record("records", record)
    note_the_rest(notes, unread, text.utf8.stat().st_size)
    return spool.tables()
