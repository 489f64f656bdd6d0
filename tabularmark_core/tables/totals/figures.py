"""The numbers in a cell or a line of text, each as exactly as it is written."""

import re
from dataclasses import dataclass, replace
from decimal import Decimal

from tabularmark_core.tables.cells.numbers import decimal_mark, exact_number, is_number
from tabularmark_core.tables.copies.spelling import spelling_of

_SIGNS = "-\u2212()+"


@dataclass(frozen=True)
class Figure:
    span: tuple[int, int]  # in the cell
    text: str
    number: Decimal  # with as many decimals as are shown
    decimal: str
    fills_cell: bool

    @property
    def places(self) -> int:
        return -int(self.number.as_tuple().exponent)

    @property
    def digits(self) -> int:
        return len(self.number.as_tuple().digits)

    def respelled(self, number: Decimal) -> str:
        """A sum may cross zero, which a marked cell never does."""
        text = self.text
        if (number < 0) != (self.number < 0):
            bare = re.sub(rf"(?<![eE])[{_SIGNS}]", "", text)
            text = re.sub(r"(?=\S)", "-", bare, count=1) if number < 0 else bare
        shown = min(self.places, -int(number.as_tuple().exponent))
        spelling = replace(spelling_of([self.text], self.decimal), fewest_decimals=max(shown, 0))
        return spelling.respell(text, number)


def _figure(cell: str, span: tuple[int, int], usual_decimal: str) -> Figure | None:
    text = cell[span[0] : span[1]]
    proven = decimal_mark([text.strip()])
    decimal = proven if proven in (".", ",") else usual_decimal
    if not is_number(text.strip(), decimal):
        return None
    number = exact_number(text, decimal)
    return Figure(span, text, number, decimal, text.strip() == cell.strip()) if abs(number.adjusted()) < 50 else None


def figures_in(cell: str, usual_decimal: str) -> list[Figure]:
    if not any(character.isdigit() for character in cell) or len(cell) > 1000:
        return []
    if whole := _figure(cell, (0, len(cell)), usual_decimal):
        return [whole]
    spans = (found.span() for found in re.finditer(r"(?:(?<![\w-])-)?[0-9](?:[.,'\u2019\u00a0\u202f]?[0-9])*", cell))
    return [figure for span in spans if (figure := _figure(cell, span, usual_decimal))]
