"""How a file of delimited text is read, in the terms of the Data Package standard's Table Dialect."""

import re
from typing import Any

from tabularmark_core.tables.formats.delimited.reader import Delimited
from tabularmark_core.tables.formats.delimited.records import Dialect
from tabularmark_core.tables.part import Part

_NO_QUOTE = "\x02"  # the standard cannot say that there is none, so this control character stands in


def _characters(dialect: Dialect) -> dict[str, Any]:
    terms: dict[str, Any] = {"delimiter": dialect.separator.decode(), "doubleQuote": dialect.quoting == "double"}
    if not dialect.has_quotes:
        terms["quoteChar"] = _NO_QUOTE
    if dialect.known_escapes:
        terms["escapeChar"] = "\\"
    return terms | {"skipInitialSpace": dialect.padded}


def _registered_name(encoding: str) -> str:
    """The standard wants IANA's names, where Python has its own."""
    name = re.sub(r"^cp(125\d)$", r"windows-\1", encoding).replace("iso8859", "iso-8859")
    return re.sub(r"-([lb]e)$", r"\1", name)


def how_to_read(part: Part, is_cut: bool = False) -> dict[str, Any]:
    """Returns a resource's `encoding` and `dialect`. What `is_cut` from a part has only its header and rows."""
    if not isinstance(file := part.file, Delimited):
        return {}
    if is_cut:
        header, others = 1 if file.has_names else None, list(range(2, file.layout.header_lines + 1))
    else:
        header, others = file.other_records(part.totals.rows)
    dialect = _characters(file.layout.dialect)
    if header is None:
        dialect["header"] = False
    elif header > 1:
        dialect["headerRows"] = [header]
    if others:
        dialect["commentRows"] = others
    encoding = file.text.encoding
    if file.text.start:  # a byte order mark, by which these two are read
        encoding = re.sub(r"-[lb]e$", "", encoding)
    return {"encoding": _registered_name(encoding), "dialect": dialect}
