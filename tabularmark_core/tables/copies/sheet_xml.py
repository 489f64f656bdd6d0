"""Finds the cells in a worksheet's XML, and writes one anew.

Whether a workbook's formulas may read certain columns. Their stored results would give the unmarked cells away.
"""

import posixpath
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

_FORMULA = re.compile(r"<(?:\w+:)?f\b(?P<attributes>[^>]*?)(?:/>|>(?P<text>[^<]*)<)")
_CELLS = re.compile(r"\$?\b([A-Z]{1,3})\$?\d+(?::\$?([A-Z]{1,3})\$?\d+)?\b(?!\()")
_HARMLESS = re.compile(r"""\b(?!INDIRECT|OFFSET)[\w.]+\(|"[^"]*"|&\w+;|\bTRUE\b|\bFALSE\b""")


def column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters))) - 1


def column_letters(column: int) -> str:
    return (column_letters(column // 26 - 1) if column >= 26 else "") + chr(65 + column % 26)


def _spans(text: str) -> Iterator[range]:
    for first, last in _CELLS.findall(text):
        yield range(column_number(first), column_number(last or first) + 1)


def may_read(xml: str, columns: set[int], title: str, is_own_sheet: bool) -> bool:
    """Only plain references are followed. A name, a table or a whole row or column could be anything."""
    for formula in _FORMULA.finditer(xml):
        text = _HARMLESS.sub(" ", (formula["text"] or "").replace("&quot;", '"'))
        refers_here = is_own_sheet or f"{title}!" in text or f"{title}'!" in text
        rest = _CELLS.sub(" ", re.sub(r"('[^']*'|\w+)!", " ", text))
        if re.search(r"[^\W\d]|:", rest):
            return True
        # A shared formula is written once, and moves with each column that it is filled across.
        reach = max((len(span) - 1 for span in _spans(formula["attributes"])), default=0)
        if refers_here and any(span.start <= column < span.stop + reach for span in _spans(text) for column in columns):
            return True
    return False


_ROW_OR_CELL = re.compile(
    rb"<(?:\w+:)?row\b(?P<row>[^>]*)>"
    rb"|<(?P<prefix>(?:\w+:)?)c\b(?P<attributes>[^>]*?)(?:/>|>(?P<content>.*?)</(?:\w+:)?c>)",
    re.DOTALL,
)
_REFERENCE = re.compile(rb"""\br=["']([A-Z]*)(\d+)""")
_NUMBER = re.compile(rb"v>(-?\d[\d.]*(?:[eE][-+]?\d+)?)<")
_FORMULA_OF_SHEET_XML, _RESULT = re.compile(rb"<(?:\w+:)?f[\s/>]"), re.compile(rb"<(?:\w+:)?(?:v|t)\b[^>/]*>([^<]+)<")
_UNCALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false)""")
_TYPE = re.compile(rb"""\st=["'](\w+)["']""")


def sheet_part(archive: zipfile.ZipFile, title: str) -> str:
    sheet = next(s for s in ElementTree.fromstring(archive.read("xl/workbook.xml")).iter() if _is_sheet(s, title))
    link = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(item.attrib["Target"] for item in links if item.get("Id") == link)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _is_sheet(element: ElementTree.Element, title: str) -> bool:
    return element.tag.endswith("}sheet") and element.get("name") == title


def cells_in(xml: bytes) -> Iterator[tuple[tuple[int, int], re.Match[bytes]]]:
    """Each cell with its row and column. Writers may leave out a reference that follows from the last."""
    row = column = -1
    for found in _ROW_OR_CELL.finditer(xml):
        reference = _REFERENCE.search(found["row"] or found["attributes"] or b"")
        if found["row"] is not None:
            row, column = int(reference[2]) - 1 if reference else row + 1, -1
            continue
        column += 1
        if reference:
            column = column_number(reference[1].decode())
        yield (row, column), found


def without_results(path: Path, title: str, first_row: int) -> list[int]:
    """The columns with formulas that were never worked out. Programs store no result for those, or a zero."""
    with zipfile.ZipFile(path) as archive:
        xml, asks_to_calculate = (
            archive.read(sheet_part(archive, title)),
            _UNCALCULATED.search(archive.read("xl/workbook.xml")),
        )
    results = defaultdict[int, set[bytes | None]](set)
    for (row, column), cell in cells_in(xml) if _FORMULA_OF_SHEET_XML.search(xml) else ():
        if row >= first_row and _FORMULA_OF_SHEET_XML.search(cell["content"] or b""):
            stored, kind = _RESULT.search(cell["content"]), _TYPE.search(cell["attributes"])
            results[column].add(stored[1] if stored else b"" if kind and kind[1] == b"str" else None)
    only_zeros = {column for column, own in results.items() if own <= {b"0", b"0.0"}}
    # One column may be all zeros by right. All of them are not, and nor is one in a workbook that awaits calculation.
    doubted = only_zeros if asks_to_calculate or only_zeros == results.keys() else set()
    return sorted(doubted | {column for column, own in results.items() if None in own})


def rewritten(old: re.Match[bytes], holder: re.Match[bytes] | None, number: float, text: str) -> bytes:
    tag, attributes = old["prefix"], old["attributes"]
    kind = _TYPE.search(attributes)
    if holder is not None:
        new_kind, content = (found[0] if (found := _TYPE.search(holder["attributes"])) else b""), holder["content"]
    elif kind is None or kind[1] == b"n":
        new_kind = kind[0] if kind else b""
        content = b"<%bv>%b</%bv>" % (tag, f"{number:.15g}".encode(), tag)
    elif kind[1] == b"d":
        new_kind, content = kind[0], b"<%bv>%b</%bv>" % (tag, escape(text).encode(), tag)
    else:  # a number kept as text; an inline string is never taken for a formula
        new_kind = b' t="inlineStr"'
        content = b"<%bis><%bt>%b</%bt></%bis>" % (tag, tag, escape(text).encode(), tag, tag)
    attributes = attributes.replace(kind[0], new_kind) if kind else attributes + new_kind
    return b"<%bc%b>%b</%bc>" % (tag, attributes, content, tag)


def moved_serial(cell: re.Match[bytes], days: float | None, otherwise: float) -> float:
    """The number to store for a time that is so many days from this cell's. A workbook counts from a day of its own."""
    stored = _NUMBER.search(cell["content"] or b"")
    return float(stored[1]) + days if stored and days is not None else otherwise
