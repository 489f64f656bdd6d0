"""Related tables: the keys between them, the rules across those keys, and what a mark in one does to the others."""
