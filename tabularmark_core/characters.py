"""Which characters of a user's text may be shown. The command line imports this, so it loads nothing heavy."""

import unicodedata

# These print nothing. They join emoji and the letters of Persian and Indic scripts, or spell a region's flag.
_JOINERS = {"\u200c", "\u200d", *map(chr, range(0xE0020, 0xE0080))}
_PICTOGRAPHS = range(0x1F000, 0x1FB00)  # Python cannot tell that an emoji newer than itself is printable


def is_harmless(character: str) -> bool:
    """Says whether a terminal or a page would show the character, and not obey it."""
    if character.isprintable() or character in _JOINERS or ord(character) in _PICTOGRAPHS:
        return True
    return unicodedata.category(character) == "Zs"
