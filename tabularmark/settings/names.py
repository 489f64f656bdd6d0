"""Names that users choose, and names that arrive from outside."""

import re
import unicodedata

from tabularmark_core.errors import TabularMarkError


def check_name(kind: str, name: str) -> str:
    """Buyers and datasets name folders and runs, so their names are plain."""
    if not isinstance(name, str):
        raise TabularMarkError(f"The name of a {kind} is a text, and not a {type(name).__name__}.")
    name = unicodedata.normalize("NFC", name)
    if not re.fullmatch(r"[^\W_][\w .-]{0,63}", name) or name.endswith((".", " ")):
        raise TabularMarkError(
            f'"{printable(name)}" cannot name a {kind}. Use up to 64 letters, digits, spaces, dots, dashes and '
            "underscores, and start with a letter or a digit."
        )
    return name


def printable(text: str) -> str:
    """Without control characters, direction overrides and the undecodable bytes that a file name may hold."""
    return "".join(c if c.isprintable() or unicodedata.category(c) == "Zs" else "\ufffd" for c in text)
