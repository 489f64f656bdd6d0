"""The text of a PDF, a line for each line of its pages."""

from collections.abc import Iterator
from pathlib import Path

from tabularmark_core.errors import UnreadableError


def text_of_pdf(path: Path) -> Iterator[bytes]:
    """A page at a time. No script in it is run."""
    try:
        import pypdfium2
    except ImportError:
        raise UnreadableError("it is a PDF. Install tabularmark[pdf], or save its table as CSV.") from None
    has_text = False
    with path.open("rb") as file:
        for page in pypdfium2.PdfDocument(file):
            # PDFium writes U+FFFE for a hyphen at the end of a line.
            text = page.get_textpage().get_text_range().replace("\ufffe", "-")
            page.close()
            has_text |= bool(text.strip())
            yield text.replace("\r\n", "\n").encode(errors="replace") + b"\n"
    if not has_text:
        raise UnreadableError("it is a PDF of pictures, without text. Run OCR on it, and trace the result.")
