"""Whether a workbook's formulas may read certain columns. Their stored results would give the unmarked cells away."""

import re
from collections.abc import Iterator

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
