"""Works on a worksheet's XML: finds its cells, tells what its formulas read and store, and writes a cell anew.

Rows and columns count from 0 here. Any tag may have a namespace prefix, which a new cell keeps.
"""

import posixpath
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

_ROW_OR_CELL = re.compile(
    rb"<(?:\w+:)?row\b(?P<row>[^>]*)>"
    rb"|<(?P<prefix>(?:\w+:)?)c\b(?P<attributes>[^>]*?)(?:/>|>(?P<content>.*?)</(?:\w+:)?c>)",
    re.DOTALL,
)
_REFERENCE = re.compile(rb"""\br=["']([A-Z]*)(\d+)""")
_TYPE = re.compile(rb"""\st=["'](\w+)["']""")
_NUMBER = re.compile(rb"v>(-?\d[\d.]*(?:[eE][-+]?\d+)?)<")

_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[\s/>]")
_RESULT = re.compile(rb"<(?:\w+:)?(?:v|t)\b[^>/]*>([^<]+)<")
_UNCALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false)""")

_FORMULA = re.compile(r"<(?:\w+:)?f\b(?P<attributes>[^>]*?)(?:/>|>(?P<text>[^<]*)<)")
_CELL_RANGE = re.compile(r"\$?\b([A-Z]{1,3})\$?\d+(?::\$?([A-Z]{1,3})\$?\d+)?\b(?!\()")
# What refers to no cell in a formula: strings, entities, truth values, and the names of all functions but two.
_HARMLESS = re.compile(r"""\b(?!INDIRECT|OFFSET)[\w.]+\(|"[^"]*"|&\w+;|\bTRUE\b|\bFALSE\b""")


def _column_number(letters: str) -> int:
    """Returns 0 for A, 25 for Z and 26 for AA."""
    return sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters))) - 1


def column_letters(column: int) -> str:
    """Returns A for 0, Z for 25 and AA for 26."""
    leading = column_letters(column // 26 - 1) if column >= 26 else ""
    return leading + chr(ord("A") + column % 26)


def sheet_part(archive: zipfile.ZipFile, title: str) -> str:
    """Returns the name, in the archive, of the XML of the sheet with this title."""
    workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    sheet = next(element for element in workbook.iter() if _is_sheet(element, title))
    link = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(item.attrib["Target"] for item in links if item.get("Id") == link)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _is_sheet(element: ElementTree.Element, title: str) -> bool:
    return element.tag.endswith("}sheet") and element.get("name") == title


def cells_in(xml: bytes) -> Iterator[tuple[tuple[int, int], re.Match[bytes]]]:
    """Yields each cell's row and column with its match. Writers may omit a reference that follows from the last."""
    row = column = -1
    for found in _ROW_OR_CELL.finditer(xml):
        reference = _REFERENCE.search(found["row"] or found["attributes"] or b"")
        if found["row"] is not None:
            row = int(reference[2]) - 1 if reference else row + 1
            column = -1
            continue
        column += 1
        if reference:
            column = _column_number(reference[1].decode())
        yield (row, column), found


def _column_ranges(text: str) -> Iterator[range]:
    """Yields the columns of each reference such as B2 or B2:D9."""
    for first, last in _CELL_RANGE.findall(text):
        yield range(_column_number(first), _column_number(last or first) + 1)


def formulas_may_read(xml: str, columns: set[int], title: str, is_same_sheet: bool) -> bool:
    """Checks whether a formula in `xml` may read these columns of the sheet `title`.

    Its stored result would give the unmarked cells away. Only plain references are followed: a name, a table or a whole
    row or column could be anything.
    """
    for formula in _FORMULA.finditer(xml):
        text = _HARMLESS.sub(" ", (formula["text"] or "").replace("&quot;", '"'))
        without_references = _CELL_RANGE.sub(" ", re.sub(r"('[^']*'|\w+)!", " ", text))
        if re.search(r"[^\W\d]|:", without_references):
            return True
        if not (is_same_sheet or f"{title}!" in text or f"{title}'!" in text):
            continue
        # A shared formula is written once, and moves with each column that it is filled across.
        reach = max((len(filled) - 1 for filled in _column_ranges(formula["attributes"])), default=0)
        for referred in _column_ranges(text):
            if any(referred.start <= column < referred.stop + reach for column in columns):
                return True
    return False


def _stored_result(cell: re.Match[bytes]) -> bytes | None:
    """Returns the result that a formula's cell has stored, or None. A result of text may be empty."""
    if stored := _RESULT.search(cell["content"]):
        return stored[1]
    kind = _TYPE.search(cell["attributes"])
    return b"" if kind and kind[1] == b"str" else None


def uncalculated_columns(path: Path, title: str, first_row: int) -> list[int]:
    """Returns the columns with formulas that were never worked out. Programs store no result for those, or a zero."""
    with zipfile.ZipFile(path) as archive:
        xml = archive.read(sheet_part(archive, title))
        asks_to_calculate = _UNCALCULATED.search(archive.read("xl/workbook.xml"))
    if not _FORMULA_TAG.search(xml):
        return []
    results_by_column = defaultdict[int, set[bytes | None]](set)
    for (row, column), cell in cells_in(xml):
        if row >= first_row and _FORMULA_TAG.search(cell["content"] or b""):
            results_by_column[column].add(_stored_result(cell))
    uncalculated = {column for column, results in results_by_column.items() if None in results}
    only_zeros = {column for column, results in results_by_column.items() if results <= {b"0", b"0.0"}}
    # One column may be all zeros by right. All of them are not, and nor is one in a workbook that awaits calculation.
    if asks_to_calculate or only_zeros == results_by_column.keys():
        uncalculated |= only_zeros
    return sorted(uncalculated)


def rewritten_cell(old: re.Match[bytes], holder: re.Match[bytes] | None, number: float, text: str) -> bytes:
    """Returns the XML of a cell with a new value, in the old one's style.

    `holder` is a cell that already holds the new value, whose type and content are then copied.
    """
    prefix = old["prefix"]
    kind = _TYPE.search(old["attributes"])
    if holder is not None:
        holder_kind = _TYPE.search(holder["attributes"])
        new_kind = holder_kind[0] if holder_kind else b""
        content = holder["content"]
    elif kind is None or kind[1] == b"n":
        new_kind = kind[0] if kind else b""
        content = tagged(prefix, b"v", f"{number:.15g}".encode())
    elif kind[1] == b"d":
        new_kind = kind[0]
        content = tagged(prefix, b"v", escape(text).encode())
    else:  # a number kept as text; an inline string is never taken for a formula
        new_kind = b' t="inlineStr"'
        content = tagged(prefix, b"is", tagged(prefix, b"t", escape(text).encode()))
    attributes = old["attributes"].replace(kind[0], new_kind) if kind else old["attributes"] + new_kind
    return tagged(prefix, b"c", content, attributes)


def tagged(prefix: bytes, tag: bytes, content: bytes, attributes: bytes = b"") -> bytes:
    """Returns an element of XML. `prefix` ends in its colon, and `attributes` start with their space."""
    return b"<%b%b%b>%b</%b%b>" % (prefix, tag, attributes, content, prefix, tag)


def moved_serial(cell: re.Match[bytes], days: float | None, otherwise: float) -> float:
    """Returns the number to store for a time that is `days` from this cell's, or `otherwise` if it is no such time.

    The stored number is moved, since each workbook counts from a day of its own.
    """
    stored = _NUMBER.search(cell["content"] or b"")
    return float(stored[1]) + days if stored and days is not None else otherwise
