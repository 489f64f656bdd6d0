"""Chooses a release's pool of key cells, and which of them each buyer's copy carries."""
