"""Adding and changing buyers, one at a time or from a list."""
