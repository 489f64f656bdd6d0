"""Selects a release's marks, and encodes each buyer's copy."""
