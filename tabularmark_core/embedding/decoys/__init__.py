"""Decoys: rows that a publisher supplies, which some copies have and the source does not."""
