"""Totals and trailers: telling them from data, and keeping their sums true in each copy."""
