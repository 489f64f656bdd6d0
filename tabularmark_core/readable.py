"""One description of a result, shown as text on a terminal and as HTML in a notebook. Users' text stays text."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

from tabularmark_core.characters import is_harmless


def plain(text: str) -> str:
    """Returns a text with "?" in place of each character that a terminal would obey, but for line breaks."""
    return "".join(character if is_harmless(character) or character == "\n" else "?" for character in text)


def _tag(name: str, text: str) -> str:
    """Returns an HTML element with this text in it, escaped."""
    return f"<{name}>" + escape(plain(text)).replace("\n", "<br>") + f"</{name}>"


@dataclass(frozen=True)
class PrintedTable:
    """A table in a result. Whole numbers are shown with commas between the thousands."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]

    def _cells(self) -> list[list[str]]:
        """Returns the text of each cell, line by line, with the header first."""
        lines = [self.header, *self.rows]
        return [[f"{cell:,}" if isinstance(cell, int) else plain(str(cell)) for cell in line] for line in lines]

    def __str__(self) -> str:
        """Aligns the columns. Lines are never wrapped or cut, so that a path can be copied and a line searched."""
        from rich.cells import cell_len, set_cell_size

        lines = self._cells()
        widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(set_cell_size, line, widths)).rstrip() for line in lines)

    def html(self) -> str:
        header, *rows = self._cells()
        lines = ["".join(_tag("th", cell) for cell in header)]
        for row in rows:
            lines.append("".join(_tag("td", cell) for cell in row))
        return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


@dataclass(frozen=True)
class Points:
    """A statement with its details under it."""

    lead: str
    details: Sequence[str]

    def __str__(self) -> str:
        return "\n  ".join([self.lead, *self.details])

    def html(self) -> str:
        return _tag("p", self.lead) + "<ul>" + "".join(_tag("li", detail) for detail in self.details) + "</ul>"


Part = str | PrintedTable | Points


class Readable(ABC):
    """A result that describes itself. A dataclass of this kind takes `repr=False`, to keep the `__repr__` here."""

    @abstractmethod
    def _parts(self) -> Iterable[Part]:
        """Yields the paragraphs, tables and lists of the description. Empty texts are left out when it is shown."""

    def __repr__(self) -> str:
        return plain("\n\n".join(str(part) for part in self._parts() if part))

    def _repr_html_(self) -> str:
        parts = [_tag("p", part) if isinstance(part, str) else part.html() for part in self._parts() if part]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'  # or $ would start a formula


def as_warnings(warnings: Iterable[str]) -> str:
    return "\n".join(f"Warning: {warning}" for warning in warnings)
