"""Checks a copy against its source before any leaves, with other readers than the ones that made it."""
